//! A lower bound on the cost of a job: decoding its input once, and writing and flushing as many bytes as it does.
//!
//! `floor JOB INPUT OUTPUT BYTES` uses the engine's readers on all cores. It judges, computes and encodes nothing.

use std::error::Error;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use thresher_base::{Location, resources};
use thresher_formats::input::{FileRange, Need, Probe, RangeReader, probe};
use thresher_job::{Job, JobFile, Overrides, Source};
use thresher_node::process;
use thresher_storage::{Flusher, Writer, list, unique_name};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const RANGE_BYTES: u64 = 8 << 20;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

fn main() -> Result<()> {
    process::configure_allocator(None);
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [job, input, output, bytes] = &arguments[..] else { return Err("usage: floor JOB INPUT OUTPUT BYTES".into()) };
    let (input, output) = (Some(Location::from_argument(input)?), Some(Location::from_argument(output)?));
    let job = Job::parse(JobFile::read(Path::new(job))?, &Overrides { input, output, ..Overrides::default() })?;
    std::fs::create_dir_all(job.output.path())?;

    let file_ranges = file_ranges(&job)?;
    let weight: u64 = file_ranges.iter().map(|(_, file_range)| file_range.weight).sum();
    let (growth, next) = (bytes.parse::<f64>()? / weight as f64, AtomicUsize::new(0));
    let work = || -> Result<()> {
        let (mut file, mut flusher) = (Writer::create(job.output.join(&unique_name()))?, Flusher::default());
        let block: Vec<u8> = (0..256 << 10).map(|_| rand::random()).collect();
        while let Some((source, file_range)) = file_ranges.get(next.fetch_add(1, Ordering::Relaxed)) {
            let mut reader = RangeReader::open(source, file_range, &vec![Need::Values; source.columns.len()], None)?;
            while reader.next_batch()?.is_some() {}
            let share = (file_range.weight as f64 * growth) as usize;
            (0..share).step_by(block.len()).try_for_each(|at| file.write_all(&block[..block.len().min(share - at)]))?;
        }
        file.finish(&mut flusher)?;
        Ok(flusher.wait()?)
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..resources::default_threads()).map(|_| scope.spawn(work)).collect();
        threads.into_iter().try_for_each(|thread| thread.join().map_err(|_| "a thread stopped")?)
    })
}

fn file_ranges(job: &Job) -> Result<Vec<(&Arc<Source>, FileRange)>> {
    let mut all = Vec::new();
    for source in &job.sources {
        for file in list(&source.location, &job.output)?.ok_or("a source is missing")?.files {
            if let Probe::Ranges(file_ranges) = probe(source, &file, &source.partition_columns, RANGE_BYTES)? {
                all.extend(file_ranges.into_iter().map(|file_range| (source, file_range)));
            }
        }
    }
    Ok(all)
}
