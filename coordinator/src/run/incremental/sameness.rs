//! Finds the partitions that were built again and have the rows that they had, so that what reads them can stay.

use thresher_base::{Error, OrInternal, Result};

use super::Work;
use crate::manifest::{StoredTable, TablePartition};

impl Work<'_, '_> {
    pub fn mark_same_rows(&self, table: &mut StoredTable, old: &StoredTable) -> Result<()> {
        let (query, keeper) = (self.query, &self.keeper);
        if !keeper.context.program.queries.iter().any(|reader| reader.reads.contains(&query.table.name)) {
            return Ok(());
        }
        let rows = |partition: &TablePartition| partition.files.iter().map(|file| file.rows).sum::<u64>();
        let may_be_same = |(new, old): &(&mut TablePartition, &TablePartition)| {
            new.rows_version() != old.rows_version()
                && (rows(new), &new.columns) == (rows(old), &old.columns)
                && old.files.iter().all(|file| !keeper.baseline.missing.contains(&file.path))
        };
        let pairs = table.partitions.iter_mut().filter_map(|(key, new)| Some((new, old.partitions.get(key)?)));
        let pairs = Vec::from_iter(pairs.filter(may_be_same));

        let in_files =
            Vec::from_iter((0..query.schema.fields().len()).filter(|column| !query.partition_columns.contains(column)));
        let lists =
            pairs.iter().flat_map(|(new, old)| [&new.files[..], if old.content.is_none() { &old.files } else { &[] }]);
        let contents = match keeper.contents(&query.schema.project(&in_files).or_internal()?, &Vec::from_iter(lists)) {
            // The old files may be damaged, which is no longer a reason to fail.
            Err(Error::Output { .. }) => return Ok(()),
            contents => contents?,
        };
        for ((new, old), [content, of_old]) in pairs.into_iter().zip(contents.as_chunks().0) {
            new.same_rows_as = (content == old.content.as_ref().unwrap_or(of_old)).then(|| old.rows_version());
            new.content = Some(content.clone());
        }
        Ok(())
    }
}
