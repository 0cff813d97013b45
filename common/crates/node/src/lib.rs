//! What the two servers share: Ballista's codec and settings, TLS, etcd, telemetry and signals.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

pub mod cluster;
pub mod process;
pub mod telemetry;
