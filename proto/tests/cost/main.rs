//! Measures what nodes cost in bytes, memory and work. Every frame and record is encoded as
//! an agent would encode it.

mod memory;
mod root;
mod rules;
mod tree;

fn size_from(variable: &str, default: usize) -> usize {
    std::env::var(variable).map_or(default, |size| size.parse().expect("a whole number"))
}
