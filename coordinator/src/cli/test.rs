//! `coordinator test`.

use thresher_base::Result;
use thresher_base::wording::counted;
use thresher_job::JobFile;

use super::args::Test;
use super::{json, print, summary};
use crate::unit_tests;

pub fn test(args: &Test) -> Result<u8> {
    let results = unit_tests::run(JobFile::read(&args.job)?, args.env.clone(), args.name.as_deref())?;
    let failed = results.iter().filter(|result| !result.passed).count();
    let lines = results.iter().map(|result| match &result.message {
        None => format!("ok      {}\n", result.name),
        Some(message) => format!(
            "FAILED  {}\n{}\n",
            result.name,
            String::from_iter(message.lines().map(|line| format!("  {line}\n")))
        ),
    });
    let total = format!("{}: {} passed, {failed} failed\n", counted(results.len(), "test"), results.len() - failed);
    print(&if args.json { json(&results) } else { summary::printable(&String::from_iter(lines.chain([total]))) });
    Ok(u8::from(failed > 0))
}
