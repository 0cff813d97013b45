//! Requests, reports and errors as they cross gRPC.

use prost::Message;
use thresher_base::{Error, Location, Result};
use thresher_job::{AttachedFile, Attachments, JobFile, Overrides};
use thresher_proto::{HistoryRequest, Pair, Run, SubmitRequest};
use thresher_storage::unique_name;
use tonic::{Code, Status};
use xxhash_rust::xxh3::xxh3_128;

use super::error::CallError;
use crate::report::Report;
use crate::request::{Request, RunKey, Scope, Tuning};

pub fn encode_request(request: &Request) -> SubmitRequest {
    let key = request.key.as_ref().map(|key| digest_with_key(request, key));
    SubmitRequest { token: Some(unique_name()), key, ..encode_content(request) }
}

/// It covers all that was asked, so that another job or other flags under the same name never get this run's outcome.
fn digest_with_key(request: &Request, key: &RunKey) -> String {
    let mut asked =
        Request { date: key.date.unwrap_or_default(), traceparent: None, confirm: false, ..request.clone() };
    asked.overrides.set.sort_by(|(one, _), (other, _)| one.cmp(other));
    let named = SubmitRequest { key: Some(key.name.clone()), ..encode_content(&asked) };
    format!("{:032x}", xxh3_128(&named.encode_to_vec()))
}

fn encode_content(request: &Request) -> SubmitRequest {
    let pairs = |pairs: &[(String, String)]| pairs.iter().cloned().map(|(name, value)| Pair { name, value }).collect();
    let mut encoded = SubmitRequest {
        job_name: request.file.name().to_owned(),
        job_folder: request.file.folder().to_string(),
        job_text: request.file.text().to_owned(),
        input: request.overrides.input.as_ref().map(Location::to_string),
        output: request.overrides.output.as_ref().map(Location::to_string),
        set: pairs(&request.overrides.set),
        date: request.date.to_string(),
        ignore_gates: request.ignore_gates,
        ignore_gate: request.ignore_gate.clone(),
        split_size: request.tuning.split_size,
        broadcast_keys: request.tuning.broadcast_keys,
        traceparent: request.traceparent.clone(),
        confirm: request.confirm,
        ..SubmitRequest::default()
    };
    let Attachments { files, variables } = request.file.attachments().clone();
    let file = |AttachedFile { path, text, is_sql }| thresher_proto::AttachedFile { path, text, is_sql };
    let mut history = HistoryRequest {
        forget: request.forget,
        files: files.into_iter().map(file).collect(),
        variables: pairs(&Vec::from_iter(variables)),
        env: request.overrides.env.clone(),
        select: request.select.clone(),
        dry_run: request.dry_run,
        ..HistoryRequest::default()
    };
    match &request.scope {
        Scope::Changed => {}
        Scope::FullRefresh => encoded.full_refresh = true,
        Scope::Partitions(wanted) => encoded.partitions = pairs(wanted),
        Scope::Prune { before, sources } => {
            (encoded.prune_before, history.prune_sources) = (Some(before.to_string()), sources.clone())
        }
        Scope::Drop { source, partitions } => {
            (encoded.partitions, history.drop_source) = (pairs(partitions), Some(source.clone()))
        }
        Scope::Repair => history.repair = true,
        Scope::Rollback(run) => history.rollback = Some(run.clone().unwrap_or_default()),
    }
    if history != HistoryRequest::default() {
        encoded.history = Some(HistoryRequest { date: std::mem::take(&mut encoded.date), ..history });
    }
    encoded
}

/// The request is not trusted: its paths are normalised again, so that `..` cannot pass `--allow`.
pub fn decode_request(request: SubmitRequest) -> Result<Request> {
    let pairs = |pairs: Vec<Pair>| pairs.into_iter().map(|pair| (pair.name, pair.value)).collect();
    let location = |text: Option<String>| text.as_deref().map(Location::from_argument).transpose();
    let day = |text: &str| text.parse().map_err(|_| Error::usage(format!("`{text}` is no day"), "write YYYY-MM-DD"));
    let history = request.history.unwrap_or_else(|| HistoryRequest { date: request.date, ..HistoryRequest::default() });
    let partitions: Vec<_> = pairs(request.partitions);
    let prune_before = request.prune_before.as_deref().map(day).transpose()?;
    let scopes = [
        match history.drop_source {
            Some(source) => Some(Scope::Drop { source, partitions }),
            None => (!partitions.is_empty()).then_some(Scope::Partitions(partitions)),
        },
        request.full_refresh.then_some(Scope::FullRefresh),
        prune_before.map(|before| Scope::Prune { before, sources: history.prune_sources }),
        history.repair.then_some(Scope::Repair),
        history.rollback.map(|run| Scope::Rollback(Some(run).filter(|run| !run.is_empty()))),
    ];
    let mut scopes = scopes.into_iter().flatten();
    let scope = scopes.next().unwrap_or(Scope::Changed);
    if scopes.next().is_some() {
        return Err(Error::usage(
            "partitions, full_refresh, prune_before, repair and rollback exclude each other",
            "give one of them",
        ));
    }

    let file = |thresher_proto::AttachedFile { path, text, is_sql }| AttachedFile { path, text, is_sql };
    let attachments = Attachments {
        files: history.files.into_iter().map(file).collect(),
        variables: pairs(history.variables).into_iter().collect(),
    };
    let folder = Location::from_argument(&request.job_folder)?;
    Ok(Request {
        file: JobFile::received(request.job_name, folder, request.job_text, attachments)?,
        select: history.select,
        dry_run: history.dry_run,
        overrides: Overrides {
            input: location(request.input)?,
            output: location(request.output)?,
            set: pairs(request.set),
            env: history.env,
        },
        date: day(&history.date)?,
        scope,
        ignore_gates: request.ignore_gates,
        ignore_gate: request.ignore_gate,
        forget: history.forget,
        confirm: request.confirm,
        traceparent: request.traceparent,
        key: None,
        tuning: Tuning {
            split_size: request.split_size.map(|bytes| bytes.max(1)),
            broadcast_keys: request.broadcast_keys,
        },
    })
}

pub fn encode_report(report: &Report) -> Run {
    Run { report: report.json() }
}

pub fn decode_report(run: &Run) -> Result<Report> {
    Report::parse(run.report.as_bytes()).ok_or_else(|| {
        Error::cluster("the coordinator's report cannot be read", "use the coordinator's release of Thresher here too")
    })
}

pub(super) fn encode_error(error: CallError) -> Status {
    match error {
        CallError::NoLeader => unavailable(&error.into()),
        CallError::Failed(error) if error.exit_code() == 2 => with_details(Code::InvalidArgument, &error),
        CallError::Failed(error) => with_details(Code::Aborted, &error),
    }
}

/// The status on which a client tries again.
pub(super) fn unavailable(error: &Error) -> Status {
    with_details(Code::Unavailable, error)
}

fn with_details(code: Code, error: &Error) -> Status {
    Status::with_details(code, error.to_string(), serde_json::to_vec(error).unwrap_or_default().into())
}

/// `None` if the status holds no error of ours, as when the connection failed.
pub fn decode_error(status: &Status) -> Option<Error> {
    serde_json::from_slice(status.details()).ok()
}
