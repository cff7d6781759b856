//! Seeded damage to good inputs, for tests.

/// What parsers trip over.
const SPLINTERS: [&[u8]; 20] = [
    b"[",
    b"]",
    b"{",
    b"}",
    b"\"",
    b"\\",
    b"\\ud800",
    b",",
    b";",
    b"\n",
    b"\0",
    b"\xff",
    b"\xc3\xa9",
    b"-",
    b"1e999",
    b"99999999999999999999",
    b"null",
    b"NaN",
    b"\xef\xbb\xbf",
    b"-1e300",
];

/// `LEAFWARD_MUTATIONS` asks for more than `usual_count`.
pub fn seeds(usual_count: u64) -> std::ops::Range<u64> {
    0..std::env::var("LEAFWARD_MUTATIONS").map_or(usual_count, |count| count.parse().unwrap())
}

pub fn mutated(samples: &[impl AsRef<[u8]>], seed: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut bytes = random.choice(samples).unwrap().as_ref().to_vec();
    for _ in 0..random.usize(1..=3) {
        let start = random.usize(..=bytes.len());
        let end = bytes.len().min(start + random.usize(..12));
        let patch = match random.u8(..6) {
            0 => Vec::new(),
            1 => vec![random.u8(..)],
            2 => bytes[start..end].repeat(random.usize(2..300)),
            3 => bytes[start..end].iter().map(|byte| byte ^ 1).collect(),
            _ => random.choice(SPLINTERS).unwrap().to_vec(),
        };
        bytes.splice(start..end, patch);
    }
    bytes
}
