//! The address of a file or folder.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// An absolute path, or the URL of an object, without `.` or `..` in it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Location(String);

/// What is wrong with a location, and the remedy.
pub type Fault = (String, &'static str);

impl Location {
    pub fn root() -> Self {
        Self("/".into())
    }

    /// A path, relative to the working folder or absolute.
    pub fn from_path(path: &Path) -> Result<Self> {
        let working = std::env::current_dir().map_err(|error| Error::io("find", "the working folder", error))?;
        Self::normal(&working.join(path)).map_err(|(cause, remedy)| Error::usage(cause, remedy))
    }

    /// A path or URL from the command line.
    pub fn from_argument(text: &str) -> Result<Self> {
        Self::from_path(Path::new(""))?.resolve(text).map_err(|(cause, remedy)| Error::usage(cause, remedy))
    }

    /// A path or URL that a user wrote, relative to this folder or absolute.
    pub fn resolve(&self, text: &str) -> Result<Self, Fault> {
        match text.split_once("://") {
            Some(("file", path)) => Self::normal(&Path::new("/").join(path)),
            Some((scheme @ ("s3" | "s3a" | "gs" | "az"), rest)) => {
                let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
                if bucket.is_empty()
                    || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'))
                {
                    // It is not quoted, since it may hold a key.
                    return Err((
                        "this URL has no valid bucket name".into(),
                        "write s3://bucket/folder; credentials go in the environment",
                    ));
                }
                Self::normal_key(&format!("{}://{bucket}", scheme.trim_end_matches('a')), key)
            }
            Some((scheme, _)) => Err((
                format!("`{scheme}://` locations are not supported"),
                "give a path, or an s3://, gs:// or az:// URL",
            )),
            None if let Some((bucket, key)) = self.bucket_and_key().filter(|_| !text.starts_with('/')) => {
                Self::normal_key(bucket, &format!("{key}/{text}"))
            }
            None => Self::normal(&self.path().join(text)),
        }
    }

    fn normal_key(bucket: &str, key: &str) -> Result<Self, Fault> {
        let mut names = Vec::new();
        for name in key.split('/').filter(|name| !matches!(*name, "" | ".")) {
            match name {
                ".." => drop(
                    names
                        .pop()
                        .ok_or_else(|| (format!("`..` leads out of {bucket}"), "give the other bucket's URL"))?,
                ),
                _ => names.push(name),
            }
        }
        Ok(Self::in_bucket(bucket, &names.join("/")))
    }

    pub fn in_bucket(bucket: &str, key: &str) -> Self {
        Self(bucket.to_owned()).join(key)
    }

    pub fn is_remote(&self) -> bool {
        !self.0.starts_with('/')
    }

    /// For an object, `s3://bucket` and what follows it.
    pub fn bucket_and_key(&self) -> Option<(&str, &str)> {
        let start = self.0.find("://").filter(|_| self.is_remote())? + 3;
        Some(
            self.0[start..].find('/').map_or((&self.0, ""), |end| (&self.0[..start + end], &self.0[start + end + 1..])),
        )
    }

    fn normal(path: &Path) -> Result<Self, Fault> {
        let mut normal = PathBuf::new();
        for component in path.components() {
            match component {
                // The parent of a symbolic link is that of its target, as the shell's `ls` has it.
                Component::ParentDir => {
                    if normal.is_symlink() {
                        normal = normal.canonicalize().unwrap_or(normal);
                    }
                    normal.pop();
                }
                other => normal.push(other),
            }
        }
        match normal.to_str() {
            Some(text) if !text.contains('\0') => Ok(Self(text.to_owned())),
            _ => Err((format!("the path {} is not valid UTF-8 text", normal.display()), "rename it")),
        }
    }

    /// What lies at `relative`, a path of plain names, under this folder.
    pub fn join(&self, relative: &str) -> Self {
        match relative {
            "" => self.clone(),
            _ => Self(format!("{}/{relative}", self.0.trim_end_matches('/'))),
        }
    }

    pub fn path(&self) -> &Path {
        Path::new(&self.0)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    /// The folder that holds this, unless it is the root or a bucket.
    pub fn parent(&self) -> Option<Self> {
        match self.bucket_and_key() {
            Some((_, "")) => None,
            Some((bucket, key)) => Some(Self::in_bucket(bucket, key.rsplit_once('/').map_or("", |(above, _)| above))),
            None => self.path().parent()?.to_str().map(|above| Self(above.to_owned())),
        }
    }

    /// The path from `folder` down to here, if this lies in it or is it.
    pub fn below(&self, folder: &Self) -> Option<&str> {
        match self.0.strip_prefix(folder.0.trim_end_matches('/'))? {
            "" => Some(""),
            rest => rest.strip_prefix('/'),
        }
    }

    /// The same place with symbolic links followed, as far as it exists.
    pub fn real(&self) -> Self {
        if self.is_remote() {
            return self.clone();
        }
        let existing = self.path().ancestors().find_map(|ancestor| Some((ancestor, ancestor.canonicalize().ok()?)));
        existing
            .and_then(|(ancestor, real)| Self::normal(&real.join(self.path().strip_prefix(ancestor).ok()?)).ok())
            .unwrap_or_else(|| self.clone())
    }
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}
