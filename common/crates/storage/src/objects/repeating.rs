//! A store that repeats a request whose answer breaks off, as our own calls do.

use std::fmt;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use super::request::{count_request, repeated};

#[derive(Debug)]
pub struct Repeating(pub Arc<dyn ObjectStore>);

impl fmt::Display for Repeating {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[async_trait::async_trait]
impl ObjectStore for Repeating {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        count_request();
        let get = || async {
            let found = self.0.get_opts(path, options.clone()).await?;
            let (meta, range, attributes) = (found.meta.clone(), found.range.clone(), found.attributes.clone());
            let payload = GetResultPayload::Stream(stream::iter([Ok(found.bytes().await?)]).boxed());
            Ok(GetResult { payload, meta, range, attributes })
        };
        repeated(get).await
    }

    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        count_request();
        repeated(|| self.0.put_opts(path, payload.clone(), options.clone())).await
    }

    async fn list_with_delimiter(&self, folder: Option<&Path>) -> Result<ListResult> {
        count_request();
        repeated(|| self.0.list_with_delimiter(folder)).await
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.0.put_multipart_opts(path, options).await
    }

    fn list(&self, folder: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(folder)
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(paths)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, options).await
    }
}
