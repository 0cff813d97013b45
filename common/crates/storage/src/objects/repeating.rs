//! A store that repeats a request whose answer breaks off, as our own calls do.

use std::fmt;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use super::request::{Object, count_request};

/// The whole bucket of this object.
pub struct Repeating(pub Object);

impl fmt::Debug for Repeating {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl fmt::Display for Repeating {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0.store(), out)
    }
}

#[async_trait::async_trait]
impl ObjectStore for Repeating {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        count_request();
        let get = || async {
            let found = self.0.store().get_opts(path, options.clone()).await?;
            let (meta, range, attributes) = (found.meta.clone(), found.range.clone(), found.attributes.clone());
            let payload = GetResultPayload::Stream(stream::iter([Ok(found.bytes().await?)]).boxed());
            Ok(GetResult { payload, meta, range, attributes })
        };
        self.0.repeated(get).await
    }

    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        count_request();
        self.0.repeated(|| async { self.0.store().put_opts(path, payload.clone(), options.clone()).await }).await
    }

    async fn list_with_delimiter(&self, folder: Option<&Path>) -> Result<ListResult> {
        count_request();
        self.0.repeated(|| async { self.0.store().list_with_delimiter(folder).await }).await
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.0.store().put_multipart_opts(path, options).await
    }

    fn list(&self, folder: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.store().list(folder)
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.store().delete_stream(paths)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.store().copy_opts(from, to, options).await
    }
}
