//! Turns a file's stored bytes into its text: decompression, byte-order marks and encodings.
//!
//! UTF-8 and single-byte encodings are framed as they are stored, so such a file can be divided into ranges. Any other
//! encoding is transcoded to UTF-8 first.

use std::io::{self, BufReader, Read};

use encoding_rs::{Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};
use thresher_job::Source;
use thresher_storage::Reader;

use super::window::{LOOK_BEHIND, Window, classify_read_error};

const BUFFER_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    Gzip,
    Zstd,
    Bzip2,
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
}

impl Compression {
    pub const EXTENSIONS: [&str; 5] = [".gz", ".gzip", ".zst", ".zstd", ".bz2"];

    fn detect(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // The second pattern is a skippable frame, with which parallel compressors start.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => Some(Self::Bzip2),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Bzip2 => "bzip2",
        }
    }

    pub fn decompress(self, stored: impl Read + Send + 'static) -> Result<Box<dyn Read + Send>> {
        let stored = BufReader::with_capacity(BUFFER_BYTES, stored);
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(stored)),
            // Creating the decoder reads nothing, so the file is never the cause of its error.
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(stored).or_internal()?),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(stored)),
        })
    }
}

impl StoredText {
    pub fn utf8() -> Self {
        Self { compression: None, encoding: Some(UTF_8.name().into()), bom_length: 0 }
    }

    pub fn detect(source: &Source, reader: &Reader, head: &[u8]) -> Result<Self> {
        let mut text = Self { compression: Compression::detect(head), encoding: None, bom_length: 0 };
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
        (self.compression.is_none() && !self.is_transcoded())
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
        let stream: Box<dyn Read + Send> = match self.compression {
            None => Box::new(reader.stream(from + u64::from(self.bom_length))),
            Some(compression) => {
                let mut stream = compression.decompress(reader.stream(0))?;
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
        Ok(Box::new(Transcoder { stream, decoder, stored: vec![0; BUFFER_BYTES], text: String::new(), served: 0 }))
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
    text: String,
    served: usize,
}

impl Read for Transcoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.served == self.text.len() {
            let Some(decoder) = &mut self.decoder else { return Ok(0) };
            let length = self.stream.read(&mut self.stored)?;
            self.text.clear();
            self.served = 0;
            // With this much capacity the decoder consumes all of its input.
            self.text.reserve(decoder.max_utf8_buffer_length(length).unwrap_or(4 * BUFFER_BYTES));
            let _ = decoder.decode_to_string(&self.stored[..length], &mut self.text, length == 0);
            if length == 0 {
                self.decoder = None;
            }
        }
        let length = (&self.text.as_bytes()[self.served..]).read(buffer)?;
        self.served += length;
        Ok(length)
    }
}
