//! Replaces the etcd client in a build without the `etcd` feature.

use std::time::Duration;

use thresher_base::{Error, Result};

use super::{Entry, EtcdArgs, GuardedWrite};

pub enum Client {}

impl Client {
    pub fn new(_: &EtcdArgs) -> Result<Self> {
        Err(Error::usage(
            "--etcd needs a build with the `etcd` feature",
            "use the image or the wheel, or install `protoc` and build with `--features etcd`",
        ))
    }

    pub async fn get(&self, _: String) -> Result<Option<Entry>> {
        match *self {}
    }

    pub async fn list(&self, _: String) -> Result<Vec<(String, Vec<u8>)>> {
        match *self {}
    }

    pub async fn write(&self, _: GuardedWrite<'_>) -> Result<bool> {
        match *self {}
    }

    pub async fn grant(&self, _: Duration) -> Result<i64> {
        match *self {}
    }

    pub async fn renew(&self, _: i64) -> Result<bool> {
        match *self {}
    }

    pub async fn revoke(&self, _: i64) -> Result<()> {
        match *self {}
    }
}
