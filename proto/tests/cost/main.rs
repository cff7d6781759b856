//! What nodes cost in bytes, memory and work, with every frame and record encoded as an agent does it.

mod memory;
mod root;
mod rules;
mod tree;

fn size_from(variable: &str, default: usize) -> usize {
    std::env::var(variable).map_or(default, |size| size.parse().expect("a whole number"))
}
