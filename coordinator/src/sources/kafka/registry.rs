//! A client of Confluent's schema registry, which knows each schema by a number.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Client, StatusCode, Url};
use serde::Deserialize;
use thresher_base::{Error, OrInternal, Result};
use thresher_formats::input::AvroSchema;
use tokio_util::sync::CancellationToken;

const TIMEOUT: Duration = Duration::from_secs(15);
const ATTEMPTS: u32 = 4;
const MAX_ANSWER_BYTES: usize = 16 << 20;
const MAX_REFERENCES: usize = 1000;

pub enum Schema {
    Avro(AvroSchema),
    Json,
    /// With the reason, which completes "its schema 7 …".
    Unusable(String),
}

pub struct Registry {
    url: String,
    client: Client,
    cancel: CancellationToken,
    known: HashMap<u32, Schema>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Registered {
    schema: String,
    /// The registry leaves it out for Avro.
    schema_type: Option<String>,
    #[serde(default)]
    references: Vec<Reference>,
}

#[derive(Deserialize)]
struct Reference {
    subject: String,
    version: i64,
}

/// The `host:port` of a registry's URL.
pub fn address(url: &str) -> Result<String> {
    let parsed = Url::parse(url).ok();
    let address = parsed.as_ref().and_then(|url| Some(format!("{}:{}", url.host_str()?, url.port_or_known_default()?)));
    address.ok_or_else(|| {
        Error::usage(format!("`schema_registry` is no URL: {url}"), "write it like \"https://registry:8081\"")
    })
}

impl Registry {
    pub fn new(url: &str, cancel: &CancellationToken) -> Result<Self> {
        // A redirect could lead the credentials to a host that `--allow` does not name.
        let client = Client::builder()
            .timeout(TIMEOUT)
            .pool_max_idle_per_host(0)
            .redirect(reqwest::redirect::Policy::none())
            .build()
            .or_internal()?;
        Ok(Self { url: url.to_owned(), client, cancel: cancel.clone(), known: HashMap::new() })
    }

    /// Fails only if the registry gives no answer about it.
    pub fn schema(&mut self, id: u32) -> Result<&Schema> {
        if !self.known.contains_key(&id) {
            let schema = self.fetch(id)?;
            self.known.insert(id, schema);
        }
        Ok(&self.known[&id])
    }

    fn fetch(&self, id: u32) -> Result<Schema> {
        let Some(registered) = self.get(&format!("schemas/ids/{id}"))? else {
            return Ok(Schema::Unusable(format!("is not in the registry at {}", self.url)));
        };
        match registered.schema_type.as_deref() {
            None | Some("AVRO") => {}
            Some("JSON") => return Ok(Schema::Json),
            Some(other) => {
                return Ok(Schema::Unusable(format!(
                    "is {}, and only Avro and JSON can be read",
                    other.escape_default()
                )));
            }
        }
        let mut referenced = Vec::new();
        self.add_references(&registered, &mut HashSet::new(), &mut referenced)?;
        let schema = AvroSchema::parse(&registered.schema, &referenced);
        Ok(schema.map_or_else(|why| Schema::Unusable(format!("is not valid Avro, because {why}")), Schema::Avro))
    }

    /// Adds each schema that this one uses, after those that it uses itself.
    fn add_references(&self, of: &Registered, seen: &mut HashSet<String>, schemas: &mut Vec<String>) -> Result<()> {
        for Reference { subject, version } in &of.references {
            let path = format!("subjects/{}/versions/{version}", utf8_percent_encode(subject, NON_ALPHANUMERIC));
            if seen.len() < MAX_REFERENCES
                && seen.insert(path.clone())
                && let Some(referenced) = self.get(&format!("{path}?deleted=true"))?
            {
                self.add_references(&referenced, seen, schemas)?;
                schemas.push(referenced.schema);
            }
        }
        Ok(())
    }

    /// `None` if the registry says that it has no such thing.
    fn get(&self, path: &str) -> Result<Option<Registered>> {
        let attempts = async {
            let mut attempt = 1;
            loop {
                match self.request(path).await {
                    Err((_, true)) if attempt < ATTEMPTS => {
                        tokio::time::sleep(Duration::from_millis(250 << attempt)).await
                    }
                    result => return result,
                }
                attempt += 1;
            }
        };
        // This thread may be one that another runtime has entered.
        let ask = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.map(|runtime| runtime.block_on(self.cancel.run_until_cancelled(attempts)))
        };
        let answer = std::thread::scope(|scope| scope.spawn(ask).join());
        answer.map_err(|_| Error::internal("asking the schema registry failed"))?.or_internal()?.ok_or(Error::Cancelled)?.map_err(|(cause, _)| {
            let remedy = "check `schema_registry`, and THRESHER_REGISTRY_USER and THRESHER_REGISTRY_PASSWORD; no message was passed over";
            Error::input(format!("the schema registry at {}", self.url), cause, remedy)
        })
    }

    /// The error says whether another attempt may succeed.
    async fn request(&self, path: &str) -> Result<Option<Registered>, (String, bool)> {
        let mut request = self
            .client
            .get(format!("{}/{path}", self.url))
            .header("accept", "application/vnd.schemaregistry.v1+json, application/json");
        if let Ok(user) = std::env::var("THRESHER_REGISTRY_USER") {
            request = request.basic_auth(user, std::env::var("THRESHER_REGISTRY_PASSWORD").ok());
        }
        let unreachable = |error: reqwest::Error| {
            (if error.is_timeout() { "it did not answer in time" } else { "it cannot be reached" }.to_owned(), true)
        };
        let (mut response, mut body) = (request.send().await.map_err(unreachable)?, Vec::new());
        while let Some(chunk) = response.chunk().await.map_err(unreachable)?.filter(|_| body.len() < MAX_ANSWER_BYTES) {
            body.extend(chunk);
        }
        // Any web server answers 404. A registry also says which thing it lacks, with a code of five digits.
        let code =
            serde_json::from_slice::<serde_json::Value>(&body).ok().and_then(|answer| answer["error_code"].as_u64());
        match response.status() {
            StatusCode::OK => {
                serde_json::from_slice(&body).map(Some).map_err(|_| ("its answer is not a schema".into(), false))
            }
            StatusCode::NOT_FOUND if code > Some(40_400) => Ok(None),
            status => Err((
                format!("it answered {status}"),
                status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS,
            )),
        }
    }
}
