//! The files that Kafka messages land in: their names, and how a message becomes exactly one line.

use std::fmt;
use std::io::Write;

use serde::de::IgnoredAny;

/// The name of a file with one day's messages from a batch of one Kafka partition.
///
/// Names sort as offsets do, and say how far the partition has landed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LandedName {
    pub topic: String,
    pub partition: i32,
    /// The batch's first offset. All before it had landed when this file was written.
    pub start: i64,
    /// The offset after the batch's last message.
    pub end: i64,
    /// The digest of that last message, which shows whether the topic has since been recreated.
    pub digest: u32,
}

impl LandedName {
    pub fn parse(name: &str) -> Option<Self> {
        let mut parts = name.strip_prefix("kafka-")?.strip_suffix(".jsonl")?.rsplitn(5, '-');
        let digest = u32::from_str_radix(parts.next()?, 16).ok()?;
        let (end, start) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
        let partition = parts.next()?.strip_prefix('p')?.parse().ok()?;
        let parsed = Self { topic: parts.next()?.to_owned(), partition, start, end, digest };
        (start < end && parsed.to_string() == name).then_some(parsed)
    }
}

impl fmt::Display for LandedName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { topic, partition, start, end, digest } = self;
        write!(out, "kafka-{topic}-p{partition:05}-{start:019}-{end:019}-{digest:08x}.jsonl")
    }
}

/// Appends a message as one line of UTF-8, which is a well-formed record only if the message is one.
pub fn push_line(lines: &mut Vec<u8>, message: &[u8]) {
    let is_break = |byte: u8| matches!(byte, b'\n' | b'\r');
    match simdutf8::basic::from_utf8(message) {
        Ok(text) => {
            let content = text.trim_start_matches('\u{feff}').trim_matches([' ', '\t', '\n', '\r']);
            if !content.trim().is_empty() && memchr::memchr2(b'\n', b'\r', content.as_bytes()).is_none() {
                lines.extend_from_slice(content.as_bytes());
            } else if serde_json::from_str::<IgnoredAny>(content).is_ok() {
                // In JSON a line break can stand only between tokens.
                lines.extend(content.bytes().map(|byte| if is_break(byte) { b' ' } else { byte }));
            } else {
                lines.extend_from_slice(serde_json::Value::from(text).to_string().as_bytes());
            }
        }
        Err(_) => drop(write!(lines, "\"{}\"", message.escape_ascii())),
    }
    lines.push(b'\n');
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn line(message: &[u8]) -> String {
        let mut lines = Vec::new();
        push_line(&mut lines, message);
        String::from_utf8(lines).unwrap()
    }

    #[test]
    fn a_message_is_changed_only_as_far_as_a_line_needs() {
        for (message, expected) in [
            (&b"{\"a\": 1}"[..], "{\"a\": 1}"),
            (b"\n{\"a\": 1}\r\n", "{\"a\": 1}"),
            (b"{\r\n \"a\": 1\n}", "{   \"a\": 1 }"),
            (b"not json", "not json"),
            (b"{\"a\": \"x\ny\"}", r#""{\"a\": \"x\ny\"}""#),
            (b"{}\n{}", r#""{}\n{}""#),
            (b"", "\"\""),
            (b" ", "\" \""),
            (b"{\"a\": \"\xe9\"}", r#""{\"a\": \"\xe9\"}""#),
        ] {
            assert_eq!(line(message), format!("{expected}\n"));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_message_is_one_line_that_is_an_object_only_if_it_was(
            parts in prop::collection::vec(
                prop::sample::select(vec![&b"{"[..], b"}", b"\"a\":", b"1", b"\"", b"\n", b"\r", b" ", b"\xff", b"{}"]), 0..7)
        ) {
            let message = parts.concat();
            let line = line(&message);
            let object = |bytes: &[u8]| serde_json::from_slice::<serde_json::Map<_, _>>(bytes).ok();
            prop_assert_eq!(line.find(['\n', '\r']), Some(line.len() - 1));
            prop_assert!(!line.trim().is_empty());
            prop_assert_eq!(object(line.as_bytes()), object(&message));
        }

        #[test]
        fn names_read_back_and_sort_as_offsets_do(topic in "[a-z.@p0-9-]{1,9}", one in 0..i64::MAX - 1, other in 0..i64::MAX - 1) {
            let name = |start| LandedName { topic: topic.clone(), partition: 3, start, end: start + 1, digest: start as u32 };
            prop_assert_eq!(LandedName::parse(&name(one).to_string()), Some(name(one)));
            prop_assert_eq!(name(one).to_string().cmp(&name(other).to_string()), one.cmp(&other));
        }
    }
}
