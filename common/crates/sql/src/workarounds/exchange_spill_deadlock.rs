//! An exchange that spills can wait for ever.
//!
//! Two inputs of a `RepartitionExec` that spill at the same moment each open a file, and both files stay open for more
//! batches. The reader does not leave the older file until that is finished. So it waits there for a batch that lies in
//! the newer one, while the inputs wait for the reader. We have each file finished after its first batch.

use datafusion::common::config::{ConfigNonZeroUsize, ConfigOptions};

pub fn finish_each_file_at_once(options: &mut ConfigOptions) {
    options.execution.max_spill_file_size_bytes = ConfigNonZeroUsize::try_new(1).expect("1 is not zero");
}
