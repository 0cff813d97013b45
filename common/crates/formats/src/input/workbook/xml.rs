//! Reads one XML part of a workbook as a stream, in bounded memory.

use std::io::{BufReader, Read, Take};

use quick_xml::XmlVersion;
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};
use thresher_base::error::find_wrapped_error;
use thresher_base::{Error, Location, Result};
use thresher_storage::Reader;

use crate::input::MAX_RECORD_BYTES;
use crate::input::archive::{Entry, EntryStream};
use crate::input::expansion::too_large_to_hold;

const MAX_DEPTH: usize = 256;
const MAX_NAME_BYTES: usize = 1024;

pub struct Xml {
    reader: quick_xml::Reader<Take<BufReader<EntryStream>>>,
    buffer: Vec<u8>,
    depth: usize,
    pub workbook: Location,
}

pub enum Node {
    Start(Element),
    Text(String),
    End,
}

pub struct Element(BytesStart<'static>);

pub fn corrupt(workbook: &Location, why: &str) -> Error {
    Error::input(
        workbook,
        format!("this workbook is corrupt: {why}"),
        "open it and save it again, or move it out of the source",
    )
}

impl Element {
    /// Without its prefix.
    pub fn name(&self) -> &str {
        self.0.local_name().into_inner()
    }

    /// The first attribute with this name after any prefix.
    pub fn get(&self, name: &str) -> Option<String> {
        let mut attributes = self.0.attributes();
        let found = attributes
            .with_checks(false)
            .flatten()
            .find(|attribute| attribute.key.local_name().into_inner() == name)?;
        Some(found.normalized_value(XmlVersion::Implicit1_0).ok()?.into_owned())
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.get(name)?.parse().ok()
    }
}

impl Xml {
    pub fn open(workbook: &Reader, entry: &Entry) -> Result<Self> {
        let mut reader =
            quick_xml::Reader::from_reader(BufReader::with_capacity(64 << 10, entry.stream(workbook)?).take(0));
        reader.config_mut().expand_empty_elements = true;
        Ok(Self { reader, buffer: Vec::new(), depth: 0, workbook: workbook.location().clone() })
    }

    /// The number of open elements.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// `None` at the end of the part, whose checksum has then been verified.
    pub fn next(&mut self) -> Result<Option<Node>> {
        loop {
            self.buffer.clear();
            self.reader.get_mut().set_limit(MAX_RECORD_BYTES as u64);
            let event = self.reader.read_event_into(&mut self.buffer);
            if self.reader.get_ref().limit() == 0 {
                return Err(too_large_to_hold(&self.workbook, "a text in it is", MAX_RECORD_BYTES as u64));
            }
            let invalid = || corrupt(&self.workbook, "its XML is not valid");
            let own = |error| if let quick_xml::Error::Io(error) = error { find_wrapped_error(&*error) } else { None };
            return Ok(Some(match event.map_err(|error| own(error).unwrap_or_else(invalid))? {
                Event::Start(start) if self.depth < MAX_DEPTH && start.name().into_inner().len() < MAX_NAME_BYTES => {
                    self.depth += 1;
                    Node::Start(Element(start.into_owned()))
                }
                Event::End(_) => {
                    self.depth = self.depth.checked_sub(1).ok_or_else(invalid)?;
                    Node::End
                }
                Event::Text(text) => Node::Text(text.xml10_content().into_owned()),
                Event::CData(text) => Node::Text(text.xml10_content().into_owned()),
                Event::GeneralRef(entity) => Node::Text(match entity.resolve_char_ref().map_err(|_| invalid())? {
                    Some(character) => character.to_string(),
                    None => resolve_predefined_entity(&entity.xml10_content()).ok_or_else(invalid)?.to_owned(),
                }),
                Event::Eof if self.depth == 0 => return Ok(None),
                Event::Start(_) | Event::Empty(_) | Event::Eof => return Err(invalid()),
                Event::Comment(_) | Event::Decl(_) | Event::PI(_) | Event::DocType(_) => continue,
            }));
        }
    }

    /// The next element, at any depth, before the one that was opened at `depth` ends. With 0, that is the whole part.
    pub fn next_within(&mut self, depth: usize) -> Result<Option<Element>> {
        while self.depth >= depth {
            match self.next()? {
                Some(Node::Start(element)) => return Ok(Some(element)),
                Some(_) => {}
                None => break,
            }
        }
        Ok(None)
    }

    /// Moves past the end of the element that has just started.
    pub fn skip(&mut self) -> Result<()> {
        let depth = self.depth;
        while self.next_within(depth)?.is_some() {}
        Ok(())
    }

    /// Appends the text in the element that has just started. `enter` sees each element in it, may append what that
    /// stands for, and says whether its content counts.
    pub fn read_text(&mut self, text: &mut String, mut enter: impl FnMut(&Element, &mut String) -> bool) -> Result<()> {
        let depth = self.depth;
        while self.depth >= depth {
            match self.next()? {
                Some(Node::Start(element)) if !enter(&element, text) => self.skip()?,
                Some(Node::Text(part)) => text.push_str(&part),
                _ => {}
            }
            if text.len() > MAX_RECORD_BYTES {
                return Err(too_large_to_hold(&self.workbook, "a text in it is", MAX_RECORD_BYTES as u64));
            }
        }
        Ok(())
    }
}
