//! Stdout and stderr: results, messages, and the progress bar that shares a terminal with them.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressDrawTarget, ProgressStyle};
use parking_lot::Mutex;
use thresher_base::wording::grouped;
use thresher_base::{Error, Result};
use thresher_common::plan::{Progress, ProgressMeter};
use thresher_node::telemetry::LogFormat;

use super::summary::printable;

const REDRAW: Duration = Duration::from_millis(100);

struct Manner {
    format: LogFormat,
    quiet: bool,
}

static MANNER: OnceLock<Manner> = OnceLock::new();
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);
static RESULTS: OnceLock<File> = OnceLock::new();
static UNWRITTEN: Mutex<Option<io::Error>> = Mutex::new(None);

pub fn set_up(format: LogFormat, quiet: bool) {
    MANNER.get_or_init(|| Manner { format, quiet });
}

pub fn is_quiet() -> bool {
    MANNER.get().is_some_and(|manner| manner.quiet)
}

fn is_json() -> bool {
    MANNER.get().is_some_and(|manner| manner.format == LogFormat::Json)
}

/// Prints a result. If that fails, [`all_printed`] says so.
pub fn print(text: &str) {
    let _ = write(text.as_bytes());
}

/// Keeps stdout for results: whatever a library prints from now on goes to stderr.
pub fn reserve_stdout() {
    if let Ok(results) = io::stdout().as_fd().try_clone_to_owned()
        && rustix::stdio::dup2_stdout(io::stderr()).is_ok()
    {
        RESULTS.get_or_init(|| results.into());
    }
}

pub fn results_go_to_terminal() -> bool {
    RESULTS.get().map_or_else(|| io::stdout().is_terminal(), File::is_terminal)
}

pub fn write(bytes: &[u8]) -> io::Result<()> {
    let written = match RESULTS.get() {
        Some(mut results) => results.write_all(bytes),
        None => io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()),
    };
    written.map_err(|error| {
        let kind = error.kind();
        UNWRITTEN.lock().get_or_insert(error);
        kind.into()
    })
}

pub fn is_cut_off() -> bool {
    UNWRITTEN.lock().is_some()
}

/// A reader that has gone, such as `head`, is no failure. A full disk is.
pub fn all_printed() -> Result<()> {
    let error = UNWRITTEN.lock().take().filter(|error| error.kind() != ErrorKind::BrokenPipe);
    error.map_or(Ok(()), |error| Err(Error::io("write", "to stdout", error)))
}

/// Prints a line of progress, a warning or an error. What a file holds cannot steer the terminal.
pub fn tell(line: &str) {
    let level = line.split_once(": ").filter(|(level, _)| matches!(*level, "error" | "warning"));
    let plainly = || drop(writeln!(io::stderr(), "{}", printable(line)));
    match (level, &*BAR.lock()) {
        (None, _) if is_quiet() => {}
        (Some(("error", cause)), _) if is_json() => tracing::error!("{cause}"),
        (Some((_, cause)), _) if is_json() => tracing::warn!("{cause}"),
        (None, _) if is_json() => tracing::info!("{line}"),
        (_, Some(bar)) => bar.suspend(plainly),
        (_, None) => plainly(),
    }
}

/// Does some work, and meanwhile shows its meter if stderr is a terminal.
pub fn with_bar<T>(meter: &ProgressMeter, work: impl FnOnce() -> T) -> T {
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if is_quiet() || is_json() || is_dumb || !io::stderr().is_terminal() {
        return work();
    }
    let bar = ProgressBar::with_draw_target(Some(1), ProgressDrawTarget::stderr());
    let colour = if std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty()) { ":.cyan" } else { "" };
    let template = format!("{{wide_bar{colour}}} {{percent:>3}}% {{msg}}");
    bar.set_style(ProgressStyle::with_template(&template).expect("the template is valid").progress_chars("━╸ "));
    *BAR.lock() = Some(bar.clone());
    let (working, ended) = mpsc::channel::<()>();
    let result = std::thread::scope(|scope| {
        let bar = &bar;
        scope.spawn(move || {
            let mut stage = (String::new(), Instant::now());
            while ended.recv_timeout(REDRAW) == Err(RecvTimeoutError::Timeout) {
                let reading = meter.read();
                if reading.stage != stage.0 {
                    stage = (reading.stage.clone(), Instant::now() - REDRAW / 2);
                }
                if !reading.stage.is_empty() {
                    bar.set_length(reading.total.max(1));
                    bar.set_position(reading.bytes);
                    bar.set_message(pace(&reading, stage.1.elapsed()));
                }
            }
        });
        let _working = working;
        work()
    });
    bar.finish_and_clear();
    *BAR.lock() = None;
    result
}

/// Rows per second and time left, in the stage.
fn pace(reading: &Progress, elapsed: Duration) -> String {
    let rate = grouped((reading.rows as f64 / elapsed.as_secs_f64()) as u64);
    let left = match (reading.bytes, reading.total.saturating_sub(reading.bytes)) {
        (0, _) => "estimating".to_owned(),
        (_, 0) => "finishing".to_owned(),
        (done, left) => {
            format!("{:#} left", HumanDuration(elapsed.mul_f64(left as f64 / done as f64).max(Duration::from_secs(1))))
        }
    };
    format!("{:>13} rows {rate:>11} rows/s  {left:<10}", grouped(reading.rows))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_left_follows_from_the_bytes_done() {
        let shown = |bytes| {
            let reading = Progress { stage: "s".into(), rows: 4000, bytes, total: 100 };
            pace(&reading, Duration::from_secs(2)).split_whitespace().collect::<Vec<_>>().join(" ")
        };
        assert_eq!(shown(25), "4,000 rows 2,000 rows/s 6s left");
        assert!(shown(0).ends_with("estimating") && shown(120).ends_with("finishing"));
    }
}
