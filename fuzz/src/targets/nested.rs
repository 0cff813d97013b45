//! Records under a key are those that `serde_json` finds there, however the file is split, and their lists and structs
//! are the same as in JSON Lines.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use serde_json::value::RawValue;
use thresher_formats::input::{MAX_DEPTH, MAX_RECORD_BYTES, discover};
use thresher_job::Source;

use crate::records::unless_refused;
use crate::{files, whole};

const COLUMNS: &str = "encoding = 'utf-8'\ndecimal = '.'\n[sources.s.columns]\nj = 'json'\nn = 'list<list<int>>'
    m = { type = 'list', columns = { key = 'text', value = 'json' } }
    s = { type = 'struct', columns = { t = { type = 'timestamptz', format = '%F %R %Z' }, l = { type = 'list', columns = { x = 'text' } } } }";

static ENVELOPE: LazyLock<Arc<Source>> =
    LazyLock::new(|| whole::source(&format!("format = 'json'\nrecords = 'd'\n{COLUMNS}")));
static LINES: LazyLock<Arc<Source>> = LazyLock::new(|| whole::source(&format!("format = 'jsonl'\n{COLUMNS}")));

pub fn check(bytes: &[u8]) {
    let file = files::write("input.json", bytes);
    unless_refused(discover(&file, 1, 10));
    let read = whole::read(&ENVELOPE, &file, u64::MAX);
    assert_eq!(whole::read(&ENVELOPE, &file, bytes.len() as u64 / 5 + 1), read);

    let Ok(text) = std::str::from_utf8(bytes) else { return };
    let Ok(members) = serde_json::from_str::<BTreeMap<String, &RawValue>>(text) else { return };
    let Some(Ok(items)) = members.get("d").map(|array| serde_json::from_str::<Vec<&RawValue>>(array.get())) else {
        return;
    };
    let has_other_key = text.matches(['d', 'D']).count() > 1 || members.len() > 1 && text.contains("\\u");
    if has_other_key || text.len() > MAX_RECORD_BYTES || text.matches(['{', '[']).count() >= MAX_DEPTH {
        return;
    }
    let (rows, is_cut_short) = read.expect("a valid envelope was refused");
    assert!(!is_cut_short);
    assert_eq!(
        Vec::from_iter(rows.iter().map(Option::is_some)),
        Vec::from_iter(items.iter().map(|item| item.get().starts_with('{')))
    );
    if !text.contains(['\n', '\r']) && !items.is_empty() {
        let lines = String::from_iter(items.iter().map(|item| format!("{}\n", item.get())));
        let as_lines = whole::read(&LINES, &files::write("input.jsonl", lines.as_bytes()), u64::MAX);
        assert!(as_lines.is_none_or(|(own, _)| own == rows));
    }
}
