//! Text files in UTF-8 or UTF-16, with or without a byte order mark.

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The text up to the first bad byte and, if there is one, the name of the encoding that it breaks.
pub fn decode_text(bytes: &[u8]) -> (String, Option<&'static str>) {
    // YAML and Turtle start with an ASCII character, whose zero byte tells UTF-16 that has no mark.
    let (encoding, mark_bytes) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let capacity_bytes = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(capacity_bytes.unwrap_or_default());
    let (outcome, _) =
        decoder.decode_to_string_without_replacement(&bytes[mark_bytes..], &mut text, true);
    (
        text,
        (outcome != DecoderResult::InputEmpty).then(|| encoding.name()),
    )
}
