//! Detects a file's format: by the source's options, then by its content, and last by its extension.

use std::collections::HashSet;
use std::ops::Range;

use globset::Glob;
use thresher_base::wording::{abbreviated_list, did_you_mean};
use thresher_base::{Error, Result};
use thresher_job::{FILE_NAME, FileFormat, HeaderLine, ReadOptions, Source};
use thresher_storage::{FileRef, Reader};

use super::avro::Container;
use super::csv::{Header, Sample};
use super::parts::{Content, Leaf, Part, each_leaf, is_text};
use super::text::{MadeFrom, Skipped, StoredText, Syntax, TextFormat, Window, last_lines};
use super::workbook::{self, Workbook};
use super::{FileRange, Format, InTable, LandedName, MAX_RECORD_BYTES, Notes, Probe, folded, json, parquet};

const SAMPLE_BYTES: usize = 64 << 10;
/// The magic bytes of unsupported containers, each with the reason for skipping the file.
const CONTAINERS: [(&[u8], &str); 2] = [
    (b"\x04\x22\x4d\x18", "it is compressed with LZ4; unpack it, or compress it with gzip, zstd, bzip2 or xz"),
    (b"7z\xbc\xaf", "it is a 7-Zip archive; unpack it, or pack its files with zip"),
];
const UNKNOWN: &str = "it is not Parquet, JSON, CSV, Avro or a workbook";
const NO_COLUMN: &str = "no line of it names a column of the source";

/// The records of one part of a file.
struct Records {
    format: Format,
    notes: Notes,
    ranges: Vec<(Range<u64>, u64)>,
    /// What follows the part's own suffix.
    suffix: String,
}

/// The error is the reason for skipping it.
type Found = Result<Vec<Records>, &'static str>;

struct Prober<'a> {
    source: &'a Source,
    leaf: &'a Leaf,
    path_columns: &'a [usize],
    target_weight: u64,
}

/// Detects a file's format, and divides it into ranges of about `target_weight`.
///
/// `path_columns` are the source's columns whose values come from the file's folders.
pub fn probe(source: &Source, file: &FileRef, path_columns: &[usize], target_weight: u64) -> Result<Probe> {
    let of_name = (0..source.columns.len())
        .filter(|index| source.columns[*index].is_file_name() && !path_columns.contains(index));
    let with_name = Vec::from_iter(path_columns.iter().copied().chain(of_name));
    let (mut file_ranges, mut skipped) = (Vec::new(), Vec::new());
    let mut add = |leaf: Leaf| {
        let target_weight = if leaf.part.is_packed() { u64::MAX } else { target_weight.max(1) };
        let mut prober = Prober { source, leaf: &leaf, path_columns: &with_name, target_weight };
        let mut found = prober.records()?;
        if with_name != path_columns && found.iter().flatten().any(|records| records.notes.has_file_column) {
            prober.path_columns = path_columns;
            found = prober.records()?;
        }
        for Records { format, notes, ranges, suffix } in found.unwrap_or_else(|reason| {
            skipped.push((leaf.part.suffix.clone(), reason));
            Vec::new()
        }) {
            let (mut part, mut notes) = (leaf.part.clone(), Some(notes));
            part.suffix += &suffix;
            file_ranges.extend(ranges.into_iter().map(|(range, weight)| FileRange {
                file: file.clone(),
                part: part.clone(),
                weight,
                range,
                format: format.clone(),
                in_table: None,
                path_columns: prober.path_columns.to_vec(),
                styles: Vec::new(),
                notes: notes.take(),
            }));
        }
        Ok(())
    };
    match LandedName::parse(file.location.name()) {
        // A landed file is not probed, since its first message may look like any other format.
        Some(_) => add(Leaf::landed(file)?)?,
        None if file.size == 0 => return Ok(Probe::Skipped { reason: "it is empty".into() }),
        None => each_leaf(source, file, &mut add)?,
    }
    let mut reasons = skipped.iter().map(|(suffix, reason)| match suffix.strip_prefix('/') {
        Some(name) => format!("{name} in it was skipped: {reason}"),
        None => reason.to_string(),
    });
    match file_ranges.first_mut().and_then(|first| first.notes.as_mut()) {
        Some(notes) => notes.warnings.extend(reasons),
        None => return Ok(Probe::Skipped { reason: reasons.next().unwrap_or_else(|| "it is empty".into()) }),
    }
    Ok(Probe::Ranges(file_ranges))
}

