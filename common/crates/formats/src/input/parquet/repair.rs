//! Reads what the `parquet` crate does not of a footer: whether the file is encrypted, and the faults of old writers
//! that other readers forgive.

use parquet::errors::ParquetError;
use parquet::file::metadata::ParquetMetaData;

/// The types of Thrift's compact protocol.
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
const I32: u8 = 5;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const SET: u8 = 10;
const STRUCT: u8 = 12;
const MAX_DEPTH: usize = 32;

/// The numbers of the fields that lead to a column's metadata, and of the file's `encryption_algorithm`.
const COLUMN_METADATA: [u64; 3] = [4, 1, 3];
const ENCRYPTION: u64 = 8;

pub struct Repaired {
    pub footer: Vec<u8>,
    pub is_encrypted: bool,
}

/// Copies a footer without the fields that some writers have used in ways of their own.
pub fn without_foreign_fields(mut footer: &[u8]) -> Option<Repaired> {
    let mut repaired = Repaired { footer: Vec::new(), is_encrypted: false };
    repaired.copy(STRUCT, &mut footer, &mut Vec::new())?;
    Some(repaired)
}

pub fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let length = bytes.iter().take(10).position(|byte| *byte < 0x80)? + 1;
    Some(bytes.split_off(..length)?.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

impl Repaired {
    fn copy(&mut self, kind: u8, bytes: &mut &[u8], path: &mut Vec<u64>) -> Option<()> {
        let start = *bytes;
        let (mut items, mut item_kind) = (0, 0);
        match kind {
            STRUCT => return self.copy_struct(bytes, path),
            TRUE | FALSE | BYTE => drop(bytes.split_off_first()?),
            I16 | I32 | I64 => drop(varint(bytes)?),
            DOUBLE => drop(bytes.split_off(..8)?),
            BINARY => drop(varint(bytes).and_then(|length| bytes.split_off(..length as usize))?),
            LIST | SET => {
                let header = *bytes.split_off_first()?;
                (items, item_kind) =
                    (if header >> 4 == 15 { varint(bytes)? } else { u64::from(header >> 4) }, header & 15);
                // No struct of the format has a list of lists, which could nest without bound.
                (!matches!(item_kind, LIST | SET)).then_some(())?;
            }
            _ => return None,
        }
        self.footer.extend(&start[..start.len() - bytes.len()]);
        (0..items).try_for_each(|_| self.copy(item_kind, bytes, path))
    }

    fn copy_struct(&mut self, bytes: &mut &[u8], path: &mut Vec<u64>) -> Option<()> {
        let mut field = 0u64;
        while let header @ 1.. = *bytes.split_off_first().filter(|_| path.len() < MAX_DEPTH)? {
            field = if header >> 4 == 0 { varint(bytes)? / 2 } else { field + u64::from(header >> 4) };
            let (kind, start) = (header & 15, self.footer.len());
            self.is_encrypted |= path.is_empty() && field == ENCRYPTION;
            // A dictionary cannot lie at offset 0, and no field after the statistics of encodings is needed.
            let is_foreign =
                field >= 64 || *path == COLUMN_METADATA && (field > 13 || field == 11 && bytes.starts_with(&[0]));
            self.footer.extend([kind, (field as u8).wrapping_mul(2)]);
            if !matches!(kind, TRUE | FALSE) {
                path.push(field);
                self.copy(kind, bytes, path)?;
                path.pop();
            }
            if is_foreign {
                self.footer.truncate(start);
            }
        }
        self.footer.push(0);
        Some(())
    }
}

/// Whether [`without_foreign_fields`] or [`with_whole_chunks`] would mend something in a footer that can be read.
pub fn is_faulty(metadata: &ParquetMetaData) -> bool {
    let mut chunks = metadata.row_groups().iter().flat_map(|group| group.columns());
    has_short_chunks(metadata) || chunks.any(|chunk| chunk.dictionary_page_offset() == Some(0))
}

/// Before 1.2.9, parquet-mr left the header of a dictionary out of its chunk's size.
fn has_short_chunks(metadata: &ParquetMetaData) -> bool {
    let version = metadata.file_metadata().created_by().and_then(|writer| writer.strip_prefix("parquet-mr"));
    version.is_some_and(|version| {
        ["", "1.0.", "1.1.", "1.2."]
            .contains(&&version.trim_start_matches(" version ").chars().take(4).collect::<String>()[..])
    })
}

/// Makes each such chunk reach to what follows it. `end` is where the footer starts.
pub fn with_whole_chunks(metadata: ParquetMetaData, end: i64) -> Result<ParquetMetaData, ParquetError> {
    if !has_short_chunks(&metadata) {
        return Ok(metadata);
    }
    let start = |chunk: &parquet::file::metadata::ColumnChunkMetaData| {
        chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset())
    };
    let chunks = metadata.row_groups().iter().flat_map(|group| group.columns());
    let starts: std::collections::BTreeSet<i64> = chunks.map(start).chain([end]).collect();
    let mut builder = metadata.into_builder();
    let mut groups = builder.take_row_groups();
    for chunk in groups.iter_mut().flat_map(|group| group.columns_mut()) {
        let next = starts.range(start(chunk).saturating_add(1)..).next().copied().unwrap_or(end);
        *chunk = chunk.clone().into_builder().set_total_compressed_size(next.saturating_sub(start(chunk))).build()?;
    }
    Ok(builder.set_row_groups(groups).build())
}
