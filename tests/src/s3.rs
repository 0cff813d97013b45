//! One test's folder in an object store.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Mutex;

use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use object_store::path::Path as Key;

use crate::output::files;
use crate::proxy::{Faults, Proxy};
use crate::stores::{BUCKET, Server, Store};
use crate::tier::require_extended;

/// One test's key prefix in the server, reached through a proxy of its own.
pub struct S3 {
    store: Store,
    server: &'static Server,
    folder: String,
    pub proxy: Proxy,
    /// Contents by ETag, so that a folder is copied back with few requests.
    cache: Mutex<BTreeMap<String, Vec<u8>>>,
}

impl S3 {
    pub fn new(faults: Faults) -> Self {
        Self::in_store(Store::SeaweedFs, faults)
    }

    pub fn in_store(store: Store, faults: Faults) -> Self {
        require_extended("S3");
        let server = store.server();
        Self {
            store,
            server,
            folder: format!("{:08x}", rand::random::<u32>()),
            proxy: Proxy::start(server.port, faults),
            cache: Mutex::default(),
        }
    }

    /// The environment that a process needs to connect.
    pub fn variables(&self) -> Vec<(&'static str, String)> {
        self.store.variables(self.proxy.port)
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{BUCKET}/{}/{path}", self.store.scheme(), self.folder)
    }

    fn key(&self, path: &str) -> Key {
        Key::parse(format!("{}/{path}", self.folder)).unwrap()
    }

    pub(crate) fn forbid_reading(&self, path: &str) {
        self.proxy.forbid_reading(format!("{}/{}", self.store.bucket_path(), self.key(path)));
    }

    pub fn put(&self, path: &str, content: impl Into<Vec<u8>>) {
        self.server.runtime.block_on(self.server.client.put(&self.key(path), content.into().into())).unwrap();
    }

    pub fn remove(&self, path: &str) {
        self.server.runtime.block_on(self.server.client.delete(&self.key(path))).unwrap();
    }

    /// The content of every object under a folder.
    pub fn objects(&self, folder: &str) -> BTreeMap<String, Vec<u8>> {
        let (client, folder) = (&self.server.client, self.key(folder));
        let objects = client.list(Some(&folder)).and_then(async |object| {
            let name = object.location.as_ref()[folder.as_ref().len() + 1..].to_owned();
            let tag = object.e_tag.unwrap();
            if !self.cache.lock().unwrap().contains_key(&tag) {
                let content = client.get(&object.location).await?.bytes().await?.to_vec();
                self.cache.lock().unwrap().insert(tag.clone(), content);
            }
            Ok((name, self.cache.lock().unwrap()[&tag].clone()))
        });
        self.server.runtime.block_on(objects.try_collect()).unwrap()
    }

    /// Syncs a folder from disk to S3. Unchanged objects keep their ETags.
    pub fn upload(&self, disk: &Path, folder: &str) {
        let mut objects = self.objects(folder);
        for file in files(disk) {
            let content = std::fs::read(disk.join(&file)).unwrap();
            if objects.remove(&file).as_ref() != Some(&content) {
                self.put(&format!("{folder}/{file}"), content);
            }
        }
        objects.keys().for_each(|name| self.remove(&format!("{folder}/{name}")));
    }

    /// Syncs a folder from S3 to disk. A file is left untouched only if its object is equal and was not rewritten.
    pub fn download(&self, folder: &str, disk: &Path) {
        let mut objects = self.objects(folder);
        let was_written = |name: &&String| {
            self.proxy.take_written(&format!("{}/{}/{folder}/{name}", self.store.bucket_path(), self.folder))
        };
        let written: BTreeSet<_> = objects.keys().filter(was_written).cloned().collect();
        for file in files(disk) {
            let path = disk.join(&file);
            if !written.contains(&file) && objects.get(&file) == Some(&std::fs::read(&path).unwrap()) {
                objects.remove(&file);
            } else {
                std::fs::remove_file(&path).unwrap();
                let mut above = path.ancestors().skip(1).take_while(|folder| folder.starts_with(disk));
                above.any(|folder| std::fs::remove_dir(folder).is_err());
            }
        }
        for (name, content) in objects {
            std::fs::create_dir_all(disk.join(&name).parent().unwrap()).unwrap();
            std::fs::write(disk.join(name), content).unwrap();
        }
    }
}
