//! The messages that steps send to each other and to the coordinator: everything that is not a table's rows.
//!
//! A message is a row of a record batch, so DataFusion's and Ballista's exchanges carry it.

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayBuilder, AsArray, LargeBinaryBuilder, RecordBatch, UInt8Builder, UInt32Builder};
use arrow::buffer::Buffer;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt8Type, UInt32Type};
use serde::Serialize;
use serde::de::DeserializeOwned;
use thresher_base::{Error, OrInternal, Result};

use super::Pull;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MessageKind {
    /// An item of a work list, as JSON.
    Work,
    /// A step's result, as JSON.
    Outcome,
    /// Key hashes with their positions. The route is their bucket.
    Pairs,
    /// A verdict before duplicates are known. The route is its split.
    Verdict,
    /// Rows that an exchange found to fail. The route is their split.
    Failed,
}

const KINDS: [MessageKind; 5] =
    [MessageKind::Work, MessageKind::Outcome, MessageKind::Pairs, MessageKind::Verdict, MessageKind::Failed];

pub struct Message {
    /// The key by which an exchange partitions messages.
    pub route: u32,
    pub kind: MessageKind,
    pub body: Buffer,
}

impl Message {
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_slice(&self.body).map_err(Error::internal)
    }
}

pub fn schema() -> SchemaRef {
    static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
        let columns = [("route", DataType::UInt32), ("kind", DataType::UInt8), ("body", DataType::LargeBinary)];
        Arc::new(Schema::new(columns.map(|(name, kind)| Field::new(name, kind, false)).to_vec()))
    });
    SCHEMA.clone()
}

pub fn messages(batch: &RecordBatch) -> impl Iterator<Item = Message> {
    let routes = batch.column(0).as_primitive::<UInt32Type>();
    let kinds = batch.column(1).as_primitive::<UInt8Type>();
    let bodies = batch.column(2).as_binary::<i64>();
    (0..batch.num_rows()).map(move |row| Message {
        route: routes.value(row),
        kind: KINDS[usize::from(kinds.value(row))],
        body: bodies
            .values()
            .slice_with_length(bodies.value_offsets()[row] as usize, bodies.value_length(row) as usize),
    })
}

/// Parses the body of each message in these batches as JSON.
pub fn parse_json_messages<T: DeserializeOwned>(batches: &[RecordBatch]) -> Result<Vec<T>> {
    batches.iter().flat_map(messages).map(|message| message.json()).collect()
}

/// Gathers messages into batches.
#[derive(Default)]
pub struct Outbox {
    routes: UInt32Builder,
    kinds: UInt8Builder,
    bodies: LargeBinaryBuilder,
}

impl Outbox {
    const BATCH_BYTES: usize = 900 << 10;

    pub fn send(&mut self, route: u32, kind: MessageKind, body: &[u8]) {
        self.routes.append_value(route);
        self.kinds.append_value(kind as u8);
        self.bodies.append_value(body);
    }

    pub fn send_json(&mut self, route: u32, kind: MessageKind, body: &impl Serialize) -> Result<()> {
        self.send(route, kind, &serde_json::to_vec(body).map_err(Error::internal)?);
        Ok(())
    }

    pub fn take(&mut self) -> Result<RecordBatch> {
        let (routes, kinds, bodies) = (self.routes.finish(), self.kinds.finish(), self.bodies.finish());
        RecordBatch::try_new(schema(), vec![Arc::new(routes), Arc::new(kinds), Arc::new(bodies)]).or_internal()
    }

    /// The result of a `pull` while the task has more to do: a batch if one is full.
    pub fn busy(&mut self) -> Result<Pull> {
        if self.bodies.values_slice().len() < Self::BATCH_BYTES {
            return Ok(Pull::Busy);
        }
        let batch = self.take()?;
        // The next batch will be as large, and growing to that would copy it several times.
        self.bodies = LargeBinaryBuilder::with_capacity(batch.num_rows(), Self::BATCH_BYTES + Self::BATCH_BYTES / 4);
        Ok(Pull::Batch(batch))
    }

    /// The result of a `pull` when the task has nothing more to do: the remaining messages, if there are any.
    pub fn idle(&mut self) -> Result<Pull> {
        if self.routes.is_empty() { Ok(Pull::Idle) } else { self.take().map(Pull::Batch) }
    }
}
