//! Checks the guesses with which a file was read against what all of its ranges showed.
//!
//! Range boundaries are corrected first, then the encoding, then the styles, since the evidence on each is valid only
//! once those before it are right. No correction is ever undone, so the rereading terminates.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use thresher_base::parse::number::DecimalMark;
use thresher_base::wording::{SENSITIVE, counted};
use thresher_base::{Error, Result};
use thresher_job::{FileFormat, Source};

use super::json::Layout;
use super::names::too_many_columns;
use super::stored::{FileLayout, RecordSyntax};
use super::text::{Irregularity, MadeFrom, SkippedLines, Syntax, TextFindings, TextFormat};
use super::{FileRange, Format, MAX_DEPTH, MAX_RECORD_BYTES};
use crate::json::keys::MAX_UNDECLARED;
use crate::value::{Ambiguity, Evidence, Style, decide_styles};

/// How often boundaries are realigned before the rest of the file becomes one range.
const MAX_REALIGNMENTS: u8 = 2;

/// What reading a whole file range showed.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Findings {
    pub rows: u64,
    /// Each field that has any evidence, by its number.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) evidence: Vec<(usize, Evidence)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) text: Option<TextFindings>,
}

#[derive(Debug)]
pub enum Review {
    /// The file must be read again, as these ranges.
    Reread(Vec<FileRange>),
    Confirmed(Box<Confirmed>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Confirmed {
    /// For each range, what to add to an origin's line to get `_row`.
    pub first_lines: Vec<u64>,
    pub detected: Detected,
    pub undeclared: Vec<String>,
    /// The numbers of the declared columns and nested fields that the file lacks, and that its folders do not give.
    pub missing: Vec<usize>,
    /// These do not name the file.
    pub warnings: Vec<String>,
    /// Whether the file ends inside its JSON array.
    pub is_cut_short: bool,
    pub skipped: SkippedLines,
    /// `None` for stored rows, which have theirs already.
    pub layout: Option<FileLayout>,
}

/// A file's format, as the run report shows it.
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sheet: Option<String>,
}

impl Findings {
    pub(super) fn new(
        rows: u64,
        evidence: impl Iterator<Item = (usize, Evidence)>,
        text: Option<TextFindings>,
    ) -> Self {
        Self { rows, evidence: evidence.filter(|(_, column_evidence)| !column_evidence.is_empty()).collect(), text }
    }
}

/// Reviews all ranges of one file. `findings` has one item for each, in the same order.
pub fn review(source: &Source, file_ranges: &[FileRange], findings: &[Findings]) -> Result<Review> {
    let texts: Vec<&TextFindings> = findings.iter().filter_map(|found| found.text.as_ref()).collect();
    let mismatch = || Error::internal("a file's findings do not match its ranges");
    let first = file_ranges.first().filter(|_| findings.len() == file_ranges.len()).ok_or_else(mismatch)?;
    if let Format::Text(format) = &first.format {
        if texts.len() != file_ranges.len() {
            return Err(mismatch());
        }
        if let Some(realigned) = realign_boundaries(format, file_ranges, &texts) {
            return Ok(Review::Reread(realigned));
        }
        if texts.iter().any(|found| found.too_wide) {
            return Err(too_many_columns(&first.file.location));
        }
        if let Some(corrected) = correct_format(format, findings, &texts) {
            return Ok(reread_with(file_ranges, |file_range| file_range.format = Format::Text(corrected.clone())));
        }
    }

    let (fields, first_lines, file) =
        (source.fields(), first_lines(file_ranges, findings), format!("{}{}", first.file.location, first.suffix()));
    let notes = first.notes.clone().unwrap_or_default();
    let mut warnings = notes.warnings;
    warnings.extend(irregularities(&file, &texts, &first_lines)?);

    let mut evidence = vec![Evidence::default(); fields.len()];
    for (column, column_evidence) in findings.iter().flat_map(|found| &found.evidence) {
        evidence[*column].merge(column_evidence);
    }
    let semicolons = match &first.format {
        Format::Stored(stored) => stored.delimiter(),
        format => format.as_text().and_then(TextFormat::delimiter),
    } == Some(b';');
    let (styles, ambiguities) = decide_styles(source, &evidence, semicolons);
    for Ambiguity { field, value, cause, remedy } in ambiguities {
        let column = fields[field].column;
        let value = if column.sensitive { SENSITIVE } else { &value };
        let cause = format!("`{value}` in column `{}` is ambiguous: {cause}", fields[field].name);
        if !column.warn_on_invalid {
            return Err(Error::input(&file, cause, remedy));
        }
        warnings.push(format!("{cause}, so such values are null; {remedy}"));
    }
    let styles: Vec<_> = styles.into_iter().enumerate().filter(|(_, style)| *style != Style::Default).collect();
    if first.styles.is_empty() && !styles.is_empty() {
        return Ok(reread_with(file_ranges, |file_range| file_range.styles.clone_from(&styles)));
    }

    for (field, evidence) in fields.iter().zip(&evidence) {
        warnings.extend(
            evidence
                .hints
                .iter()
                .map(|(hint, value)| hint.warning(field, value, source.raw != thresher_job::Raw::None)),
        );
    }
    warnings.extend(text_warnings(source, first.format.as_text(), &texts));
    let mut skipped = notes.skipped;
    texts.iter().flat_map(|found| &found.skipped).for_each(|(why, lines)| *skipped.entry(*why).or_default() += lines);
    let keys: BTreeSet<&String> = texts.iter().flat_map(|found| &found.undeclared).collect();
    let mut undeclared = notes.undeclared;
    undeclared.extend(keys.into_iter().take(MAX_UNDECLARED).cloned());
    let mut missing = [notes.missing, unseen_columns(&texts)].concat();
    missing.extend((0..fields.len()).filter(|field| evidence[*field].is_found == Some(false)));
    missing.retain(|column| !first.path_columns.contains(column) && findings.iter().any(|found| found.rows > 0));
    let syntax = match (&first.format, first.format.as_text().map(|format| &format.syntax)) {
        (Format::Stored(_), _) => None,
        (_, Some(Syntax::Csv(dialect))) if dialect.is_sheet => Some(RecordSyntax::Sheet { header: notes.header }),
        (_, Some(Syntax::Csv(dialect))) => {
            Some(RecordSyntax::Csv { delimiter: dialect.delimiter, header: notes.header })
        }
        _ => Some(RecordSyntax::Json),
    };
    let layout = syntax.map(|syntax| FileLayout::new(source, syntax, &undeclared, &first.styles));
    let nested = fields
        .iter()
        .zip(&evidence)
        .flat_map(|(field, own)| own.undeclared.iter().map(|key| format!("{}.{key}", field.name)));
    undeclared.extend(nested.take(MAX_UNDECLARED));
    Ok(Review::Confirmed(Box::new(Confirmed {
        first_lines,
        detected: describe_format(source, first),
        is_cut_short: texts.iter().any(|found| found.unclosed),
        layout,
        undeclared,
        missing,
        skipped,
        warnings,
    })))
}

/// The columns that no range of a JSON file has a key for.
fn unseen_columns(texts: &[&TextFindings]) -> Vec<usize> {
    let is_unseen = |column: &&usize| texts.iter().all(|found| found.unseen_columns.binary_search(column).is_ok());
    texts.first().into_iter().flat_map(|found| &found.unseen_columns).filter(is_unseen).copied().collect()
}

fn reread_with(file_ranges: &[FileRange], change: impl FnMut(&mut FileRange)) -> Review {
    let mut file_ranges = file_ranges.to_vec();
    file_ranges.iter_mut().for_each(change);
    Review::Reread(file_ranges)
}

/// Returns new ranges, or `None` if the records of each range ended exactly where the next range starts.
///
/// The ranges up to the first mismatch are known to be right, and so is the offset at which that one really ended. A
/// range that started inside a record has nearly always resynchronised by its end, so the later ends are good guesses.
fn realign_boundaries(
    format: &TextFormat,
    file_ranges: &[FileRange],
    found: &[&TextFindings],
) -> Option<Vec<FileRange>> {
    let (last, before) = file_ranges.split_last()?;
    let first_mismatch = before.iter().zip(found).position(|(file_range, found)| found.end != file_range.range.end)?;
    let trusted = if format.realignments < MAX_REALIGNMENTS { before.len() } else { first_mismatch + 1 };
    let mut boundaries = vec![file_ranges[0].range.start];
    for found in &found[..trusted] {
        if boundaries.last().is_some_and(|boundary| *boundary < found.end) && found.end < last.range.end {
            boundaries.push(found.end);
        }
    }
    boundaries.push(last.range.end);
    let format = TextFormat { realignments: format.realignments.saturating_add(1), ..format.clone() };
    let mut notes = file_ranges[0].notes.clone();
    let file_range = |ends: &[u64]| FileRange {
        range: ends[0]..ends[1],
        weight: ends[1] - ends[0],
        format: Format::Text(format.clone()),
        notes: notes.take(),
        ..last.clone()
    };
    Some(boundaries.windows(2).map(file_range).collect())
}

/// Corrects the guesses of the encoding and of whether JSON is all on one line. Returns `None` if both were right.
fn correct_format(format: &TextFormat, findings: &[Findings], texts: &[&TextFindings]) -> Option<TextFormat> {
    let mut corrected = format.clone();
    // Text in Windows-1252 is almost never valid UTF-8 by chance.
    let utf8: u64 = texts.iter().map(|found| found.utf8).sum();
    let western: u64 = texts.iter().map(|found| found.western).sum();
    let other_script: u64 = texts.iter().map(|found| found.other_script).sum();
    if western > 20 * utf8 && western > other_script {
        corrected.stored.fall_back_to_windows_1252();
    }
    if let Syntax::Json(Layout::Stream(stream)) = &mut corrected.syntax {
        let last = findings.iter().rposition(|found| found.rows > 0).unwrap_or(0);
        stream.one_line &= texts[last].last_line == 0 && texts[..last].iter().all(|found| found.lines == 0);
    }
    (corrected != *format).then_some(corrected)
}

fn first_lines(file_ranges: &[FileRange], findings: &[Findings]) -> Vec<u64> {
    let first = &file_ranges[0];
    // Deleted rows are counted too.
    if first.in_table.is_some() {
        return file_ranges.iter().map(|file_range| file_range.range.start + 1).collect();
    }
    if matches!(first.format, Format::Stored(_)) {
        return vec![0; findings.len()];
    }
    let by_line = first.format.as_text().filter(|format| !format.counts_records());
    let mut next_line = 1 + by_line.map_or(0, TextFormat::lines_before);
    let mut first_lines = Vec::with_capacity(findings.len());
    for found in findings {
        first_lines.push(next_line);
        next_line += match &found.text {
            Some(text) if by_line.is_some() => text.lines,
            _ => found.rows,
        };
    }
    first_lines
}

/// Fails at what makes rows wrong, and returns a warning for each other kind.
fn irregularities(file: &str, texts: &[&TextFindings], first_lines: &[u64]) -> Result<Vec<String>> {
    let mut all = BTreeMap::new();
    for (found, first_line) in texts.iter().zip(first_lines) {
        for (irregularity, (count, line)) in &found.irregular.0 {
            all.entry(*irregularity).or_insert((0, first_line + line)).0 += count;
        }
    }
    let warning = |(irregularity, (count, line)): (Irregularity, _)| match irregularity.describe(count, line) {
        (cause, remedy) if irregularity.is_fatal() => Err(Error::input(file, cause, remedy)),
        (cause, remedy) => Ok(format!("{cause}; {remedy}")),
    };
    all.into_iter().map(warning).collect()
}

fn text_warnings(source: &Source, format: Option<&TextFormat>, texts: &[&TextFindings]) -> Vec<String> {
    let encoding = format.map_or(encoding_rs::UTF_8, |format| format.stored.encoding());
    let sum = |count: fn(&TextFindings) -> u64| texts.iter().map(|found| count(found)).sum::<u64>();
    let causes = [
        (sum(|found| found.too_long), format!("over the limit of {} MiB", MAX_RECORD_BYTES >> 20)),
        (sum(|found| found.too_deep), format!("nested over the limit of {MAX_DEPTH} deep")),
        (
            sum(|found| found.undecodable),
            format!("not valid {}; if the file is in another encoding, set `encoding`", encoding.name()),
        ),
        (sum(|found| found.doubtful), "the end is unclear, so `_raw` may hold further records".into()),
    ];
    let is_misdeclared = source.encoding.is_some() && encoding.is_single_byte() && sum(|found| found.utf8) > 0;
    let misdeclared = is_misdeclared.then(|| {
        format!(
            "it is read as {}, as `encoding` says, but has text that looks like UTF-8, and is then garbled",
            encoding.name()
        )
    });
    causes
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, cause)| format!("{} rejected as malformed: {cause}", counted(*count, "record")))
        .chain(misdeclared)
        .collect()
}

