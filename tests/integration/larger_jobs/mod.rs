//! Jobs of many files and tables: writing, testing and previewing them.

mod asking;
mod dry_run;
mod files;
mod select;
mod unit_tests;
mod views;

use thresher_tests::{Backend, Project};

const JOB: &str = r#"
[params]
rate = 2
[sources.orders]
description = "Orders <b>as sent</b>"
partition_by_date = ["year", "month", "day"]
columns = { id = "int", shop = "text", cents = { type = "int", description = "Before tax" } }
checks.positive = "cents > 0"
[sources.shops]
columns = { shop = "text", town = "text" }
[tables.lines]
partition_by = ["year", "month", "day"]
key = ["id"]
sql = "SELECT year, month, day, id, shop, cents * $rate AS price FROM orders"
[tables.totals]
sql = "SELECT shop, sum(price) AS total FROM lines GROUP BY shop"
[tables.towns]
file = "towns.csv"
sql = "SELECT DISTINCT town FROM shops"
"#;

/// `more` is added to the end of [`JOB`].
fn shop<'a>(backend: &'a Backend, more: &str) -> Project<'a> {
    let project = Project::new(backend, &format!("{JOB}{more}"));
    project.input("orders/2024-01-01/a.csv", "id,shop,cents\n1,a,10\n2,b,20\n3,b,-1\n");
    project.input("shops/a.csv", "shop,town\na,Ulm\nb,Pau\n");
    project
}
