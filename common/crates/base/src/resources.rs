//! The cores, memory and patience that a process may use: their defaults, and the parsers of their settings.

use std::time::Duration;

use crate::{Error, Result};

const MIN_MEMORY: u64 = 16 << 20;

/// How long an object store or a Kafka broker may keep failing before a run gives up.
pub fn retry_time() -> Result<Duration> {
    let Some(text) = std::env::var_os("THRESHER_RETRY_SECONDS").filter(|text| !text.is_empty()) else {
        return Ok(Duration::from_secs(120));
    };
    let seconds = text.to_str().and_then(|text| text.parse::<u32>().ok()).filter(|seconds| *seconds > 0);
    let invalid = || Error::usage("THRESHER_RETRY_SECONDS is no number of seconds", "set it to 1 or more, such as 120");
    seconds.map(|seconds| Duration::from_secs(seconds.into())).ok_or_else(invalid)
}

pub fn default_threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Half of the machine's memory, or of the container's limit if that is lower.
pub fn default_memory() -> u64 {
    let number =
        |path: &str, word: usize| std::fs::read_to_string(path).ok()?.split_whitespace().nth(word)?.parse().ok();
    let machine = number("/proc/meminfo", 1).map_or(8 << 30, |kibibytes: u64| kibibytes << 10);
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    limits.iter().filter_map(|path| number(path, 0)).fold(machine, u64::min) / 2
}

/// Reads `2GiB`, `512MB`, `1.5g` or a plain number of bytes.
pub fn parse_bytes(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(text.len()));
    let factor = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => Some(1u64),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        "tb" => Some(1_000_000_000_000),
        "k" | "ki" | "kib" => Some(1 << 10),
        "m" | "mi" | "mib" => Some(1 << 20),
        "g" | "gi" | "gib" => Some(1 << 30),
        "t" | "ti" | "tib" => Some(1 << 40),
        _ => None,
    };
    match (number.trim().parse::<f64>(), factor) {
        (Ok(number), Some(factor)) if number > 0.0 => Ok((number * factor as f64).ceil() as u64),
        _ => Err("write a size such as 512MiB or 2GiB".into()),
    }
}

pub fn parse_memory(text: &str) -> Result<u64, String> {
    match parse_bytes(text)? {
        bytes if bytes < MIN_MEMORY => Err("give at least 16MiB".into()),
        bytes => Ok(bytes),
    }
}

pub fn parse_threads(text: &str) -> Result<usize, &'static str> {
    text.parse().ok().filter(|count| (1..=4096).contains(count)).ok_or("give a whole number from 1 to 4096")
}
