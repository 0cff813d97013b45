//! Single requests to an object store.
//!
//! Requests run on a runtime of their own, and callers block on a [`Pending`] only when they need
//! its result, so that several can be under way while a compute thread works.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};
use parking_lot::Mutex;
use thresher_base::{Error, Location, Result};
use tokio::runtime::Runtime;

use super::client::Bucket;
use super::error::{self, Repeat};
use crate::backend::FileRef;

/// How often a request is made whose answer makes no sense.
const FEW_TIMES: u32 = 5;
const MAX_BACKOFF: Duration = Duration::from_secs(2);

static REQUESTS: AtomicU64 = AtomicU64::new(0);

/// The calls that this process has made to object stores. Retries and further pages of a listing are not counted.
pub fn requests() -> u64 {
    REQUESTS.load(Ordering::Relaxed)
}

pub fn count_request() {
    REQUESTS.fetch_add(1, Ordering::Relaxed);
}

/// A request that is under way. Dropping it does not stop it.
pub struct Pending<T>(Receiver<Result<T>>);

impl<T: Send + 'static> Pending<T> {
    pub fn start(request: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
            let threads = thresher_base::resources::default_threads().div_ceil(2).max(2);
            tokio::runtime::Builder::new_multi_thread()
                .worker_threads(threads)
                .thread_name("storage")
                .enable_all()
                .build()
        });
        let (sender, receiver) = sync_channel(1);
        if let Ok(runtime) = &*RUNTIME {
            runtime.spawn(async move { drop(sender.send(request.await)) });
        }
        Self(receiver)
    }

    pub fn wait(self) -> Result<T> {
        self.0.recv().map_err(|_| Error::internal("a request to the object store stopped"))?
    }
}

/// An object, and the client of its bucket.
#[derive(Clone)]
pub struct Object {
    pub location: Location,
    bucket: Arc<Bucket>,
    pub path: Path,
}

impl Object {
    pub fn at(location: &Location) -> Result<Self> {
        static BUCKETS: LazyLock<Mutex<HashMap<String, Arc<Bucket>>>> = LazyLock::new(Mutex::default);
        let (bucket, key) =
            location.bucket_and_key().ok_or_else(|| Error::internal(format!("{location} is no URL")))?;
        let path = Path::parse(key)
            .map_err(|_| Error::input(location, "this is no valid key", "leave control characters out of it"))?;
        let mut buckets = BUCKETS.lock();
        let bucket = match buckets.get(bucket) {
            Some(known) => known.clone(),
            None => {
                let connected = Arc::new(Bucket::connect(bucket, location)?);
                buckets.entry(bucket.to_owned()).or_insert(connected).clone()
            }
        };
        Ok(Self { location: location.clone(), bucket, path })
    }

    /// Each try of a request must ask for it again, since the one before may have found the bucket's region.
    pub fn store(&self) -> Arc<dyn ObjectStore> {
        self.bucket.store()
    }

    /// The library repeats a request that fails, but not one whose answer breaks off, nor a conditional write.
    pub async fn repeated<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        request: impl Fn() -> F,
    ) -> object_store::Result<T> {
        let (started, mut backoff, mut senseless) = (Instant::now(), Duration::from_millis(50), 0);
        loop {
            let result = request().await;
            let repeat = result.as_ref().err().map_or(Repeat::Never, error::should_repeat);
            senseless += u32::from(repeat == Repeat::FewTimes);
            if repeat == Repeat::Never || senseless == FEW_TIMES || started.elapsed() >= self.bucket.retry_time() {
                return result;
            }
            tokio::time::sleep(backoff).await;
            backoff = (backoff * 2).min(MAX_BACKOFF);
        }
    }

    /// Starts a request. `action` is what a failure says could not be done.
    pub fn start<T, F>(&self, action: &'static str, request: impl FnOnce(Self) -> F) -> Pending<T>
    where
        T: Send + 'static,
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        count_request();
        let (location, request) = (self.location.clone(), request(self.clone()));
        Pending::start(async move { request.await.map_err(|error| error::of_request(action, &location, &error)) })
    }

    /// Like `start`, for a request that may be made twice.
    pub fn start_repeatable<T, F>(
        &self,
        action: &'static str,
        request: impl Fn(Self) -> F + Send + Sync + 'static,
    ) -> Pending<T>
    where
        T: Send + 'static,
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        self.start(action, |object| async move { object.repeated(|| request(object.clone())).await })
    }

    fn file(&self, found: ObjectMeta) -> FileRef {
        let (bucket, _) = self.location.bucket_and_key().unwrap_or_default();
        let version = found.e_tag.unwrap_or_else(|| found.last_modified.to_rfc3339());
        FileRef {
            location: Location::in_bucket(bucket, found.location.as_ref()),
            size: found.size,
            version: Some(version),
        }
    }
}

