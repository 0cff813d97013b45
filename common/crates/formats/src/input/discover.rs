//! Schema discovery: finds a file's columns, and where its records lie, when no job declares any yet.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Fields, TimeUnit};
use indexmap::IndexMap;
use thresher_base::{Error, Result};
use thresher_job::{Column, ColumnType, FileFormat, HeaderLine, ReadOptions, Source};
use thresher_storage::FileRef;

use super::csv::{self, Guess, Sample};
use super::names::name_of_position;
use super::parquet::ParquetFile;
use super::parts::{Content, Leaf, each_leaf};
use super::text::{MadeFrom, StoredText, last_lines};
use super::{Need, Probe, RangeReader, folded, json, probe, workbook};
use crate::json::parts::members_of;

/// Nested objects are flattened to this depth.
const MAX_FLATTENED_DEPTH: usize = 3;
/// A nested object with more keys than this is taken to be a map, whose keys are data.
pub const MAX_NESTED_KEYS: usize = 50;
const MAX_FIELDS: usize = 2000;
const MAX_FOOTER_LINES: usize = 10;
/// The end of a larger text that must be unpacked is not searched for a footer.
const MAX_UNPACKED_FOR_FOOTER: u64 = 4 << 20;

/// What a file has, or one sheet of it.
#[derive(Debug, Clone, Default)]
pub struct Discovered {
    /// The fields by name, dotted path or position, in the file's order.
    pub fields: IndexMap<String, StoredType>,
    /// The name in the file of each field that is known by its position because that name is repeated.
    pub repeated: IndexMap<String, String>,
    /// The normalised names that one record has in several spellings.
    pub twins: HashSet<String>,
    /// The keys that have a dot of their own.
    dotted: HashSet<String>,
    pub delimiter: Option<u8>,
    /// Whether its records may have further fields, as in JSON.
    pub is_open: bool,
    /// Whether the spaces around a text were meant, since nothing in its format pads values.
    pub has_exact_text: bool,
    pub options: ReadOptions,
    /// How the footer starts, if `options` skip one.
    pub footer: Option<String>,
    /// How the lines above the table start, if there are any but comments.
    pub title: Option<String>,
    /// The keys beside the array of records, which are not read.
    pub outer_keys: Vec<String>,
}

/// How a file holds a field.
#[derive(Debug, Clone, PartialEq)]
pub enum StoredType {
    /// As text, so that its type must be inferred from its values.
    Text,
    /// With a type of its own. That of a list or a struct is in the column.
    As(ColumnType),
    Declared(Box<Column>),
    /// As JSON that is no scalar, whose type must be inferred from its values.
    Nested,
}

/// Discovers a file's fields, or those of each sheet of a workbook. The inner `Err` is the reason why the file is skipped.
///
/// JSON is divided into about `range_count` ranges, and the first `records_per_range` records of each are sampled.
pub fn discover(file: &FileRef, range_count: u64, records_per_range: u64) -> Result<Result<Vec<Discovered>, String>> {
    let any = Column { optional: true, ..Column::plain("any", ColumnType::Text) };
    let source = Source::plain("data", file.location.clone(), vec![any]);
    let (mut found, mut reason) = (Vec::<Discovered>::new(), None);
    each_leaf(&source, file, &mut |leaf| {
        if let Content::Unsupported(why) = leaf.content {
            reason.get_or_insert(why);
        }
        for discovered in discover_leaf(&leaf)? {
            // The files of an archive are one source.
            match found.iter_mut().find(|known| known.options.sheet == discovered.options.sheet) {
                Some(known) => known.add_file(discovered),
                None => found.push(discovered),
            }
        }
        Ok(())
    })?;
    for discovered in found.iter_mut().filter(|discovered| discovered.is_open && discovered.delimiter.is_none()) {
        // An archive's other files would be skipped or refused, for lack of the column.
        let source = Arc::new(Source { reading: discovered.options.clone(), ..source.clone() });
        if let Probe::Ranges(ranges) = probe(&source, file, &[], file.size.div_ceil(range_count).max(1 << 20))? {
            add_json_fields(discovered, &source, &ranges, records_per_range)?;
        }
    }
    if !found.is_empty() {
        return Ok(Ok(found));
    }
    let is_text = reason.is_none() && file.location.name().to_lowercase().ends_with(".csv");
    Ok(Err(match probe(&source, file, &[], u64::MAX) {
        Ok(Probe::Skipped { reason }) => reason,
        Err(error) if !is_text => return Err(error),
        _ => reason.unwrap_or("it has no rows").to_owned(),
    }))
}