/// The same for a file of a Delta table, which is always Parquet.
pub fn probe_in_table(
    source: &Source,
    file: &FileRef,
    table: &InTable,
    path_columns: &[usize],
    target_weight: u64,
) -> Result<Vec<FileRange>> {
    let has_file_column = table.fields.iter().any(|field| field.name == FILE_NAME);
    let is_from_path =
        |index: &usize| path_columns.contains(index) || source.columns[*index].is_file_name() && !has_file_column;
    let path_columns = Vec::from_iter((0..source.columns.len()).filter(is_from_path));
    let (notes, ranges) =
        parquet::probe(source, &Reader::open(file)?, Some(table), &path_columns, target_weight.max(1))?;
    let mut notes = Some(notes);
    let file_range = |(range, weight)| FileRange {
        file: file.clone(),
        part: Part::default(),
        weight,
        in_table: Some(table.within(&range)),
        range,
        format: Format::Parquet,
        path_columns: path_columns.clone(),
        styles: Vec::new(),
        notes: notes.take(),
    };
    Ok(ranges.into_iter().map(file_range).collect())
}

/// A sample from the start of a text, and whether it is the whole text. It reaches past the line that `options` name.
fn read_sample<'a>(window: &'a mut Window, options: &ReadOptions) -> Result<(&'a [u8], bool)> {
    let (mut length, newline) = (SAMPLE_BYTES, window.newline());
    let lines = if let HeaderLine::At(line) = options.header { line as usize } else { 0 };
    // A sample that is blank, or that one long header fills, shows nothing, so a larger one is taken.
    loop {
        let sample = window.peek(length)?;
        let content = sample.trim_ascii_start();
        let has_line = memchr::memchr3_iter(b'\n', b'\r', newline, content).nth(2 * lines).is_some()
            || json::starts_with_records(content);
        if has_line || sample.len() < length || length >= MAX_RECORD_BYTES {
            break;
        }
        length *= 4;
    }
    window.peek(length).map(|sample| (sample, sample.len() < length))
}

impl Records {
    fn one(format: Format, notes: Notes, ranges: Vec<(Range<u64>, u64)>) -> Found {
        Ok(vec![Self { format, notes, ranges, suffix: String::new() }])
    }
}

