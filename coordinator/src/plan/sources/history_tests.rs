//! The rules on files that are gone, on stored rows, and on what is gated or announced.

use super::decision::Decision::{Frozen, Keep, Process, Remove, Skip};
use super::decision::{Changes, FrozenReason, KeepReason, ProcessReason, RemoveReason, SkipReason};
use super::*;
use crate::plan::gates::Cause;
use crate::plan::simulation::{Planned, World, day, short};

const DATED: &str = "[sources.s]\npartition_by_date = ['y', 'm', 'd']\ncolumns.n = 'int'\n";
const FILES: &[&str] = &["s/1/a", "s/1/b", "s/2/a"];

type Change = fn(&mut World) -> &mut World;

fn planned(keys: &str, change: Change) -> Planned {
    change(&mut World::after_first_run(&format!("{DATED}{keys}\n"), FILES)).run().unwrap()
}

/// The decision on the first day, and the files that it has afterwards. An expired one is in brackets.
fn first_day(planned: &Planned) -> (Option<Decision>, String) {
    let plan = &planned.sources[0];
    let key = day_key(&plan.source, day(1));
    let name = |input: PartitionInput| match (input, input.file().path.rsplit('/').next().unwrap()) {
        (PartitionInput::Listed(_), name) => name.to_owned(),
        (PartitionInput::Expired(..), name) => format!("({name})"),
    };
    let inputs = if plan.partitions.contains_key(&key) { plan.inputs(&key) } else { Vec::new() };
    let decision = plan.decisions().find(|(own, _)| **own == key).map(|(_, decision)| decision);
    (decision, Vec::from_iter(inputs.into_iter().map(name)).join(" "))
}

#[test]
fn what_a_day_is_made_of() {
    const KEEP: &str = "history = 'keep'";
    const ADD: &str = "on_rewrite = 'add'";
    const REPLACE: &str = "history = 'keep'\non_rewrite = 'replace'";
    const MIRROR: &str = "history = 'mirror'";
    #[rustfmt::skip]
    let cases: [(&str, &str, Change, bool, &str); 16] = [
        ("expired rows stay", KEEP, |w| w.remove("s/1"), false, "(a) (b)"),
        ("a late file joins them", KEEP, |w| w.remove("s/1").then().write("s/1/c"), true, "(a) (b) c"),
        ("a changed check reaches them", KEEP, |w| w.remove("s/1/a").edit_job("columns.n", "checks.x = 'n > 0'\ncolumns.n"), true, "(a) b"),
        ("a full refresh keeps them", KEEP, |w| w.remove("s/1").with_scope(Scope::FullRefresh), true, "(a) (b)"),
        ("a file that comes back replaces its own rows", KEEP, |w| w.remove("s/1").then().write("s/1/a"), true, "a (b)"),
        ("a renamed file is the same", KEEP, |w| w.rename("s/1/a", "s/1/z"), true, "b z"),
        ("a new marker shows a rewrite", KEEP, |w| w.remove("s/1").write("s/1/c").write("s/1/_SUCCESS"), true, "c"),
        ("also one that only leaves a file out", KEEP, |w| w.write("s/1/_SUCCESS").then().remove("s/1/a").write("s/1/_SUCCESS"), true, "b"),
        ("an old marker does not", KEEP, |w| w.write("s/1/_SUCCESS").then().remove("s/1/a"), false, "(a) b"),
        ("add", ADD, |w| w.remove("s/1").write("s/1/c"), true, "(a) (b) c"),
        ("add wins over a marker", ADD, |w| w.remove("s/1").write("s/1/c").write("s/1/_SUCCESS"), true, "(a) (b) c"),
        ("replace", REPLACE, |w| w.remove("s/1/a").write("s/1/c"), true, "b c"),
        ("replace needs a new file", REPLACE, |w| w.remove("s/1/a"), false, "(a) b"),
        ("a mirror follows a file", MIRROR, |w| w.remove("s/1/a"), true, "b"),
        ("and a day", MIRROR, |w| w.remove("s/1"), false, ""),
        ("rows are stored once the job asks for it", "", |w| w.edit_job("columns.n", "history = 'keep'\ncolumns.n"), true, "a b"),
    ];
    for (rule, keys, change, is_processed, files) in cases {
        let planned = planned(keys, change);
        let (decision, found) = first_day(&planned);
        assert_eq!((decision.unwrap().is_processed(), found.as_str()), (is_processed, files), "{rule}: {decision:?}");
        assert_eq!((planned.gates, planned.losses), (Vec::new(), Vec::new()), "{rule}");
    }
}

