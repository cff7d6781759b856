//! One kind's objects, kept up to date by a watch.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::{Mutex, MutexGuard, PoisonError};

use futures::stream::{BoxStream, StreamExt};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::{Change, Key};

/// Bounds the memory that a list takes before its objects are summarized.
const LIST_PAGE_OBJECTS: u32 = 50;

/// Unlike `kube`'s reflector, this keeps only a summary of each object. It holds `None` until the
/// first list is complete.
pub struct Store<T>(Mutex<Option<BTreeMap<Key, T>>>);

impl<T> Default for Store<T> {
    fn default() -> Self {
        Store(Mutex::new(None))
    }
}

impl<T: Clone + Send> Store<T> {
    fn lock(&self) -> MutexGuard<'_, Option<BTreeMap<Key, T>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_synced(&self) -> bool {
        self.lock().is_some()
    }

    pub fn get(&self, key: &Key) -> Option<T> {
        self.lock().as_ref()?.get(key).cloned()
    }

    pub fn keys(&self) -> Vec<Key> {
        self.map_all(|key, _| key.clone())
    }

    pub fn map_all<U>(&self, map: impl Fn(&Key, &T) -> U) -> Vec<U> {
        let items = self.lock();
        let items = items.iter().flatten();
        items.map(|(key, item)| map(key, item)).collect()
    }

    /// Returns the wanted objects of a namespace, by name.
    pub fn select(&self, namespace: &str, is_wanted: impl Fn(&T) -> bool) -> BTreeMap<String, T> {
        self.lock()
            .iter()
            .flat_map(|items| items.range(Key::new(namespace, "")..))
            .take_while(|(key, _)| key.namespace == namespace)
            .filter(|(_, item)| is_wanted(item))
            .map(|(key, item)| (key.name.clone(), item.clone()))
            .collect()
    }

    /// Keeps the store up to date for as long as the stream is polled. `affected` returns the names
    /// of the resources that must be reconciled when an object changes.
    pub fn follow<'a, K>(
        &'a self,
        api: Api<K>,
        labels: Option<&str>,
        summarize: fn(K) -> Option<T>,
        affected: impl Fn(&Key, &T) -> Vec<String> + Send + 'a,
    ) -> BoxStream<'a, Change>
    where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
    {
        let mut config = watcher::Config::default().page_size(LIST_PAGE_OBJECTS);
        config.label_selector = labels.map(str::to_owned);
        let url = api.resource_url().to_owned();
        let key_of =
            |object: &K| Key::new(&object.namespace().unwrap_or_default(), &object.name_any());
        let mut listed = BTreeMap::new();
        let mut take = move |event| {
            let (key, new) = match event {
                Ok(watcher::Event::Apply(object)) => (key_of(&object), summarize(object)),
                Ok(watcher::Event::Delete(object)) => (key_of(&object), None),
                Ok(watcher::Event::Init) => {
                    listed.clear();
                    return None;
                }
                Ok(watcher::Event::InitApply(object)) => {
                    let key = key_of(&object);
                    listed.extend(summarize(object).map(|item| (key, item)));
                    return None;
                }
                Ok(watcher::Event::InitDone) => {
                    *self.lock() = Some(std::mem::take(&mut listed));
                    return Some(Change::Everything);
                }
                Err(error) => {
                    tracing::warn!("watching {url}: {error}");
                    return None;
                }
            };
            let old = match new.clone() {
                Some(item) => self.lock().as_mut()?.insert(key.clone(), item),
                None => self.lock().as_mut()?.remove(&key),
            };
            // The old version counts too, because an edit may have moved a Rule to another
            // Topology.
            let names = old.iter().chain(&new).flat_map(|item| affected(&key, item));
            let mut keys: Vec<_> = names.map(|name| Key::new(&key.namespace, &name)).collect();
            keys.dedup();
            Some(Change::Keys(keys))
        };
        watcher(api, config)
            .default_backoff()
            .filter_map(move |event| std::future::ready(take(event)))
            .boxed()
    }
}
