//! What the two servers share: Ballista's codec, settings and workarounds, TLS, etcd, telemetry and signals.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

pub mod cluster;
mod error;
pub mod faults;
pub mod process;
pub mod shuffle;
pub mod telemetry;
pub mod workarounds;
