//! HTTP requests to a program: the probes of a kubelet and the scrapes of Prometheus.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use regex::Regex;
use reqwest::{Client, ClientBuilder};

pub struct Response {
    pub status: u16,
    pub content_type: String,
    pub body: String,
}

#[track_caller]
pub fn get(url: &str) -> Response {
    get_with(Client::builder(), url).unwrap()
}

pub fn get_with(client: ClientBuilder, url: &str) -> reqwest::Result<Response> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        // Loading the system's root certificates for each poll would keep a core busy.
        let client = client.no_proxy().tls_built_in_root_certs(false).timeout(Duration::from_secs(60)).build()?;
        let response = client.get(url).send().await?;
        let content_type =
            response.headers().get("content-type").map_or("", |value| value.to_str().unwrap()).to_owned();
        Ok(Response { status: response.status().as_u16(), content_type, body: response.text().await? })
    })
}

/// One scrape: the name, labels and value of each sample.
#[derive(Debug)]
pub struct Metrics(Vec<(String, BTreeMap<String, String>, f64)>);

impl Metrics {
    /// Scrapes `/metrics` under this URL, and asserts that every line is well-formed OpenMetrics.
    #[track_caller]
    pub fn of(url: &str) -> Self {
        let Response { status, content_type, body } = get(&format!("{url}/metrics"));
        assert!(status == 200 && content_type.starts_with("application/openmetrics-text"), "{status} {content_type}");
        assert!(body.ends_with("# EOF\n"), "{body}");
        static PATTERNS: LazyLock<[Regex; 3]> = LazyLock::new(|| {
            let label = r#"(\w+)="((?:[^"\\]|\\["\\n])*)""#;
            let sample = format!(r"^(?<name>\w+)(?<labels>\{{(?:{label}(?:,{label})*)?\}})? (?<value>\S+)$");
            [label, &sample, r"\\(.)"].map(|pattern| Regex::new(pattern).unwrap())
        });
        let [label, sample, escape] = &*PATTERNS;
        let unescape =
            |text: &str| escape.replace_all(text, |found: &regex::Captures| found[1].replace('n', "\n")).into();
        let samples = body.lines().filter(|line| !line.starts_with("# ")).map(|line| {
            let parts = sample.captures(line).unwrap_or_else(|| panic!("`{line}` is not a sample, in\n{body}"));
            let labels = label.captures_iter(parts.name("labels").map_or("", |labels| labels.as_str()));
            let labels = labels.map(|found| (found[1].to_owned(), unescape(&found[2]))).collect();
            (parts["name"].to_owned(), labels, parts["value"].parse().unwrap())
        });
        Self(samples.collect())
    }

    /// The sum of the samples that have these labels, if there are any.
    pub fn find(&self, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
        let has = |own: &BTreeMap<String, String>| {
            labels.iter().all(|(label, value)| own.get(*label).is_some_and(|own| own == value))
        };
        let values = self.0.iter().filter(|sample| sample.0 == name && has(&sample.1)).map(|sample| sample.2);
        values.reduce(|sum, value| sum + value)
    }

    #[track_caller]
    pub fn value(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        self.find(name, labels).unwrap_or_else(|| panic!("no {name} with {labels:?} in {self:?}"))
    }
}
