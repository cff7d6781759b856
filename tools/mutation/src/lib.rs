//! Property tests that give damaged copies of valid inputs to a parser. Only tests import this crate.
//!
//! [`damaged`] is a proptest strategy, so a failing input is shrunk to the fewest edits that still
//! fail. [`check`] runs the same cases every time, and `LEAFWARD_MUTATIONS` sets their number.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::ops::Range;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// Fragments on which any parser may trip, separated by `|`.
const COMMON_FRAGMENTS: &str = "[|]|{|}|(|<|\"|'|\\|\\ud800|,|;|:|-|#|\n|\r|\t|\0|é|\u{feff}|\u{a0}|\
    0|-1|1e308|1e999|9223372036854775807|99999999999999999999|null|NaN";

/// A damaged input. It prints as an escaped string.
#[derive(Clone)]
pub struct Input(pub Vec<u8>);

impl Input {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0).into_owned()
    }
}

impl fmt::Debug for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.0.escape_ascii())
    }
}

#[derive(Clone, Debug)]
enum Edit {
    /// Repeats a range of the given length so many times. Zero times deletes it.
    Repeat {
        length: usize,
        times: usize,
    },
    SetByte(u8),
    Insert(Vec<u8>),
    Truncate,
    /// Replaces a number or a name. The syntax often stays valid, so the input reaches validation.
    ReplaceToken(Vec<u8>),
    /// Replaces a word with one from the samples that starts with the same byte, for the same reason.
    SwapWord(Index),
}

impl Edit {
    fn apply(&self, bytes: &mut Vec<u8>, position: Index, words: &[Vec<u8>]) {
        let at = position.index(bytes.len() + 1);
        let from_here = |length: usize| at..bytes.len().min(at + length);
        let (range, replacement) = match self {
            Edit::Repeat { length, times } => {
                (from_here(*length), bytes[from_here(*length)].repeat(*times))
            }
            Edit::SetByte(byte) => (from_here(1), vec![*byte]),
            Edit::Insert(fragment) => (at..at, fragment.clone()),
            Edit::Truncate => (at..bytes.len(), Vec::new()),
            Edit::ReplaceToken(fragment) => {
                let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'.';
                (run_around(bytes, at, is_part), fragment.clone())
            }
            Edit::SwapWord(choice) => {
                let word = run_around(bytes, at, |byte| !byte.is_ascii_whitespace());
                let is_alike = |other: &&Vec<u8>| other.first() == bytes.get(word.start);
                let alike: Vec<_> = words.iter().filter(is_alike).collect();
                if alike.is_empty() {
                    return;
                }
                (word, choice.get(&alike).to_vec())
            }
        };
        bytes.splice(range, replacement);
    }
}

/// Returns the longest range around `at` whose bytes all satisfy `is_part`.
fn run_around(bytes: &[u8], at: usize, is_part: impl Fn(&u8) -> bool) -> Range<usize> {
    let before = bytes[..at].iter().rev().take_while(|byte| is_part(byte));
    let after = bytes[at..].iter().take_while(|byte| is_part(byte));
    at - before.count()..at + after.count()
}

/// Generates one of `samples` with one to three edits. `fragments`, separated by `|`, are pieces of
/// the format's own syntax and extreme values, which the edits put in.
pub fn damaged<S: AsRef<[u8]>>(samples: &[S], fragments: &str) -> BoxedStrategy<Input> {
    let samples: Vec<Vec<u8>> = samples
        .iter()
        .map(|sample| sample.as_ref().into())
        .collect();
    let words = samples
        .iter()
        .flat_map(|sample| sample.split(u8::is_ascii_whitespace));
    let words: Vec<Vec<u8>> = words.map(Into::into).collect();
    let fragments = COMMON_FRAGMENTS.split('|').chain(fragments.split('|'));
    let fragment = select(Vec::from_iter(fragments.map(Vec::from)));
    let times = prop_oneof![Just(0), 2..4_usize, 4..300_usize];
    let edit = prop_oneof![
        5 => (1..12_usize, times).prop_map(|(length, times)| Edit::Repeat { length, times }),
        2 => any::<u8>().prop_map(Edit::SetByte),
        3 => fragment.clone().prop_map(Edit::Insert),
        1 => Just(Edit::Truncate),
        5 => fragment.prop_map(Edit::ReplaceToken),
        12 => any::<Index>().prop_map(Edit::SwapWord),
    ];
    let edits = prop::collection::vec((edit, any::<Index>()), 1..=3);
    let apply = move |(mut bytes, edits): (Vec<u8>, Vec<(Edit, Index)>)| {
        for (edit, position) in edits {
            edit.apply(&mut bytes, position, &words);
        }
        Input(bytes)
    };
    (select(samples), edits).prop_map(apply).boxed()
}

/// Runs `test` on `usual_count` inputs, and panics with the smallest input on which it panics.
///
/// `test` returns whether the parser accepted the input, and `check` returns the share of those.
/// The caller asserts on that share, because a test whose inputs are all refused at their first byte
/// shows nothing.
#[must_use]
pub fn check<S: Strategy>(usual_count: u32, inputs: S, test: impl FnMut(S::Value) -> bool) -> f64 {
    let cases = std::env::var("LEAFWARD_MUTATIONS").map_or(usual_count, |count| {
        count.parse().expect("LEAFWARD_MUTATIONS is not a number")
    });
    let mut runner = TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(0),
        failure_persistence: None,
        ..Config::default()
    });
    let (test, accepted_count) = (RefCell::new(test), Cell::new(0));
    let outcome = runner.run(&inputs, |input| {
        let is_accepted = test.borrow_mut()(input);
        accepted_count.update(|count| count + u32::from(is_accepted));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    f64::from(accepted_count.get()) / f64::from(cases)
}