#[test]
fn decisions_that_only_history_has() {
    const DAMAGED: Changes =
        Changes { new_files: 0, changed_files: 0, removed_files: 0, rules: false, damaged: true, epoch: false };
    #[rustfmt::skip]
    let cases: [(&str, Change, Decision); 9] = [
        ("", |w| w.drop_day("s", 1), Remove(RemoveReason::Dropped)),
        ("", |w| w.drop_day("s", 1).then(), Skip(SkipReason::Dropped)),
        ("", |w| w.drop_day("s", 1).then().write("s/1/a"), Process(ProcessReason::New)),
        ("", |w| w.drop_day("s", 1).then().select_day(1), Process(ProcessReason::New)),
        ("retain = 'P9D'", |w| w.on_day(11), Remove(RemoveReason::Pruned)),
        ("retain = 'P9D'", |w| w.on_day(10), Keep(KeepReason::Unchanged)),
        ("history = 'keep'", |w| w.damage("rows/s/1"), Process(ProcessReason::Changed(DAMAGED))),
        ("history = 'keep'", |w| w.damage("rows/s/1").remove("s/1"), Frozen(FrozenReason::InputGone, Default::default())),
        ("history = 'keep'", |w| w.damage("rows/s/1").write("s/1/c").with_scope(Scope::Repair), Process(ProcessReason::Repair { leaves_new_files: true })),
    ];
    for (case, (keys, change, expected)) in cases.into_iter().enumerate() {
        assert_eq!(first_day(&planned(keys, change)).0, Some(expected), "case {case}");
    }
}

#[test]
fn gates() {
    const EACH: &str = "[tables.each]\npartition_by = ['y', 'm', 'd']\nsql = 'SELECT * FROM s'\n";
    fn add_total(world: &mut World) -> &mut World {
        world.job += "[tables.total]\nsql = 'SELECT sum(n) AS n FROM s'\n";
        world
    }
    let rewritten = |new: &str| Cause::Rewritten { gone: vec!["s/1/a".into()], new: vec![new.into()], has_rows: false };
    #[rustfmt::skip]
    let cases: [(Change, Option<Cause>); 16] = [
        (|w| w.remove("s/1").write("s/1/c").write("s/_SUCCESS"), None),
        (|w| w.remove("s/1/a").write("s/1/c").write("s/_SUCCESS"), Some(rewritten("s/1/c"))),
        (|w| w.remove("s/1/a").then().write("s/1/restored/a"), Some(rewritten("s/1/restored/a"))),
        (|w| w.rename("s/1/a", "s/3/a"), Some(Cause::Moved { from: "s/1/a".into(), to: "s/3/a".into(), needs_drop: false })),
        (|w| w.rename("s/1/a", "s/3/a").select_day(1).then(), None),
        (|w| w.remove("s/1").write("s/3/a"), None),
        (|w| w.remove("s/1/a").write("s/1/c"), Some(rewritten("s/1/c"))),
        (|w| w.remove("s/1/a").then().write("s/1/c"), Some(Cause::UnreadFiles)),
        (|w| w.remove("s/1/a").then().write("s/1/c").then(), None),
        (|w| w.remove("s/1/a").select_day(1), Some(Cause::PartlyExpired)),
        (|w| w.remove("s/1").edit_job("columns.n", "checks.x = 'n > 0'\ncolumns.n"), Some(Cause::UnappliedRules)),
        (|w| w.remove("s/1").edit_job("SELECT *", "SELECT 1 AS one, *"), Some(Cause::Unreached { table: "each".into() })),
        (|w| w.of_earlier_epoch().remove("s/1").then().edit_job("SELECT *", "SELECT 1 AS one, *"), None),
        (|w| add_total(w.remove("s/1")), Some(Cause::Incomplete { table: "total".into() })),
        (|w| add_total(w.remove("s/1")).then().write("s/3/a"), None),
        (|w| add_total(w).then().remove("s/1").write("s/3/a"), None),
    ];
    for (case, (change, expected)) in cases.into_iter().enumerate() {
        let gates = planned(EACH, change).gates;
        assert_eq!(Vec::from_iter(gates.iter().map(|gate| &gate.cause)), Vec::from_iter(&expected), "case {case}");
        for gate in gates {
            assert_eq!(
                Vec::from_iter(gate.partitions.iter().map(|(key, rows)| (short(key), *rows))),
                [("1".into(), 2)]
            );
        }
    }
}