impl Discovered {
    /// What a table with these columns has.
    pub fn of_columns(columns: &Fields) -> Self {
        let mut discovered = Self { has_exact_text: true, ..Self::default() };
        add_parquet_fields(&mut discovered, "", columns);
        discovered
    }

    fn add_file(&mut self, other: Self) {
        self.is_open |= other.is_open
            || self.fields.len() != other.fields.len()
            || other.fields.keys().any(|name| !self.fields.contains_key(name));
        self.has_exact_text &= other.has_exact_text;
        if self.options.skip_footer != other.options.skip_footer {
            self.options.skip_footer = 0;
        }
        other.fields.into_iter().for_each(|(name, stored)| self.add_field(name, stored));
    }

    fn add_field(&mut self, name: String, stored: StoredType) {
        if self.fields.len() < MAX_FIELDS || self.fields.contains_key(&name) {
            self.fields.entry(name).and_modify(|known| *known = known.merged(&stored)).or_insert(stored);
        }
    }

    /// Adds the columns of a header or a schema. One whose name is empty or repeated is known by its position.
    fn add_column(&mut self, index: usize, name: &str, stored: StoredType) {
        let is_repeated = self.fields.contains_key(name);
        self.repeated.extend(is_repeated.then(|| (name_of_position(index), name.to_owned())));
        self.fields.insert(
            if name.trim().is_empty() || is_repeated { name_of_position(index) } else { name.to_owned() },
            stored,
        );
    }
}

impl StoredType {
    /// How a field is to be read that some files hold in this way, and some in that.
    pub fn merged(&self, other: &Self) -> Self {
        match (self, other) {
            _ if self == other => self.clone(),
            (Self::Nested | Self::Declared(_), _) | (_, Self::Nested | Self::Declared(_)) => Self::Nested,
            _ => Self::Text,
        }
    }
}

fn discover_leaf(leaf: &Leaf) -> Result<Vec<Discovered>> {
    let open = Discovered { is_open: true, has_exact_text: true, ..Discovered::default() };
    Ok(match &leaf.content {
        Content::Unsupported(_) => Vec::new(),
        Content::Avro | Content::Landed => vec![open],
        Content::Parquet => {
            let mut discovered = Discovered { is_open: false, ..open };
            add_parquet_fields(&mut discovered, "", ParquetFile::new(&leaf.reader).footer(None)?.schema().fields());
            vec![discovered]
        }
        Content::Workbook(workbook) => {
            let mut sheets = Vec::new();
            for sheet in workbook.sheets()?.into_iter().filter(|sheet| !sheet.is_hidden) {
                let stored =
                    StoredText::made_from(MadeFrom::Sheet { format: workbook.format, name: sheet.name.clone() });
                sheets.extend(discover_text(leaf, &stored, workbook::NEWLINE)?.map(|mut discovered| {
                    discovered.options.sheet = Some(sheet.name);
                    discovered
                }));
            }
            sheets
        }
        Content::Text(_) if leaf.name.is_prose => Vec::new(),
        Content::Text(stored) => Vec::from_iter(discover_text(leaf, stored, b'\n')?),
    })
}

fn discover_text(leaf: &Leaf, stored: &StoredText, newline: u8) -> Result<Option<Discovered>> {
    let (mut window, options) = (stored.window(&leaf.reader, 0, newline)?, ReadOptions::default());
    let sample = Sample::read(&mut window, stored, &options)?;
    let start = sample.bytes.trim_ascii_start();
    if !sample.is_sheet && json::holds_json(start) {
        let (cause, remedy) = (
            "its records are strings that hold JSON, and not objects",
            "it was encoded twice; decode it once, as `jq -r .` does",
        );
        return Err(Error::input(leaf.reader.location(), cause, remedy));
    }
    let is_named_json = matches!(leaf.name.format(), Some(FileFormat::Json | FileFormat::Jsonl));
    let is_json = !sample.is_sheet
        && (json::starts_with_records(start) || json::looks_like_json_lines(sample.bytes, sample.newline));
    let is_table = sample.is_sheet || matches!(leaf.name.format(), Some(FileFormat::Csv | FileFormat::Tsv));
    match csv::guess_header(&sample, is_table).filter(|guess| !is_json && !guess.names.is_empty()) {
        Some(guess) => discover_table(leaf, stored, &sample, &guess).map(Some),
        None if is_json || is_named_json && !start.is_empty() => {
            let json::Wrapped { path, mut outer_keys, .. } =
                json::Wrapped::find(start).filter(is_envelope).unwrap_or_default();
            outer_keys.retain(|key| Some(key) != path.first());
            let options = ReadOptions { records: path, ..options };
            Ok(Some(Discovered { is_open: true, has_exact_text: true, options, outer_keys, ..Discovered::default() }))
        }
        None => Ok(None),
    }
}

