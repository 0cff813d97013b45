//! The text of a gate on history: what would be lost, and the command or key for each way on.

use chrono::Utc;
use thresher_base::wording::{abbreviated_list, counted};
use thresher_formats::output::PartitionKey;
use thresher_job::{History, Partitioning, Source};

use crate::plan::gates::{Cause, Gate};
use crate::plan::{day_of, partition_label};
use crate::request::{Request, Scope};

/// A command names at most this many partitions.
const MAX_FLAGS: usize = 31;

/// Writes commands for the job and the locations of a request, as a shell takes them.
pub struct Commands<'a> {
    request: &'a Request,
}

pub(super) fn shell_word(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "+,-./:=@_%".contains(c));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

fn flag(name: &str, value: &str) -> String {
    format!(" --{name} {}", shell_word(value))
}

fn pair_flags(name: &str, pairs: &[(String, String)]) -> String {
    pairs.iter().map(|(left, right)| flag(name, &format!("{left}={right}"))).collect()
}

impl<'a> Commands<'a> {
    pub fn new(request: &'a Request) -> Self {
        Self { request }
    }

    fn command(&self, name: &str, flags: &str) -> String {
        let Request { file, overrides, date, .. } = self.request;
        let mut text = format!("coordinator {name} {}", shell_word(file.name()));
        for (name, location) in [("input", &overrides.input), ("output", &overrides.output)] {
            text.extend(location.iter().map(|location| flag(name, location.as_str())));
        }
        text.extend(overrides.env.iter().map(|name| flag("env", name)));
        text += &pair_flags("set", &overrides.set);
        if name == "submit" && *date != Utc::now().date_naive() {
            text += &flag("date", &date.to_string());
        }
        format!("`{text}{flags}`")
    }

    /// The request itself, with its gates ignored.
    fn ignoring_gates(&self) -> String {
        let (name, flags) = match &self.request.scope {
            Scope::Changed | Scope::Rollback(_) => ("submit", String::new()),
            Scope::FullRefresh => ("submit", " --full-refresh".into()),
            Scope::Partitions(pairs) => ("submit", pair_flags("partition", pairs)),
            Scope::Prune { before, sources } => (
                "prune",
                flag("before", &before.to_string())
                    + &String::from_iter(sources.iter().map(|name| flag("source", name))),
            ),
            Scope::Drop { source, partitions } => {
                ("drop", flag("source", source) + &pair_flags("partition", partitions))
            }
            Scope::Repair => ("verify", " --repair".into()),
        };
        let selected = String::from_iter(self.request.select.iter().map(|table| flag("select", table)));
        let dry_run = if self.request.dry_run { " --dry-run" } else { "" };
        self.command(name, &format!("{flags}{selected}{dry_run} --ignore-gates"))
    }

    /// Values of several columns would combine with each other. So `submit` needs a command for each such partition,
    /// and `drop`, which the others could stop, names each by its path.
    fn for_partitions<'k>(
        &self,
        name: &str,
        flags: String,
        source: &Source,
        keys: impl IntoIterator<Item = &'k PartitionKey>,
    ) -> String {
        let (mut keys, is_dated) = (keys.into_iter(), source.partitioning == Partitioning::Date);
        let is_drop = name == "drop";
        let named = |key: &PartitionKey| match day_of(key).filter(|_| is_dated) {
            Some(day) => flag("partition", &format!("date={day}")),
            None if is_drop => flag("partition", key.as_str()),
            None => key.as_str().split('/').map(|folder| flag("partition", folder)).collect(),
        };
        let at_once = if is_dated || is_drop || source.partition_columns.len() == 1 { MAX_FLAGS } else { 1 };
        let first: Vec<_> = keys.by_ref().take(at_once).collect();
        if first.iter().any(|key| key.is_whole()) {
            return self.command("submit", " --full-refresh") + ", which also drops the expired rows of other sources";
        }
        let command = self.command(name, &(flags + &String::from_iter(first.into_iter().map(named))));
        match keys.next() {
            Some(_) if is_drop => format!("{command}, with the others added to it"),
            Some(_) => format!("{command}, and likewise for the others"),
            None => command,
        }
    }

    pub fn drop<'k>(&self, source: &Source, keys: impl IntoIterator<Item = &'k PartitionKey>) -> String {
        self.for_partitions("drop", flag("source", &source.name), source, keys)
    }
}

