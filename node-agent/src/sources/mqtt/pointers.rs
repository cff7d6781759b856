//! Evaluates several JSON pointers at once, without building a tree of the document.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// A trie of the pointers' keys. The node at which a pointer ends holds the pointer's slot, which is
/// its index in [`Found`].
#[derive(Default)]
pub struct Pointers {
    root: TrieNode,
    slot_count: usize,
}

#[derive(Default)]
struct TrieNode {
    slot: Option<usize>,
    children: Vec<(String, TrieNode)>,
}

/// The JSON text at each slot.
pub type Found<'a> = smallvec::SmallVec<[Option<&'a str>; 8]>;

pub fn keys_of(pointer: &str) -> impl Iterator<Item = String> {
    let keys = pointer.split('/').skip(1);
    keys.map(|key| key.replace("~1", "/").replace("~0", "~"))
}

impl Pointers {
    /// Returns the pointer's slot.
    pub fn add(&mut self, pointer: &str) -> usize {
        let mut node = &mut self.root;
        for key in keys_of(pointer) {
            let known = node.children.iter().position(|(known, _)| *known == key);
            let index = known.unwrap_or_else(|| {
                node.children.push((key, TrieNode::default()));
                node.children.len() - 1
            });
            node = &mut node.children[index].1;
        }
        *node.slot.get_or_insert_with(|| {
            self.slot_count += 1;
            self.slot_count - 1
        })
    }

    pub fn find<'a>(&self, json: &'a str) -> serde_json::Result<Found<'a>> {
        let mut found = Found::from_elem(None, self.slot_count);
        if self.slot_count > 0 {
            self.root.search(json, &mut found)?;
        }
        Ok(found)
    }
}

impl TrieNode {
    fn search<'a>(&self, json: &'a str, found: &mut Found<'a>) -> serde_json::Result<()> {
        let mut parser = serde_json::Deserializer::from_str(json);
        let search = Search { node: self, found };
        match json.as_bytes().first() {
            Some(b'{' | b'[') => parser.deserialize_any(search)?,
            _ => drop(parser.deserialize_ignored_any(IgnoredAny)?),
        }
        parser.end()
    }

    fn take<'a, E: serde::de::Error>(
        &self,
        json: &'a RawValue,
        found: &mut Found<'a>,
    ) -> Result<(), E> {
        if let Some(slot) = self.slot {
            found[slot] = Some(json.get());
        }
        if self.children.is_empty() {
            Ok(())
        } else {
            self.search(json.get(), found).map_err(E::custom)
        }
    }
}

struct Search<'s, 'a> {
    node: &'s TrieNode,
    found: &'s mut Found<'a>,
}

impl<'a> Visitor<'a> for Search<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(wanted) = map.next_key_seed(Lookup(self.node))? {
            match wanted {
                Some(node) => node.take(map.next_value()?, self.found)?,
                None => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<(), A::Error> {
        let mut index = 0_usize;
        while let Some(item) = items.next_element()? {
            let mut children = self.node.children.iter();
            if let Some((_, node)) = children.find(|(key, _)| key.parse() == Ok(index)) {
                node.take(item, self.found)?;
            }
            index += 1;
        }
        Ok(())
    }
}

/// Deserializes an object's key as the matching child of a node, without allocating the key.
struct Lookup<'s>(&'s TrieNode);

impl<'a, 's> DeserializeSeed<'a> for Lookup<'s> {
    type Value = Option<&'s TrieNode>;

    fn deserialize<D: Deserializer<'a>>(self, key: D) -> Result<Self::Value, D::Error> {
        key.deserialize_str(self)
    }
}

impl<'s> Visitor<'_> for Lookup<'s> {
    type Value = Option<&'s TrieNode>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E>(self, key: &str) -> Result<Self::Value, E> {
        let known = self.0.children.iter().find(|(known, _)| known == key);
        Ok(known.map(|(_, node)| node))
    }
}
