//! Takes JSON values apart, where speed does not matter.

use indexmap::IndexMap;

use super::escapes::Unescaper;
use super::scan;

/// The text of each value of an object, by its key.
pub fn members_of(json: &str) -> Option<IndexMap<String, &str>> {
    let (json, mut members) = (json.trim_start(), IndexMap::new());
    let bytes = json.starts_with('{').then_some(json.as_bytes())?;
    let member = |key| {
        let key_end = scan::string(bytes, key)?.0;
        let start = scan::skip_colon(bytes, key_end)?;
        let end = scan::value(bytes, start, 1)?.0;
        members.insert(Unescaper::default().unescape(json, key..key_end).to_owned(), &json[start..end]);
        Ok(end)
    };
    scan::scan_items(bytes, 0, 0, b'}', member).ok()?;
    Some(members)
}

/// The text of each item of an array.
pub fn items_of(json: &str) -> Option<Vec<&str>> {
    let (bytes, mut items) = (json.starts_with('[').then_some(json.as_bytes())?, Vec::new());
    let item = |start| scan::value(bytes, start, 1).map(|(end, _)| end).inspect(|end| items.push(&json[start..*end]));
    scan::scan_items(bytes, 0, 0, b']', item).ok()?;
    Some(items)
}

/// What a string says, or any other scalar as it is written.
pub fn scalar_text(json: &str) -> String {
    match scan::string(json.as_bytes(), 0) {
        Ok((end, _)) => Unescaper::default().unescape(json, 0..end).to_owned(),
        Err(_) => json.to_owned(),
    }
}
