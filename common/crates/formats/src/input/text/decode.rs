//! Turns a file's stored bytes into its text: decompression, byte-order marks and encodings.
//!
//! UTF-8 and single-byte encodings are framed as they are stored, so such a file can be divided into ranges. Any other
//! encoding is transcoded to UTF-8 first.

use std::io::{self, BufReader, Read};
use std::ops::Range;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};
use thresher_job::{FileFormat, Source};
use thresher_storage::Reader;

use super::window::{LOOK_BEHIND, Window, classify_read_error};
use crate::input::avro::Container;
use crate::input::expansion::Limited;
use crate::input::workbook::Workbook;

const BUFFER_BYTES: usize = 64 << 10;
const TRANSCODED_BYTES: usize = 2 << 10;
/// `xz -9` needs 65 MiB.
const XZ_MEMORY_BYTES: u64 = 160 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    Gzip,
    Zstd,
    Bzip2,
    Xz,
}

/// How a text is stored. Offsets into it count from after the byte-order mark.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredText {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compression: Option<Compression>,
    /// `None` while UTF-8 is only presumed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    encoding: Option<String>,
    bom_length: u8,
    /// Set if the file holds no text, and this is made from it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub made_from: Option<MadeFrom>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum MadeFrom {
    Sheet {
        format: FileFormat,
        name: String,
    },
    /// The blocks in this range of bytes.
    Avro(Range<u64>),
}

impl Compression {
    pub const EXTENSIONS: [&str; 6] = [".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz"];

    pub fn detect(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // The second pattern is a skippable frame, with which parallel compressors start.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => Some(Self::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Bzip2 => "bzip2",
            Self::Xz => "xz",
        }
    }

    pub fn decompress(self, stored: impl Read + Send + 'static) -> Result<Box<dyn Read + Send>> {
        let stored = BufReader::with_capacity(BUFFER_BYTES, stored);
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(stored)),
            // Creating the decoder reads nothing, so the file is never the cause of its error.
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(stored).or_internal()?),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(stored)),
            Self::Xz => {
                let decoder =
                    liblzma::stream::Stream::new_stream_decoder(XZ_MEMORY_BYTES, liblzma::stream::CONCATENATED);
                Box::new(liblzma::bufread::XzDecoder::new_stream(stored, decoder.or_internal()?))
            }
        })
    }
}

impl StoredText {
    pub fn utf8() -> Self {
        Self { compression: None, encoding: Some(UTF_8.name().into()), bom_length: 0, made_from: None }
    }

    pub fn compressed(compression: Option<Compression>) -> Self {
        Self { compression, ..Self::utf8() }
    }

    pub fn made_from(origin: MadeFrom) -> Self {
        Self { made_from: Some(origin), ..Self::utf8() }
    }

    pub fn detect(source: &Source, reader: &Reader, head: &[u8]) -> Result<Self> {
        let mut text = Self { compression: Compression::detect(head), encoding: None, ..Self::utf8() };
        let decompressed;
        let head = if text.compression.is_some() {
            decompressed = text.window(reader, 0, b'\n')?.peek(head.len().max(64))?.to_vec();
            &decompressed[..]
        } else {
            head
        };
        match Encoding::for_bom(head) {
            Some((encoding, bom_length)) => {
                text.encoding = Some(encoding.name().into());
                text.bom_length = bom_length as u8;
            }
            None => {
                text.encoding =
                    source.encoding.clone().or_else(|| detect_utf16_without_bom(head).map(|found| found.name().into()))
            }
        }
        Ok(text)
    }

