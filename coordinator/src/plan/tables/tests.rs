//! Every rule of the table planner, each as a change after a first run and the decisions that must follow.

use super::strategy::WholeReason;
use super::*;
use crate::plan::simulation::{Planned, World, short};

/// `daily` is built by partition and reads `shops` whole. `total` reads the table `daily`, and `direct` the source.
const JOB: &str = "
    [sources.shops]
    columns.shop = 'int'
    [sources.sales]
    partition_by_date = ['y', 'm', 'd']
    columns = { shop = 'int', n = 'int' }
    [tables.daily]
    partition_by = ['y', 'm', 'd']
    sql = 'SELECT y, m, d, n FROM sales JOIN shops USING (shop)'
    [tables.total]
    sql = 'SELECT sum(n) AS n FROM daily'
    [tables.direct]
    sql = 'SELECT max(n) AS n FROM sales'
";
const FILES: &[&str] = &["shops/a", "sales/1/a", "sales/2/a"];

type Change = fn(&mut World) -> &mut World;

/// A rule, what happens after the first run, and the decisions other than `Keep(Unchanged)` as `TABLE/TARGET Decision`.
type Case = (&'static str, Change, &'static [&'static str]);

fn run(change: Change) -> Result<Planned> {
    change(&mut World::after_first_run(JOB, FILES)).run()
}

fn check(cases: &[Case]) {
    for (rule, change, expected) in cases {
        let mut found = Vec::new();
        for (table, plan) in run(*change).unwrap().tables {
            let decisions = plan.decisions.iter().filter(|(_, why)| **why != Decision::Keep(KeepReason::Unchanged));
            found.extend(decisions.map(|(key, why)| format!("{table}/{} {why:?}", short(key)).replace('"', "")));
        }
        assert_eq!(found, *expected, "{rule}");
    }
}

const DIRECT: &str = "direct/all Build(InputsChanged([sales]))";
const TOTAL: &str = "total/all Build(InputsChanged([daily]))";
const DAY_1: &str = "daily/1 Build(InputsChanged([sales]))";
const DAY_2: &str = "daily/2 Build(InputsChanged([sales]))";
const DAY_1_GONE: &str = "daily/1 Frozen(InputGone)";
const DIRECT_GONE: &str = "direct/all Frozen(InputGone)";

#[test]
fn changes() {
    #[rustfmt::skip]
    check(&[
        ("nothing has changed", |w| w, &[]),
        ("a changed day", |w| w.write("sales/2/a"), &[DAY_2, DIRECT, TOTAL]),
        ("a new day", |w| w.write("sales/3/a"), &["daily/3 Build(InputsChanged([sales]))", DIRECT, TOTAL]),
        ("an input that is read whole", |w| w.write("shops/a"),
            &["daily/1 Build(InputsChanged([shops]))", "daily/2 Build(InputsChanged([shops]))", TOTAL]),
        ("changed SQL", |w| w.edit_job("d, n FROM", "d, -n AS n FROM"),
            &["daily/1 Build(DefinitionChanged)", "daily/2 Build(DefinitionChanged)", TOTAL]),
        ("a clock in the SQL", |w| w.edit_job("max(n)", "now()").then(), &["direct/all Build(Volatile)"]),
        ("lost files", |w| w.damage("daily/2"), &["daily/2 Build(Damaged)", TOTAL]),
        ("a new table", |w| w.edit_job("tables.direct", "tables.other"), &["other/all Build(NewTable)"]),
        ("another partition_by", |w| w.edit_job("partition_by = ['y', 'm', 'd']", "partition_by = ['d']"),
            &["daily/1 Build(Repartitioned)", "daily/2 Build(Repartitioned)", TOTAL]),
        ("a full refresh", |w| w.freeze("sales/1").with_scope(Scope::FullRefresh),
            &["daily/2 Build(FullRefresh)", "direct/all Build(FullRefresh)", "total/all Build(FullRefresh)"]),
        ("a pruned day", |w| w.prune_before(2), &[DIRECT, TOTAL]),
    ]);
}

#[test]
fn limited_runs() {
    const JOINED: &str = "
        [sources.costs]
        partition_by_date = ['y', 'm', 'd']
        columns.k = 'int'
        [tables.spent]
        partition_by = ['y', 'm', 'd']
        sql = 'SELECT y, m, d, 1 AS c FROM costs'
        [tables.joined]
        partition_by = ['y', 'm', 'd']
        sql = 'SELECT y, m, d, n, c FROM sales JOIN spent USING (y, m, d)'
        [tables.total]";
    #[rustfmt::skip]
    check(&[
        ("a selected day is built although it is current", |w| w.select_day(2), &[DAY_2, DIRECT, TOTAL]),
        ("other days are left", |w| w.without_stored_rows("sales/1").write("sales/1/a").select_day(2), &["daily/1 Keep(NotSelected)", DAY_2, DIRECT, TOTAL]),
        ("and read as they are stored", |w| w.write("sales/1/a").select_day(2), &[DAY_2, DIRECT, TOTAL]),
        ("changed SQL reaches only the selected day", |w| w.edit_job("d, n FROM", "d, -n AS n FROM").select_day(2),
            &["daily/1 Keep(NotSelected)", DAY_2, DIRECT, TOTAL]),
        ("and the others in the next plain run", |w| w.edit_job("d, n FROM", "d, -n AS n FROM").select_day(2).then(),
            &["daily/1 Build(DefinitionChanged)", TOTAL]),
        ("a change after the execution day waits", |w| w.without_stored_rows("sales/2").write("sales/2/a").on_day(1), &["daily/2 Keep(AfterExecutionDay)"]),
        ("a late file after the execution day is not even seen", |w| w.write("sales/2/b").on_day(1), &[]),
        ("a day is built if another input that it reads by partition has changed", |w| {
            w.edit_job("[tables.total]", JOINED).write("costs/2/a").then();
            w.without_stored_rows("sales/2").write("sales/2/a").edit_job("1 AS c", "2 AS c").on_day(1)
        }, &["daily/2 Keep(AfterExecutionDay)", "joined/2 Build(InputsChanged([spent]))", "spent/2 Build(DefinitionChanged)"]),
        ("a day waits beside a change in what is read whole", |w| w.without_stored_rows("sales/2").write("sales/2/a").write("shops/a").on_day(1),
            &["daily/1 Build(InputsChanged([shops]))", "daily/2 Keep(AfterExecutionDay)", TOTAL]),
    ]);
    assert_eq!(
        run(|w| w.without_stored_rows("sales/1").write("sales/1/a").select_day(2)).unwrap().out_of_date_targets,
        1
    );
}

#[test]
fn an_input_that_is_read_whole_and_only_selected_rebuilds_no_partition() {
    let mut world = World::after_first_run(JOB, &["shops/7/a", "sales/1/a"]);
    world.edit_job("columns.shop", "partition_by = ['shop']\ncolumns.shop").then();
    let planned = world.with_scope(Scope::Partitions(vec![("shop".into(), "7".into())])).run().unwrap();
    assert_eq!(planned.sources.iter().flat_map(SourcePlan::processed).map(short).collect::<Vec<_>>(), ["7"]);
    assert!(planned.tables["daily"].build.is_empty());
}

#[test]
fn expired_input() {
    const LATER: &str = "[tables.later]\npartition_by = ['y', 'm', 'd']\nsql = 'SELECT * FROM clean'\n[tables.total]";
    const BETWEEN: &str = "[tables.clean]\npartition_by = ['y', 'm', 'd']\nsql = 'SELECT * FROM sales'\n[tables.total]";
    #[rustfmt::skip]
    check(&[
        ("stored rows take its place", |w| w.remove("sales/1").write("shops/a"),
            &["daily/1 Build(InputsChanged([shops]))", "daily/2 Build(InputsChanged([shops]))", TOTAL]),
        ("without them an expired day stays", |w| w.freeze("sales/1"), &[DAY_1_GONE, DIRECT_GONE]),
        ("beside a changed one", |w| w.freeze("sales/1").write("sales/2/a"), &[DAY_1_GONE, DAY_2, DIRECT, TOTAL]),
        ("changed SQL cannot reach it", |w| w.freeze("sales/1").edit_job("d, n FROM", "d, -n AS n FROM"),
            &["daily/1 Frozen(ChangeNotApplied)", "daily/2 Build(DefinitionChanged)", DIRECT_GONE, TOTAL]),
        ("nor a whole table all of whose input is gone", |w| w.freeze("sales").edit_job("max(n)", "min(n)"),
            &[DAY_1_GONE, "daily/2 Frozen(InputGone)", "direct/all Frozen(ChangeNotApplied)"]),
        ("a table that lacks a day is built once the same input is back", |w| {
            let content = w.files["sales/1/a"].clone();
            w.freeze("sales/1").write("sales/2/a").then().files.insert("sales/1/a".into(), content);
            w
        }, &["direct/all Build(DefinitionChanged)"]),
        ("it stays when the table is no longer built by partition", |w| w.freeze("sales/1").edit_job("(shop)'", "(shop) LIMIT 9'"),
            &["daily/all Build(DefinitionChanged)", "daily/1 Frozen(History)", DIRECT_GONE, TOTAL]),
        ("a partition that is merely empty is no history", |w| {
            w.freeze("sales/1").edit_job("[tables.total]", BETWEEN).edit_job("[tables.total]", LATER).then();
            w.edit_job("* FROM clean", "*, 1 AS one FROM clean")
        }, &[
            "clean/1 Frozen(InputGone)", DAY_1_GONE, DIRECT_GONE,
            "later/1 Build(DefinitionChanged)", "later/2 Build(DefinitionChanged)",
        ]),
        ("a day stays when a table without rows for it is put in between",
            |w| w.freeze("sales/1").edit_job("FROM sales JOIN", "FROM clean JOIN").edit_job("[tables.total]", BETWEEN), &[
                "clean/1 Build(NewTable)", "clean/2 Build(NewTable)", "daily/1 Frozen(ChangeNotApplied)",
                "daily/2 Build(InputsChanged([clean]))", DIRECT_GONE, TOTAL,
            ]),
    ]);
}

#[test]
fn upgrades() {
    fn reads_both(world: &mut World) -> &mut World {
        world.edit_job("max(n) AS n FROM sales", "count(*) AS n FROM sales, daily").then()
    }
    fn lacks_a_day(world: &mut World) -> &mut World {
        world.freeze("sales/1").write("sales/2/a").then()
    }
    fn delta_encoding(world: &mut World) -> &mut World {
        world.edit_job("[tables.daily]", "[tables.daily]\ndelta_encoding = true")
    }
    const UPGRADED: &str = "total/all Build(InputsUpgraded([daily]))";
    #[rustfmt::skip]
    check(&[
        ("another epoch", |w| w.of_earlier_epoch(), &[
            "daily/1 Build(InputsUpgraded([shops, sales]))", "daily/2 Build(InputsUpgraded([shops, sales]))",
            "direct/all Build(InputsUpgraded([sales]))", UPGRADED,
        ]),
        ("another delta_encoding", delta_encoding, &["daily/1 Build(Upgrade)", "daily/2 Build(Upgrade)", UPGRADED]),
        ("never at the cost of a row", |w| w.of_earlier_epoch().freeze("sales/1"),
            &[DAY_1_GONE, "daily/2 Build(InputsUpgraded([shops, sales]))", DIRECT_GONE, UPGRADED]),
        ("nor by way of an upgraded table", |w| delta_encoding(reads_both(w).freeze("sales/1")),
            &[DAY_1_GONE, "daily/2 Build(Upgrade)", "direct/all Frozen(UpgradeNotApplied)", UPGRADED]),
        ("nor in the run after it", |w| delta_encoding(reads_both(w).freeze("sales/1")).then(), &[DAY_1_GONE, DIRECT_GONE]),
        ("a table that lacks a day already is encoded again", |w| lacks_a_day(w).edit_job("[tables.direct]", "[tables.direct]\ndelta_encoding = true"),
            &[DAY_1_GONE, "direct/all Build(Upgrade)"]),
        ("but not brought to another epoch", |w| lacks_a_day(w).of_earlier_epoch(),
            &[DAY_1_GONE, "daily/2 Build(InputsUpgraded([shops, sales]))", DIRECT_GONE, UPGRADED]),
        ("a limited run upgrades only what it reaches", |w| delta_encoding(w).select_day(1),
            &[DAY_1, "daily/2 Keep(NotSelected)", DIRECT, TOTAL]),
    ]);
}

#[test]
fn what_cannot_be_built_in_full_and_is_no_gate_has_a_warning() {
    #[rustfmt::skip]
    let cases: [(Change, &[&str]); 5] = [
        (|w| w.freeze("sales/1"), &[]),
        (|w| w.freeze("sales/1").write("sales/2/a").then().write("sales/2/a"), &["direct was built without these frozen partitions of the source sales"]),
        (|w| w.freeze("sales/1").of_earlier_epoch().then().write("shops/a"), &["daily: a change cannot reach what is frozen"]),
        (|w| w.freeze("sales/1").of_earlier_epoch(), &["what was built from frozen partitions in daily, direct"]),
        (|w| w.freeze("sales/1").of_earlier_epoch().then(), &[]),
    ];
    for (change, expected) in cases {
        let warnings = run(change).unwrap().warnings;
        let all_found = warnings.iter().zip(expected).all(|(warning, text)| warning.contains(text));
        assert!(warnings.len() == expected.len() && all_found, "{warnings:?}");
    }
}

#[test]
fn a_target_reads_its_own_partitions_and_never_a_frozen_one() {
    let planned = run(|w| w.freeze("sales/1").write("sales/3/a")).unwrap();
    let reads = |table: &str, input: &str| planned.tables[table].reads[input].iter().map(short).collect::<Vec<_>>();
    assert_eq!([reads("daily", "sales"), reads("daily", "shops")], [["3"], ["all"]]);
    assert_eq!(reads("direct", "sales"), ["2", "3"]);
    assert_eq!(reads("total", "daily"), ["1", "2", "3"]);
}

#[test]
fn repartitioning_is_refused_where_it_would_lose_history() {
    let error = run(|w| w.freeze("sales/1").edit_job("partition_by = ['y', 'm', 'd']", "partition_by = ['d']"));
    assert!(error.err().unwrap().to_string().contains("cannot change its `partition_by`"));
}

#[test]
fn a_table_that_leaves_the_job_stays_only_if_it_holds_frozen_rows() {
    let cases: [(Change, bool); 3] = [
        (|w| w, false),
        (|w| w.freeze("sales/1"), true),
        (|w| w.freeze("sales/1").edit_job("[tables.direct]", "[tables.direct]\nfile = 'direct/max.csv'"), false),
    ];
    for (change, stays) in cases {
        let mut world = World::after_first_run(JOB, FILES);
        change(&mut world).edit_job("[tables.direct]", "[tables.other]").then();
        assert_eq!(world.manifest.tables.contains_key("direct"), stays);
    }
}

#[test]
fn a_table_that_is_built_whole_says_why() {
    let job = "
        [sources.s]
        partition_by = ['k']
        columns = { k = 'int', n = 'int' }
        [tables.t]
    ";
    let limited = WholeReason::Untraced("it has a LIMIT or an OFFSET".into());
    let cases = [
        ("partition_by = ['k']\nsql = 'SELECT * FROM s'", "s/1/a", None),
        ("partition_by = ['k']\nsql = 'SELECT * FROM s'", "s/a", Some(WholeReason::InputNotInFolders("s".into()))),
        ("partition_by = ['k']\nsql = 'SELECT * FROM s LIMIT 5'", "s/1/a", Some(limited)),
        ("sql = 'SELECT * FROM s'", "s/1/a", Some(WholeReason::NotPartitioned)),
        ("file = 't.csv'\nsql = 'SELECT * FROM s'", "s/1/a", Some(WholeReason::SingleFile)),
    ];
    for (table, file, expected) in cases {
        let planned = World::after_first_run(&format!("{job}{table}"), &[file]).run().unwrap();
        assert_eq!(planned.tables["t"].strategy.whole_reason(), expected.as_ref(), "{table}");
    }
}
