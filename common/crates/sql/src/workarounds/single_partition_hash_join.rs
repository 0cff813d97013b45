//! DataFusion ignores `prefer_hash_join = false` when it plans for one partition.
//!
//! `SELECT * FROM t JOIN u USING (id)` is then still a hash join, which cannot spill. We plan for at least two
//! partitions when we need a sort-merge join.

pub const MIN_SORT_MERGE_PARTITIONS: usize = 2;
