//! Holds the guesses with which a file was read against what all of its pieces showed.
//!
//! Cuts are settled first, then the encoding, then the styles, since the evidence on each counts
//! only once those before it are right. None is taken back, so the rounds come to an end.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use thresher_base::parse::number::DecimalMark;
use thresher_base::wording::counted;
use thresher_base::{Error, Result};
use thresher_job::Source;

use super::json::{Layout, MAX_UNDECLARED};
use super::names::too_many_columns;
use super::text::{Syntax, TextFindings, TextForm};
use super::{FileRange, MAX_DEPTH, MAX_RECORD_BYTES};
use crate::value::{Ambiguity, Evidence, Style, decide_styles};

/// How often cuts are moved before the rest of the file becomes one piece.
const MENDINGS: u8 = 2;

/// What reading a whole piece showed.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Findings {
    pub rows: u64,
    /// By column, for those that have any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) evidence: Vec<(usize, Evidence)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) text: Option<TextFindings>,
}

#[derive(Debug)]
pub enum Review {
    /// Read the file again, as these pieces.
    Reread(Vec<FileRange>),
    Confirmed(Confirmed),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Confirmed {
    /// For each piece, what to add to an origin's line to get `_row`.
    pub first_lines: Vec<u64>,
    pub detected: Detected,
    pub undeclared: Vec<String>,
    /// Without the file's name.
    pub warnings: Vec<String>,
}

/// A file's form, as the run report shows it.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Detected {
    pub format: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compression: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delimiter: Option<char>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub decimal: Option<DecimalMark>,
    /// The header's line, from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub header_row: Option<u64>,
}

impl Findings {
    pub(super) fn new(
        rows: u64,
        evidence: impl Iterator<Item = (usize, Evidence)>,
        text: Option<TextFindings>,
    ) -> Self {
        Self { rows, evidence: evidence.filter(|(_, seen)| !seen.is_empty()).collect(), text }
    }
}

/// Reviews all of one file's pieces and their findings, in order.
pub fn review(source: &Source, file_ranges: &[FileRange], findings: &[Findings]) -> Result<Review> {
    let texts: Vec<&TextFindings> = findings.iter().filter_map(|found| found.text.as_ref()).collect();
    let fits = |first: &&FileRange| {
        findings.len() == file_ranges.len() && (first.text.is_none() || texts.len() == file_ranges.len())
    };
    let first =
        file_ranges.first().filter(fits).ok_or_else(|| Error::internal("a file's findings do not fit its pieces"))?;
    if let Some(form) = &first.text {
        if let Some(mended) = mend_cuts(form, file_ranges, &texts) {
            return Ok(Review::Reread(mended));
        }
        if texts.iter().any(|found| found.too_wide) {
            return Err(too_many_columns(&first.file.location));
        }
        if let Some(form) = better_form(form, findings, &texts) {
            return Ok(again(file_ranges, |file_range| file_range.text = Some(form.clone())));
        }
    }

    let mut evidence = vec![Evidence::default(); source.columns.len()];
    for (column, seen) in findings.iter().flat_map(|found| &found.evidence) {
        evidence[*column].merge(seen);
    }
    let semicolons = first.text.as_ref().and_then(TextForm::delimiter) == Some(b';');
    let (styles, ambiguities) = decide_styles(source, &evidence, semicolons);
    let notes = first.notes.clone().unwrap_or_default();
    let mut warnings = notes.warnings;
    for Ambiguity { column, value, cause, remedy } in ambiguities {
        let column = &source.columns[column];
        let cause = format!("`{value}` in column `{}` is ambiguous: {cause}", column.name);
        if !column.warn_on_invalid {
            return Err(Error::input(&first.file.location, cause, remedy));
        }
        warnings.push(format!("{cause}, so such values are null; {remedy}"));
    }
    let styles: Vec<_> = styles.into_iter().enumerate().filter(|(_, style)| *style != Style::Usual).collect();
    if first.styles.is_empty() && !styles.is_empty() {
        return Ok(again(file_ranges, |file_range| file_range.styles.clone_from(&styles)));
    }

    for (column, seen) in source.columns.iter().zip(&evidence) {
        warnings.extend(seen.calendar.iter().map(|value| {
            format!(
                "`{}` in column `{}` is invalid, because months and years have no fixed length; \
                 minutes come after a `T`, as in `PT30M`",
                super::names::shortened(value),
                column.name
            )
        }));
    }
    warnings.extend(text_warnings(&texts));
    let keys: BTreeSet<&String> = texts.iter().flat_map(|found| &found.undeclared).collect();
    let mut undeclared = notes.undeclared;
    undeclared.extend(keys.into_iter().take(MAX_UNDECLARED).cloned());
    let first_lines = first_lines(first, findings);
    Ok(Review::Confirmed(Confirmed { first_lines, detected: detected(source, first), undeclared, warnings }))
}

