//! The binary that libFuzzer drives.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| leafward_fuzz::TARGET(bytes));
