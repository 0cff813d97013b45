//! `on_missing_column` and `on_new_column`: whether a source's files still have the columns that they had.

use std::collections::BTreeSet;

use thresher_base::limits::MAX_COLUMNS;
use thresher_base::wording::{abbreviated_list, counted};
use thresher_formats::output::PartitionKey;
use thresher_job::{Source, built_in, folded};

use super::source_rows::label;
use crate::check_result::CheckResult;
use crate::run::review::Judged;

/// Judges these partitions in their order, so that a column is new in the same one whichever runs take them in. The
/// first partition that is ever read has no new column.
pub(super) fn judge(
    source: &Source,
    partitions: &[(&PartitionKey, &Judged)],
    seen: &mut Option<BTreeSet<String>>,
) -> Vec<CheckResult> {
    let (mut results, fields) = (Vec::new(), source.fields());
    for (key, judged) in partitions.iter().filter(|(_, judged)| !judged.detected.is_empty() && judged.counts.read > 0) {
        let result = |name, count: usize| CheckResult {
            value: Some(count as f64),
            max: Some(0.0),
            ..CheckResult::passed(&source.name, name, label(source, key))
        };
        if let Some((on_fail, (file, _))) = source.on_missing_column.zip(judged.missing.values().next()) {
            let names = abbreviated_list(judged.missing.keys().map(|&column| format!("`{}`", fields[column].name)));
            let files = match judged.missing.values().all(|lacking| *lacking == (file.clone(), 1)) {
                true => format!("{file} lacks"),
                false => format!("files such as {file} lack"),
            };
            let message =
                format!("{files} {}: {names} (`on_missing_column`)", counted(judged.missing.len(), "declared column"));
            results.push(result(built_in::ON_MISSING_COLUMN, judged.missing.len()).failing(on_fail, message));
        }

        let is_first = seen.is_none();
        let seen = seen.get_or_insert_default();
        let new: Vec<&String> = judged.undeclared.iter().filter(|name| !seen.contains(&folded(name))).collect();
        if let Some(on_fail) = source.on_new_column.filter(|_| !is_first && !new.is_empty()) {
            let names = abbreviated_list(new.iter().map(|name| format!("`{name}`")));
            let message = format!(
                "its files have {} never seen before: {names} (`on_new_column`)",
                counted(new.len(), "undeclared column")
            );
            results.push(result(built_in::ON_NEW_COLUMN, new.len()).failing(on_fail, message));
        }
        // A column that the job stops declaring is not new.
        let declared = source
            .columns
            .iter()
            .flat_map(|column| &column.from)
            .flat_map(|name| name.split('.').take(1).chain([&**name]));
        seen.extend(declared.map(folded));
        seen.extend(fields[source.columns.len()..].iter().map(|field| folded(&field.name)));
        // Keys that are data would otherwise fill the manifest.
        let room = (2 * MAX_COLUMNS).saturating_sub(seen.len());
        seen.extend(new.into_iter().take(room).map(|name| folded(name)));
    }
    results
}