#[test]
fn only_rows_that_exist_nowhere_else_are_a_loss() {
    type Lost = Option<(LossCause, u64)>;
    #[rustfmt::skip]
    let cases: [(&str, Change, Lost); 10] = [
        ("", |w| w.remove("s/1").write("s/1/c").write("s/_SUCCESS"), Some((LossCause::Replaced, 2))),
        ("history = 'keep'", |w| w.remove("s/1").write("s/1/c").select_day(1), Some((LossCause::Replaced, 2))),
        ("", |w| w.prune_before(2), None),
        ("", |w| w.remove("s/1").prune_before(2), Some((LossCause::Pruned, 2))),
        ("history = 'keep'", |w| w.remove("s/1/a").drop_day("s", 1), Some((LossCause::Dropped, 1))),
        ("", |w| w.with_scope(Scope::FullRefresh), None),
        ("", |w| w.remove("s/1").with_scope(Scope::FullRefresh), Some((LossCause::FullRefresh, 2))),
        ("retain = 'P9D'", |w| w.remove("s/1").on_day(11), Some((LossCause::Pruned, 2))),
        ("", |w| w.remove("s/1").edit_job("columns.n", "history = 'mirror'\ncolumns.n"), Some((LossCause::Replaced, 2))),
        ("on_rewrite = 'replace'", |w| w.remove("s/1").then().write("s/1/c"), Some((LossCause::Replaced, 2))),
    ];
    for (case, (keys, change, expected)) in cases.into_iter().enumerate() {
        let losses = planned(keys, change).losses.into_iter().map(|loss| (loss.cause, loss.partitions.values().sum()));
        assert_eq!(Vec::from_iter(losses), Vec::from_iter(expected), "case {case}");
    }
}

#[test]
fn rows_are_stored_unless_a_table_holds_them_day_by_day() {
    let by_day = |sql: &str| format!("[tables.t]\npartition_by = ['y', 'm', 'd']\nsql = '{sql}'\n");
    let dimension = "[sources.z]\ncolumns.n = 'int'\n";
    let cases = [
        (String::new(), false),
        (by_day("SELECT * FROM s"), false),
        (by_day("SELECT * FROM s") + "[tables.u]\nsql = 'SELECT sum(n) AS n FROM t'", false),
        (by_day("SELECT * FROM s") + "[tables.u]\nsql = 'SELECT sum(n) AS n FROM s'", true),
        (by_day("SELECT * FROM s WHERE n > 0"), true),
        (by_day("SELECT y, m, d, count(*) AS n FROM s GROUP BY y, m, d"), true),
        (by_day("SELECT * FROM s JOIN z USING (n)") + dimension, true),
        (format!("checks.known = {{ references = 'z', on = ['n'] }}\n{dimension}"), true),
    ];
    for (rest, expected) in cases {
        let planned = World::after_first_run(&format!("{DATED}{rest}"), &["s/1/a", "z/a"]).run().unwrap();
        let stored = planned.sources.iter().filter(|plan| plan.stores_rows).map(|plan| plan.source.name.as_str());
        assert_eq!(Vec::from_iter(stored), Vec::from_iter(expected.then_some("s")), "{rest}");
    }
}

#[test]
fn a_drop_that_cannot_reach_a_frozen_referrer_is_a_gate() {
    let referrer = "[sources.t]\npartition_by_date = ['y', 'm', 'd']\ncolumns.n = 'int'\n\
                    checks.known = { references = 's', on = ['n', 'y', 'm', 'd'] }";
    let mut world = World::after_first_run(&format!("{DATED}{referrer}"), &["s/1/a", "t/1/a", "t/2/a"]);
    let gates = world.remove("t/1").then().drop_day("s", 1).run().unwrap().gates;
    assert_eq!(Vec::from_iter(gates.iter().map(|gate| (&*gate.source, &gate.cause))), [("t", &Cause::UnappliedRules)]);
}
