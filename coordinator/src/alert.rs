//! `[alert]`: a webhook that is called when a run fails, a gate stops it, or a check warns.

use std::time::Duration;

use reqwest::{Client, StatusCode, Url};
use serde_json::json;
use thresher_base::wording::counted;
use thresher_job::{Alert, AlertEvent, Job, OnFail};

use crate::check_result::{CheckResult, by_check};
use crate::report::{Report, Status};
use crate::request::Request;

const MAX_ATTEMPTS: u32 = 4;
const INITIAL_BACKOFF: Duration = Duration::from_millis(500);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// Slack truncates a message at 4,000 characters.
const MAX_CHARACTERS: usize = 3000;

/// Calls the job's webhook if the run ended as `on` lists. A failure to do so becomes a warning in the report, which
/// never shows the URL.
pub fn notify(job: &Job, report: &mut Report) {
    let Some(Alert { webhook_env: variable, on }) = job.alert.as_ref().filter(|_| !report.dry_run) else { return };
    let url = std::env::var(variable).ok().and_then(|url| Url::parse(url.trim()).ok());
    let Some(url) = url.filter(|url| matches!(url.scheme(), "http" | "https")) else {
        let warning = format!("no alert can be sent: {variable} holds no URL. Set it where the run happens");
        return report.warnings.push(warning);
    };
    if let Some(event) = event_of(job, report).filter(|event| on.contains(event)) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let sent = runtime
            .map_err(|error| error.kind().to_string())
            .and_then(|runtime| runtime.block_on(send(url, body(job, report, event))));
        if let Err(cause) = sent {
            report.warnings.push(format!("the alert was not sent to {variable}: {cause}"));
        }
    }
}

/// Sends the alert for a failure that the run itself could not report, if this process has the webhook's variable.
pub fn notify_for_request(request: &Request, report: &mut Report) {
    let job = request.job().ok().filter(|_| !request.dry_run);
    if let Some(job) =
        job.filter(|job| job.alert.as_ref().is_some_and(|alert| std::env::var_os(&alert.webhook_env).is_some()))
    {
        report.job.clone_from(&job.name);
        notify(&job, report);
    }
}

fn event_of(job: &Job, report: &Report) -> Option<AlertEvent> {
    match report.status {
        Status::Failed => Some(AlertEvent::Failed),
        Status::Gated => Some(AlertEvent::Gated),
        Status::Succeeded => (!warnings(job, report).is_empty()).then_some(AlertEvent::Warned),
        Status::Queued | Status::Running | Status::Cancelled => None,
    }
}

/// A line for each check that warned, and for each source with rows that were accepted with a warning. To reject a row
/// is no warning.
fn warnings(job: &Job, report: &Report) -> Vec<String> {
    let rejects = |result: &CheckResult| {
        let mut checks = job.source(&result.subject).into_iter().flat_map(|source| &source.checks);
        checks.any(|check| check.name == result.name && check.on_fail != OnFail::Warn)
    };
    let warned = by_check(report.checks.iter().filter(|result| result.warns() && !rejects(result)));
    let checks = warned.into_iter().filter_map(|results| Some(results.last()?.line()));
    let sources = report.sources.iter().filter(|(_, source)| source.counts.warned > 0);
    let rows = sources
        .map(|(name, source)| format!("{name}: {} accepted with a warning", counted(source.counts.warned, "row")));
    checks.chain(rows).collect()
}

fn body(job: &Job, report: &Report, event: AlertEvent) -> String {
    let error = || report.error.clone().unwrap_or_default();
    let (outcome, details) = match event {
        AlertEvent::Failed => ("failed".into(), error()),
        AlertEvent::Gated => (format!("was stopped by {}", report.gate_kind()), error()),
        AlertEvent::Warned => ("published with warnings".into(), warnings(job, report).join("\n")),
    };
    let text = format!("Thresher: run {} of {} {outcome}\n{details}", report.run, report.job);
    let text: String = text.chars().take(MAX_CHARACTERS).collect();
    // Slack would read `<!channel>` in a file's name as a mention.
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    json!({ "text": text, "mrkdwn": false, "job": report.job, "run": report.run, "status": report.status }).to_string()
}

async fn send(url: Url, body: String) -> Result<(), String> {
    let client = Client::builder().timeout(REQUEST_TIMEOUT).redirect(reqwest::redirect::Policy::none()).build();
    let client = client.map_err(|_| "no HTTP client could be made")?;
    let mut attempts = 0;
    loop {
        let request = client.post(url.clone()).header("content-type", "application/json").body(body.clone());
        let (cause, retryable) = match request.send().await.map(|response| response.status()) {
            Ok(status) if status.is_success() => return Ok(()),
            Ok(status) => {
                (format!("it answered {status}"), status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS)
            }
            Err(error) if error.is_timeout() => ("it did not answer in time".into(), true),
            Err(_) => ("it cannot be reached".into(), true),
        };
        attempts += 1;
        if !retryable || attempts == MAX_ATTEMPTS {
            return Err(cause);
        }
        tokio::time::sleep(INITIAL_BACKOFF * 2u32.pow(attempts - 1)).await;
    }
}
