//! Graph sequences and temporal logic over traces.

pub mod graphseq;
pub mod temporal;
pub mod traces;

/// `LEAFWARD_SEEDS=0..5000` replaces a random test's usual ones.
#[cfg(test)]
fn seeds(usual_count: u64) -> std::ops::Range<u64> {
    let Ok(text) = std::env::var("LEAFWARD_SEEDS") else {
        return 0..usual_count;
    };
    let (first, end) = text.split_once("..").expect("a range such as 0..100");
    first.parse().unwrap()..end.parse().unwrap()
}
