//! `coordinator query`.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::rc::Rc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use thresher_base::{Error, Result};
use thresher_formats::output::{Printer, value_text};
use thresher_job::Job;
use tokio_util::sync::CancellationToken;

use super::args::{Format, Query};
use super::{summary, terminal};
use crate::query::{Sink, answer};

/// A table's columns are as wide as this many rows need, and its header is repeated after them.
const PAGE_ROWS: usize = 1000;
/// The most of a value that a table shows on a terminal.
const CELL_CHARS: usize = 60;

pub fn query(args: &Query) -> Result<u8> {
    let (file, overrides) = args.job.read()?;
    let job = Job::parse(file, &overrides)?;
    if args.format == Format::Arrow && terminal::results_go_to_terminal() {
        return Err(Error::usage("--format arrow is not text", "send it to a file or a pipe"));
    }
    let runner = args.resources.runner(CancellationToken::new())?;
    let mut rows = Rows { format: args.format, out: Out::default(), begun: None, writer: None };
    match answer(&job, &args.sql, &runner, &mut rows).and_then(|()| rows.finish()) {
        // The end of the program reports it, unless the reader has merely gone.
        Err(_) if terminal::is_cut_off() => Ok(0),
        result => result.map(|()| 0),
    }
}

/// Stdout, or a temporary file for rows that may have to be taken back.
#[derive(Clone, Default)]
struct Out(Option<Rc<Mutex<File>>>);

impl Write for Out {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &self.0 {
            Some(file) => file.lock().write(bytes),
            None => terminal::write(bytes).map(|()| bytes.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

enum Writer {
    Table(Vec<Vec<String>>),
    Stream(Printer<BufWriter<Out>>),
}

struct Rows {
    format: Format,
    out: Out,
    begun: Option<SchemaRef>,
    /// Made with the first rows, so that a query that fails before them prints nothing.
    writer: Option<Writer>,
}

fn unspooled(error: io::Error) -> Error {
    Error::io("keep the query's rows in", std::env::temp_dir().display(), error)
}

impl Rows {
    fn writer(&mut self) -> Result<(Writer, SchemaRef)> {
        let schema = self.begun.clone().ok_or_else(|| Error::internal("rows came before their schema"))?;
        let out = || BufWriter::new(self.out.clone());
        let writer = match (self.writer.take(), self.format) {
            (Some(writer), _) => writer,
            (None, Format::Table) => Writer::Table(Vec::new()),
            (None, Format::Csv) => Writer::Stream(Printer::csv(out(), &schema)?),
            (None, Format::Json) => Writer::Stream(Printer::json(out())),
            (None, Format::Arrow) => Writer::Stream(Printer::arrow(out(), &schema)?),
        };
        Ok((writer, schema))
    }

    fn page(&mut self, schema: &SchemaRef, rows: Vec<Vec<String>>) -> Result<()> {
        let header: Vec<_> = schema.fields().iter().map(|field| field.name()).collect();
        let numeric = (0..header.len()).filter(|&column| schema.field(column).data_type().is_numeric());
        self.out
            .write_all(summary::printable(&summary::table(&header, numeric, rows.into_iter())).as_bytes())
            .map_err(unspooled)
    }

    fn finish(mut self) -> Result<()> {
        match self.writer()? {
            (Writer::Table(rows), schema) => self.page(&schema, rows)?,
            (Writer::Stream(printer), _) => printer.finish()?,
        }
        let Some(file) = self.out.0 else { return Ok(()) };
        let mut file = file.lock();
        file.rewind().and_then(|()| io::copy(&mut *file, &mut Out::default())).map(drop).map_err(unspooled)
    }
}

impl Sink for Rows {
    fn begin(&mut self, schema: &SchemaRef, is_final: bool) -> Result<()> {
        (self.writer, self.begun) = (None, Some(schema.clone()));
        self.out =
            Out((!is_final).then(tempfile::tempfile).transpose().map_err(unspooled)?.map(|file| Rc::new(file.into())));
        Ok(())
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let (mut writer, schema) = self.writer()?;
        let written = match &mut writer {
            Writer::Stream(printer) => printer.write(batch),
            Writer::Table(rows) => {
                let most = if terminal::results_go_to_terminal() { CELL_CHARS } else { usize::MAX };
                (0..batch.num_rows()).try_for_each(|row| {
                    if rows.len() == PAGE_ROWS {
                        self.page(&schema, std::mem::take(rows))?;
                    }
                    let cells = batch.columns().iter().map(|column| Ok(cell(value_text(column, row)?, most)));
                    cells.collect::<Result<_>>().map(|cells| rows.push(cells))
                })
            }
        };
        self.writer = Some(writer);
        written
    }

    fn has_shown(&self) -> bool {
        self.writer.is_some() && self.out.0.is_none()
    }
}

fn cell(value: Option<String>, most: usize) -> String {
    let text = value.unwrap_or_default().replace('\n', "\\n").replace('\t', "\\t");
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}
