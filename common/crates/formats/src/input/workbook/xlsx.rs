//! The sheets and cells of an Office Open XML workbook.

use std::borrow::Cow;
use std::collections::HashMap;

use thresher_base::Result;
use thresher_storage::Reader;

use super::number_format::NumberFormat;
use super::xml::{Element, Xml, corrupt};
use super::{Cell, Row, Rows, Sheet};
use crate::input::archive::Entry;
use crate::input::expansion::{MAX_UNPACKED_BYTES, too_large_to_hold};

pub const MAIN_PART: &str = "xl/workbook.xml";
/// Far more than a spreadsheet program allows.
const MAX_DEFINITIONS: usize = 1 << 20;

pub struct Xlsx<'a> {
    pub reader: &'a Reader,
    pub entries: &'a [Entry],
}

/// What a part of the workbook is, and where it lies.
struct Relationship {
    kind: String,
    path: String,
}

impl Xlsx<'_> {
    fn part(&self, path: &str) -> Result<Xml> {
        let entry = self.entries.iter().find(|entry| entry.name.eq_ignore_ascii_case(path));
        Xml::open(self.reader, entry.ok_or_else(|| corrupt(self.reader.location(), "a part of it is missing"))?)
    }

    fn each_element(&self, path: &str, mut visit: impl FnMut(&Element)) -> Result<()> {
        let mut xml = self.part(path)?;
        for _ in 0..MAX_DEFINITIONS {
            let Some(element) = xml.next_within(0)? else { return Ok(()) };
            visit(&element);
        }
        Err(corrupt(self.reader.location(), "it defines over a million styles or names"))
    }

    fn relationships(&self) -> Result<HashMap<String, Relationship>> {
        let mut found = HashMap::new();
        self.each_element("xl/_rels/workbook.xml.rels", |element| {
            if let (Some(id), Some(kind), Some(target)) =
                (element.get("Id"), element.get("Type"), element.get("Target"))
            {
                let path = target.strip_prefix('/').map_or_else(|| format!("xl/{target}"), str::to_owned);
                found.insert(id, Relationship { kind: kind.rsplit('/').next().unwrap_or_default().to_owned(), path });
            }
        })?;
        Ok(found)
    }

    /// Each sheet of cells with the path of its part, and whether dates count from 1904.
    pub fn sheets(&self) -> Result<(Vec<(Sheet, String)>, bool)> {
        let (mut relationships, mut sheets, mut counts_from_1904) = (self.relationships()?, Vec::new(), false);
        self.each_element(MAIN_PART, |element| match element.name() {
            "workbookPr" => counts_from_1904 |= matches!(element.get("date1904").as_deref(), Some("1" | "true")),
            "sheet" => {
                let part =
                    element.get("id").and_then(|id| relationships.remove(&id)).filter(|part| part.kind == "worksheet");
                let is_hidden = element.get("state").is_some_and(|state| state != "visible");
                sheets.extend(element.get("name").zip(part).map(|(name, part)| (Sheet { name, is_hidden }, part.path)));
            }
            _ => {}
        })?;
        Ok((sheets, counts_from_1904))
    }

    pub fn rows(&self, sheet: &str) -> Result<Option<Box<dyn Rows>>> {
        let (sheets, counts_from_1904) = self.sheets()?;
        let Some((_, path)) = sheets.iter().find(|(own, _)| own.name == sheet) else { return Ok(None) };
        let (mut texts, mut formats) = (SharedTexts::default(), Vec::new());
        for part in self.relationships()?.values() {
            match part.kind.as_str() {
                "sharedStrings" => texts = SharedTexts::read(self.part(&part.path)?)?,
                "styles" => formats = self.number_formats(&part.path)?,
                _ => {}
            }
        }
        Ok(Some(Box::new(XlsxRows { xml: self.part(path)?, texts, formats, counts_from_1904, last_row: 0 })))
    }

    /// By the index of a cell's style.
    fn number_formats(&self, path: &str) -> Result<Vec<NumberFormat>> {
        let (mut custom, mut ids, mut section) = (HashMap::new(), Vec::new(), String::new());
        self.each_element(path, |element| match (element.name(), section.as_str()) {
            ("numFmts" | "cellXfs" | "cellStyleXfs" | "dxfs", _) => section = element.name().to_owned(),
            ("numFmt", "numFmts") => {
                custom.extend(
                    element.number("numFmtId").zip(element.get("formatCode").map(|code| NumberFormat::parse(&code))),
                );
            }
            ("xf", "cellXfs") => ids.push(element.number("numFmtId").unwrap_or(0)),
            _ => {}
        })?;
        Ok(ids.iter().map(|id| custom.get(id).copied().unwrap_or_else(|| NumberFormat::built_in(*id))).collect())
    }
}

#[derive(Default)]
struct SharedTexts {
    joined: String,
    ends: Vec<u32>,
}

