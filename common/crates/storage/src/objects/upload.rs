//! Writes an object as a stream: in one request if it is small, and otherwise in parts.

use std::collections::VecDeque;

use object_store::{MultipartUpload, ObjectStoreExt};
use thresher_base::{Location, Result};

use super::cache::{self, BLOCK_BYTES};
use super::request::{Object, Pending};
use crate::backend::WriteHandle;
use crate::flush::Flusher;

const PART_BYTES: usize = 2 * BLOCK_BYTES as usize;
const PARTS_AT_ONCE: usize = 1;

/// Aborts its parts if it is dropped unfinished.
pub struct Upload {
    object: Object,
    buffer: Vec<u8>,
    size: u64,
    is_cached: bool,
    multipart: Option<Box<dyn MultipartUpload>>,
    parts: VecDeque<Pending<()>>,
}

impl Upload {
    pub fn create(location: &Location) -> Result<Self> {
        Ok(Self {
            object: Object::at(location)?,
            buffer: Vec::new(),
            size: 0,
            is_cached: false,
            multipart: None,
            parts: VecDeque::new(),
        })
    }

    fn take_buffer(&mut self) -> Vec<u8> {
        let first = (self.size - self.buffer.len() as u64) / BLOCK_BYTES;
        for (block, bytes) in (first..).zip(self.buffer.chunks(BLOCK_BYTES as usize)).filter(|_| self.is_cached) {
            cache::insert(&self.object.location, Some(block), bytes);
        }
        std::mem::take(&mut self.buffer)
    }

    fn send_part(&mut self) -> Result<()> {
        let multipart = match self.multipart.take() {
            Some(multipart) => multipart,
            None => self
                .object
                .start_repeatable("write", |object| async move { object.store().put_multipart(&object.path).await })
                .wait()?,
        };
        let bytes = self.take_buffer();
        let part = self.multipart.insert(multipart).put_part(bytes.into());
        self.parts.push_back(self.object.start("write", |_| part));
        self.parts.drain(..self.parts.len().saturating_sub(PARTS_AT_ONCE)).try_for_each(Pending::wait)
    }

    /// The object exists once the result has come.
    fn complete(mut self) -> Result<Pending<()>> {
        if self.multipart.is_some() {
            self.send_part()?;
            self.parts.drain(..).try_for_each(Pending::wait)?;
        }
        let Some(mut multipart) = self.multipart.take() else {
            let bytes = self.take_buffer();
            return Ok(self.object.put(bytes));
        };
        let size = self.size;
        Ok(self.object.start("write", |object| async move {
            // A repeated request finds no upload if the first went through, and only its answer was lost.
            match multipart.complete().await {
                Err(error) if !object.store().head(&object.path).await.is_ok_and(|found| found.size == size) => {
                    let _ = multipart.abort().await;
                    Err(error)
                }
                _ => Ok(()),
            }
        }))
    }
}

impl WriteHandle for Upload {
    /// Takes as many of the bytes as fit the part, since some stores want all parts of one size.
    fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        if self.buffer.len() == PART_BYTES {
            self.send_part()?;
            self.buffer.reserve(PART_BYTES);
        }
        let length = bytes.len().min(PART_BYTES - self.buffer.len());
        self.buffer.extend_from_slice(&bytes[..length]);
        self.size += length as u64;
        Ok(length)
    }

    fn expect_reads(&mut self) {
        self.is_cached = true;
    }

    fn finish(self: Box<Self>, flusher: &mut Flusher) -> Result<()> {
        let upload = self.complete()?;
        flusher.add_upload(Box::new(|| upload.wait()))
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(mut multipart) = self.multipart.take() {
            // A part that arrives after the abort would be kept.
            self.parts.drain(..).for_each(|part| drop(part.wait()));
            let _ = self.object.start("write", |_| async move { multipart.abort().await }).wait();
        }
    }
}
