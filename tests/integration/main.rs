//! Tests of the built programs, through their command lines, files and reports. One binary keeps linking short.

mod checks;
mod cluster;
mod columns;
mod command_line;
mod examples;
mod folders;
mod forms;
mod gates;
mod generated;
mod job_file;
mod keys;
mod library;
mod messages;
mod mistakes;
mod output;
mod properties;
mod publishing;
mod readers;
mod reading;
mod references;
mod rejected;
mod reruns;
mod s3;
mod spills;
mod sql;
mod sql_oracle;
