//! Plans, runs and publishes jobs. [`Submission`] runs one inside a Rust program, and [`main`] is the command line.

mod alert;
mod allow;
mod check_result;
mod cli;
mod delta;
mod embedded;
mod init;
mod manifest;
mod output;
mod pages;
mod plan;
mod query;
mod report;
mod request;
mod run;
mod runner;
mod service;
mod sources;
mod store;
mod unit_tests;

pub use cli::main;
pub use embedded::{Failure, Outcome, Rows, Submission, TableChange};
pub use unit_tests::TestResult;
