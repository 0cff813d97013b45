//! A folder as an [`ObjectStore`], for a library that does its own reading.

use std::sync::Arc;

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use thresher_base::{Error, Location, Result};

use crate::objects::repeating::Repeating;
use crate::objects::{error, request};

/// Paths in it are relative to `folder`, which must exist.
pub fn object_store(folder: &Location) -> Result<Arc<dyn ObjectStore>> {
    if folder.is_remote() {
        let object = request::Object::at(folder)?;
        return Ok(Arc::new(PrefixStore::new(Repeating(object.clone()), object.path)));
    }
    let store = LocalFileSystem::new_with_prefix(folder.path());
    Ok(Arc::new(store.map_err(|error| Error::io("read", folder, error.into()))?))
}

/// Our error for a failure of such a store, if `failure` has one among its causes.
pub fn store_error(action: &str, location: &Location, failure: &(dyn std::error::Error + 'static)) -> Option<Error> {
    let causes = || std::iter::successors(Some(failure), |error| error.source());
    if location.is_remote() {
        return Some(error::of_request(action, location, causes().find_map(|cause| cause.downcast_ref())?));
    }
    let cause: &std::io::Error = causes().find_map(|cause| cause.downcast_ref())?;
    Some(Error::io(action, location, cause.kind().into()))
}
