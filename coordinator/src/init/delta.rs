//! Makes a source of each Delta table under a folder.

use std::sync::Arc;

use thresher_base::{Error, Location, Result};
use thresher_formats::input::Discovered;
use thresher_storage::Listing;

use crate::delta::{LOG_FOLDER, Log, Snapshot};
use crate::plan::listing::InDelta;

pub struct DeltaTable {
    pub snapshot: Arc<Snapshot>,
    /// Its columns, but for the partition columns.
    pub discovered: Discovered,
}

/// Takes the tables' files out of the listing.
pub fn take_tables(listing: &mut Listing) -> Result<Vec<DeltaTable>> {
    let roots: Vec<Location> =
        listing.hidden.iter().filter(|hidden| hidden.name() == LOG_FOLDER).filter_map(Location::parent).collect();
    let mut tables = Vec::new();
    for root in roots {
        let Some(log) = Log::open(&root)? else { continue };
        let snapshot = Snapshot::of(log)?;
        if snapshot.files.is_empty() {
            return Err(Error::input(
                &root,
                "this Delta table has no rows to take a sample of",
                "give a folder without it",
            ));
        }
        listing.files.retain(|file| file.location.relative_to(&root).is_none());
        listing.hidden.retain(|hidden| hidden.relative_to(&root).is_none());
        let columns = snapshot.arrow_columns()?;
        let in_files = columns.iter().filter(|field| !snapshot.layout.partition_by.contains(field.name())).cloned();
        tables
            .push(DeltaTable { discovered: Discovered::of_columns(&in_files.collect()), snapshot: Arc::new(snapshot) });
    }
    Ok(tables)
}

impl DeltaTable {
    /// Each file, with the `name=value` folders that its partition would have, and its name.
    pub fn files(&self) -> impl Iterator<Item = (InDelta, Vec<String>)> {
        self.snapshot.files.iter().enumerate().map(|(index, file)| {
            let path = format!(
                "{}/{}",
                self.snapshot.layout.key_of(&file.partition),
                self.snapshot.locate(file).location.name()
            );
            let names = path.split('/').filter(|name| !name.is_empty()).map(String::from).collect();
            (InDelta { snapshot: self.snapshot.clone(), index }, names)
        })
    }
}
