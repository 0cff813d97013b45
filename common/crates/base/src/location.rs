//! The address of a file or folder.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// An absolute path, or the URL of an object, without `.` or `..` in it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Location(String);

/// The cause of an invalid location, and its remedy.
pub type LocationError = (String, &'static str);

impl Location {
    pub fn root() -> Self {
        Self("/".into())
    }

    /// Resolves a path that is absolute or relative to the working folder.
    pub fn from_path(path: &Path) -> Result<Self> {
        let working_folder = std::env::current_dir().map_err(|error| Error::io("find", "the working folder", error))?;
        Self::normalize_path(&working_folder.join(path)).map_err(|(cause, remedy)| Error::usage(cause, remedy))
    }

    /// Resolves a path or URL from the command line.
    pub fn from_argument(text: &str) -> Result<Self> {
        Self::from_path(Path::new(""))?.resolve(text).map_err(|(cause, remedy)| Error::usage(cause, remedy))
    }

    /// Resolves a path or URL that a user wrote, which is absolute or relative to this folder.
    pub fn resolve(&self, text: &str) -> Result<Self, LocationError> {
        match text.split_once("://") {
            Some(("file", path)) => Self::normalize_path(&Path::new("/").join(path)),
            Some((scheme @ ("s3" | "s3a" | "gs" | "az"), rest)) => {
                let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
                if bucket.is_empty()
                    || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'))
                {
                    // The message does not quote the URL, which may contain a secret key.
                    return Err((
                        "this URL has no valid bucket name".into(),
                        "write s3://bucket/folder; credentials go in the environment",
                    ));
                }
                Self::normalize_key(&format!("{}://{bucket}", scheme.trim_end_matches('a')), key)
            }
            Some((scheme, _)) => Err((
                format!("`{scheme}://` locations are not supported"),
                "give a path, or an s3://, gs:// or az:// URL",
            )),
            None if let Some((bucket, key)) = self.bucket_and_key().filter(|_| !text.starts_with('/')) => {
                Self::normalize_key(bucket, &format!("{key}/{text}"))
            }
            None => Self::normalize_path(&self.path().join(text)),
        }
    }

    fn normalize_key(bucket: &str, key: &str) -> Result<Self, LocationError> {
        let mut names = Vec::new();
        for name in key.split('/').filter(|name| !matches!(*name, "" | ".")) {
            if name != ".." {
                names.push(name);
            } else if names.pop().is_none() {
                return Err((format!("`..` leads out of {bucket}"), "give the other bucket's URL"));
            }
        }
        Ok(Self::in_bucket(bucket, &names.join("/")))
    }

    pub fn in_bucket(bucket: &str, key: &str) -> Self {
        Self(bucket.to_owned()).join(key)
    }

    #[inline]
    pub fn is_remote(&self) -> bool {
        !self.0.starts_with('/')
    }

    /// Splits an object's URL into `s3://bucket` and its key. Returns `None` for a local path.
    pub fn bucket_and_key(&self) -> Option<(&str, &str)> {
        let start = self.0.find("://").filter(|_| self.is_remote())? + 3;
        Some(match self.0[start..].find('/') {
            Some(length) => (&self.0[..start + length], &self.0[start + length + 1..]),
            None => (&self.0, ""),
        })
    }

    fn normalize_path(path: &Path) -> Result<Self, LocationError> {
        let mut normalized = PathBuf::new();
        for component in path.components() {
            match component {
                // The parent of a symbolic link is the parent of its target, as the operating system resolves it.
                Component::ParentDir => {
                    if normalized.is_symlink() {
                        normalized = normalized.canonicalize().unwrap_or(normalized);
                    }
                    normalized.pop();
                }
                other => normalized.push(other),
            }
        }
        match normalized.to_str() {
            Some(text) if !text.contains('\0') => Ok(Self(text.to_owned())),
            _ => Err((format!("the path {} is not valid UTF-8 text", normalized.display()), "rename it")),
        }
    }

    /// Appends `relative`, which must contain no `.` or `..`.
    pub fn join(&self, relative: &str) -> Self {
        match relative {
            "" => self.clone(),
            _ => Self(format!("{}/{relative}", self.0.trim_end_matches('/'))),
        }
    }

    #[inline]
    pub fn path(&self) -> &Path {
        Path::new(&self.0)
    }

    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    /// The containing folder, or `None` for the root and for a bucket.
    pub fn parent(&self) -> Option<Self> {
        match self.bucket_and_key() {
            Some((_, "")) => None,
            Some((bucket, key)) => Some(Self::in_bucket(bucket, key.rsplit_once('/').map_or("", |(parent, _)| parent))),
            None => self.path().parent()?.to_str().map(|parent| Self(parent.to_owned())),
        }
    }

    /// The path relative to `folder`, or `None` if this location is outside it.
    pub fn relative_to(&self, folder: &Self) -> Option<&str> {
        match self.0.strip_prefix(folder.0.trim_end_matches('/'))? {
            "" => Some(""),
            rest => rest.strip_prefix('/'),
        }
    }

    /// Resolves the symbolic links in the part of the path that exists.
    pub fn canonical(&self) -> Self {
        if self.is_remote() {
            return self.clone();
        }
        let existing = self.path().ancestors().find_map(|ancestor| Some((ancestor, ancestor.canonicalize().ok()?)));
        existing
            .and_then(|(ancestor, real)| {
                Self::normalize_path(&real.join(self.path().strip_prefix(ancestor).ok()?)).ok()
            })
            .unwrap_or_else(|| self.clone())
    }
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}
