//! `${NAME}` in a location.

use std::collections::BTreeMap;

/// The text before the first variable, its name, and the text after it.
fn split(text: &str) -> Option<(&str, &str, &str)> {
    text.match_indices("${").find_map(|(at, _)| {
        let (name, after) = text[at + 2..].split_once('}')?;
        Some((&text[..at], name, after)).filter(|_| !name.is_empty())
    })
}

pub(super) fn names_in(text: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(split(text), |(.., after)| split(after)).map(|(_, name, _)| name)
}

/// Fails with the name of a variable that has no value. An empty one would make `${ROOT}/out` a folder of the root.
pub(super) fn expand<'a>(mut text: &'a str, values: &BTreeMap<String, String>) -> Result<String, &'a str> {
    let mut expanded = String::new();
    while let Some((before, name, after)) = split(text) {
        expanded.extend([before, values.get(name).filter(|value| !value.is_empty()).ok_or(name)?]);
        text = after;
    }
    Ok(expanded + text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_not_expanded_again() {
        let values = BTreeMap::from([("A".into(), "${B}".into()), ("EMPTY".into(), String::new())]);
        assert_eq!(expand("s3://${A}/$x/${}/${A}${", &values).unwrap(), "s3://${B}/$x/${}/${B}${");
        assert_eq!((expand("${A}${B}", &values), expand("${EMPTY}/out", &values)), (Err("B"), Err("EMPTY")));
    }
}
