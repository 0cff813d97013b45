//! How far a run is with what it reads now, for a progress bar.

use parking_lot::Mutex;

/// A session extension, which the steps that read files move on.
#[derive(Debug, Default)]
pub struct ProgressMeter(Mutex<Progress>);

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Progress {
    pub stage: String,
    pub rows: u64,
    /// Of the splits that are done, and of all. Nothing is known of a stage whose `total` is 0.
    pub bytes: u64,
    pub total: u64,
}

impl ProgressMeter {
    pub fn begin(&self, stage: &str, total: u64) {
        *self.0.lock() = Progress { stage: stage.to_owned(), total, ..Progress::default() };
    }

    /// The stage turns out to read this much more.
    pub fn expect(&self, bytes: u64) {
        self.0.lock().total += bytes;
    }

    pub fn add(&self, rows: u64, bytes: u64) {
        let mut reading = self.0.lock();
        reading.rows += rows;
        reading.bytes += bytes;
    }

    pub fn read(&self) -> Progress {
        self.0.lock().clone()
    }

    pub fn set(&self, reading: Progress) {
        *self.0.lock() = reading;
    }
}

/// What one task has told a meter so far.
#[derive(Default)]
pub(super) struct Told {
    rows: u64,
    begun: u64,
    done: u64,
}

impl Told {
    /// A split counts as done once the next is begun, or the task has ended.
    pub fn tell(&mut self, meter: &ProgressMeter, (rows, begun): (u64, u64), ended: bool) {
        let done = match ended {
            true => begun,
            false if begun > self.begun => self.begun,
            false => self.done,
        };
        if (rows, done) != (self.rows, self.done) {
            meter.add(rows - self.rows, done - self.done);
        }
        *self = Self { rows, begun, done };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_split_counts_once_it_is_done() {
        let (meter, mut told) = (ProgressMeter::default(), Told::default());
        let steps = [((0, 10), false), ((5, 10), false), ((5, 30), false), ((9, 30), false), ((9, 30), true)];
        let seen = steps.map(|(read, ended)| {
            told.tell(&meter, read, ended);
            (meter.read().rows, meter.read().bytes)
        });
        assert_eq!(seen, [(0, 0), (5, 0), (5, 10), (9, 10), (9, 30)]);
    }
}
