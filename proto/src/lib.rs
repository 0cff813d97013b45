//! Thresher's gRPC protocol. `thresher.proto` is the interface; this generated code may change.
#![doc(hidden)]

tonic::include_proto!("thresher.v1");

/// Plans cross the wire in a form that belongs to one release, so workers must have the coordinator's.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The largest message that either side accepts.
pub const MAX_MESSAGE_BYTES: usize = 1 << 30;
