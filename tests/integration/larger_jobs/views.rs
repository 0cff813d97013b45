//! A view is part of the queries that read it.

use serde_json::json;
use thresher_tests::{Backend, scenarios};

use super::{JOB, shop};

scenarios! {
    [local, cluster] because "its SQL is planned into stages": a_view_is_never_stored_and_a_change_of_it_reaches_its_readers;
}

const VIEWS: &str = r#"
[tables.paid]
view = true
sql = "SELECT year, month, day, shop, cents AS Cents FROM orders WHERE cents > 5 * $rate"
[tables.both]
view = true
sql = "SELECT * FROM paid UNION ALL SELECT * FROM paid"
[tables.daily]
partition_by = ["year", "month", "day"]
sql = "SELECT year, month, day, sum(b.cents) AS n FROM both b GROUP BY 1, 2, 3"
checks.same.no_rows = "SELECT sum(n) FROM daily EXCEPT SELECT 2 * sum(cents) FROM paid"
[tables.hiding]
sql = """
WITH RECURSIVE orders AS (SELECT 1000 AS cents)
SELECT (SELECT sum(cents) FROM both) + (WITH paid AS (SELECT cents FROM orders) SELECT max(cents) FROM paid) AS n
"""
"#;

fn a_view_is_never_stored_and_a_change_of_it_reaches_its_readers(backend: &Backend) {
    let project = shop(backend, VIEWS);
    let sums = || ["daily", "hiding"].map(|table| project.output().table(table).column("n"));
    assert!(
        project.submit(&[]).succeeds().report()["tables"].get("paid").is_none()
            && !project.path("output/paid").exists()
    );
    assert_eq!(sums(), [json!([40]), json!([1040])]);

    project.input("orders/2024-01-02/a.csv", "id,shop,cents\n4,a,30\n");
    assert_eq!(project.submit(&[]).succeeds().report()["tables"]["daily"]["rows"], 1, "only the new day is built");
    project.submit(&["--set=rate=1"]).succeeds();
    assert_eq!(sums(), [json!([60, 60]), json!([1120])]);
    project.job(&format!("{JOB}{}", VIEWS.replace("5 * $rate", "25 * $rate"))).submit(&["--set=rate=1"]).succeeds();
    assert_eq!(sums(), [json!([60]), json!([1060])]);
}
