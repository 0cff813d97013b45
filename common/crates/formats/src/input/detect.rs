//! Detects a file's format: by the source's options, then by its content, and last by its extension.

use thresher_base::{Error, Result};
use thresher_job::{FileFormat, Source};
use thresher_storage::{FileRef, Reader};

use super::text::{Compression, StoredText, Syntax, TextFormat, Window};
use super::{FileRange, Format, LandedName, Notes, Probe, csv, json, parquet};

const HEAD_BYTES: u64 = 1024;
const SAMPLE_BYTES: usize = 64 << 10;

/// The magic bytes of unsupported containers, each with the reason for skipping the file.
const CONTAINERS: [(&[u8], &str); 5] = [
    (b"PK\x03\x04", "it is a zip archive; unpack it, or compress its files with gzip, zstd or bzip2"),
    (b"\xd0\xcf\x11\xe0", WORKBOOK),
    (b"\xfd7zXZ\0", "it is compressed with xz; unpack it, or compress it with gzip, zstd or bzip2"),
    (b"\x04\x22\x4d\x18", "it is compressed with LZ4; unpack it, or compress it with gzip, zstd or bzip2"),
    (b"7z\xbc\xaf", "it is a 7-Zip archive; unpack it, or compress its files with gzip, zstd or bzip2"),
];
const WORKBOOK: &str = "it is a workbook; save each sheet as CSV";

/// Detects a file's format, and divides it into ranges of about `target_weight`.
///
/// `path_columns` are the source's columns whose values come from the file's path.
pub fn probe(source: &Source, file: &FileRef, path_columns: &[usize], target_weight: u64) -> Result<Probe> {
    if file.size == 0 {
        return skipped("it is empty");
    }
    let reader = Reader::open(file)?;
    let head = reader.range(0..HEAD_BYTES)?;
    let name = FileName::new(file.location.name());
    if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") {
        return skipped("it is in UTF-32; save it as UTF-8");
    }
    let (format, mut notes, ranges) = if LandedName::parse(file.location.name()).is_some() {
        // A landed file is not probed, since its first message may look like any other format.
        let text_format = TextFormat::new(StoredText::utf8(), b'\n', Syntax::Json(json::Layout::Lines));
        let ranges = text_format.byte_ranges(&reader, 0, target_weight.max(1))?;
        (Format::Text(text_format), None, ranges)
    } else if is_parquet(source, &head, &name) {
        let (notes, ranges) = parquet::probe(source, &reader, path_columns, target_weight.max(1))?;
        (Format::Parquet, notes, ranges)
    } else {
        let stored = StoredText::detect(source, &reader, &head)?;
        match detect_text_format(source, &reader, stored, &name, path_columns)? {
            Content::Unsupported(reason) => return skipped(reason),
            Content::Records { text_format, start, notes } => {
                let ranges = text_format.byte_ranges(&reader, start, target_weight.max(1))?;
                (Format::Text(text_format), notes.map(|notes| *notes), ranges)
            }
        }
    };
    let file_range = |(range, weight)| FileRange {
        file: file.clone(),
        weight,
        range,
        format: format.clone(),
        path_columns: path_columns.to_vec(),
        styles: Vec::new(),
        notes: notes.take(),
    };
    Ok(Probe::Ranges(ranges.into_iter().map(file_range).collect()))
}

pub(super) fn is_parquet(source: &Source, head: &[u8], name: &FileName) -> bool {
    match source.format.filter(|_| !name.is_prose) {
        Some(format) => format == FileFormat::Parquet,
        None => head.starts_with(b"PAR1") && (name.format() == Some(FileFormat::Parquet) || !is_text(head)),
    }
}

/// A sample from the start of a text, and whether it is the whole text.
pub(super) fn read_sample(window: &mut Window) -> Result<(&[u8], bool)> {
    let mut length = SAMPLE_BYTES;
    // A sample that is blank, or that one long header fills, shows nothing, so a larger one is taken.
    loop {
        let sample = window.peek(length)?;
        let content = sample.trim_ascii_start();
        let has_line = memchr::memchr2(b'\n', b'\r', content).is_some() || json::starts_with_records(content);
        if has_line || sample.len() < length || length >= super::MAX_RECORD_BYTES {
            break;
        }
        length *= 4;
    }
    window.peek(length).map(|sample| (sample, sample.len() < length))
}

fn skipped(reason: &str) -> Result<Probe> {
    Ok(Probe::Skipped { reason: reason.to_owned() })
}

