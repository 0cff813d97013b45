//! The physical plan of each table over all its input, for `explain`.

use std::collections::HashMap;

use futures::executor::block_on;
use thresher_base::{Error, Result};
use thresher_common::plan::{Estimate, InputProvider, describe_plan, planning_session};
use thresher_job::Job;
use thresher_sql::{Joins, Method, Program};

use super::inspect::with_sources;
use super::keeper::providers;
use crate::request::Request;
use crate::runner::Local;

/// One for each table. The estimates come from judging, so this reads the sources. A table of changes has no such plan.
pub fn describe(job: &Job, program: &Program, request: &Request, runner: &Local) -> Result<Vec<Option<Vec<String>>>> {
    with_sources((job, program, request), runner, |context, verdicts, manifest| {
        let (parallelism, mut table_rows, mut plans) = (context.parallelism(), HashMap::new(), Vec::new());
        for query in &program.queries {
            let mut input = |name: &String| match (verdicts.index_of(name), program.subject(name)) {
                (Some(source), _) => verdicts.accepted(source, verdicts.plans[source].partitions.keys()),
                (None, Some(table)) => {
                    let empty = InputProvider::table(name, &table.schema, &[], &parallelism)?;
                    Ok(empty.expecting(table_rows[name]).with_statistics(&table.key, &[]))
                }
                (None, None) => Err(Error::internal(format!("the table {name} was not planned"))),
            };
            let inputs = query.reads.iter().map(|name| Ok((name, input(name)?))).collect::<Result<Vec<_>>>()?;
            let plan =
                block_on(query.plan(&planning_session(&parallelism, Joins::Hash), &providers(inputs), context.now))?;
            let stored = manifest.tables.get(&query.table.name).map(|table| table.files().map(|file| file.rows).sum());
            table_rows.insert(&query.table.name, stored.unwrap_or_else(|| Estimate::of(&plan).rows as u64));
            plans.push((!matches!(query.method, Method::Changes(_))).then(|| describe_plan(&plan)));
        }
        Ok(plans)
    })
}
