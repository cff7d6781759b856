//! The benchmark of `graphseq`.

fn main() {}
