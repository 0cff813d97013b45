//! The kernel's default engine, on our storage and with one listing of the log.
//!
//! The kernel would list the log again for each question, from an offset, and trust the order. Not every store keeps to
//! either.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use delta_kernel::object_store::path::Path;
use delta_kernel::{
    Engine, EvaluationHandler, FileMeta, FileSlice, JsonHandler, KernelResult, KernelResultIteratorStatic,
    ParquetHandler, StorageHandler,
};
use delta_kernel_default_engine::DefaultEngine;
use delta_kernel_default_engine::executor::TaskExecutor;
use delta_kernel_default_engine::executor::tokio::TokioMultiThreadExecutor;
use thresher_base::{Error, Location, OrInternal, Result};
use thresher_storage::library;
use url::Url;

pub const LOG_FOLDER: &str = "_delta_log";

#[derive(Clone)]
pub(super) struct ListedEngine {
    inner: Arc<dyn Engine>,
    /// The engine's store starts at the table, so that no character of its path has to survive a URL.
    pub url: Url,
    /// The files in the log's folder, ordered by name.
    pub files: Arc<Vec<FileMeta>>,
}

impl ListedEngine {
    pub fn new(table: &Location) -> Result<Self> {
        static EXECUTOR: LazyLock<Result<Arc<TokioMultiThreadExecutor>>> =
            LazyLock::new(|| TokioMultiThreadExecutor::new_owned_runtime(Some(2), None).map(Arc::new).or_internal());
        let (executor, store) = (EXECUTOR.clone()?, library::object_store(table)?);
        let lister = store.clone();
        let listed = executor.block_on(async move { lister.list_with_delimiter(Some(&Path::from(LOG_FOLDER))).await });
        let listed = listed.map_err(|error| {
            library::store_error("list", &table.join(LOG_FOLDER), &error).unwrap_or_else(|| Error::internal(error))
        })?;
        let url = Url::parse("memory:///").or_internal()?;
        let mut files = Vec::from_iter(listed.objects.iter().filter_map(|file| {
            let location = url.join(file.location.as_ref()).ok()?;
            Some(FileMeta { location, last_modified: file.last_modified.timestamp_millis(), size: file.size })
        }));
        files.sort_by(|one, other| one.location.cmp(&other.location));
        let inner = Arc::new(DefaultEngine::builder(store).with_task_executor(executor).build());
        Ok(Self { inner, url, files: Arc::new(files) })
    }
}

impl Engine for ListedEngine {
    fn storage_handler(&self) -> Arc<dyn StorageHandler> {
        Arc::new(self.clone())
    }

    fn evaluation_handler(&self) -> Arc<dyn EvaluationHandler> {
        self.inner.evaluation_handler()
    }

    fn json_handler(&self) -> Arc<dyn JsonHandler> {
        self.inner.json_handler()
    }

    fn parquet_handler(&self) -> Arc<dyn ParquetHandler> {
        self.inner.parquet_handler()
    }
}

impl StorageHandler for ListedEngine {
    fn list_from(&self, start: &Url) -> KernelResult<KernelResultIteratorStatic<FileMeta>> {
        let later = self.files[self.files.partition_point(|file| file.location <= *start)..].to_vec();
        Ok(Box::new(later.into_iter().map(Ok)))
    }

    fn read_files(&self, files: Vec<FileSlice>) -> KernelResult<KernelResultIteratorStatic<Bytes>> {
        self.inner.storage_handler().read_files(files)
    }

    fn head(&self, file: &Url) -> KernelResult<FileMeta> {
        self.inner.storage_handler().head(file)
    }

    fn put(&self, file: &Url, content: Bytes, overwrites: bool) -> KernelResult<()> {
        self.inner.storage_handler().put(file, content, overwrites)
    }

    fn copy_atomic(&self, from: &Url, to: &Url) -> KernelResult<()> {
        self.inner.storage_handler().copy_atomic(from, to)
    }

    fn delete(&self, file: &Url) -> KernelResult<()> {
        self.inner.storage_handler().delete(file)
    }
}
