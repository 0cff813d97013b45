//! Logs a fault that lasts when it begins, and then rarely.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use thresher_base::Error;

const FIRST_REMINDER: Duration = Duration::from_secs(60);
const LONGEST_SILENCE: Duration = Duration::from_secs(3600);

/// The faults since something last worked. Errors with one remedy are one fault, whichever server each names.
#[derive(Default)]
pub struct FaultLog(HashMap<String, Fault>);

struct Fault {
    began: Instant,
    next_line: Instant,
}

impl FaultLog {
    /// `consequence` says what the process does about it.
    pub fn record(&mut self, error: &Error, consequence: &str) {
        match self.due(error, Instant::now()).map(|lasted| lasted.as_secs() / 60) {
            Some(0) => tracing::warn!("{}; {consequence}", error.one_line()),
            Some(minutes) => tracing::warn!("for {minutes} min now: {}; {consequence}", error.one_line()),
            None => {}
        }
    }

    /// Forgets the faults, and returns whether there were any.
    pub fn clear(&mut self) -> bool {
        !std::mem::take(&mut self.0).is_empty()
    }

    /// How long the fault has lasted, if a line is due. Each silence is as long as all before it.
    fn due(&mut self, error: &Error, now: Instant) -> Option<Duration> {
        let kind = match error {
            Error::Cluster { remedy, .. } | Error::Usage { remedy, .. } => remedy.clone(),
            other => other.to_string(),
        };
        let fault = self.0.entry(kind).or_insert(Fault { began: now, next_line: now });
        let lasted = now - fault.began;
        (now >= fault.next_line).then(|| {
            fault.next_line = now + lasted.clamp(FIRST_REMINDER, LONGEST_SILENCE);
            lasted
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_fault_is_logged_ever_more_rarely_and_a_new_one_at_once() {
        let (mut log, start) = (FaultLog::default(), Instant::now());
        let at = |minutes: u64| start + Duration::from_secs(60 * minutes);
        let member = |minutes: u64| Error::cluster(format!("member {} is away", minutes % 3), "start it");
        let logged = Vec::from_iter((0..200).filter(|&minutes| log.due(&member(minutes), at(minutes)).is_some()));
        assert_eq!(logged, [0, 1, 2, 4, 8, 16, 32, 64, 124, 184]);
        assert!(log.due(&Error::cluster("nobody leads", "start one"), at(200)).is_some());
        assert!(log.clear() && log.due(&member(0), at(200)).is_some());
    }
}