/// `None` where there is no such object. A missing bucket stays an error.
pub fn optional<T>(result: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match result {
        Err(error @ object_store::Error::NotFound { .. }) if !error::is_missing_bucket(&error) => Ok(None),
        result => result.map(Some),
    }
}

/// Every object under a folder, at any depth, ordered by key.
pub fn list(folder: &Location) -> Result<Vec<FileRef>> {
    Ok(list_with_times(folder)?.into_iter().map(|(_, file)| file).collect())
}

/// Like [`list`], with the time at which each was written, in milliseconds. All empty objects have the same ETag.
pub fn list_with_times(folder: &Location) -> Result<Vec<(i64, FileRef)>> {
    let list = |folder: Object| async move {
        let with_time = |found: ObjectMeta| (found.last_modified.timestamp_millis(), folder.file(found));
        folder.store().list(Some(&folder.path)).map_ok(with_time).try_collect().await
    };
    let mut files: Vec<(i64, FileRef)> = Object::at(folder)?.start_repeatable("list", list).wait()?;
    files.sort_by(|(_, a), (_, b)| a.location.cmp(&b.location));
    Ok(files)
}

/// The names of the objects and folders in a folder.
pub fn names(folder: &Location) -> Result<Vec<String>> {
    let list = |folder: Object| async move { folder.store().list_with_delimiter(Some(&folder.path)).await };
    let found = Object::at(folder)?.start_repeatable("list", list).wait()?;
    let paths = found.common_prefixes.iter().chain(found.objects.iter().map(|object| &object.location));
    Ok(paths.filter_map(Path::filename).map(str::to_owned).collect())
}

pub fn head(file: &Location) -> Result<Option<FileRef>> {
    let head = |object: Object| async move {
        Ok(optional(object.store().head(&object.path).await)?.map(|found| object.file(found)))
    };
    Object::at(file)?.start_repeatable("read", head).wait()
}

/// The state of an object, as a conditional write names it.
pub type Version = UpdateVersion;

/// A small object, whole.
pub fn get(file: &Location) -> Result<Option<(Bytes, Version)>> {
    let get = |object: Object| async move {
        let Some(found) = optional(object.store().get(&object.path).await)? else { return Ok(None) };
        let version = Version { e_tag: found.meta.e_tag.clone(), version: found.meta.version.clone() };
        Ok(Some((found.bytes().await?, version)))
    };
    Object::at(file)?.start_repeatable("read", get).wait()
}

pub fn put(file: &Location, bytes: &[u8]) -> Result<()> {
    Object::at(file)?.put(bytes.to_vec()).wait()
}

impl Object {
    pub fn put(&self, bytes: Vec<u8>) -> Pending<()> {
        let bytes = Bytes::from(bytes);
        self.start_repeatable("write", move |object| {
            let bytes = bytes.clone();
            async move { object.store().put(&object.path, bytes.into()).await.map(drop) }
        })
    }
}

/// Writes an object if it is in the state `expected`, or with `None` does not exist. Gives its new state if so.
///
/// `bytes` must differ from what any other writer writes: when an answer is lost, they show whose write it was.
pub fn put_if(file: &Location, bytes: &[u8], expected: Option<&Version>) -> Result<Option<Version>> {
    for attempt in 0..5 {
        if let Some(version) = try_put_if(file, bytes, expected)? {
            return Ok(Some(version));
        }
        match get(file)? {
            Some((found, version)) if found == bytes => return Ok(Some(version)),
            found if found.as_ref().map(|(_, found)| &found.e_tag) != expected.map(|expected| &expected.e_tag) => {
                return Ok(None);
            }
            // S3 also refuses a write that only meets another one under way.
            _ => std::thread::sleep(Duration::from_millis(50 << attempt)),
        }
    }
    Err(error::of_conditions(file))
}

fn try_put_if(file: &Location, bytes: &[u8], expected: Option<&Version>) -> Result<Option<Version>> {
    let (bytes, mode) = (Bytes::copy_from_slice(bytes), expected.cloned().map_or(PutMode::Create, PutMode::Update));
    let put = move |object: Object| {
        let (bytes, mode) = (bytes.clone(), mode.clone());
        async move {
            match object.store().put_opts(&object.path, bytes.into(), mode.into()).await {
                Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => Ok(None),
                result => result.map(|written| Some(written.into())),
            }
        }
    };
    Object::at(file)?.start_repeatable("write", put).wait()
}

/// Removes objects of one bucket, a thousand to a request. One that does not exist is no error.
pub fn remove(files: &[Location]) -> Result<()> {
    let Some(first) = files.first() else { return Ok(()) };
    let paths = files.iter().map(|file| Ok(Object::at(file)?.path)).collect::<Result<Vec<_>>>()?;
    let remove = move |first: Object| {
        let removed = first.store().delete_stream(stream::iter(paths.clone()).map(Ok).boxed());
        removed.map(optional).try_for_each(|_| std::future::ready(Ok(())))
    };
    Object::at(first)?.start_repeatable("remove", remove).wait()
}
