//! Which columns of a query are sensitive, given those of its sources.

use super::{Program, parse};

const JOB: &str = r#"name = "test"
input = "in"
output = "out"
[sources.p.columns]
id = "int"
card = { type = "text", sensitive = true }
ill = { type = "bool", sensitive = true }
[sources.o]
columns = { id = "int", card = "text" }
[tables.copy]
sql = "SELECT id AS k, lower(card) AS c FROM p"
[tables.t]
"#;

/// An `S` for each sensitive column and a `.` for each other, and then `!` if an error might quote a sensitive value.
async fn marks(sql: &str) -> String {
    let program = Program::compile(&parse(&format!("{JOB}sql = \"{sql}\"")).unwrap());
    let sensitivity = program.unwrap_or_else(|error| panic!("{error}")).queries.remove(1).sensitivity;
    let columns = sensitivity.columns.iter().map(|&sensitive| if sensitive { 'S' } else { '.' });
    columns.chain(sensitivity.is_read.then_some('!')).collect()
}

#[tokio::test]
async fn sensitivity_follows_values_through_every_operator() {
    for (sql, expected) in [
        ("SELECT * FROM p", ".SS!"),
        ("SELECT id FROM p", "."),
        ("SELECT * FROM copy", ".S!"),
        ("SELECT id FROM p WHERE card::INT > 0", ".!"),
        ("SELECT md5(card) a, length(card) b, coalesce(NULL, card) c, [card] d, {x: card} e FROM p", "SSSSS!"),
        ("SELECT card IS NULL a, card = 'x' b, card LIKE '4%' c, CASE WHEN card > '' THEN 1 END d FROM p", "....!"),
        ("SELECT ill = true a, NOT ill b, CASE WHEN ill THEN 1 END c, ill IS NULL d FROM p", "SSS.!"),
        ("SELECT count(card) a, count(DISTINCT card) b, max(card) c, max(id) FILTER (WHERE ill) d FROM p", "..S.!"),
        ("SELECT id, card, count(*) n FROM p GROUP BY ROLLUP (id, card)", ".S.!"),
        ("SELECT lag(card) OVER w a, rank() OVER w b, lag(id) OVER w c FROM p WINDOW w AS (ORDER BY card)", "S..!"),
        ("SELECT o.card a, p.card b FROM o JOIN p ON o.id = p.id", ".S!"),
        ("SELECT card FROM o FULL JOIN p USING (card)", "S!"),
        ("SELECT id, card FROM o UNION ALL SELECT id, card FROM p", ".S!"),
        ("SELECT id, card FROM o UNION BY NAME SELECT card, id FROM p", ".S!"),
        ("SELECT id, card FROM p EXCEPT ALL SELECT id, card FROM o", ".S!"),
        ("SELECT DISTINCT ON (id) card, id FROM p", "S.!"),
        ("SELECT a AS card, b AS id FROM (SELECT id, card FROM p) AS s (a, b)", ".S!"),
        ("SELECT id, (SELECT max(card) FROM p) c FROM o", ".S!"),
        ("SELECT id, (SELECT max(p.card) FROM p WHERE p.id = o.id) c FROM o", ".S!"),
        ("SELECT id FROM o WHERE card IN (SELECT card FROM p)", ".!"),
        ("SELECT id, unnest(string_to_array(card, ' ')) c FROM p", ".S!"),
        ("WITH RECURSIVE r AS (SELECT 'a' x, card y FROM p UNION ALL SELECT y, x FROM r WHERE false) FROM r", "SS!"),
    ] {
        assert_eq!(marks(sql).await, expected, "{sql}");
    }
}

#[tokio::test]
async fn a_sensitive_column_cannot_name_folders() {
    let job = parse(&format!("{JOB}sql = 'SELECT k, left(c, 4) AS bin FROM copy'\npartition_by = ['bin']")).unwrap();
    assert!(Program::compile(&job).unwrap_err().to_string().contains("`bin` is sensitive"));
}
