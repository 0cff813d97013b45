//! Stands in for a stored file, with bytes in memory.

use std::io::{Cursor, Read};
use std::sync::Arc;

use crate::Result;

pub type Location = &'static str;

#[derive(Clone)]
pub struct Reader(pub Arc<[u8]>);

impl Reader {
    pub fn size(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn location(&self) -> &Location {
        &"input"
    }

    pub fn is_on_disk(&self) -> bool {
        true
    }

    pub fn check_unchanged(&self) -> Result<()> {
        Ok(())
    }

    pub fn stream(&self, offset: u64) -> impl Read + Send + use<> {
        let mut cursor = Cursor::new(self.0.clone());
        cursor.set_position(offset);
        cursor
    }
}
