//! `coordinator query`.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::rc::Rc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use thresher_base::{Error, Result};
use thresher_formats::output::{Printer, value_text};
use tokio_util::sync::CancellationToken;

use super::args::{Format, Query};
use super::{prompt, summary, terminal};
use crate::query::{Question, Sink, answer};
use crate::request::Scope;

/// A table is printed in pages of this many rows, each with its own header and column widths.
const PAGE_ROWS: usize = 1000;
/// On a terminal, a table truncates longer values.
const MAX_CELL_CHARS: usize = 60;

pub fn query(args: &Query) -> Result<u8> {
    let job = args.job.request(Scope::Changed)?.job()?;
    if args.format == Format::Arrow && terminal::stdout_is_terminal() {
        return Err(Error::usage("--format arrow is not text", "send it to a file or a pipe"));
    }
    // The prompt sees what has been changed in the job since its last statement.
    let show = |sql: &str| {
        let (request, runner) = (args.job.request(Scope::Changed)?, args.resources.runner(CancellationToken::new())?);
        let question = Question { request: &request, job: &request.job()?, sql, gated_run: args.run.as_deref() };
        let mut printer =
            RowPrinter { format: args.format, destination: Destination::default(), schema: None, writer: None };
        answer(&question, &runner, &mut printer).and_then(|()| printer.finish())
    };
    match args.sql.as_deref().map_or_else(|| prompt::repeat(&job.name, job.dialect, show), show) {
        // `main` reports a failed write to stdout, unless the reader only closed the pipe.
        Err(_) if terminal::has_stdout_error() => Ok(0),
        result => result.map(|()| 0),
    }
}

#[derive(Clone, Default)]
enum Destination {
    #[default]
    Stdout,
    /// A temporary file, for rows that must be discarded if the query restarts.
    Spool(Rc<Mutex<File>>),
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Stdout => terminal::write(bytes).map(|()| bytes.len()),
            Self::Spool(file) => file.lock().write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

enum FormatWriter {
    /// The rows of the page that has not been printed yet.
    Table(Vec<Vec<String>>),
    Stream(Printer<BufWriter<Destination>>),
}

struct RowPrinter {
    format: Format,
    destination: Destination,
    /// Set by [`Sink::begin`].
    schema: Option<SchemaRef>,
    /// Created when the first rows arrive, so that a query that fails before them prints nothing.
    writer: Option<FormatWriter>,
}

fn spool_error(error: io::Error) -> Error {
    Error::io("buffer the query's rows in", std::env::temp_dir().display(), error)
}

impl RowPrinter {
    fn take_writer(&mut self) -> Result<(FormatWriter, SchemaRef)> {
        let schema = self.schema.clone().ok_or_else(|| Error::internal("rows came before their schema"))?;
        let buffered = || BufWriter::new(self.destination.clone());
        let writer = match (self.writer.take(), self.format) {
            (Some(writer), _) => writer,
            (None, Format::Table) => FormatWriter::Table(Vec::new()),
            (None, Format::Csv) => FormatWriter::Stream(Printer::csv(buffered(), &schema)?),
            (None, Format::Json) => FormatWriter::Stream(Printer::json(buffered())),
            (None, Format::Arrow) => FormatWriter::Stream(Printer::arrow(buffered(), &schema)?),
        };
        Ok((writer, schema))
    }

    fn print_page(&mut self, schema: &SchemaRef, rows: Vec<Vec<String>>) -> Result<()> {
        let header: Vec<_> = schema.fields().iter().map(|field| field.name()).collect();
        let numeric = (0..header.len()).filter(|&column| schema.field(column).data_type().is_numeric());
        self.destination
            .write_all(summary::printable(&summary::table(&header, numeric, rows.into_iter())).as_bytes())
            .map_err(spool_error)
    }

    fn finish(mut self) -> Result<()> {
        match self.take_writer()? {
            (FormatWriter::Table(rows), schema) => self.print_page(&schema, rows)?,
            (FormatWriter::Stream(printer), _) => printer.finish()?,
        }
        let Destination::Spool(file) = self.destination else { return Ok(()) };
        let mut file = file.lock();
        file.rewind().and_then(|()| io::copy(&mut *file, &mut Destination::Stdout)).map(drop).map_err(spool_error)
    }
}

impl Sink for RowPrinter {
    fn begin(&mut self, schema: &SchemaRef, is_final: bool) -> Result<()> {
        self.writer = None;
        self.schema = Some(schema.clone());
        self.destination = if is_final {
            Destination::Stdout
        } else {
            Destination::Spool(Rc::new(Mutex::new(tempfile::tempfile().map_err(spool_error)?)))
        };
        Ok(())
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let (mut writer, schema) = self.take_writer()?;
        let written = match &mut writer {
            FormatWriter::Stream(printer) => printer.write(batch),
            FormatWriter::Table(rows) => {
                let max_chars = if terminal::stdout_is_terminal() { MAX_CELL_CHARS } else { usize::MAX };
                (0..batch.num_rows()).try_for_each(|row| {
                    if rows.len() == PAGE_ROWS {
                        self.print_page(&schema, std::mem::take(rows))?;
                    }
                    let cells =
                        batch.columns().iter().map(|column| Ok(format_cell(value_text(column, row)?, max_chars)));
                    cells.collect::<Result<_>>().map(|cells| rows.push(cells))
                })
            }
        };
        self.writer = Some(writer);
        written
    }

    fn has_shown(&self) -> bool {
        self.writer.is_some() && matches!(self.destination, Destination::Stdout)
    }
}

fn format_cell(value: Option<String>, max_chars: usize) -> String {
    let text = value.unwrap_or_default().replace('\n', "\\n").replace('\t', "\\t");
    match text.char_indices().nth(max_chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}
