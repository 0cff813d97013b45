//! Tests of the built programs, through their command lines, files and reports. One binary keeps linking short.
//!
//! Tests in a module named `extended`, at any depth, run only in `./test --all`. See `docs/contributing/tests.md`.

mod checks;
mod cluster;
mod columns;
mod command_line;
mod commands;
mod delta;
mod examples;
mod folders;
mod forms;
mod gates;
mod generated;
mod import_cycles;
mod incremental;
mod inputs;
mod job_file;
mod keys;
mod larger_jobs;
mod library;
mod messages;
mod mistakes;
mod output;
mod pages;
mod planning;
mod properties;
mod publishing;
mod readers;
mod reading;
mod references;
mod rejected;
mod reruns;
mod spark;
mod spills;
mod sql;
mod sql_exactness;
mod sql_oracle;
mod table_formats;
mod telemetry;

/// The folders in which every test needs a service.
#[path = "."]
mod extended {
    mod deploy;
    mod failover;
    mod kafka;
    mod s3;
}