/// A file's only object is an envelope if what lies beside its array of objects is no data, or if it is too large for a
/// record. Otherwise it is a record with a list, which loses nothing.
fn is_envelope(wrapped: &json::Wrapped) -> bool {
    const ARRAYS: [&str; 7] = ["data", "results", "records", "rows", "features", "value", "hits"];
    const AROUND: [&str; 18] = [
        "count",
        "cursor",
        "error",
        "generated",
        "hasmore",
        "limit",
        "link",
        "message",
        "meta",
        "next",
        "offset",
        "ok",
        "page",
        "pagin",
        "prev",
        "success",
        "totalcount",
        "version",
    ];
    let is_around = |key: &String| {
        *key == wrapped.path[0]
            || ["status", "total"].contains(&key.as_str())
            || AROUND.iter().any(|start| folded(key).starts_with(start) && folded(key) != "country")
    };
    let has_usual_name = wrapped.path.last().is_some_and(|last| ARRAYS.contains(&&*last.to_lowercase()));
    !wrapped.is_followed && (has_usual_name || !wrapped.is_whole || wrapped.outer_keys.iter().all(is_around))
}

fn discover_table(leaf: &Leaf, stored: &StoredText, sample: &Sample, guess: &Guess) -> Result<Discovered> {
    let options = ReadOptions {
        header: if guess.has_header { HeaderLine::Detected } else { HeaderLine::Absent },
        comment: guess.has_comments.then(|| "#".to_owned()),
        ..ReadOptions::default()
    };
    let (sample, mut footer) = (Sample { options: &options, ..*sample }, None);
    if leaf.reader.size() <= MAX_UNPACKED_FOR_FOOTER
        || stored.seekable_length(&leaf.reader).is_some() && !leaf.part.is_packed()
    {
        let text = (stored, &leaf.reader, sample.newline);
        footer = csv::guess_footer(
            guess,
            &sample,
            &last_lines(text, guess.start as u64, MAX_FOOTER_LINES + 1, |line| sample.has_content(line))?,
        );
    }
    let (skip_footer, footer) = footer.unzip();
    let options = ReadOptions { skip_footer: skip_footer.unwrap_or(0), ..options };
    let mut discovered = Discovered {
        delimiter: Some(guess.delimiter),
        options,
        footer,
        title: guess.title.clone(),
        ..Discovered::default()
    };
    guess.names.iter().enumerate().for_each(|(index, name)| discovered.add_column(index, name, StoredType::Text));
    Ok(discovered)
}

fn add_parquet_fields(discovered: &mut Discovered, prefix: &str, fields: &Fields) {
    for (index, field) in fields.iter().enumerate() {
        let path = format!("{prefix}{}", field.name());
        match field.data_type() {
            DataType::Struct(inner)
                if !field.name().contains('.') && !fields.iter().any(|other| is_below(other.name(), field.name())) =>
            {
                add_parquet_fields(discovered, &format!("{path}."), inner)
            }
            kind if prefix.is_empty() => discovered.add_column(index, &path, stored_type(kind)),
            kind => discovered.add_field(path, stored_type(kind)),
        }
    }
}

/// Whether a name that has a dot could be taken for a field of `object`.
fn is_below(name: &str, object: &str) -> bool {
    name.strip_prefix(object).is_some_and(|rest| rest.starts_with('.'))
}

fn stored_type(kind: &DataType) -> StoredType {
    match scalar_type(kind) {
        Some(scalar) => StoredType::As(scalar),
        None if kind.is_nested() => StoredType::Declared(Box::new(nested_column("", kind))),
        None => StoredType::Text,
    }
}

