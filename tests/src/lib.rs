//! The harness of the integration tests. It drives the built programs as a user does, and links no engine code.
//!
//! A test makes a [`Project`], writes input files, calls `submit`, and looks at the [`Outcome`] and the [`Output`].
//! Any error in the harness panics, which fails the test. `docs/contributing/tests.md` is the manual.

mod backend;
pub mod browser;
mod cluster;
pub mod collector;
pub mod etcd;
pub mod input;
pub mod kafka;
mod outcome;
mod output;
mod ports;
pub mod probe;
pub mod program;
mod project;
mod proxy;
mod rows;
pub mod s3;
pub mod stores;
mod tier;

pub use backend::Backend;
pub use cluster::{Authority, Cluster};
pub use outcome::Outcome;
pub use output::{Output, Snapshot};
pub use project::Project;
pub use proxy::Faults;
pub use rows::Rows;
