//! `[alert]`: who is told of which runs.

use thresher_base::{Error, Result};

use super::entry::Entry;
use super::keys;

#[derive(Debug, Clone)]
pub struct Alert {
    /// The environment variable that holds the URL to call.
    pub webhook_env: String,
    pub on: Vec<AlertEvent>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AlertEvent {
    Failed,
    Gated,
    /// The run published, although a check did not pass.
    Warned,
}

impl Alert {
    /// Its errors have no excerpt, since the line may contain the secret URL.
    pub(super) fn parse(alert: &Entry) -> Result<Self> {
        Self::parse_fields(alert).map_err(|mut error| {
            let errors =
                if let Error::Several(errors) = &mut error { errors } else { std::slice::from_mut(&mut error) };
            for error in errors {
                if let Error::Job { excerpt, .. } = error {
                    excerpt.clear();
                }
            }
            error
        })
    }

    fn parse_fields(alert: &Entry) -> Result<Self> {
        let fields = alert.table(keys::ALERT)?;
        let entry = fields.require("webhook_env", "webhook_env = \"ALERT_URL\"")?;
        let name = entry.non_empty_text()?;
        if !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Err(entry.error(
                "`webhook_env` in [alert] must be the name of a variable",
                "put the URL in a variable such as ALERT_URL, and write `webhook_env = \"ALERT_URL\"`",
            ));
        }
        let on =
            fields.read("on", |list| list.names()?.iter().map(|item| item.choice(keys::ALERT_EVENTS)).collect())?;
        Ok(Self { webhook_env: name.to_owned(), on: on.unwrap_or_else(|| vec![AlertEvent::Failed, AlertEvent::Gated]) })
    }
}
