//! Stdout and stderr: results, messages, and the progress bar that shares a terminal with them.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressDrawTarget, ProgressStyle};
use parking_lot::Mutex;
use thresher_base::wording::grouped;
use thresher_base::{Error, Result};
use thresher_common::plan::{Progress, ProgressMeter};
use thresher_node::telemetry::LogFormat;
use tokio_util::sync::CancellationToken;

use super::summary::printable;

const REDRAW_INTERVAL: Duration = Duration::from_millis(100);

struct LogSettings {
    format: LogFormat,
    quiet: bool,
}

static LOG_SETTINGS: OnceLock<LogSettings> = OnceLock::new();
static PROGRESS_BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);
/// The original stdout, after [`reserve_stdout`] has pointed descriptor 1 at stderr.
static RESERVED_STDOUT: OnceLock<File> = OnceLock::new();
/// The first error in writing to stdout.
static STDOUT_ERROR: Mutex<Option<io::Error>> = Mutex::new(None);

pub fn configure(format: LogFormat, quiet: bool) {
    LOG_SETTINGS.get_or_init(|| LogSettings { format, quiet });
}

pub fn is_quiet() -> bool {
    LOG_SETTINGS.get().is_some_and(|settings| settings.quiet)
}

pub fn is_json() -> bool {
    LOG_SETTINGS.get().is_some_and(|settings| settings.format == LogFormat::Json)
}

/// Prints a result. A failure is reported later, by [`take_stdout_error`].
pub fn print(text: &str) {
    let _ = write(text.as_bytes());
}

/// Prints a run's report. A container's runtime stores a long line in pieces, and `kubectl logs` shows between them any
/// line that came on stderr at the same moment. So the runtime gets time to store what comes before, and the line itself.
pub fn print_apart_from_log(text: &str) {
    const PIECE_BYTES: usize = 16 << 10;
    let is_split = is_json() && text.len() >= PIECE_BYTES;
    let pause = || std::thread::sleep(Duration::from_millis(if is_split { 250 } else { 0 }));
    pause();
    print(text);
    pause();
}

/// Keeps stdout for results: whatever a library prints from now on goes to stderr.
pub fn reserve_stdout() {
    if let Ok(stdout) = io::stdout().as_fd().try_clone_to_owned()
        && rustix::stdio::dup2_stdout(io::stderr()).is_ok()
    {
        RESERVED_STDOUT.get_or_init(|| stdout.into());
    }
}

pub fn stdout_is_terminal() -> bool {
    RESERVED_STDOUT.get().map_or_else(|| io::stdout().is_terminal(), File::is_terminal)
}

pub fn write(bytes: &[u8]) -> io::Result<()> {
    let written = match RESERVED_STDOUT.get() {
        Some(mut stdout) => stdout.write_all(bytes),
        None => io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()),
    };
    written.map_err(|error| {
        let kind = error.kind();
        STDOUT_ERROR.lock().get_or_insert(error);
        kind.into()
    })
}

pub fn has_stdout_error() -> bool {
    STDOUT_ERROR.lock().is_some()
}

/// Fails if a write to stdout failed, as on a full disk. A pipe that a reader such as `head` has closed is no error.
pub fn take_stdout_error() -> Result<()> {
    let error = STDOUT_ERROR.lock().take().filter(|error| error.kind() != ErrorKind::BrokenPipe);
    error.map_or(Ok(()), |error| Err(Error::io("write", "to stdout", error)))
}

pub fn log_progress(message: &str) {
    match (is_quiet(), is_json()) {
        (true, _) => {}
        (false, true) => tracing::info!("{message}"),
        (false, false) => print_to_stderr(message),
    }
}

pub fn log_warning(message: impl Display) {
    if is_json() { tracing::warn!("{message}") } else { print_to_stderr(&format!("warning: {message}")) }
}

pub fn log_error(message: impl Display) {
    if is_json() { tracing::error!("{message}") } else { print_to_stderr(&format!("error: {message}")) }
}

