//! `coordinator test`.

use thresher_tests::{Backend, Outcome, Project};

use super::shop;

const MORE: &str = r#"
[tables.dated]
view = true
sql = """
SELECT shop, $date AS day, now() AS at, CAST(total / 8.0 AS DECIMAL(6,2)) AS part, [total] AS list, {k: shop} AS pair,
       nullif(shop, 'a') AS other
FROM totals
"""
[tables.copy]
sql = "SELECT part * 2 AS whole, list[1] AS first, pair.k AS k, day + 1 AS next FROM dated"
[tables.latest]
changes = "orders"
key = ["shop"]
order_by = ["id"]
[tests.t]
"#;

fn test(body: &str) -> Outcome {
    let project = shop(&Backend::Local, &format!("{MORE}{body}"));
    let outcome = project.remove("data").run_alone(&["test", "job.toml"], "");
    assert!(!project.path("output").exists());
    outcome
}

#[test]
fn given_rows_are_judged_and_only_named_columns_are_compared() {
    let outcome = test(
        r#"params.rate = 10
        given.orders = [{ id = 1, shop = " a ", cents = 3 }, { id = 2, shop = "a", cents = 4, year = 2024, month = 5, day = 6 },
                        { id = 3, shop = "a", cents = -1 }, { id = 4, cents = "many" }]
        expect.totals = [{ total = 70 }]
        expect.latest = [{ id = 2 }]
        expect.towns = []
        expect.rejected.orders = [{ id = 4, _errors = ["shop.missing", "cents.invalid"] }, { id = 3, _errors = ["positive"] }]"#,
    );
    assert_eq!(outcome.succeeds().stdout, "ok      t\n1 test: 1 passed, 0 failed\n");
}

#[test]
fn tables_and_views_can_be_given_and_the_clock_stands() {
    test(
        r#"date = 2024-02-29
        given.totals = [{ shop = "a", total = 10 }, { shop = "it's" }]
        expect.dated = [{ day = 2024-02-29, at = 2024-02-29T00:00:00, part = 1.25, pair = { k = "a" } },
                        { day = 2024-02-29, at = 2024-02-29T00:00:00, other = "it's", pair = { k = "it's" } }]
        [tests.u]
        given.dated = [{ part = 0.55, list = [7], pair = { k = "x" }, day = 2024-12-31 }]
        expect.copy = [{ whole = 1.1, first = 7, k = "x", next = 2025-01-01 }]"#,
    )
    .succeeds();
}

#[test]
fn a_failure_shows_the_rows_that_differ() {
    let given = "given.orders = [{ id = 1, shop = 'a', cents = 3 }, { id = 2, shop = 'a', cents = 3 }, { id = 3 }]\n";
    for (expected, shown) in [
        ("expect.lines = [{ price = 6 }]", "+ { price = 6 }"),
        ("expect.lines = [{ id = 1, price = 6 }, { id = 2 }]", "- { id = 2, price = null }"),
        ("expect.totals = []", "+ { shop = \"a\", total = 12 }"),
        ("expect.rejected.orders = []", "1 of the 3 given rows of `orders` were rejected: cents.missing"),
    ] {
        let stdout = test(&format!("{given}{expected}")).exits(1).stdout;
        assert!(stdout.contains(shown) && stdout.starts_with("FAILED  t\n"), "{stdout}");
    }
}

#[test]
fn a_test_that_could_not_mean_what_it_says_is_an_error() {
    test("given.orders = [{ cent = 1 }]\nexpect.totals = [{ total = 1.5 }]")
        .exits(2)
        .says(&["did you mean `cents`?", "cannot hold"]);
    test("expect.dated = [{ part = 1.251 }]").exits(2).says(&["cannot hold"]);
    test("given.totals = []\nexpect.totals = []").exits(2).says(&["nothing of it would be tested"]);
    shop(&Backend::Local, "").run_alone(&["test", "job.toml"], "").exits(2).says(&["the job has no test"]);
}

#[test]
fn the_examples_pass_their_tests() {
    for example in ["crops", "recipes"] {
        let outcome = Project::example(&Backend::Local, example).run_alone(&["test", "job.toml"], "").succeeds();
        assert!(outcome.stdout.ends_with("2 tests: 2 passed, 0 failed\n"), "{}", outcome.stdout);
    }
}
