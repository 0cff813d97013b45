//! Finds what a stored file holds: its own records, or those of the files that are packed in it.

use serde::{Deserialize, Serialize};
use thresher_base::{Error, Result};
use thresher_job::{FileFormat, Source};
use thresher_storage::{FileRef, Reader};

use super::archive::{self, Unpacking};
use super::avro;
use super::expansion::refuse_large_xz;
use super::text::{Compression, StoredText};
use super::workbook::Workbook;

const HEAD_BYTES: u64 = 1024;
const ZIP: [&[u8]; 2] = [b"PK\x03\x04", b"PK\x05\x06"];
/// The container of `xls` files, and of workbooks that have a password.
const COMPOUND_FILE: &[u8] = b"\xd0\xcf\x11\xe0";

/// Where in a stored file some records lie.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Part {
    /// What follows the file's path in `_file`: `/2024/a.csv` in an archive, or `#Sheet` if a pattern names sheets.
    pub suffix: String,
    steps: Vec<Unpacking>,
}

/// A file that holds no other.
pub(super) struct Leaf {
    pub part: Part,
    pub reader: Reader,
    pub name: FileName,
    pub content: Content,
}

pub(super) enum Content {
    Parquet,
    Avro,
    Workbook(Workbook),
    Text(StoredText),
    /// Messages from Kafka.
    Landed,
    Unsupported(&'static str),
}

impl Part {
    pub fn is_whole(&self) -> bool {
        *self == Self::default()
    }

    /// Whether it must be unpacked to be read, so that only one task should read it.
    pub(super) fn is_packed(&self) -> bool {
        !self.steps.is_empty()
    }

    /// The size of the file in an archive that it is or lies in.
    pub(super) fn member_size(&self) -> Option<u64> {
        self.steps.iter().find_map(|step| if let Unpacking::Entry(entry) = step { Some(entry.size()) } else { None })
    }

    pub(super) fn open(&self, file: &FileRef) -> Result<Reader> {
        self.steps.iter().try_fold(Reader::open(file)?, |outer, step| step.apply(&outer))
    }
}

impl Leaf {
    pub fn landed(file: &FileRef) -> Result<Self> {
        let name = FileName::new(file.location.name());
        Ok(Self { part: Part::default(), reader: Reader::open(file)?, name, content: Content::Landed })
    }
}

/// Calls `visit` with the file, or with each file in it if it is an archive.
pub(super) fn each_leaf(source: &Source, file: &FileRef, visit: &mut dyn FnMut(Leaf) -> Result<()>) -> Result<()> {
    descend(source, Part::default(), Reader::open(file)?, visit)
}

fn descend(source: &Source, part: Part, reader: Reader, visit: &mut dyn FnMut(Leaf) -> Result<()>) -> Result<()> {
    let (head, name) = (reader.range(0..HEAD_BYTES)?, FileName::new(reader.location().name()));
    let is_zip = |head: &[u8]| ZIP.iter().any(|magic| head.starts_with(magic));
    let is_loaded = matches!(part.steps.last(), Some(Unpacking::Load(_)));
    let mut enter = |step: Unpacking, suffix: &str| {
        let (inner, mut part) = (step.apply(&reader)?, part.clone());
        part.steps.push(step);
        part.suffix.push_str(suffix);
        descend(source, part, inner, visit)
    };
    let content = match Compression::detect(&head) {
        _ if head.is_empty() => Content::Unsupported("it is empty"),
        None if (is_zip(&head) || is_parquet(source, &head, &name)) && part.is_packed() && !is_loaded => {
            return enter(Unpacking::Load(None), "");
        }
        None if is_zip(&head) => {
            let entries = archive::entries(&reader)?;
            let is_document = entries.iter().any(|entry| {
                matches!(&*entry.name, "[Content_Types].xml" | "mimetype") || entry.name.ends_with(".iwa")
            });
            match Workbook::format_of(&reader, &entries)? {
                Some(format) => Content::Workbook(Workbook::new(&reader, entries, format)),
                None if is_document => Content::Unsupported(
                    "it is a document, or a workbook that is not xlsx or ods; save it as one of those",
                ),
                None if !part.suffix.is_empty() => {
                    Content::Unsupported("it is an archive in an archive; unpack the outer one")
                }
                None => {
                    for entry in entries.into_iter().filter(|entry| !entry.is_hidden()) {
                        let suffix = format!("/{}", entry.name);
                        enter(Unpacking::Entry(entry), &suffix)?;
                    }
                    return Ok(());
                }
            }
        }
        None if head.starts_with(avro::MAGIC) => Content::Avro,
        None if is_parquet(source, &head, &name) => Content::Parquet,
        None if head.starts_with(COMPOUND_FILE) && name.format() == Some(FileFormat::Xlsx) => {
            let cause = "this workbook is encrypted, or is an xls file with another name";
            return Err(Error::input(
                reader.location(),
                cause,
                "save it as xlsx without a password, or move it out of the source",
            ));
        }
        None if head.starts_with(COMPOUND_FILE) => {
            Content::Unsupported("it is an old workbook or document; save it as xlsx")
        }
        _ if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") => {
            Content::Unsupported("it is in UTF-32; save it as UTF-8")
        }
        compression => {
            if compression == Some(Compression::Xz) && !part.is_packed() {
                refuse_large_xz(&reader)?;
            }
            let stored = StoredText::detect(source, &reader, &head)?;
            if compression.is_some() && !is_loaded {
                let mut window = StoredText::compressed(compression).window(&reader, 0, b'\n')?;
                let inner = window.peek(HEAD_BYTES as usize)?;
                if is_zip(inner) || inner.starts_with(avro::MAGIC) || is_parquet(source, inner, &name) {
                    return enter(Unpacking::Load(compression), "");
                }
            }
            Content::Text(stored)
        }
    };
    visit(Leaf { part, reader, name, content })
}

