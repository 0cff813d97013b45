//! The sheets and cells of an OpenDocument spreadsheet, which are all in one part.

use std::ops::Range;

use thresher_base::Result;
use thresher_base::parse::duration;

use super::number_format::{clock_time, plain_number};
use super::xml::{Element, Xml};
use super::{Cell, Row, Rows, Sheet};

pub const MAIN_PART: &str = "content.xml";
const MAX_SHEETS: usize = 10_000;
/// A longer run of spaces makes its cell too large anyway.
const MAX_SPACES: u64 = crate::input::MAX_RECORD_BYTES as u64 + 1;

/// Moves into the next sheet, and returns its name.
fn next_sheet(xml: &mut Xml) -> Result<Option<String>> {
    while let Some(element) = xml.next_within(0)? {
        if let Some(name) = element.get("name").filter(|_| element.name() == "table") {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

pub fn sheets(mut xml: Xml) -> Result<Vec<Sheet>> {
    let mut sheets = Vec::new();
    while let Some(name) = next_sheet(&mut xml)? {
        if sheets.len() == MAX_SHEETS {
            return Err(super::xml::corrupt(&xml.workbook, "it has over 10,000 sheets"));
        }
        sheets.push(Sheet { name, is_hidden: false });
        xml.skip()?;
    }
    Ok(sheets)
}

pub fn rows(mut xml: Xml, sheet: &str) -> Result<Option<Box<dyn Rows>>> {
    while let Some(name) = next_sheet(&mut xml)? {
        if name == sheet {
            return Ok(Some(Box::new(OdsRows { depth: xml.depth(), xml, next_row: 1 })));
        }
        xml.skip()?;
    }
    Ok(None)
}

struct OdsRows {
    xml: Xml,
    /// That of the sheet's element.
    depth: usize,
    next_row: u64,
}

impl Rows for OdsRows {
    fn read(&mut self, row: &mut Row) -> Result<Option<Range<u64>>> {
        let start = loop {
            match self.xml.next_within(self.depth)? {
                Some(element) if element.name() == "table-row" => break element,
                Some(element) if element.name() == "shapes" => self.xml.skip()?,
                Some(_) => {}
                None => return Ok(None),
            }
        };
        let (depth, mut column) = (self.xml.depth(), 0u64);
        while let Some(element) = self.xml.next_within(depth)? {
            let columns = column..column.saturating_add(element.number("number-columns-repeated").unwrap_or(1));
            column = columns.end;
            self.read_cell(&element)?.iter().try_for_each(|cell| row.set(columns.clone(), cell))?;
        }
        let rows = self.next_row..self.next_row.saturating_add(start.number("number-rows-repeated").unwrap_or(1));
        self.next_row = rows.end;
        Ok(Some(rows))
    }
}

impl OdsRows {
    fn read_cell(&mut self, start: &Element) -> Result<Option<Cell<'static>>> {
        let (depth, mut shown, mut paragraphs) = (self.xml.depth(), String::new(), 0);
        while let Some(element) = self.xml.next_within(depth)? {
            if !matches!(element.name(), "p" | "h") {
                // A comment or a drawing.
                self.xml.skip()?;
                continue;
            }
            shown.extend((paragraphs > 0).then_some('\n'));
            paragraphs += 1;
            self.xml.read_text(&mut shown, |element, text| {
                match element.name() {
                    "s" => {
                        text.extend(std::iter::repeat_n(' ', element.number("c").unwrap_or(1).min(MAX_SPACES) as usize))
                    }
                    "tab" => text.push('\t'),
                    "line-break" => text.push('\n'),
                    _ => {}
                }
                !matches!(element.name(), "annotation" | "frame" | "note")
            })?;
        }
        let is_code = |number: &String| {
            shown.starts_with('0')
                && shown.trim_start_matches('0') == number.trim_start_matches('0')
                && !number.contains('.')
        };
        let seconds = |time: &str| {
            let seconds = duration::parse(time.trim_start_matches('-')).ok()??;
            Some(if time.starts_with('-') { -seconds } else { seconds })
        };
        let typed = match start.get("value-type").unwrap_or_default().as_str() {
            "float" | "percentage" | "currency" => start
                .get("value")
                .map(|number| plain_number(&number))
                .map(|number| if is_code(&number) { shown.clone() } else { number }),
            "date" => start.get("date-value").map(|date| date.trim_end_matches("T00:00:00").replace('T', " ")),
            "time" => start
                .get("time-value")
                .and_then(|time| Some(clock_time((seconds(&time)? * 1e3).round() as i128 * 1000))),
            "boolean" => start.get("boolean-value"),
            "" if shown.is_empty() && start.get("formula").is_some() && paragraphs == 0 => {
                return Ok(Some(Cell::FormulaWithoutValue));
            }
            _ if start.get("formula").is_some() && is_error(&shown) => return Ok(Some(Cell::Error(shown))),
            _ => None,
        };
        let text = start.get("string-value").filter(|text| !text.is_empty()).unwrap_or(shown);
        Ok(typed.map(Cell::Typed).or((!text.is_empty()).then(|| Cell::Text(text.into()))))
    }
}

fn is_error(shown: &str) -> bool {
    shown.starts_with("Err:") || ["#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"].contains(&shown)
}
