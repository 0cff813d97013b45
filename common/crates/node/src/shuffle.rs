//! Describes shuffle blocks for the coordinator's audit. A block is what one task wrote for one partition.

use ballista_core::serde::protobuf::PartitionStats;
use ballista_core::serde::scheduler::PartitionLocation;
use thresher_proto::{ShuffleBlock, ShuffleRead};

/// The number of rows that the block's writer reported.
pub fn row_count(location: &PartitionLocation) -> u64 {
    let statistics: PartitionStats = location.partition_stats.into();
    statistics.num_rows.max(0) as u64
}

/// A read of these blocks of the output of `stage`.
pub fn describe_read<'a>(stage: usize, locations: impl IntoIterator<Item = &'a PartitionLocation>) -> ShuffleRead {
    let block = |location: &PartitionLocation| ShuffleBlock {
        task: location.map_partition_id as u32,
        partition: location.partition_id.partition_id as u32,
        rows: row_count(location),
    };
    ShuffleRead { stage: stage as u32, blocks: locations.into_iter().map(block).collect() }
}