/// What a gate has found, in one sentence.
pub fn finding(gate: &Gate, source: &Source) -> String {
    let partitions = abbreviated_list(gate.partitions.keys().map(|key| partition_label(source, key)));
    let rows = counted(gate.partitions.values().sum::<u64>(), "accepted row");
    let frozen = format!("{rows} of {partitions}, whose input is gone and whose rows were not stored");
    let finding = match &gate.cause {
        Cause::Rewritten { gone, new, .. } => format!(
            "{partitions} has lost {} and gained {}. Its {rows} would be lost if that is no rewrite, and might count twice if it is",
            abbreviated_list(gone),
            abbreviated_list(new)
        ),
        Cause::CopyRewritten { copy, new } => format!(
            "{partitions} has lost {copy}, which an earlier run kept and did not publish, and gained {}. Its rows would be lost if that is no rewrite, and might count twice if it is",
            abbreviated_list(new)
        ),
        Cause::Revived => format!("{partitions} was dropped, and --partition would bring all its rows back"),
        Cause::PartlyExpired => {
            format!("--partition would judge only the files that are left, and lose up to {frozen}")
        }
        Cause::Moved { from, to, .. } => format!(
            "{from} is gone, and {to} has arrived with its size and time. Up to {rows} of {partitions} would count twice if it was moved"
        ),
        Cause::UnreadFiles => format!("new or changed files cannot be judged together with {frozen}"),
        Cause::UnappliedRules => format!("a change in its rules, or in what it references, cannot reach {frozen}"),
        Cause::UncomparedKeys => {
            format!("its `key` holds across partitions, but {rows} of {partitions} cannot be read to apply it")
        }
        Cause::FrozenReference => {
            format!(
                "{partitions}, with {rows} so far, must be judged against referenced rows whose input is gone and which were not stored"
            )
        }
        Cause::Unconvertible(why) => {
            format!("the input of {partitions} is gone, and its {rows} cannot be read under the changed rules: {why}")
        }
        Cause::NoFiles { reader } => {
            format!("{} had files with {rows} and now has none, but `{reader}` would be made from it", source.location)
        }
        Cause::Incomplete { table } => format!("`{table}` would be published without {frozen}"),
        Cause::Unreached { table } => format!("a change cannot reach what `{table}` has made of {frozen}"),
        Cause::Abandoned { table } => {
            format!("`{table}` no longer reads this source, and would lose what it has made of {frozen}")
        }
        Cause::CutShort { file, records } => {
            format!(
                "{file} is cut short: its JSON array ends after {} and is never closed, so all later rows would be missing",
                counted(*records, "record")
            )
        }
    };
    format!("{}: {finding}", source.name)
}

/// The finding, and a line for each way on.
pub fn describe(gate: &Gate, source: &Source, commands: &Commands) -> String {
    let key = |key: &str| format!("set `{key}` in [sources.{}]", source.name);
    let ignore = |effect: &str| format!("{effect}: {}", commands.ignoring_gates());
    let is_whole = gate.partitions.keys().any(PartitionKey::is_whole);
    let drop = match is_whole && source.history.mode == History::Keep {
        true => format!("to give those rows up: {} for one run", key("history = \"mirror\"")),
        false => format!("to give those rows up: {}", commands.drop(source, gate.partitions.keys())),
    };
    let from_files = commands.for_partitions("submit", String::new(), source, gate.partitions.keys());
    let restore = format!(
        "to keep every row: restore the input, and {} so that rows are stored from then on",
        key("history = \"keep\"")
    );
    let undo = "to keep what is published: undo the change".to_owned();
    let once = if is_whole { String::new() } else { format!("; or, this once, {from_files}") };
    let replace = format!("if the new files replace the lost ones: {}{once}", key("on_rewrite = \"replace\""));
    let add = format!("if they add to them: {}", key("on_rewrite = \"add\""));
    let ways = match &gate.cause {
        Cause::Rewritten { has_rows: true, .. } | Cause::CopyRewritten { .. } => vec![replace, add],
        Cause::Rewritten { has_rows: false, .. } => {
            vec![replace, format!("{add}, and restore the lost ones for one run, since their rows were not stored")]
        }
        Cause::Revived => vec![
            "to leave it dropped: `submit` without --partition, with `on_rewrite` set if a gate asks for it".into(),
            ignore("to bring it back"),
        ],
        Cause::Moved { needs_drop, .. } => vec![
            format!(
                "if it was moved: {}",
                if *needs_drop { commands.drop(source, gate.partitions.keys()) } else { from_files }
            ),
            format!("if it is another file: {}", key("on_rewrite = \"add\"")),
        ],
        Cause::PartlyExpired => vec![restore, ignore("to lose those rows")],
        Cause::UnreadFiles => vec![
            restore,
            format!("to keep only the files that are there now: {from_files}"),
            ignore("to leave the new files unread"),
        ],
        Cause::UnappliedRules => vec![restore, undo, drop, ignore("to leave them as they were judged")],
        Cause::UncomparedKeys => vec![restore, drop, ignore("to go on, perhaps with a key twice")],
        Cause::FrozenReference => vec![
            "to judge them rightly: restore the referenced input, and set `history = \"keep\"` in its source".into(),
            ignore("to go on without the referenced rows"),
        ],
        Cause::Unconvertible(_) => vec![
            "to apply the change: restore the input".into(),
            undo,
            drop,
            ignore("to take the stored values, converted as far as that is possible"),
        ],
        Cause::NoFiles { .. } => vec![
            "if they should be there: check the mount or the path, and restore them".into(),
            format!("if they may all expire: {}", key("allow_empty = true")),
            ignore("to go on this once"),
        ],
        Cause::Incomplete { .. } => vec![restore, drop, ignore("to publish the table without them")],
        Cause::Unreached { .. } => vec![restore, undo, drop, ignore("to leave that part of the table as it is")],
        Cause::Abandoned { .. } => vec![restore, undo, ignore("to lose that part of the table")],
        Cause::CutShort { .. } => {
            vec!["to get every row: put the whole file in its place".into(), ignore("to publish the rows that it has")]
        }
    };
    format!("  {}{}", finding(gate, source), String::from_iter(ways.iter().map(|way| format!("\n    {way}"))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_takes_each_word_as_it_is() {
        for text in ["job.toml", "date=2024-01-01", "", "a b", "it's", "$(id) `id` \\ \" * ~ ; &", "größe\n"] {
            let script = format!("printf %s {}", shell_word(text));
            let printed = std::process::Command::new("sh").args(["-c", &script]).output().unwrap().stdout;
            assert_eq!(String::from_utf8(printed).unwrap(), text);
        }
    }
}