fn is_parquet(source: &Source, head: &[u8], name: &FileName) -> bool {
    let has_magic = head.starts_with(b"PAR1") || head.starts_with(b"PARE");
    match source.format.filter(|_| !name.is_prose) {
        Some(format) => format == FileFormat::Parquet && !ZIP.iter().any(|magic| head.starts_with(magic)),
        None => has_magic && (name.format() == Some(FileFormat::Parquet) || !is_text(head)),
    }
}

pub(super) fn is_text(bytes: &[u8]) -> bool {
    !bytes.iter().any(|byte| *byte < b' ' && !byte.is_ascii_whitespace())
}

/// What a file's name suggests.
pub(super) struct FileName {
    /// The extension before that of any compression.
    extension: String,
    pub compressed: bool,
    /// Whether it is documentation such as a README, in which a table or an example may look like data.
    pub is_prose: bool,
}

impl FileName {
    pub fn new(name: &str) -> Self {
        let name = name.to_lowercase();
        let without_compression = Compression::EXTENSIONS.iter().find_map(|extension| name.strip_suffix(extension));
        let plain = without_compression.unwrap_or(&name);
        let (stem, extension) = plain.rsplit_once('.').unwrap_or((plain, ""));
        let is_prose = matches!((stem, extension), (_, "md" | "rst") | ("readme" | "license" | "licence", "" | "txt"));
        Self {
            extension: extension.to_owned(),
            compressed: without_compression.is_some() || extension == "zip",
            is_prose,
        }
    }

    pub fn format(&self) -> Option<FileFormat> {
        Some(match &*self.extension {
            "parquet" | "parq" | "pq" => FileFormat::Parquet,
            "json" | "geojson" => FileFormat::Json,
            "jsonl" | "ndjson" => FileFormat::Jsonl,
            "csv" => FileFormat::Csv,
            "tsv" | "tab" => FileFormat::Tsv,
            "xlsx" | "xlsm" => FileFormat::Xlsx,
            "ods" => FileFormat::Ods,
            "avro" => FileFormat::Avro,
            _ => return None,
        })
    }
}
