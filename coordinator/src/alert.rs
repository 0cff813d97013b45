//! `[alert]`: a webhook that hears of a run that failed or was gated.

use std::time::Duration;

use reqwest::{Client, StatusCode, Url};
use serde_json::json;
use thresher_job::Job;

use crate::report::{Report, Status};
use crate::request::Request;

const TRIES: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const ANSWER: Duration = Duration::from_secs(5);
/// Slack cuts a message at 4,000.
const MAX_CHARACTERS: usize = 3000;

/// Calls the job's webhook if the run's end asks for it. What goes wrong is a warning, which never shows the URL.
pub fn raise(job: &Job, report: &mut Report) {
    let Some(variable) = &job.webhook_env else { return };
    let url = std::env::var(variable).ok().and_then(|url| Url::parse(url.trim()).ok());
    let Some(url) = url.filter(|url| matches!(url.scheme(), "http" | "https")) else {
        let warning = format!("no alert can be sent: {variable} holds no URL. Set it where the run happens");
        return report.warnings.push(warning);
    };
    if matches!(report.status, Status::Failed | Status::Gated) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let sent = runtime
            .map_err(|error| error.kind().to_string())
            .and_then(|runtime| runtime.block_on(send(url, body(report))));
        report.warnings.extend(sent.err().map(|cause| format!("the alert was not sent to {variable}: {cause}")));
    }
}

/// Tells of a failure that the run itself could not, if this process has the webhook.
pub fn raise_for(request: &Request, report: &mut Report) {
    let job = Job::parse(request.file.clone(), &request.overrides).ok();
    if let Some(job) = job.filter(|job| job.webhook_env.as_ref().and_then(std::env::var_os).is_some()) {
        report.job.clone_from(&job.name);
        raise(&job, report);
    }
}

fn body(report: &Report) -> String {
    let outcome = if report.status == Status::Gated { "was stopped by a quality gate" } else { "failed" };
    let text = format!(
        "Thresher: run {} of {} {outcome}\n{}",
        report.run,
        report.job,
        report.error.as_deref().unwrap_or_default()
    );
    // Slack would read `<!channel>` in a file's name as a mention.
    let text: String = text.chars().take(MAX_CHARACTERS).collect();
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    json!({ "text": text, "mrkdwn": false, "job": report.job, "run": report.run, "status": report.status }).to_string()
}

async fn send(url: Url, body: String) -> Result<(), String> {
    let client = Client::builder().timeout(ANSWER).redirect(reqwest::redirect::Policy::none()).build();
    let client = client.map_err(|_| "no HTTP client could be made")?;
    let mut tries = 0;
    loop {
        let request = client.post(url.clone()).header("content-type", "application/json").body(body.clone());
        let (cause, retryable) = match request.send().await.map(|answer| answer.status()) {
            Ok(status) if status.is_success() => return Ok(()),
            Ok(status) => {
                (format!("it answered {status}"), status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS)
            }
            Err(error) if error.is_timeout() => ("it did not answer in time".into(), true),
            Err(_) => ("it cannot be reached".into(), true),
        };
        tries += 1;
        if !retryable || tries == TRIES {
            return Err(cause);
        }
        tokio::time::sleep(FIRST_PAUSE * 2u32.pow(tries - 1)).await;
    }
}
