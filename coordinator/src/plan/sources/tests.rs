//! Every rule of the source planner, each as a change after a first run and the decisions that must follow.

use super::decision::Decision::{Frozen, Keep, Process, Remove, Skip};
use super::decision::{Changes, FrozenReason, KeepReason, ProcessReason, RemoveReason, Unapplied};
use super::*;
use crate::plan::simulation::{World, day, short};

const DATED: &str = "[sources.s]\npartition_by_date = ['y', 'm', 'd']\ncolumns.n = 'int'\n";
const BY_REGION: &str = "[sources.s]\npartition_by = ['region']\ncolumns.n = 'int'\ncolumns.region = 'text'\n";
/// `s` references the same day of `r`.
const REFERRING: &str = "[sources.r]\npartition_by_date = ['y', 'm', 'd']\ncolumns.k = 'int'\n\
    [sources.s]\npartition_by_date = ['y', 'm', 'd']\ncolumns.k = 'int'\n\
    checks.known = { references = 'r', on = ['k', 'y', 'm', 'd'] }\n";

const UNCHANGED: Decision = Keep(KeepReason::Unchanged);
const NEW: Decision = Process(ProcessReason::New);
const NO_CHANGES: Changes =
    Changes { new_files: 0, changed_files: 0, removed_files: 0, rules: false, damaged: false, epoch: false };
const NOTHING: Unapplied = Unapplied { rules: false, files: false, selection: false };
const PRUNED_DAY: Decision = Remove(RemoveReason::Pruned);
const GONE: Decision = Frozen(FrozenReason::InputGone, NOTHING);

