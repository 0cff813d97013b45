//! `coordinator report`: prints a run's page, wherever the output lies.

use thresher_base::{Error, Result};
use thresher_job::Job;

use super::args::JobArgs;
use super::print;
use crate::output;
use crate::pages::{self, Details};
use crate::store::history;

pub fn report(args: &JobArgs, run: Option<&str>) -> Result<u8> {
    let (file, overrides) = args.read()?;
    let job = Job::parse(file, &overrides)?;
    output::snapshot(&job)?;
    let mut runs = history::runs(&job.output)?.into_iter().rev().filter(|name| run.is_none_or(|run| run == name));
    let report = runs.find_map(|name| history::report(&job.output, &name)).ok_or_else(|| {
        let cause = format!("{} has no run{}", job.output, run.map(|run| format!(" `{run}`")).unwrap_or_default());
        Error::usage(cause, "`coordinator runs JOB` lists those that it has")
    })?;
    let stored = thresher_storage::read_all(&job.output.join(&history::page_path(&report.run)));
    print(&match stored {
        Ok(page) => String::from_utf8_lossy(&page).into_owned(),
        // An earlier release stored none.
        Err(_) => pages::render_run(&report, &Details::default())?,
    });
    Ok(0)
}
