//! `coordinator verify`.

use chrono::Utc;
use serde::Serialize;
use serde_json::json;
use thresher_base::wording::counted;
use thresher_base::{Error, Result};
use thresher_job::Job;

use super::args::Verify;
use super::summary::printable;
use super::{print, submit, terminal};
use crate::output;
use crate::request::Scope;
use crate::store::{CapturedFile, Snapshot, unlisted_files, verify};

/// How often it starts again because a run has replaced what it read.
const ATTEMPTS: u32 = 5;

#[derive(Serialize)]
struct Difference {
    /// Relative to the output.
    path: String,
    cause: String,
}

pub fn verify(args: &Verify) -> Result<u8> {
    if args.repair {
        return Ok(submit::run_and_print(args.job.request(Scope::Repair), Utc::now().date_naive(), &args.run));
    }
    if !args.run.cluster.cluster.is_empty() {
        return Err(Error::usage("`verify` reads the output in this process", "leave --cluster out, or add --repair"));
    }
    let (file, overrides) = args.job.read()?;
    let job = Job::parse(file, &overrides)?;
    let (snapshot, differences) = compare_one_commit(&job)?;
    let (commit, files) = (&snapshot.manifest.commit, snapshot.manifest.all_files().count());
    if args.run.json {
        print(&super::json(&json!({ "job": job.name, "commit": commit, "files": files, "differences": differences })));
    } else if !differences.is_empty() {
        print(&printable(&String::from_iter(
            differences.iter().map(|found| format!("{}: {}\n", found.path, found.cause)),
        )));
    } else if !terminal::is_quiet() {
        print(&printable(&format!(
            "{}: the commit of run {commit} is intact, with {}\n",
            job.name,
            counted(files, "file")
        )));
    }
    match differences.len() {
        0 => Ok(0),
        count => Err(Error::output(
            &job.output,
            format!("this differs from its manifest in {}", counted(count, "place")),
            "`verify --repair` rebuilds what can be rebuilt, and sets aside what no commit lists",
        )),
    }
}

/// It takes no lock, so a difference counts only if no run has committed meanwhile.
fn compare_one_commit(job: &Job) -> Result<(Snapshot, Vec<Difference>)> {
    for _ in 0..ATTEMPTS {
        let snapshot = output::snapshot(job)?;
        snapshot.require_commit(job)?;
        match compare(job, &snapshot) {
            Ok(differences) if differences.is_empty() => return Ok((snapshot, differences)),
            _ if snapshot.is_replaced()? => {}
            differences => return Ok((snapshot, differences?)),
        }
    }
    Err(Error::output(
        &job.output,
        "runs kept changing this while it was checked",
        "verify it when no run is under way",
    ))
}

fn compare(job: &Job, snapshot: &Snapshot) -> Result<Vec<Difference>> {
    let damage = verify::find_damage(&job.output, &snapshot.manifest)?;
    let unlisted =
        unlisted_files(job, &snapshot.manifest, &[])?.into_iter().map(|path| (path, "no commit lists it".to_owned()));
    let commits = damage.commits.into_iter().map(|(commit, fault)| {
        (format!("_thresher/commits/{commit}.json"), format!("this earlier commit cannot be restored: {fault}"))
    });
    let manifest = snapshot.manifest_warning.iter().map(|warning| ("_thresher".to_owned(), warning.clone()));
    let mut captured = Vec::new();
    for file in CapturedFile::load(&job.output)? {
        match file.check(&job.output) {
            Err(Error::Output { cause, .. }) => captured.push(("_thresher/captured".to_owned(), cause)),
            checked => checked?,
        }
    }
    let logs = snapshot.unlogged.iter().map(|folder| (folder.clone(), "its Delta log is gone".to_owned()));
    let all = damage.files.into_iter().chain(logs).chain(unlisted).chain(commits).chain(manifest).chain(captured);
    Ok(all.map(|(path, cause)| Difference { path, cause }).collect())
}