/// A rule, what happens after the first run, and the decisions on the partitions of `s` that are not `UNCHANGED`.
type Case = (&'static str, fn(&mut World) -> &mut World, &'static [(&'static str, Decision)]);

const fn changed(changes: Changes) -> Decision {
    Process(ProcessReason::Changed(changes))
}

const ONE_NEW: Decision = changed(Changes { new_files: 1, ..NO_CHANGES });
const ONE_CHANGED: Decision = changed(Changes { changed_files: 1, ..NO_CHANGES });
const ONE_REMOVED: Decision = changed(Changes { removed_files: 1, ..NO_CHANGES });
const RULES: Decision = changed(Changes { rules: true, ..NO_CHANGES });
const REFERENCE: Decision = changed(NO_CHANGES);

fn check(job: &str, files: &[&str], cases: &[Case]) {
    for (rule, change, expected) in cases {
        let planned = change(&mut World::after_first_run(job, files)).run().unwrap();
        let decisions = planned.sources.last().unwrap().decisions().filter(|(_, decision)| *decision != UNCHANGED);
        let found: BTreeMap<_, _> = decisions.map(|(key, decision)| (short(key), decision)).collect();
        assert_eq!(found, expected.iter().map(|(key, decision)| (key.to_string(), *decision)).collect(), "{rule}");
    }
}

#[test]
fn days() {
    const UPGRADE: Decision = Process(ProcessReason::Upgrade);
    const PARTLY: FrozenReason = FrozenReason::InputPartlyExpired;
    const DAMAGED: Decision = changed(Changes { damaged: true, ..NO_CHANGES });
    const REFRESH: Decision = Process(ProcessReason::FullRefresh);
    const SELECTED: Decision = Process(ProcessReason::Selected);
    #[rustfmt::skip]
    check(DATED, &["s/1/a", "s/1/b", "s/2/a"], &[
        ("nothing has changed", |w| w, &[]),
        ("a new day", |w| w.write("s/3/a"), &[("3", NEW)]),
        ("a late file", |w| w.write("s/1/c"), &[("1", ONE_NEW)]),
        ("a rewritten file", |w| w.write("s/2/a"), &[("2", ONE_CHANGED)]),
        ("changed rules", |w| w.edit_job("'int'", "'double'"), &[("1", RULES), ("2", RULES)]),
        ("a gate is no rule", |w| w.edit_job("columns.n", "max_rejected_percent = 5\ncolumns.n"), &[]),
        ("lost rejected rows", |w| w.damage("rejected/s/2"), &[("2", DAMAGED)]),
        ("a full refresh forgets expired days", |w| w.remove("s/1").with_scope(Scope::FullRefresh), &[("2", REFRESH)]),

        ("a new day after the execution day waits", |w| w.write("s/11/a"), &[("11", Skip(SkipReason::AfterExecutionDay))]),
        ("the execution day does not", |w| w.write("s/10/a"), &[("10", NEW)]),
        ("a change after the execution day waits", |w| w.write("s/2/a").on_day(1), &[("2", Keep(KeepReason::AfterExecutionDay))]),
        ("and is taken in on its day", |w| w.write("s/2/a").on_day(1).then().on_day(2), &[("2", ONE_CHANGED)]),

        ("an expired day", |w| w.remove("s/1"), &[("1", GONE)]),
        ("it is frozen on the execution day too", |w| w.remove("s/1").on_day(1), &[("1", GONE)]),
        ("a partly expired day", |w| w.remove("s/1/a"), &[("1", Frozen(PARTLY, NOTHING))]),
        ("the execution day is no exception", |w| w.remove("s/1/a").on_day(1), &[("1", Frozen(PARTLY, NOTHING))]),
        ("a late file in it", |w| w.remove("s/1/a").then().write("s/1/c"), &[("1", Frozen(PARTLY, Unapplied { files: true, ..NOTHING }))]),
        ("changed rules over it", |w| w.remove("s/1").edit_job("'int'", "'double'"),
            &[("1", Frozen(FrozenReason::InputGone, Unapplied { rules: true, ..NOTHING })), ("2", RULES)]),
        ("restored input is read again", |w| w.remove("s/2").then().write("s/2/a"), &[("2", ONE_CHANGED)]),

        ("a selected day", |w| w.select_day(2), &[("2", SELECTED)]),
        ("other changes are left", |w| w.write("s/1/c").write("s/3/a").select_day(2),
            &[("1", Keep(KeepReason::NotSelected)), ("2", SELECTED), ("3", Skip(SkipReason::NotSelected))]),
        ("and taken in by the next plain run", |w| w.write("s/1/c").select_day(2).then(), &[("1", ONE_NEW)]),
        ("a selected day that is partly expired is rebuilt", |w| w.remove("s/1/a").select_day(1), &[("1", ONE_REMOVED)]),
        ("one without input is not", |w| w.remove("s/1").select_day(1),
            &[("1", Frozen(FrozenReason::InputGone, Unapplied { selection: true, ..NOTHING }))]),
        ("a selected day after the execution day waits", |w| w.select_day(2).on_day(1), &[]),

        ("an upgrade does not wait for a day", |w| w.of_earlier_epoch().on_day(1), &[("1", UPGRADE), ("2", UPGRADE)]),
        ("an upgrade leaves an expired day", |w| w.of_earlier_epoch().remove("s/1"), &[("1", GONE), ("2", UPGRADE)]),
        ("and days that are not selected", |w| w.of_earlier_epoch().select_day(2),
            &[("1", Keep(KeepReason::UpgradeNotSelected)), ("2", UPGRADE)]),

        ("prune removes earlier days and reads nothing", |w| w.write("s/2/b").write("s/3/a").prune_before(2),
            &[("1", PRUNED_DAY), ("2", Keep(KeepReason::NotSelected)), ("3", Skip(SkipReason::NotSelected))]),
        ("a pruned day does not come back", |w| w.prune_before(2).then(), &[("1", Skip(SkipReason::Pruned))]),
    ]);
}

#[test]
fn undated_files() {
    #[rustfmt::skip]
    check(DATED, &["s/dump"], &[
        ("the same content keeps its day", |w| w.on_day(11), &[]),
        ("new content gets the execution day", |w| w.write("s/dump").on_day(11), &[("10", GONE), ("11", NEW)]),
        ("or replaces that of the same day", |w| w.write("s/dump"), &[("10", ONE_CHANGED)]),
        ("new content waits on a day before the newest", |w| w.write("s/other").on_day(9), &[]),
        ("a copy is not input", |w| { w.files.insert("s/copy".into(), w.files["s/dump"].clone()); w.on_day(11) }, &[]),
        ("a rename changes nothing", |w| { w.files.insert("s/moved".into(), w.files["s/dump"].clone()); w.remove("s/dump") }, &[]),
        ("content that went long ago is new again", |w| {
            let content = w.files["s/dump"].clone();
            w.remove("s/dump").write("s/second").on_day(11).then().files.insert("s/third".into(), content);
            w.on_day(12)
        }, &[("10", GONE), ("12", NEW)]),
        ("content that a run left unread is not remembered", |w| w.write("s/other").on_day(11).select_day(10).then().on_day(12),
            &[("12", NEW)]),
    ]);
}

#[test]
fn partitions_by_column() {
    #[rustfmt::skip]
    check(BY_REGION, &["s/eu/a", "s/eu/b", "s/us/a"], &[
        ("a missing file was replaced", |w| w.remove("s/eu/a"), &[("eu", ONE_REMOVED)]),
        ("a partition without files is frozen", |w| w.remove("s/eu"), &[("eu", GONE)]),
        ("a file in no partition's folder makes the source one partition", |w| w.write("s/loose"), &[("all", NEW)]),
        ("other partition columns start afresh", |w| w.edit_job("region", "area"), &[("eu", NEW), ("us", NEW)]),
        ("flags that name another source's column leave changes, and read what is new", |w| w.write("s/eu/a").write("s/uk/a").select_day(1),
            &[("eu", Keep(KeepReason::NotSelected)), ("uk", NEW)]),
    ]);
}

#[test]
fn references() {
    const FROZEN: Decision = Frozen(FrozenReason::ReferenceFrozen, NOTHING);
    const BLIND: Decision = Process(ProcessReason::NewWithFrozenReference);
    const fn pruned(leaves_new_files: bool) -> Decision {
        Process(ProcessReason::ReferenceChanged { leaves_new_files })
    }
    fn any_day(world: &mut World) -> &mut World {
        world.edit_job("['k', 'y', 'm', 'd']", "['k']").then()
    }
    const PRUNED: Decision = pruned(false);
    const PRUNED_WITH_NEW_FILE: Decision = pruned(true);
    #[rustfmt::skip]
    check(REFERRING, &["r/1/a", "r/2/a", "r/3/a", "s/1/a", "s/2/a"], &[
        ("a change reaches the day that references it", |w| w.write("r/2/a"), &[("2", REFERENCE)]),
        ("or every day, without the date in `on`", |w| any_day(w).write("r/3/a"), &[("1", REFERENCE), ("2", REFERENCE)]),
        ("expired input freezes the day that references it", |w| w.remove("r/1"), &[("1", FROZEN)]),
        ("but no day where any is referenced, since the rows are then stored", |w| any_day(w).remove("r/3"), &[]),
        ("a new day is judged without it", |w| w.remove("r/3").write("s/3/a"), &[("3", BLIND)]),
        ("and again once the same input is back", |w| {
            let content = w.files["r/3/a"].clone();
            w.remove("r/3").write("s/3/a").then().files.insert("r/3/a".into(), content);
            w
        }, &[("3", REFERENCE)]),
        ("prune judges again what referenced the removed days", |w| any_day(w).prune_before(2),
            &[("1", PRUNED_DAY), ("2", PRUNED)]),
        ("but not its new files", |w| any_day(w).write("s/2/b").prune_before(2),
            &[("1", PRUNED_DAY), ("2", PRUNED_WITH_NEW_FILE)]),
        ("nor a day that references only itself", |w| w.prune_before(2), &[("1", PRUNED_DAY)]),
        ("even if it has changed", |w| w.write("s/2/a").prune_before(2),
            &[("1", PRUNED_DAY), ("2", Keep(KeepReason::NotSelected))]),
    ]);
}

#[test]
fn a_partition_whose_folder_is_spelled_in_another_way_moves() {
    let mut world = World::after_first_run(BY_REGION, &["s/eu/a"]);
    let stored = &mut world.manifest.sources.get_mut("s").unwrap().partitions;
    let (_, partition) = stored.pop_first().unwrap();
    stored.insert(PartitionKey::new([("region", Some("EU"))]), partition);
    let planned = world.run().unwrap();
    assert_eq!(
        planned.sources[0].decisions().map(|(key, why)| (short(key), why)).collect::<Vec<_>>(),
        [("eu".into(), NEW)]
    );
}

#[test]
fn repartitioning_is_refused_where_it_would_lose_history() {
    type Change = fn(&mut World) -> &mut World;
    let cases: [(&str, &[&str], Change, &str); 3] = [
        (BY_REGION, &["s/eu/a", "s/us/a"], |w| w.remove("s/eu").edit_job("region", "area"), "columns have changed"),
        (
            BY_REGION,
            &["s/eu/a", "s/us/a"],
            |w| w.remove("s/eu").write("s/loose"),
            "s/loose is in no partition's folder",
        ),
        (
            DATED,
            &["s/1/a", "s/1/b"],
            |w| w.remove("s/1/a").edit_job("'y'", "'year'"),
            "the input of y=2024/m=1/d=1 is gone",
        ),
    ];
    for (job, files, change, cause) in cases {
        let error = change(&mut World::after_first_run(job, files)).run().err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn each_unapplied_change_has_a_warning_once_its_gate_was_ignored() {
    type Change = fn(&mut World) -> &mut World;
    let cases: [(Change, Option<&str>); 4] = [
        (|w| w.remove("s/1"), None),
        (|w| w.remove("s/1").edit_job("known", "listed").then(), Some("the changed rules cannot reach")),
        (|w| w.remove("r/1").write("s/1/b").then(), Some("new or changed files were not read")),
        (|w| w.remove("s/1").select_day(1), Some("--partition cannot rebuild")),
    ];
    for (change, expected) in cases {
        let warnings = change(&mut World::after_first_run(REFERRING, &["r/1/a", "r/2/a", "s/1/a", "s/2/a"]))
            .run()
            .unwrap()
            .warnings;
        assert_eq!(warnings.len(), usize::from(expected.is_some()), "{warnings:?}");
        assert!(expected.is_none_or(|text| warnings[0].contains(text)), "{warnings:?}");
    }
}

#[test]
fn a_partition_that_is_not_selected_is_read_without_its_later_files() {
    let planned = World::after_first_run(DATED, &["s/1/a", "s/2/a"]).write("s/1/late").select_day(2).run().unwrap();
    let (plan, key) = (&planned.sources[0], day_key(&planned.sources[0].source, day(1)));
    assert_eq!(plan.partitions[&key].files.iter().map(|file| &file.input.path).collect::<Vec<_>>(), ["s/1/a"]);
    assert_eq!(plan.partitions[&key].version, plan.stored.partitions[&key].version);
    assert_eq!(plan.out_of_date().collect::<Vec<_>>(), [&key]);
}

#[test]
fn a_partition_that_is_not_selected_is_read_in_full_once_a_stored_file_has_changed() {
    let mut world = World::after_first_run(DATED, &["s/1/a", "s/2/a"]);
    let planned = world.write("s/1/a").write("s/1/late").select_day(2).run().unwrap();
    let files = &planned.sources[0].partitions.values().next().unwrap().files;
    assert_eq!(files.iter().map(|file| &file.input.path).collect::<Vec<_>>(), ["s/1/a", "s/1/late"]);
}