fn describe_format(source: &Source, file_range: &FileRange) -> Detected {
    let comma = file_range.styles.iter().any(|(_, style)| *style == Style::DecimalComma);
    let decimal = source.decimal.or(comma.then_some(DecimalMark::Comma));
    match &file_range.format {
        Format::Parquet => Detected { format: "parquet".into(), decimal, ..Detected::default() },
        Format::Avro => Detected { format: "avro".into(), decimal, ..Detected::default() },
        Format::Text(TextFormat { stored, syntax: Syntax::Csv(dialect), .. })
            if let Some(MadeFrom::Sheet { format, name }) = &stored.made_from =>
        {
            let format = if *format == FileFormat::Ods { "ods" } else { "xlsx" }.into();
            Detected {
                format,
                decimal,
                header_row: dialect.header_row,
                sheet: Some(name.clone()),
                ..Detected::default()
            }
        }
        Format::Stored(_) => Detected { format: "stored rows".into(), ..Detected::default() },
        Format::Text(format) => describe_text_format(format, decimal),
    }
}

fn describe_text_format(format: &TextFormat, decimal: Option<DecimalMark>) -> Detected {
    let (name, decimal, header_row) = match &format.syntax {
        Syntax::Json(Layout::Lines) => ("jsonl", decimal, None),
        Syntax::Json(Layout::Stream(_) | Layout::Envelope { .. }) => ("json", decimal, None),
        Syntax::Csv(dialect) => ("csv", decimal.or(Some(DecimalMark::Point)), dialect.header_row),
    };
    Detected {
        format: name.into(),
        compression: format.stored.compression.map(|compression| compression.name().into()),
        encoding: Some(format.stored.encoding().name().to_lowercase()),
        delimiter: format.delimiter().map(char::from),
        decimal,
        header_row,
        sheet: None,
    }
}