impl Prober<'_> {
    fn records(&self) -> Result<Found> {
        let Self { source, leaf: Leaf { reader, content, .. }, path_columns, target_weight } = *self;
        match content {
            Content::Unsupported(reason) => Ok(Err(reason)),
            Content::Landed => self.text(
                TextFormat::new(StoredText::utf8(), b'\n', Syntax::Json(json::Layout::Lines)),
                0..u64::MAX,
                Notes::default(),
            ),
            Content::Parquet => {
                let (notes, ranges) = parquet::probe(source, reader, None, path_columns, target_weight)?;
                Ok(Records::one(Format::Parquet, notes, ranges))
            }
            Content::Avro => {
                let container = Container::open(reader)?;
                Ok(Records::one(Format::Avro, container.notes(source, path_columns)?, container.ranges(target_weight)?))
            }
            Content::Workbook(workbook) => self.sheets(workbook),
            Content::Text(stored) => self.detect_text(stored),
        }
    }

    fn text(&self, format: TextFormat, records: Range<u64>, notes: Notes) -> Result<Found> {
        let ranges = format.byte_ranges(&self.leaf.reader, records, self.target_weight)?;
        Ok(Records::one(Format::Text(format), notes, ranges))
    }

    /// The sheets that `sheet` names, or else the only visible one that has the source's columns.
    fn sheets(&self, workbook: &Workbook) -> Result<Found> {
        let (wanted, location) = (self.source.reading.sheet.as_ref(), self.leaf.reader.location());
        let pattern =
            wanted.filter(|name| name.contains(['*', '?'])).and_then(|name| Glob::new(&name.to_lowercase()).ok());
        let pattern = pattern.map(|glob| glob.compile_matcher());
        let (sheets, mut found, mut failure) = (workbook.sheets()?, Vec::new(), None);
        for sheet in &sheets {
            let name = sheet.name.to_lowercase();
            let is_named = wanted.is_some_and(|wanted| wanted.to_lowercase() == name);
            if !is_named
                && (sheet.is_hidden || wanted.is_some() && !pattern.as_ref().is_some_and(|glob| glob.is_match(&name)))
            {
                continue;
            }
            match self.sheet(workbook, &sheet.name) {
                Ok(records) => found.extend(records.into_iter().flatten().map(|records| (&sheet.name, records))),
                Err(Error::Input { file, cause, remedy }) => {
                    failure.get_or_insert(Error::Input {
                        file: format!("{file}, sheet `{}`", sheet.name),
                        cause,
                        remedy,
                    });
                }
                Err(error) => return Err(error),
            }
        }
        let names = || sheets.iter().map(|sheet| sheet.name.as_str());
        match (wanted, failure) {
            // A sheet that has some of the columns may have rows that are meant.
            (_, Some(failure)) if wanted.is_some() || found.is_empty() => return Err(failure),
            (None, Some(Error::Input { file, cause, .. })) => {
                let warning =
                    format!("only the sheet `{}` is read; set `sheet` to say so. {file}: {cause}", found[0].0);
                found[0].1.notes.warnings.push(warning);
            }
            (Some(wanted), _)
                if found.is_empty() && !names().any(|name| name.to_lowercase() == wanted.to_lowercase()) =>
            {
                return Err(Error::input(
                    location,
                    format!("it has no sheet `{wanted}` with any rows"),
                    did_you_mean(wanted, names()),
                ));
            }
            _ => {}
        }
        if wanted.is_none() && found.len() > 1 {
            let cause = format!(
                "several of its sheets have the source's columns: {}",
                abbreviated_list(found.iter().map(|(name, _)| format!("`{name}`")))
            );
            return Err(Error::input(
                location,
                cause,
                "choose one with the source's `sheet`, or all with `sheet = \"*\"`",
            ));
        }
        let named = |(name, records): (&String, Records)| Records {
            suffix: pattern.iter().map(|_| format!("#{name}")).collect(),
            ..records
        };
        Ok(Some(Vec::from_iter(found.into_iter().map(named))).filter(|all| !all.is_empty()).ok_or(NO_COLUMN))
    }

    fn sheet(&self, workbook: &Workbook, name: &str) -> Result<Found> {
        let stored = StoredText::made_from(MadeFrom::Sheet { format: workbook.format, name: name.to_owned() });
        let mut window = stored.window(&self.leaf.reader, 0, workbook::NEWLINE)?;
        let sample = self.sample(&mut window, &stored)?;
        let header = Header::find(self.source, &sample, false, self.path_columns);
        if sample.bytes.is_empty() || header.matches == 0 && self.source.reading.sheet.is_none() {
            return Ok(Err(NO_COLUMN));
        }
        self.csv(&stored, &sample, &header)
    }

    fn sample<'a>(&'a self, window: &'a mut Window, stored: &StoredText) -> Result<Sample<'a>> {
        Sample::read(window, stored, &self.source.reading)
    }

    fn detect_text(&self, stored: &StoredText) -> Result<Found> {
        let Leaf { reader, name, part, .. } = self.leaf;
        let mut window = stored.window(reader, 0, b'\n')?;
        let sample = self.sample(&mut window, stored)?;
        if sample.is_complete && sample.bytes.trim_ascii().is_empty() {
            return Ok(Err("it is empty"));
        } else if sample.bytes.get(257..262) == Some(b"ustar") && !is_text(sample.bytes) {
            return Ok(Err("it is a tar archive; unpack it"));
        } else if let Some((_, reason)) = CONTAINERS.iter().find(|(magic, _)| sample.bytes.starts_with(magic)) {
            return Ok(Err(reason));
        }
        let header = |format| Header::find(self.source, &sample, format == Some(FileFormat::Tsv), self.path_columns);
        let not_such = |what: &str| {
            let cause = format!("it is named or declared as {what}, but does not start as one");
            Err(Error::input(reader.location(), cause, "copy or write it again, or move it out of the source"))
        };
        let is_json = json::starts_with_records(sample.bytes.trim_ascii_start())
            || !name.is_prose
                && (json::looks_like_json_lines(sample.bytes, sample.newline) || json::holds_json(sample.bytes));
        let format = match self.source.format.filter(|_| !name.is_prose) {
            Some(FileFormat::Jsonl) => return self.json(stored, &sample, true),
            Some(format) => Some(format),
            None if is_json => return self.json(stored, &sample, false),
            None if name.is_prose => return Ok(Err(UNKNOWN)),
            None => match header(name.format()) {
                header
                    if header.looks_like_csv
                        && (header.names_columns() || name.format().is_none() && is_text(sample.bytes)) =>
                {
                    return self.csv(stored, &sample, &header);
                }
                // An archive may have any other files beside those that are meant.
                header
                    if header.matches == 0
                        && !part.suffix.is_empty()
                        && matches!(name.format(), Some(FileFormat::Csv | FileFormat::Tsv)) =>
                {
                    return Ok(Err(NO_COLUMN));
                }
                _ if name.compressed && stored.compression.is_none() && !is_text(sample.bytes) => {
                    return not_such("a compressed file");
                }
                _ => name.format(),
            },
        };
        match format {
            Some(FileFormat::Parquet) => Err(parquet::unreadable_footer(reader.location())),
            Some(FileFormat::Json | FileFormat::Jsonl) => self.json(stored, &sample, false),
            Some(FileFormat::Csv | FileFormat::Tsv) => self.csv(stored, &sample, &header(format)),
            Some(FileFormat::Avro) => not_such("an Avro file"),
            // Excel keeps such a file beside a workbook that is open.
            Some(FileFormat::Xlsx | FileFormat::Ods) if reader.location().name().starts_with("~$") => {
                Ok(Err("it is the lock of an open workbook"))
            }
            Some(FileFormat::Xlsx | FileFormat::Ods) => not_such("a workbook"),
            None => Ok(Err(UNKNOWN)),
        }
    }

    fn csv(&self, stored: &StoredText, sample: &Sample, header: &Header) -> Result<Found> {
        let reader = &self.leaf.reader;
        if !sample.is_complete && !sample.bytes.contains(&sample.newline) {
            let cause = format!("its first line is over the limit of {} MiB", MAX_RECORD_BYTES >> 20);
            return Err(Error::input(reader.location(), cause, "save it as CSV with a header and one row a line"));
        }
        let (dialect, mut notes) = header.dialect(self.source, sample, reader.location(), self.path_columns)?;
        let mut records = header.end as u64..u64::MAX;
        if let count @ 1.. = sample.options.skip_footer {
            let mut footer = last_lines((stored, reader, sample.newline), records.start, count + 1, |line| {
                sample.has_content(line)
            })?;
            if let Some((_, row)) = (footer.len() > count).then(|| footer.remove(0))
                && super::csv::is_like_row(sample, dialect.delimiter, &row, &footer[0].1)
            {
                let warning =
                    "`skip_footer` skips a line that looks like a row; it does not count blank lines and comments";
                notes.warnings.push(warning.to_owned());
            }
            records.end = footer.first().map_or(u64::MAX, |(offset, _)| *offset);
            notes.skipped.extend((!footer.is_empty()).then_some((Skipped::Footer, footer.len() as u64)));
        }
        self.text(TextFormat::new(stored.clone(), sample.newline, Syntax::Csv(dialect)), records, notes)
    }

    fn json(&self, stored: &StoredText, sample: &Sample, is_lines: bool) -> Result<Found> {
        let (reader, path) = (&self.leaf.reader, &self.source.reading.records);
        let window = || stored.window(reader, 0, sample.newline);
        let has_file_column = memchr::memmem::find(sample.bytes, format!("\"{FILE_NAME}\":").as_bytes()).is_some();
        let mut notes = Notes { has_file_column, ..Notes::default() };
        let layout = if path.is_empty() {
            notes.warnings.extend(self.envelope_warning(sample.bytes)?);
            if is_lines { json::Layout::Lines } else { json::detect_layout(window()?)? }
        } else {
            json::detect_envelope(window()?, path)?.ok_or_else(|| {
                let found = json::Wrapped::find(sample.bytes)
                    .map(|wrapped| format!("set `records = \"{}\"`", wrapped.path.join(".")));
                let cause = format!("it has no array at `records = \"{}\"`", path.join("."));
                Error::input(
                    reader.location(),
                    cause,
                    found.unwrap_or_else(|| "correct or remove `records`, or fetch the file again".into()),
                )
            })?
        };
        self.text(TextFormat::new(stored.clone(), sample.newline, Syntax::Json(layout)), 0..u64::MAX, notes)
    }

    /// Fails, or warns, if the source's columns are those of the objects in an array of the first record.
    fn envelope_warning(&self, sample: &[u8]) -> Result<Option<String>> {
        let Some(wrapped) = json::Wrapped::find(sample) else { return Ok(None) };
        let from = self.source.columns.iter().flat_map(|column| &column.from);
        let declared: HashSet<String> =
            from.flat_map(|name| name.split('.').take(1).chain([&**name])).map(folded).collect();
        let count = |keys: &[String]| keys.iter().filter(|key| declared.contains(&folded(key))).count();
        if count(&wrapped.inner_keys) <= count(&wrapped.outer_keys) || count(&wrapped.path[..1]) > 0 {
            return Ok(None);
        }
        let path = wrapped.path.join(".");
        let (cause, remedy) = (
            format!("its records seem to be the items of `{path}`"),
            format!("set `records = \"{path}\"` in [sources.{}]", self.source.name),
        );
        match wrapped.is_whole && !wrapped.is_followed && count(&wrapped.outer_keys) == 0 {
            true => Err(Error::input(self.leaf.reader.location(), cause, remedy)),
            false => Ok(Some(format!("{cause}; {remedy}"))),
        }
    }
}

impl<'a> Sample<'a> {
    pub(super) fn read(window: &'a mut Window, stored: &StoredText, options: &'a ReadOptions) -> Result<Self> {
        let (is_sheet, (bytes, is_complete)) = (stored.made_from.is_some(), read_sample(window, options)?);
        let newline = if is_sheet { workbook::NEWLINE } else { detect_newline(bytes) };
        Ok(Self { bytes, is_complete, newline, encoding: stored.encoding(), is_sheet, options })
    }
}

/// Detects the newline byte from the first line. For CRLF it is LF, and the CR counts as white space.
fn detect_newline(sample: &[u8]) -> u8 {
    let content = sample.trim_ascii_start();
    // A spreadsheet that ends its rows in CR still breaks lines with LF inside a quoted cell.
    let mut quoted = false;
    let unquoted = content.iter().position(|byte| {
        quoted ^= *byte == b'"';
        !quoted && matches!(byte, b'\n' | b'\r')
    });
    let ending = &content[unquoted.or_else(|| memchr::memchr2(b'\n', b'\r', content)).unwrap_or(content.len())..];
    match ending.iter().find(|byte| **byte != b'\r') {
        Some(b'\n') | None => b'\n',
        Some(_) => b'\r',
    }
}
