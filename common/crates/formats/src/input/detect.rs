//! Tells what a file is: by the source's options, then by its content, and last by its extension.

use thresher_base::{Error, Result};
use thresher_job::{FileFormat, Source};
use thresher_storage::{FileRef, Reader};

use super::text::{Compression, Syntax, Text, TextForm, Window};
use super::{FileRange, LandedName, Notes, Probe, csv, json, parquet};

const HEAD_BYTES: u64 = 1024;
const SAMPLE_BYTES: usize = 64 << 10;

/// Containers that are not read, by their first bytes.
const CONTAINERS: [(&[u8], &str); 5] = [
    (b"PK\x03\x04", "it is a zip archive; unpack it, or compress its files with gzip, zstd or bzip2"),
    (b"\xd0\xcf\x11\xe0", WORKBOOK),
    (b"\xfd7zXZ\0", "it is compressed with xz; unpack it, or compress it with gzip, zstd or bzip2"),
    (b"\x04\x22\x4d\x18", "it is compressed with LZ4; unpack it, or compress it with gzip, zstd or bzip2"),
    (b"7z\xbc\xaf", "it is a 7-Zip archive; unpack it, or compress its files with gzip, zstd or bzip2"),
];
const WORKBOOK: &str = "it is a workbook; save each sheet as CSV";

/// Detects a file's form, and cuts it into pieces of about `target` weight.
///
/// `given` are the source's columns whose values come from folders.
pub fn probe(source: &Source, file: &FileRef, given: &[usize], target: u64) -> Result<Probe> {
    if file.size == 0 {
        return skipped("it is empty");
    }
    let reader = Reader::open(file)?;
    let head = reader.range(0..HEAD_BYTES)?;
    let name = Name::new(file.location.name());
    if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") {
        return skipped("it is in UTF-32; save it as UTF-8");
    }
    let (text, mut notes, cuts) = if LandedName::parse(file.location.name()).is_some() {
        // Its first message may look like any other form of file.
        let form = TextForm::new(Text::utf8(), b'\n', Syntax::Json(json::Layout::Lines));
        let cuts = form.cut(&reader, 0, target.max(1))?;
        (Some(form), None, cuts)
    } else if is_parquet(source, &head, &name) {
        let (notes, cuts) = parquet::probe(source, &reader, given, target.max(1))?;
        (None, notes, cuts)
    } else {
        let text = Text::detect(source, &reader, &head)?;
        match text_form(source, &reader, text, &name, given)? {
            Content::Unread(reason) => return skipped(reason),
            Content::Records { form, start, notes } => {
                let cuts = form.cut(&reader, start, target.max(1))?;
                (Some(form), notes, cuts)
            }
        }
    };
    let file_range = |(range, weight)| FileRange {
        file: file.clone(),
        weight,
        range,
        text: text.clone(),
        given: given.to_vec(),
        styles: Vec::new(),
        notes: notes.take(),
    };
    Ok(Probe::Ranges(cuts.into_iter().map(file_range).collect()))
}

pub(super) fn is_parquet(source: &Source, head: &[u8], name: &Name) -> bool {
    match source.format.filter(|_| !name.is_prose) {
        Some(format) => format == FileFormat::Parquet,
        None => head.starts_with(b"PAR1") && (name.format() == Some(FileFormat::Parquet) || !is_text(head)),
    }
}

/// The start of a text, and whether that is all of it.
pub(super) fn sample_of(window: &mut Window) -> Result<(&[u8], bool)> {
    let mut wanted = SAMPLE_BYTES;
    // A sample that is blank, or that one long header fills, tells nothing.
    loop {
        let sample = window.peek(wanted)?;
        let content = sample.trim_ascii_start();
        let has_line = memchr::memchr2(b'\n', b'\r', content).is_some() || json::opens(content);
        if has_line || sample.len() < wanted || wanted >= super::MAX_RECORD_BYTES {
            break;
        }
        wanted *= 4;
    }
    window.peek(wanted).map(|sample| (sample, sample.len() < wanted))
}

fn skipped(reason: &str) -> Result<Probe> {
    Ok(Probe::Skipped { reason: reason.to_owned() })
}