/// `None` if only its values can tell.
fn scalar_type(kind: &DataType) -> Option<ColumnType> {
    use DataType::*;
    Some(match kind {
        Dictionary(_, values) => return scalar_type(values),
        UInt64 | Timestamp(TimeUnit::Nanosecond, _) => return None,
        kind if kind.is_integer() => ColumnType::Int,
        kind if kind.is_floating() => ColumnType::Double,
        Decimal32(precision, scale) | Decimal64(precision, scale) | Decimal128(precision, scale) if *scale >= 0 => {
            ColumnType::Decimal { precision: *precision, scale: *scale as u8 }
        }
        Boolean => ColumnType::Bool,
        Date32 | Date64 => ColumnType::Date,
        Timestamp(_, None) => ColumnType::Timestamp,
        Timestamp(..) => ColumnType::TimestampTz,
        Duration(_) => ColumnType::Duration,
        _ => return None,
    })
}

/// A column that holds every value of a type. Its fields have the names that they have in the file.
fn nested_column(name: &str, kind: &DataType) -> Column {
    use DataType::*;
    let of = |kind| Column { optional: true, ..Column::plain(name, kind) };
    match kind {
        List(item) | LargeList(item) | FixedSizeList(item, _) => nested_column(name, item.data_type()).into_list(),
        Struct(fields) if !fields.is_empty() && fields.iter().all(|field| !field.name().trim().is_empty()) => Column {
            columns: fields.iter().map(|field| nested_column(field.name(), field.data_type())).collect(),
            ..of(ColumnType::Struct)
        },
        kind if kind.is_nested() => of(ColumnType::Json),
        kind => of(scalar_type(kind).unwrap_or(ColumnType::Text)),
    }
}

fn add_json_fields(
    discovered: &mut Discovered,
    source: &Arc<Source>,
    ranges: &[super::FileRange],
    records_per_range: u64,
) -> Result<()> {
    let needs = vec![Need::Nothing; source.columns.len()];
    // For each path, whether it has had an object whose members are fields, and whether it has had another value.
    let mut shapes: IndexMap<String, (bool, bool)> = IndexMap::new();
    for range in ranges {
        let mut reader = RangeReader::open(source, range, &needs, Some((0..records_per_range).collect()))?;
        while let Some(batch) = reader.next_batch()? {
            for origin in &batch.origins {
                add_members(discovered, &mut shapes, "", origin.raw.trim_start_matches('\u{feff}'), 0);
            }
        }
    }
    // What is an object only in some records, or has keys that are data, is one value.
    for (path, (is_object, is_other)) in shapes {
        let prefix = format!("{path}.");
        let members = discovered
            .fields
            .keys()
            .filter(|name| name.strip_prefix(&prefix).is_some_and(|rest| !rest.contains('.')))
            .count();
        if is_object
            && (is_other
                || discovered.dotted.iter().any(|name| is_below(name, &path))
                || members == 0
                || members > MAX_NESTED_KEYS)
            && discovered.fields.contains_key(&path)
        {
            discovered.fields.retain(|name, _| !name.starts_with(&prefix) || discovered.dotted.contains(name));
            discovered.fields.insert(path, StoredType::Nested);
        } else if is_object {
            discovered.fields.shift_remove(&path);
        }
    }
    Ok(())
}

/// Adds the object's members as fields. Returns `false` if it is not valid JSON, or is taken to be a map.
fn add_members(
    discovered: &mut Discovered,
    shapes: &mut IndexMap<String, (bool, bool)>,
    prefix: &str,
    object: &str,
    depth: usize,
) -> bool {
    let is_plain = |members: &IndexMap<String, _>| {
        members.len() <= MAX_NESTED_KEYS && members.keys().all(|key| !key.contains('.') && !key.trim().is_empty())
    };
    let Some(members) = members_of(object).filter(|members| depth == 0 || is_plain(members)) else { return false };
    let mut seen = HashSet::new();
    let names = members.keys().map(|name| folded(&format!("{prefix}{name}")));
    discovered.twins.extend(names.filter(|name| !seen.insert(name.clone())));
    for (name, value) in members.into_iter().filter(|(name, _)| !name.trim().is_empty()) {
        let path = format!("{prefix}{name}");
        discovered.dotted.extend((name.contains('.') && discovered.dotted.len() < MAX_FIELDS).then(|| path.clone()));
        let may_flatten = value.starts_with('{') && depth < MAX_FLATTENED_DEPTH && !name.contains('.');
        discovered
            .add_field(path.clone(), if value.starts_with(['{', '[']) { StoredType::Nested } else { StoredType::Text });
        let is_object = may_flatten && add_members(discovered, shapes, &format!("{path}."), value, depth + 1);
        if discovered.fields.contains_key(&path) {
            let shape = shapes.entry(path).or_default();
            *shape = (shape.0 || is_object, shape.1 || !is_object && value != "null");
        }
    }
    true
}
