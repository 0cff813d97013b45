//! `--select`.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::json;
use thresher_tests::{Backend, scenarios};

use super::{JOB, shop};

scenarios! {
    [local, cluster] because "the selection crosses gRPC": other_tables_stay_and_their_input_is_not_looked_at;
    [extended: local] because "it is slow": a_full_run_after_any_selections_gives_what_a_first_run_would;
}

fn other_tables_stay_and_their_input_is_not_looked_at(backend: &Backend) {
    let project = shop(backend, "");
    project.submit(&[]).succeeds();
    let totals = || project.output().table("totals").select("shop, total");
    project.input("orders/2024-01-02/a.csv", "id,shop,cents\n4,a,5\n").remove("data/shops");
    assert!(project.submit(&["--select=lines"]).succeeds().warnings().contains("has changed: totals"));
    assert_eq!((project.output().table("lines").len(), totals()), (3, json!([["a", 20], ["b", 40]])));
    project.submit(&["--select=lines+"]).succeeds();
    assert_eq!((totals(), project.output().csv("towns.csv").len()), (json!([["a", 30], ["b", 40]]), 3));
    project.submit(&["--select=line"]).exits(2).says(&["did you mean `lines`?"]);
    project.submit(&["--select=lines", "--full-refresh"]).exits(2);
    project.run_alone(&["verify", "job.toml"], "").succeeds();
}

const MORE: &str = r#"
[tables.placed]
partition_by = ["year", "month", "day"]
sql = "SELECT year, month, day, id, town FROM orders JOIN shops USING (shop)"
[tables.latest]
changes = "lines"
key = ["shop"]
order_by = ["id"]
[tables.counts]
format = "delta"
sql = "SELECT count(*) AS n, sum(cents) AS cents FROM orders"
"#;

fn a_full_run_after_any_selections_gives_what_a_first_run_would(backend: &Backend) {
    let tables = ["lines", "totals", "towns", "placed", "latest", "counts", "lines+", "shops+"];
    for seed in backend.seeds(1..4) {
        let (project, mut random) = (shop(backend, MORE), StdRng::seed_from_u64(seed));
        for step in 0..12 {
            let (day, number) = (random.random_range(1..5), random.random_range(1..9));
            match random.random_range(0..4) {
                0 => project.input("shops/a.csv", format!("shop,town\na,Ulm\nb,T{step}\n")),
                1 => project.job(&format!("{}{MORE}", JOB.replace("rate = 2", &format!("rate = {number}")))),
                _ => project.input(
                    &format!("orders/2024-01-0{day}/b.csv"),
                    format!("id,shop,cents\n{},b,{number}\n", 10 + step),
                ),
            };
            project.submit(&["--select", tables.choose(&mut random).unwrap()]).succeeds();
            if step % 4 == 3 {
                project.submit(&[]).succeeds();
                let rows = |output: &str| {
                    let sql = "SELECT * FROM lines, totals, towns, placed, latest, counts";
                    let answer = project
                        .run_alone(&["query", "job.toml", sql, "--format=csv", "--output", output], "")
                        .succeeds();
                    let mut lines = Vec::from_iter(answer.stdout.lines().map(str::to_owned));
                    lines.sort();
                    lines
                };
                project.submit_to(&format!("clean{step}"), &[]);
                assert_eq!(rows("output"), rows(&format!("clean{step}")), "seed {seed}, step {step}");
            }
        }
    }
}