fn again(file_ranges: &[FileRange], change: impl FnMut(&mut FileRange)) -> Review {
    let mut file_ranges = file_ranges.to_vec();
    file_ranges.iter_mut().for_each(change);
    Review::Reread(file_ranges)
}

/// New pieces, unless each one ended exactly where the next starts.
///
/// The pieces up to the first miss are proven, and so is the place where that one ended. A piece
/// that started inside a record has nearly always found its footing by its end, so the later ends
/// are good guesses.
fn mend_cuts(form: &TextForm, file_ranges: &[FileRange], found: &[&TextFindings]) -> Option<Vec<FileRange>> {
    let (last, before) = file_ranges.split_last()?;
    let miss = before.iter().zip(found).position(|(file_range, found)| found.end != file_range.range.end)?;
    let trusted = if form.mendings < MENDINGS { before.len() } else { miss + 1 };
    let mut cuts = vec![file_ranges[0].range.start];
    for found in &found[..trusted] {
        if cuts.last().is_some_and(|cut| *cut < found.end) && found.end < last.range.end {
            cuts.push(found.end);
        }
    }
    cuts.push(last.range.end);
    let form = TextForm { mendings: form.mendings.saturating_add(1), ..form.clone() };
    let mut notes = file_ranges[0].notes.clone();
    let file_range = |cut: &[u64]| FileRange {
        range: cut[0]..cut[1],
        weight: cut[1] - cut[0],
        text: Some(form.clone()),
        notes: notes.take(),
        ..last.clone()
    };
    Some(cuts.windows(2).map(file_range).collect())
}

fn better_form(form: &TextForm, findings: &[Findings], texts: &[&TextFindings]) -> Option<TextForm> {
    let mut better = form.clone();
    // Text in Windows-1252 is next to never valid UTF-8 by chance.
    let utf8: u64 = texts.iter().map(|found| found.utf8).sum();
    let western: u64 = texts.iter().map(|found| found.western).sum();
    let other_script: u64 = texts.iter().map(|found| found.other_script).sum();
    if western > 20 * utf8 && western > other_script {
        better.text.guess_western();
    }
    if let Syntax::Json(Layout::Stream(stream)) = &mut better.syntax {
        let last = findings.iter().rposition(|found| found.rows > 0).unwrap_or(0);
        stream.one_line &= texts[last].last_line == 0 && texts[..last].iter().all(|found| found.lines == 0);
    }
    (better != *form).then_some(better)
}

fn first_lines(first: &FileRange, findings: &[Findings]) -> Vec<u64> {
    let by_line = first.text.as_ref().filter(|form| !form.counts_records());
    let mut next = 1 + by_line.map_or(0, TextForm::lines_before);
    let length =
        |found: &Findings| found.text.as_ref().filter(|_| by_line.is_some()).map_or(found.rows, |text| text.lines);
    findings
        .iter()
        .map(|found| {
            let line = next;
            next += length(found);
            line
        })
        .collect()
}

fn text_warnings(texts: &[&TextFindings]) -> Vec<String> {
    let sum = |count: fn(&TextFindings) -> u64| texts.iter().map(|found| count(found)).sum::<u64>();
    let causes = [
        (sum(|found| found.too_long), format!("over the limit of {} MiB", MAX_RECORD_BYTES >> 20)),
        (sum(|found| found.too_deep), format!("nested over the limit of {MAX_DEPTH} deep")),
        (sum(|found| found.undecodable), "not valid UTF-8; if the file is in another encoding, set `encoding`".into()),
        (sum(|found| found.doubtful), "the end is unclear, so `_raw` may hold further records".into()),
    ];
    let mut warnings: Vec<String> = causes
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, cause)| format!("{} rejected as malformed: {cause}", counted(*count, "record")))
        .collect();
    if texts.iter().any(|found| found.unclosed) {
        warnings.push("its JSON array is never closed, so the file may be cut short".into());
    }
    warnings
}

fn detected(source: &Source, file_range: &FileRange) -> Detected {
    let comma = file_range.styles.iter().any(|(_, style)| *style == Style::DecimalComma);
    let decimal = source.decimal.or(comma.then_some(DecimalMark::Comma));
    let Some(form) = &file_range.text else {
        return Detected { format: "parquet".into(), decimal, ..Detected::default() };
    };
    let (format, decimal, header_row) = match &form.syntax {
        Syntax::Json(Layout::Lines) => ("jsonl", decimal, None),
        Syntax::Json(Layout::Stream(_)) => ("json", decimal, None),
        Syntax::Csv(dialect) => ("csv", decimal.or(Some(DecimalMark::Point)), Some(dialect.header_row)),
    };
    Detected {
        format: format.into(),
        compression: form.text.compression.map(|compression| compression.name().into()),
        encoding: Some(form.text.encoding().name().to_lowercase()),
        delimiter: form.delimiter().map(char::from),
        decimal,
        header_row,
    }
}
