//! Implements XPath's regular expressions, for REGEX and REPLACE, on an engine that matches in
//! linear time.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::str::Chars;
use std::sync::{Arc, Mutex, PoisonError};

use regex_automata::meta;
use regex_automata::util::syntax;

const COMPILED_MAX_BYTES: usize = 2 << 20;
/// Bounds the states that a search keeps for later searches with the same expression.
const SEARCH_CACHE_MAX_BYTES: usize = 256 << 10;
const CACHE_MAX_BYTES: usize = 32 << 20;
/// The estimated memory that a cached expression takes for its searches.
const ENTRY_BYTES: usize = 32 << 10;

/// The process's compiled expressions. Compiling takes a thousand times as long as matching a
/// reading, and a pattern need not be a constant: it may come from the context.
static CACHE: Mutex<Cache> = Mutex::new(Cache {
    entries: BTreeMap::new(),
    size_bytes: 0,
});

struct Cache {
    /// The results of compiling, by pattern and flags.
    entries: BTreeMap<(String, String), Result<Arc<Regex>, String>>,
    size_bytes: usize,
}

pub(crate) struct Regex {
    compiled: meta::Regex,
    /// Whether the flag `q` is set, under which the replacement is plain text too.
    is_quoted: bool,
    matches_empty: bool,
}

/// A part of a replacement.
enum Piece {
    Character(char),
    Group(usize),
}

impl Regex {
    /// Returns the compiled expression, or says what is wrong with the pattern or the flags.
    pub fn cached(pattern: &str, flags: &str) -> Result<Arc<Regex>, String> {
        let lock = || CACHE.lock().unwrap_or_else(PoisonError::into_inner);
        let key = (pattern.to_owned(), flags.to_owned());
        if let Some(known) = lock().entries.get(&key) {
            return known.clone();
        }
        let result = Regex::compile(pattern, flags).map(Arc::new);
        let compiled_bytes = result.iter().map(|regex| regex.compiled.memory_usage());
        let size_bytes = ENTRY_BYTES + pattern.len() + flags.len() + compiled_bytes.sum::<usize>();
        let mut cache = lock();
        if cache.size_bytes + size_bytes > CACHE_MAX_BYTES {
            cache.entries.clear();
            cache.size_bytes = 0;
        }
        cache.size_bytes += size_bytes;
        cache.entries.insert(key, result.clone());
        result
    }

    fn compile(pattern: &str, flags: &str) -> Result<Regex, String> {
        if let Some(flag) = flags.chars().find(|flag| !"smixq".contains(*flag)) {
            return Err(format!("`{flag}` is not one of the flags s, m, i, x and q"));
        }
        let is_quoted = flags.contains('q');
        let translated = if is_quoted {
            let escape = |character| format!("\\x{{{:x}}}", u32::from(character));
            pattern.chars().map(escape).collect()
        } else {
            translate(pattern, flags.contains('x'))
        };
        let options = syntax::Config::new()
            .case_insensitive(flags.contains('i'))
            .multi_line(flags.contains('m'))
            .dot_matches_new_line(flags.contains('s'));
        let limits = meta::Config::new()
            .nfa_size_limit(Some(COMPILED_MAX_BYTES))
            .hybrid_cache_capacity(SEARCH_CACHE_MAX_BYTES)
            .pool_capacity(1);
        let mut builder = meta::Builder::new();
        let built = builder.syntax(options).configure(limits).build(&translated);
        let compiled = built.map_err(|error| match error.syntax_error() {
            // The lines before the cause show the translated pattern, which the user did not write.
            Some(error) => {
                let message = error.to_string();
                let cause = message.rsplit("error: ").next();
                cause.unwrap_or_default().to_owned()
            }
            None => format!("it compiles to more than {COMPILED_MAX_BYTES} bytes"),
        })?;
        Ok(Regex {
            matches_empty: compiled.is_match(""),
            compiled,
            is_quoted,
        })
    }

    pub fn is_match(&self, text: &str) -> bool {
        self.compiled.is_match(text)
    }

    /// Returns `None` where REPLACE gives an error, and if the result is too long.
    pub fn replace(&self, text: &str, replacement: &str, text_max_bytes: usize) -> Option<String> {
        let pieces = self.pieces(replacement).ok()?;
        let (mut result, mut end) = (String::new(), 0);
        for captures in self.compiled.captures_iter(text) {
            let found = captures.get_match()?;
            result.push_str(&text[end..found.start()]);
            end = found.end();
            for piece in &pieces {
                match piece {
                    Piece::Character(character) => result.push(*character),
                    Piece::Group(number) => {
                        result.extend(captures.get_group(*number).map(|span| &text[span]))
                    }
                }
                if result.len() > text_max_bytes {
                    return None;
                }
            }
        }
        result.push_str(&text[end..]);
        (result.len() <= text_max_bytes).then_some(result)
    }