    pub fn encoding(&self) -> &'static Encoding {
        self.encoding.as_ref().and_then(|name| Encoding::for_label(name.as_bytes())).unwrap_or(UTF_8)
    }

    /// Switches to Windows-1252, unless the file or the job has named an encoding.
    pub fn fall_back_to_windows_1252(&mut self) {
        self.encoding.get_or_insert_with(|| WINDOWS_1252.name().into());
    }

    /// The encoding of the bytes that a window shows.
    pub fn framed_encoding(&self) -> &'static Encoding {
        if self.encoding().is_single_byte() { self.encoding() } else { UTF_8 }
    }

    fn is_transcoded(&self) -> bool {
        self.framed_encoding() != self.encoding()
    }

    /// The text's length, if it can be read from any offset.
    pub fn seekable_length(&self, reader: &Reader) -> Option<u64> {
        (self.compression.is_none() && !self.is_transcoded() && self.made_from.is_none())
            .then(|| reader.size().saturating_sub(self.bom_length.into()))
    }

    /// Opens a window at `offset`.
    pub fn window(&self, reader: &Reader, offset: u64, newline: u8) -> Result<Window> {
        let seekable = self.seekable_length(reader).is_some();
        let from = if seekable { offset.saturating_sub(LOOK_BEHIND as u64) } else { 0 };
        let stream = self.stream(reader, from)?;
        let mut window = Window::new(stream, reader.clone(), self.compression, from, newline);
        window.start_at(offset, 0)?;
        Ok(window)
    }

    fn stream(&self, reader: &Reader, from: u64) -> Result<Box<dyn Read + Send>> {
        let stream: Box<dyn Read + Send> = match (&self.made_from, self.compression) {
            (Some(MadeFrom::Sheet { format, name }), _) => {
                Box::new(Workbook::open(reader, *format)?.sheet_as_csv(name)?)
            }
            (Some(MadeFrom::Avro(blocks)), _) => Box::new(Container::open(reader)?.into_lines(blocks.clone())),
            (None, None) => Box::new(reader.stream(from + u64::from(self.bom_length))),
            (None, Some(compression)) => {
                let mut stream = compression.decompress(reader.stream(0))?;
                if compression == Compression::Xz {
                    stream = Box::new(Limited::new(stream, reader.size(), reader.location()));
                }
                stream
                    .read_exact(&mut vec![0; self.bom_length.into()])
                    .map_err(|error| classify_read_error(reader, self.compression, error))?;
                stream
            }
        };
        if !self.is_transcoded() {
            return Ok(stream);
        }
        let decoder = Some(self.encoding().new_decoder_without_bom_handling());
        Ok(Box::new(Transcoder { stream, decoder, stored: vec![0; BUFFER_BYTES], text: Vec::new(), served: 0 }))
    }
}

/// Detects UTF-16 without a byte-order mark. Data is mostly ASCII, so every other byte is zero.
fn detect_utf16_without_bom(head: &[u8]) -> Option<&'static Encoding> {
    let pairs = head.as_chunks::<2>().0;
    let mostly = |test: fn(&[u8; 2]) -> bool| pairs.iter().filter(|pair| test(pair)).count() * 3 > pairs.len() * 2;
    if mostly(|pair| pair[0] != 0 && pair[1] == 0) {
        Some(UTF_16LE)
    } else {
        mostly(|pair| pair[0] == 0 && pair[1] != 0).then_some(UTF_16BE)
    }
}

struct Transcoder {
    stream: Box<dyn Read + Send>,
    /// `None` once the stream has ended.
    decoder: Option<Decoder>,
    stored: Vec<u8>,
    text: Vec<u8>,
    served: usize,
}

impl Read for Transcoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.served == self.text.len() {
            let Some(decoder) = &mut self.decoder else { return Ok(0) };
            let length = self.stream.read(&mut self.stored)?;
            self.text.clear();
            self.served = 0;
            let mut rest = &self.stored[..length];
            loop {
                let start = self.text.len();
                self.text.resize(start + TRANSCODED_BYTES, 0);
                let (result, read, written) =
                    decoder.decode_to_utf8_without_replacement(rest, &mut self.text[start..], length == 0);
                self.text.truncate(start + written);
                rest = &rest[read..];
                match result {
                    DecoderResult::InputEmpty => break,
                    DecoderResult::OutputFull => {}
                    // This is never valid UTF-8, so its record is malformed.
                    DecoderResult::Malformed(..) => self.text.push(0xff),
                }
            }
            if length == 0 {
                self.decoder = None;
            }
        }
        let length = (&self.text[self.served..]).read(buffer)?;
        self.served += length;
        Ok(length)
    }
}