enum Content {
    Unsupported(&'static str),
    Records { text_format: TextFormat, start: u64, notes: Option<Box<Notes>> },
}

fn detect_text_format(
    source: &Source,
    reader: &Reader,
    stored: StoredText,
    name: &FileName,
    path_columns: &[usize],
) -> Result<Content> {
    let mut window = stored.window(reader, 0, b'\n')?;
    let (sample, complete) = read_sample(&mut window)?;
    if complete && sample.trim_ascii().is_empty() {
        return Ok(Content::Unsupported("it is empty"));
    }
    if let Some(reason) = unsupported_container(sample, name) {
        return Ok(Content::Unsupported(reason));
    }
    let newline = detect_newline(sample);
    let as_json = |lines: bool| -> Result<Content> {
        let layout = if lines { json::Layout::Lines } else { json::detect_layout(stored.window(reader, 0, newline)?)? };
        Ok(Content::Records {
            text_format: TextFormat::new(stored.clone(), newline, Syntax::Json(layout)),
            start: 0,
            notes: None,
        })
    };
    let as_csv = |header: csv::Header| -> Result<Content> {
        if !complete && !sample.contains(&newline) {
            let cause = format!("its first line is over the limit of {} MiB", super::MAX_RECORD_BYTES >> 20);
            return Err(Error::input(reader.location(), cause, "save it as CSV with a header and one row a line"));
        }
        let (dialect, notes) = header.dialect(source, reader.location(), path_columns)?;
        let text_format = TextFormat::new(stored.clone(), newline, Syntax::Csv(dialect));
        Ok(Content::Records { text_format, start: header.end as u64, notes: notes.map(Box::new) })
    };
    let header = |format| {
        csv::Header::find(source, sample, complete, newline, stored.encoding(), format == Some(FileFormat::Tsv))
    };

    match source.format.filter(|_| !name.is_prose) {
        Some(FileFormat::Jsonl) => return as_json(true),
        Some(FileFormat::Json) => return as_json(false),
        Some(format) => return as_csv(header(Some(format))),
        None => {}
    }
    if json::starts_with_records(sample.trim_ascii_start())
        || !name.is_prose && json::looks_like_json_lines(sample, newline)
    {
        return as_json(false);
    }
    let header = header(name.format());
    match name.format() {
        _ if name.is_prose => Ok(UNKNOWN),
        _ if header.looks_like_csv => as_csv(header),
        _ if name.compressed && stored.compression.is_none() && !is_text(sample) => Err(Error::input(
            reader.location(),
            "it is named as a compressed file, but does not start as one",
            "copy or compress it again",
        )),
        Some(FileFormat::Parquet) if stored.compression.is_some() => {
            Ok(Content::Unsupported("it is Parquet inside a compressed file; unpack it"))
        }
        Some(FileFormat::Parquet) => Err(parquet::unreadable_footer(reader.location())),
        Some(FileFormat::Json | FileFormat::Jsonl) => as_json(false),
        Some(FileFormat::Csv | FileFormat::Tsv) => as_csv(header),
        None => Ok(UNKNOWN),
    }
}

const UNKNOWN: Content = Content::Unsupported("it is not Parquet, JSON or CSV");

/// The reason for skipping the file, if it is an archive or a workbook.
fn unsupported_container(sample: &[u8], name: &FileName) -> Option<&'static str> {
    if sample.get(257..262) == Some(b"ustar") && !is_text(sample) {
        return Some("it is a tar archive; unpack it");
    }
    let (_, reason) = CONTAINERS.iter().find(|(magic, _)| sample.starts_with(magic))?;
    let contains = |part: &[u8]| memchr::memmem::find(sample, part).is_some();
    let is_workbook =
        matches!(&*name.extension, "xlsx" | "xlsm" | "xlsb" | "ods" | "numbers") || contains(b"xl/workbook");
    Some(if is_workbook { WORKBOOK } else { reason })
}

fn is_text(bytes: &[u8]) -> bool {
    !bytes.iter().any(|byte| *byte < b' ' && !byte.is_ascii_whitespace())
}

/// Detects the newline byte from the first line. For CRLF it is LF, and the CR counts as white space.
pub(super) fn detect_newline(sample: &[u8]) -> u8 {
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

/// What a file's name suggests.
pub(super) struct FileName {
    /// The extension before that of any compression.
    extension: String,
    compressed: bool,
    /// Whether it is documentation such as a README, in which a table or an example may look like data.
    is_prose: bool,
}

impl FileName {
    pub fn new(name: &str) -> Self {
        let name = name.to_lowercase();
        let without_compression = Compression::EXTENSIONS.iter().find_map(|extension| name.strip_suffix(extension));
        let plain = without_compression.unwrap_or(&name);
        let (stem, extension) = plain.rsplit_once('.').unwrap_or((plain, ""));
        let is_prose = matches!((stem, extension), (_, "md" | "rst") | ("readme" | "license" | "licence", "" | "txt"));
        Self { extension: extension.to_owned(), compressed: without_compression.is_some(), is_prose }
    }

    pub fn format(&self) -> Option<FileFormat> {
        Some(match &*self.extension {
            "parquet" | "parq" | "pq" => FileFormat::Parquet,
            "json" => FileFormat::Json,
            "jsonl" | "ndjson" => FileFormat::Jsonl,
            "csv" => FileFormat::Csv,
            "tsv" | "tab" => FileFormat::Tsv,
            _ => return None,
        })
    }
}
