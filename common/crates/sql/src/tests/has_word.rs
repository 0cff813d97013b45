//! What `has_word` finds.

use super::*;

const CASES: &[(&str, &str, bool)] = &[
    ("1 lb Pear, cubed", "pear", true),
    ("PEAR", " Pear ", true),
    ("graham crackers", "ham", false),
    ("graham and ham", "ham", true),
    ("pearsteak", "pear", false),
    ("2 EGGS", "egg", true),
    ("tomatoes\nsalt", "tomato", true),
    ("hame", "ham", false),
    ("hamses", "ham", false),
    ("egg", "eggs", false),
    ("corned-pear", "pear", true),
    ("pear_stock", "pear", false),
    ("lean Ground Pear", "ground pear", true),
    ("xa a a", "a a", true),
    ("JALAPEÑOS", "jalapeño", true),
    ("éham hamé", "ham", false),
    ("cafe\u{301}", "cafe", false),
    ("«ГОВЯДИНА»", "говядина", true),
    ("a.c", "a.c", true),
    ("abc", "a.c", false),
    ("milk (2%)", "(2%)", true),
    ("a, b", "", false),
];

#[tokio::test]
async fn a_word_is_found_whole_in_any_case_and_in_the_plural() {
    let rows: Vec<String> = CASES.iter().map(|(text, word, found)| format!("('{text}', '{word}', {found})")).collect();
    let rows = format!("(VALUES {}, (NULL, 'a', NULL), ('a', NULL, NULL)) AS v(text, word, found)", rows.join(", "));
    let wrong = format!("SELECT * FROM {rows} WHERE has_word(text, word) IS DISTINCT FROM found");
    assert_eq!(lines(&run(&compile(&wrong, "").await, &Data::new()).await), [""; 0]);

    let constant =
        format!("SELECT count(*) FILTER (WHERE has_word(text, 'ham')), count(has_word(text, NULL)) FROM {rows}");
    assert_eq!(lines(&run(&compile(&constant, "").await, &Data::new()).await), ["1|0"]);
}