/// Prints a line above the progress bar. It may quote an input file, so control characters are replaced.
fn print_to_stderr(line: &str) {
    let print_line = || drop(writeln!(io::stderr(), "{}", printable(line)));
    match &*PROGRESS_BAR.lock() {
        Some(bar) => bar.suspend(print_line),
        None => print_line(),
    }
}

/// Whether there is a person who would see a question, and could answer it.
pub fn can_ask() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Anything but a yes is a no, and so is an interrupt.
pub fn ask(question: &str, interrupted: &CancellationToken) -> bool {
    let _ = write!(io::stderr(), "{question} [y/N] ");
    let (send, answer) = futures::channel::oneshot::channel();
    // Reading cannot be interrupted, so the thread may be left behind.
    std::thread::spawn(move || send.send(io::stdin().lines().next().and_then(io::Result::ok)));
    let answer = futures::executor::block_on(interrupted.run_until_cancelled(answer));
    matches!(answer, Some(Ok(Some(line))) if ["y", "yes"].contains(&line.trim().to_lowercase().as_str()))
}

/// Calls `work`, and meanwhile shows its progress if stderr is a terminal.
pub fn with_progress_bar<T>(meter: &ProgressMeter, work: impl FnOnce() -> T) -> T {
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if is_quiet() || is_json() || is_dumb || !io::stderr().is_terminal() {
        return work();
    }
    let bar = ProgressBar::with_draw_target(Some(1), ProgressDrawTarget::stderr());
    let colour = if std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty()) { ":.cyan" } else { "" };
    let template = format!("{{wide_bar{colour}}} {{percent:>3}}% {{msg}}");
    bar.set_style(ProgressStyle::with_template(&template).expect("the template is valid").progress_chars("━╸ "));
    *PROGRESS_BAR.lock() = Some(bar.clone());
    let (working, finished) = mpsc::channel::<()>();
    let result = std::thread::scope(|scope| {
        let bar = &bar;
        scope.spawn(move || redraw_until(&finished, bar, meter));
        // Dropping the sender ends that thread, also if `work` panics.
        let _working = working;
        work()
    });
    bar.finish_and_clear();
    *PROGRESS_BAR.lock() = None;
    result
}

fn redraw_until(finished: &Receiver<()>, bar: &ProgressBar, meter: &ProgressMeter) {
    let mut stage = String::new();
    let mut stage_started = Instant::now();
    while finished.recv_timeout(REDRAW_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        let progress = meter.read();
        if progress.stage != stage {
            stage.clone_from(&progress.stage);
            // The stage started at some time since the last redraw.
            stage_started = Instant::now() - REDRAW_INTERVAL / 2;
        }
        if !progress.stage.is_empty() {
            bar.set_length(progress.total.max(1));
            bar.set_position(progress.bytes);
            bar.set_message(rate_and_time_left(&progress, stage_started.elapsed()));
        }
    }
}

/// Rows per second and the estimated time left, for the current stage.
fn rate_and_time_left(progress: &Progress, elapsed: Duration) -> String {
    let rate = grouped((progress.rows as f64 / elapsed.as_secs_f64()) as u64);
    let left = match (progress.bytes, progress.total.saturating_sub(progress.bytes)) {
        (0, _) => "estimating".to_owned(),
        (_, 0) => "finishing".to_owned(),
        (done, left) => {
            format!("{:#} left", HumanDuration(elapsed.mul_f64(left as f64 / done as f64).max(Duration::from_secs(1))))
        }
    };
    format!("{:>13} rows {rate:>11} rows/s  {left:<10}", grouped(progress.rows))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_left_follows_from_the_bytes_done() {
        let shown = |bytes| {
            let progress = Progress { stage: "s".into(), rows: 4000, bytes, total: 100 };
            rate_and_time_left(&progress, Duration::from_secs(2)).split_whitespace().collect::<Vec<_>>().join(" ")
        };
        assert_eq!(shown(25), "4,000 rows 2,000 rows/s 6s left");
        assert!(shown(0).ends_with("estimating") && shown(120).ends_with("finishing"));
    }
}
