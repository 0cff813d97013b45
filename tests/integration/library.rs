//! A job unlike the examples: a library's loans. `loans` feeds two tables, and `members` feeds none.

use serde_json::json;
use thresher_tests::input::{gzip, jsonl, parquet};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local, cluster; extended: s3, s3_cluster] because "it is a whole job, with a stage of each kind":
        three_sources_in_three_formats;
}

const JOB: &str = r#"
    [params]
    fee_per_day = 0.5

    [sources.members]
    path = "people/members.csv"
    key = ["card"]
    columns = { card = { type = "text", digits = 4, from = ["Card No"] }, active = "bool" }
    checks = { is_active = "active" }

    [sources.Books]
    key = ["ISBN"]
    keep = "last"
    columns = { ISBN = "text", "Shelf Mark" = { type = "text", case = "upper" }, price = "decimal(6,2)" }

    [sources.loans]
    partition_by = ["branch"]
    key = ["branch", "loan"]
    keep = "none"
    [sources.loans.columns]
    branch = "text"
    loan = "int"
    card = { type = "text", digits = 4, from = ["member.card"] }
    ISBN = "text"
    due = { type = "date", format = "%d.%m.%Y" }
    back = { type = "date", optional = true }
    [sources.loans.checks]
    is_member = { references = "members", on = ["card"] }
    in_stock = { references = "Books", on = ["ISBN"], on_fail = "warn" }

    [tables.fees]
    partition_by = ["branch"]
    sql = "SELECT branch, card, (back::int - due::int) * $fee_per_day AS fee FROM loans WHERE back > due"

    [tables.shelves]
    file = "reports/shelves.csv"
    sql = """
    SELECT "Shelf Mark", count(loan) AS "Loans", max(price) AS dearest
    FROM Books LEFT JOIN loans ON Books.ISBN = loans.ISBN
    GROUP BY 1 ORDER BY 1
    """
"#;

fn three_sources_in_three_formats(backend: &Backend) {
    let book = |isbn: &str, shelf: &str, price: f64| json!({"isbn": isbn, "shelf_mark": shelf, "price": price});
    let loan = |loan: i32, card: i32, isbn: &str, back: &str| {
        let due = "28.02.2024";
        json!({"loan": loan, "member": {"card": card}, "isbn": isbn, "due": due, "back": back})
    };
    let east = json!([loan(1, 7, "a", "2024-03-02"), loan(2, 8, "a", ""), loan(3, 7, "gone", "2024-02-29")]);
    let west = json!([loan(1, 9, "b", "2024-02-01"), loan(2, 9, "b", ""), loan(2, 7, "c", "")]);
    let books = json!([book("a", "x", 1.0), book("b", "f", 9.5), book("c", "s", 20.0), book("a", "f", 12.25)]);

    let project = Project::new(backend, JOB);
    project.input("people/members.csv", "Card No;Active\n7;true\n0008;false\n9;true\n");
    project.input("Books/all.parquet", parquet(books));
    project.input("loans/branch=east/a.json", serde_json::to_string_pretty(&east).unwrap());
    let outcome = project.input("loans/branch=west/a.jsonl.gz", gzip(&jsonl(west))).submit(&[]).succeeds();

    assert_eq!(
        ["members", "Books", "loans"].map(|source| outcome.counts(source)),
        [[3, 2, 1, 0], [4, 3, 1, 0], [6, 3, 3, 1]]
    );
    assert_eq!(outcome.checks("loans"), json!({"is_member": 1, "in_stock": 1, "duplicate_key": 2}));
    let output = project.output();
    assert_eq!(output.rejected("members").reasons("card"), json!([["0008", "is_active"]]));
    assert_eq!(output.table("fees").select("branch, card, fee"), json!([["east", "0007", 0.5], ["east", "0007", 1.5]]));
    assert_eq!(
        output.csv("reports/shelves.csv"),
        [["Shelf Mark", "Loans", "dearest"], ["F", "2", "12.25"], ["S", "0", "20.00"]]
    );
}