enum Content {
    Unread(&'static str),
    Records { form: TextForm, start: u64, notes: Option<Notes> },
}

fn text_form(source: &Source, reader: &Reader, text: Text, name: &Name, given: &[usize]) -> Result<Content> {
    let mut window = text.window(reader, 0, b'\n')?;
    let (sample, complete) = sample_of(&mut window)?;
    if complete && sample.trim_ascii().is_empty() {
        return Ok(Content::Unread("it is empty"));
    }
    if let Some(reason) = container(sample, name) {
        return Ok(Content::Unread(reason));
    }
    let newline = newline(sample);
    let as_json = |lines: bool| -> Result<Content> {
        let layout = if lines { json::Layout::Lines } else { json::detect_layout(text.window(reader, 0, newline)?)? };
        Ok(Content::Records { form: TextForm::new(text.clone(), newline, Syntax::Json(layout)), start: 0, notes: None })
    };
    let as_csv = |header: csv::Header| -> Result<Content> {
        if !complete && !sample.contains(&newline) {
            let cause = format!("its first line is over the limit of {} MiB", super::MAX_RECORD_BYTES >> 20);
            return Err(Error::input(reader.location(), cause, "save it as CSV with a header and one row a line"));
        }
        let (dialect, notes) = header.dialect(source, reader.location(), given)?;
        let form = TextForm::new(text.clone(), newline, Syntax::Csv(dialect));
        Ok(Content::Records { form, start: header.end as u64, notes })
    };
    let header =
        |format| csv::Header::find(source, sample, complete, newline, text.encoding(), format == Some(FileFormat::Tsv));

    match source.format.filter(|_| !name.is_prose) {
        Some(FileFormat::Jsonl) => return as_json(true),
        Some(FileFormat::Json) => return as_json(false),
        Some(format) => return as_csv(header(Some(format))),
        None => {}
    }
    if json::opens(sample.trim_ascii_start()) || !name.is_prose && json::has_lines(sample, newline) {
        return as_json(false);
    }
    let header = header(name.format());
    match name.format() {
        _ if name.is_prose => Ok(UNKNOWN),
        _ if header.heads_a_table => as_csv(header),
        _ if name.compressed && text.compression.is_none() && !is_text(sample) => Err(Error::input(
            reader.location(),
            "it is named as a compressed file, but does not start as one",
            "copy or compress it again",
        )),
        Some(FileFormat::Parquet) if text.compression.is_some() => {
            Ok(Content::Unread("it is Parquet inside a compressed file; unpack it"))
        }
        Some(FileFormat::Parquet) => Err(parquet::no_footer(reader.location())),
        Some(FileFormat::Json | FileFormat::Jsonl) => as_json(false),
        Some(FileFormat::Csv | FileFormat::Tsv) => as_csv(header),
        None => Ok(UNKNOWN),
    }
}

const UNKNOWN: Content = Content::Unread("it is not Parquet, JSON or CSV");

fn container(sample: &[u8], name: &Name) -> Option<&'static str> {
    if sample.get(257..262) == Some(b"ustar") && !is_text(sample) {
        return Some("it is a tar archive; unpack it");
    }
    let (_, reason) = CONTAINERS.iter().find(|(magic, _)| sample.starts_with(magic))?;
    let holds = |part: &[u8]| memchr::memmem::find(sample, part).is_some();
    let is_workbook = matches!(&*name.extension, "xlsx" | "xlsm" | "xlsb" | "ods" | "numbers") || holds(b"xl/workbook");
    Some(if is_workbook { WORKBOOK } else { reason })
}

fn is_text(bytes: &[u8]) -> bool {
    !bytes.iter().any(|byte| *byte < b' ' && !byte.is_ascii_whitespace())
}

/// The byte that ends the first line. The CR of a CRLF is then only white space.
pub(super) fn newline(sample: &[u8]) -> u8 {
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
pub(super) struct Name {
    /// The extension before that of any compression.
    extension: String,
    compressed: bool,
    /// Written for people, though a table or an example in it may look like data.
    is_prose: bool,
}

impl Name {
    pub fn new(name: &str) -> Self {
        let name = name.to_lowercase();
        let unpacked = Compression::EXTENSIONS.iter().find_map(|extension| name.strip_suffix(extension));
        let plain = unpacked.unwrap_or(&name);
        let (stem, extension) = plain.rsplit_once('.').unwrap_or((plain, ""));
        let is_prose = matches!((stem, extension), (_, "md" | "rst") | ("readme" | "license" | "licence", "" | "txt"));
        Self { extension: extension.to_owned(), compressed: unpacked.is_some(), is_prose }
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