impl SharedTexts {
    fn read(mut xml: Xml) -> Result<Self> {
        let mut texts = Self::default();
        while let Some(element) = xml.next_within(0)? {
            if element.name() == "si" {
                texts.joined.push_str(&read_rich_text(&mut xml)?);
                texts.ends.push(texts.joined.len() as u32);
            }
            if (texts.joined.len() + size_of_val(&texts.ends[..])) as u64 > MAX_UNPACKED_BYTES {
                return Err(too_large_to_hold(&xml.workbook, "its distinct texts are", MAX_UNPACKED_BYTES));
            }
        }
        Ok(texts)
    }

    fn get(&self, index: usize) -> Option<&str> {
        let end = *self.ends.get(index)? as usize;
        Some(&self.joined[index.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..end])
    }
}

/// The runs of the text that has just started, without the hints on its pronunciation.
fn read_rich_text(xml: &mut Xml) -> Result<String> {
    let (depth, mut text) = (xml.depth(), String::new());
    while let Some(element) = xml.next_within(depth)? {
        match element.name() {
            "t" => xml.read_text(&mut text, |_, _| true)?,
            "rPh" => xml.skip()?,
            _ => {}
        }
    }
    Ok(unescape(text))
}

/// A character that XML cannot hold is written like `_x000D_`.
fn unescape(text: String) -> String {
    if !text.contains("_x") {
        return text;
    }
    let (mut plain, mut rest) = (String::new(), text.as_str());
    while let Some((before, after)) = rest.split_once("_x") {
        let digits = after.get(..5).and_then(|escape| escape.strip_suffix('_'));
        let escaped = digits.and_then(|digits| char::from_u32(u32::from_str_radix(digits, 16).ok()?));
        plain.push_str(before);
        plain.push_str(&escaped.map_or_else(|| "_x".into(), String::from));
        rest = &after[if escaped.is_some() { 5 } else { 0 }..];
    }
    plain + rest
}

struct XlsxRows {
    xml: Xml,
    texts: SharedTexts,
    formats: Vec<NumberFormat>,
    counts_from_1904: bool,
    last_row: u64,
}

impl Rows for XlsxRows {
    fn read(&mut self, row: &mut Row) -> Result<Option<std::ops::Range<u64>>> {
        let start = loop {
            match self.xml.next_within(0)? {
                Some(element) if element.name() == "row" => break element,
                Some(_) => {}
                None => return Ok(None),
            }
        };
        self.last_row = start.number("r").unwrap_or(self.last_row.saturating_add(1));
        let (depth, mut column) = (self.xml.depth(), 0);
        while let Some(element) = self.xml.next_within(depth)? {
            if element.name() == "c" {
                column = element.get("r").and_then(|name| column_index(&name)).unwrap_or(column);
                self.read_cell(&element, |cell| row.set(column..column + 1, &cell))?;
                column += 1;
            }
        }
        Ok(Some(self.last_row..self.last_row.saturating_add(1)))
    }
}

impl XlsxRows {
    fn read_cell(&mut self, start: &Element, set: impl FnOnce(Cell) -> Result<()>) -> Result<()> {
        let (depth, mut value, mut has_formula) = (self.xml.depth(), String::new(), false);
        while let Some(element) = self.xml.next_within(depth)? {
            match element.name() {
                "v" => self.xml.read_text(&mut value, |_, _| true)?,
                "is" => value = read_rich_text(&mut self.xml)?,
                name => has_formula |= name == "f",
            }
        }
        let kind = start.get("t").unwrap_or_default();
        set(match kind.as_str() {
            _ if value.is_empty() && has_formula && kind != "str" => Cell::FormulaWithoutValue,
            _ if value.is_empty() => return Ok(()),
            "s" => {
                let text = value.trim().parse().ok().and_then(|index| self.texts.get(index));
                Cell::Text(text.ok_or_else(|| corrupt(&self.xml.workbook, "the text of a cell is missing"))?.into())
            }
            "str" => Cell::Text(Cow::Owned(unescape(value))),
            "inlineStr" => Cell::Text(Cow::Owned(value)),
            "e" => Cell::Error(value),
            "b" => Cell::Typed(matches!(value.trim(), "1" | "true").to_string()),
            "d" => Cell::Typed(value),
            _ => {
                let format = self.formats.get(start.number("s").unwrap_or(0) as usize).copied().unwrap_or_default();
                Cell::Typed(format.value(value.trim(), self.counts_from_1904))
            }
        })
    }
}

/// That of `C7` is 2.
fn column_index(name: &str) -> Option<u64> {
    let letters = name.bytes().take_while(u8::is_ascii_alphabetic).take(8);
    letters.fold(0u64, |index, letter| index * 26 + u64::from(letter.to_ascii_uppercase() - b'A') + 1).checked_sub(1)
}
