//! `no_rows`: a query over sources and tables that must give no row.

use thresher_base::Result;
use thresher_base::digest::Digest;
use thresher_base::wording::counted;
use thresher_sql::{Assertion, Compiled, Statement};

use super::Judging;
use super::inputs::{SAMPLE_ROWS, samples};
use crate::check_result::CheckResult;

impl Judging<'_, '_> {
    pub(super) fn judge_no_rows(
        &mut self,
        check: &Compiled<Assertion>,
        query: &Statement,
        reads: &[String],
    ) -> Result<()> {
        let version = Digest::of(&Vec::from_iter(reads.iter().map(|name| self.version_of(name))));
        self.judge_whole(check, version, |this, passed| {
            if let Some(obstacle) = this.obstacle(&check.name, reads) {
                return Ok(passed.failing(check.on_fail, obstacle));
            }
            let inputs: Vec<_> = reads.iter().map(|name| Ok((name, this.all_rows_of(name)?))).collect::<Result<_>>()?;
            let found = this.collect(query, &this.begin(inputs), SAMPLE_ROWS, query.sensitivity.is_read)?;
            let result = CheckResult { value: Some(found.count as f64), max: Some(0.0), ..passed };
            if found.count == 0 {
                return Ok(result);
            }
            let message =
                format!("`{}` failed: its query gives {}, and must give none", check.name, counted(found.count, "row"));
            let samples = Some(samples(query.columns.clone(), found.rows, &query.sensitivity.columns));
            Ok(CheckResult { samples, ..result.failing(check.on_fail, message) })
        })
    }
}
