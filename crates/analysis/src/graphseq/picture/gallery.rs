//! The matches that a picture shows: the first ones, and the chosen one however late it comes.

use crate::graphseq::Match;

const PICTURED_MAX: usize = 200;

#[derive(Default)]
pub struct Gallery {
    wanted: Option<u64>,
    offered: u64,
    pub(super) matches: Vec<Match>,
    /// The chosen match's index in `matches`, and its number in the whole search.
    pub(super) chosen: Option<(usize, u64)>,
}

impl Gallery {
    /// `wanted` counts from 1. Without it, the first match that fails is chosen.
    pub fn new(wanted: Option<u64>) -> Gallery {
        Gallery {
            wanted,
            ..Gallery::default()
        }
    }

    pub fn offer(&mut self, found: Match) {
        self.offered += 1;
        let is_wanted = self
            .wanted
            .map_or(found.fails(), |wanted| wanted == self.offered);
        if is_wanted && self.chosen.is_none() {
            self.chosen = Some((self.matches.len(), self.offered));
            self.matches.push(found);
        } else if self.matches.len() < PICTURED_MAX {
            self.matches.push(found);
        }
    }

    /// Returns the wanted number if the search had no match with that number.
    pub fn missing(&self) -> Option<u64> {
        self.wanted.filter(|_| self.chosen.is_none())
    }

    pub(super) fn number(&self, place: usize) -> u64 {
        let chosen = self.chosen.filter(|chosen| chosen.0 == place);
        chosen.map_or(place as u64 + 1, |chosen| chosen.1)
    }
}
