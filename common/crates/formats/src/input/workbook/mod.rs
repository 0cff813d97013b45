//! Workbooks. A sheet is turned into CSV, and then read as that is.
//!
//! In that CSV every text is quoted, and what is not quoted is a number, a time, a boolean or an error. Its lines are the sheet's
//! rows, and end in a byte that no cell has.
//!
//! `calamine` cannot do this job: it holds a whole `ods` sheet in memory, however far its repeated cells expand.

mod number_format;
mod ods;
mod xlsx;
mod xml;

use std::borrow::Cow;
use std::io::Read;
use std::ops::Range;

use thresher_base::{Error, Location, Result};
use thresher_job::FileFormat;
use thresher_storage::Reader;

use self::xlsx::Xlsx;
use self::xml::{Xml, corrupt};
use super::archive::{self, Entry};
use super::expansion::{Generated, Limited, too_large_to_hold};
use super::names::too_many_columns;
use super::{MAX_COLUMNS, MAX_RECORD_BYTES};
use crate::value::FORMULA_WITHOUT_VALUE;

/// ASCII's record separator.
pub const NEWLINE: u8 = 0x1e;
/// As many as the largest sheets of any spreadsheet program have.
const MAX_ROWS: u64 = 1 << 24;

pub struct Workbook {
    reader: Reader,
    entries: Vec<Entry>,
    pub format: FileFormat,
}

pub struct Sheet {
    pub name: String,
    pub is_hidden: bool,
}

enum Cell<'a> {
    Text(Cow<'a, str>),
    Typed(String),
    FormulaWithoutValue,
    /// Such as `#REF!`.
    Error(String),
}

/// One row as a line of CSV, without its end.
struct Row {
    line: Vec<u8>,
    cells: u64,
    workbook: Location,
}

trait Rows: Send {
    /// Sets the cells of the next row, and returns the numbers of the rows that have them, from 1.
    fn read(&mut self, row: &mut Row) -> Result<Option<Range<u64>>>;
}

impl Workbook {
    /// The format of the workbook that an archive with these entries is, if it is one.
    pub fn format_of(reader: &Reader, entries: &[Entry]) -> Result<Option<FileFormat>> {
        let find = |name: &str| entries.iter().find(|entry| entry.name.eq_ignore_ascii_case(name));
        let mut media_type = Vec::new();
        if let Some(entry) = find(ods::MAIN_PART).and(find("mimetype")) {
            let read = entry.stream(reader)?.take(100).read_to_end(&mut media_type);
            read.map_err(|error| super::text::classify_read_error(reader, None, error))?;
        }
        let is_ods = media_type.starts_with(b"application/vnd.oasis.opendocument.spreadsheet");
        Ok(find(xlsx::MAIN_PART).map(|_| FileFormat::Xlsx).or(is_ods.then_some(FileFormat::Ods)))
    }

    pub fn new(reader: &Reader, entries: Vec<Entry>, format: FileFormat) -> Self {
        Self { reader: reader.clone(), entries, format }
    }

    pub fn open(reader: &Reader, format: FileFormat) -> Result<Self> {
        Ok(Self::new(reader, archive::entries(reader)?, format))
    }

    fn ods_content(&self) -> Result<Xml> {
        let entry = self.entries.iter().find(|entry| entry.name.eq_ignore_ascii_case(ods::MAIN_PART));
        let entry = entry.ok_or_else(|| Error::changed(self.reader.location()))?;
        Xml::open(&self.reader, entry)
    }

    pub fn sheets(&self) -> Result<Vec<Sheet>> {
        if self.format == FileFormat::Ods {
            return ods::sheets(self.ods_content()?);
        }
        let (sheets, _) = Xlsx { reader: &self.reader, entries: &self.entries }.sheets()?;
        Ok(sheets.into_iter().map(|(sheet, _)| sheet).collect())
    }

    pub fn sheet_as_csv(&self, name: &str) -> Result<impl Read + Send + use<>> {
        let location = self.reader.location();
        let rows = match self.format {
            FileFormat::Ods => ods::rows(self.ods_content()?, name)?,
            _ => Xlsx { reader: &self.reader, entries: &self.entries }.rows(name)?,
        };
        let mut rows = rows.ok_or_else(|| Error::changed(location))?;
        let (mut row, mut pending, mut written) =
            (Row { line: Vec::new(), cells: 0, workbook: location.clone() }, 0..0, 0);
        let csv = Generated::new(move |csv: &mut Vec<u8>| {
            // Empty rows are written only before one that is not, since a sheet may end in a million of them.
            while pending.is_empty() || row.cells == 0 {
                row.line.clear();
                row.cells = 0;
                let Some(next) = rows.read(&mut row)? else { return Ok(false) };
                pending = next;
            }
            if pending.end > MAX_ROWS + 1 {
                let cause = "a sheet of it is over the limit of 16,777,216 rows";
                return Err(Error::input(&row.workbook, cause, "save it as CSV, or move it out of the source"));
            }
            let gap = pending
                .start
                .checked_sub(written + 1)
                .ok_or_else(|| corrupt(&row.workbook, "its rows are out of order"))?;
            csv.extend(std::iter::repeat_n(NEWLINE, gap as usize));
            csv.extend(&row.line);
            csv.push(NEWLINE);
            (written, pending.start) = (pending.start, pending.start + 1);
            Ok(true)
        });
        Ok(Limited::new(csv, self.reader.size(), location))
    }
}

impl Row {
    fn set(&mut self, columns: Range<u64>, cell: &Cell) -> Result<()> {
        if columns.end > MAX_COLUMNS as u64 {
            return Err(too_many_columns(&self.workbook));
        } else if columns.start < self.cells {
            return Err(corrupt(&self.workbook, "its cells are out of order"));
        }
        let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.: ".contains(&byte));
        for column in columns {
            self.line.extend(std::iter::repeat_n(b',', (column - self.cells.saturating_sub(1)) as usize));
            self.cells = column + 1;
            let text: &str = match cell {
                Cell::FormulaWithoutValue => {
                    self.line.extend(FORMULA_WITHOUT_VALUE.bytes());
                    continue;
                }
                Cell::Error(name) => {
                    self.line.push(b'#');
                    self.line.extend(
                        name.bytes().filter(|byte| byte.is_ascii_alphanumeric() || b"/!?:_".contains(byte)).take(20),
                    );
                    continue;
                }
                Cell::Typed(value) if is_plain(value) => {
                    self.line.extend(value.bytes());
                    continue;
                }
                Cell::Typed(text) => text,
                Cell::Text(text) => text,
            };
            self.line.push(b'"');
            self.line.extend(
                if text.contains('"') { Cow::Owned(text.replace('"', "\"\"")) } else { text.into() }.as_bytes(),
            );
            self.line.push(b'"');
            if self.line.len() > MAX_RECORD_BYTES {
                return Err(too_large_to_hold(&self.workbook, "a row of it is", MAX_RECORD_BYTES as u64));
            }
        }
        Ok(())
    }
}
