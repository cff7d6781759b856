//! What only the root does: it takes the rules in, works out their groups, and refuses what cannot run.

mod limits;
mod rule_book;

pub(crate) use rule_book::RuleBook;
