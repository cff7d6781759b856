//! The benchmark of `temporal`.

fn main() {}