    /// Says why REPLACE gives an error for this pattern and replacement, whatever the text.
    pub fn check_replacement(&self, replacement: &str) -> Result<(), &'static str> {
        self.pieces(replacement).map(drop)
    }

    fn pieces(&self, replacement: &str) -> Result<Vec<Piece>, &'static str> {
        if self.matches_empty {
            return Err("the pattern matches the empty string; write `+` in place of `*`");
        }
        let group_count = self.compiled.captures_len() - 1;
        let digit = |next: &char| next.to_digit(10).map(|digit| digit as usize);
        let mut characters = replacement.chars().peekable();
        let mut pieces = Vec::new();
        while let Some(character) = characters.next() {
            pieces.push(match character {
                '\\' if !self.is_quoted => {
                    let escaped = characters.next().filter(|next| "\\$".contains(*next));
                    Piece::Character(
                        escaped.ok_or("a `\\` in the replacement must precede `\\` or `$`")?,
                    )
                }
                '$' if !self.is_quoted => {
                    let first = characters.next().as_ref().and_then(digit);
                    let mut number =
                        first.ok_or("a `$` in the replacement must precede a digit")?;
                    // A further digit is plain text if there is no group with the longer number.
                    while let Some(next) = characters.peek().and_then(digit)
                        && number * 10 + next <= group_count.max(9)
                    {
                        number = number * 10 + next;
                        characters.next();
                    }
                    Piece::Group(number)
                }
                _ => Piece::Character(character),
            });
        }
        Ok(pieces)
    }
}

/// Translates a pattern to the syntax of regex-automata. What XPath does not define, such as `\b`,
/// is passed on unchanged.
fn translate(pattern: &str, ignores_space: bool) -> String {
    let is_space = |character: &char| ignores_space && " \t\n\r".contains(*character);
    let mut characters = pattern.chars().peekable();
    let mut translated = String::new();
    // For each open class, the text that closes it. `[a-z-[x]]` becomes `[[a-z]--[[x]]]`.
    let mut closers: Vec<&str> = Vec::new();
    while let Some(character) = characters.next() {
        match (character, closers.last_mut()) {
            (_, None) if is_space(&character) => {}
            ('\\', closer) => {
                while closer.is_none() && characters.next_if(is_space).is_some() {}
                match (class_escape(&mut characters), closer) {
                    // The flag `i` does not apply to a category, as in `\p{Lu}`.
                    (Some(class), None) => translated.extend(["(?-i:", &class, ")"]),
                    (Some(class), Some(_)) => translated.push_str(&class),
                    (None, _) => translated.extend(['\\'].into_iter().chain(characters.next())),
                }
            }
            // `R` keeps the dot from matching a carriage return.
            ('.', None) => translated.push_str("(?R:.)"),
            ('[', None) => {
                translated.push_str("[[");
                closers.push("]]");
            }
            ('-', Some(closer)) if *closer == "]]" && characters.next_if_eq(&'[').is_some() => {
                translated.push_str("]--[[");
                *closer = "]";
                closers.push("]]");
            }
            ('[', Some(_)) => {
                translated.push('[');
                closers.push("]");
            }
            (']', Some(_)) => translated.extend(closers.pop()),
            ('&' | '~', Some(_)) => translated.extend(['\\', character]),
            _ => translated.push(character),
        }
    }
    translated
}

/// Consumes what follows a backslash if it names a set of characters, and returns that set.
fn class_escape(characters: &mut Peekable<Chars<'_>>) -> Option<String> {
    const NAME_START: &str = concat!(
        r":A-Z_a-z\xC0-\xD6\xD8-\xF6\xF8-\u02FF\u0370-\u037D\u037F-\u1FFF\u200C\u200D",
        r"\u2070-\u218F\u2C00-\u2FEF\u3001-\uD7FF\uF900-\uFDCF\uFDF0-\uFFFD\U00010000-\U000EFFFF"
    );
    let letter = characters.next_if(|letter| "swicp".contains(letter.to_ascii_lowercase()))?;
    let members = match letter.to_ascii_lowercase() {
        's' => r"\t\n\r\x20".to_owned(),
        // XPath leaves out the underscore. Most engines include it, and rules rely on that.
        'w' => r"[^\p{P}\p{Z}\p{C}]_".to_owned(),
        'i' => NAME_START.to_owned(),
        'c' => format!(r"{NAME_START}\-.0-9\xB7\u0300-\u036F\u203F\u2040"),
        _ => {
            let name: String = match characters.next()? {
                '{' => characters.take_while(|next| *next != '}').collect(),
                category => category.into(),
            };
            match name.as_str() {
                "IsBasicLatin" => r"\x00-\x7F".to_owned(),
                "IsLatin-1Supplement" => r"\x80-\xFF".to_owned(),
                "IsLatinExtended-A" => r"\u0100-\u017F".to_owned(),
                "IsLatinExtended-B" => r"\u0180-\u024F".to_owned(),
                _ => format!(r"\p{{{name}}}"),
            }
        }
    };
    let negation = if letter.is_ascii_uppercase() { "^" } else { "" };
    Some(format!("[{negation}{members}]"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_compiled_once() {
        let [first, second] = ["i", "i"].map(|flags| Regex::cached(r"^E\d+$", flags).unwrap());
        assert!(Arc::ptr_eq(&first, &second) && first.is_match("e12"));
        assert!(!Regex::cached(r"^E\d+$", "").unwrap().is_match("e12"));
    }
}
