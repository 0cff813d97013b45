//! The exit code and the output of a finished command, and assertions about them.

use std::fmt;

use serde_json::Value;

pub struct Outcome {
    pub command: String,
    /// `None` if a signal ended the process.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn succeeds(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert!(self.code == Some(code), "expected exit code {code}\n{self}");
        self
    }

    /// Asserts that stderr holds each of the texts.
    #[track_caller]
    pub fn says(self, texts: &[&str]) -> Self {
        for text in texts {
            assert!(self.stderr.contains(text), "expected {text:?} on stderr\n{self}");
        }
        self
    }

    /// The run report, which must be all of stdout.
    #[track_caller]
    pub fn report(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("stdout is no report: {error}\n{self}"))
    }

    /// A source's rows in the report: read, accepted, rejected and warned.
    #[track_caller]
    pub fn counts(&self, source: &str) -> [u64; 4] {
        let report = self.report();
        ["read", "accepted", "rejected", "warned"].map(|count| {
            report["sources"][source][count].as_u64().unwrap_or_else(|| panic!("no {count} of {source}\n{self}"))
        })
    }

    /// A source's failing rows by reason.
    #[track_caller]
    pub fn checks(&self, source: &str) -> Value {
        self.report()["sources"][source]["checks"].clone()
    }

    /// The report's warnings, one a line.
    #[track_caller]
    pub fn warnings(&self) -> String {
        let report = self.report();
        report["warnings"].as_array().unwrap().iter().map(|warning| format!("{warning}\n")).collect()
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { command, code, stdout, stderr } = self;
        write!(out, "{command}\nexit code: {code:?}\n--- stderr\n{stderr}--- stdout\n{stdout:.3000}")
    }
}
