//! Credentials, endpoints and encryption. STS is a stand-in, and the proxy shows what the store is sent.

use std::net::TcpListener;
use std::process::Command;

use thresher_tests::kafka::free_address;
use thresher_tests::program::{Running, python, run};
use thresher_tests::s3::S3;
use thresher_tests::stores::{KEY, SECRET};
use thresher_tests::{Authority, Faults, Outcome};

use super::Trial;

const ROLE: &str = "arn:aws:iam::000000000000:role/tests";
const TOKEN: &str = "test-identity-token";
const SESSION: &str = "test-session-token";
const CUSTOMER_KEY: &str = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";

#[track_caller]
fn assert_no_secret(text: &str) {
    for secret in [KEY, SECRET, TOKEN, SESSION, CUSTOMER_KEY, "wrong-secret"] {
        assert!(!text.contains(secret), "{secret} in {text}");
    }
}

/// Runs with all logging on, none of which may show a secret.
#[track_caller]
fn logged(command: &mut Command) -> Outcome {
    let outcome = run(command.env("THRESHER_LOG", "trace"));
    assert_no_secret(&outcome.stdout);
    assert_no_secret(&outcome.stderr);
    outcome
}

#[track_caller]
fn fails(command: &mut Command, texts: &[&str]) {
    logged(command).exits(1).says(texts);
}

#[track_caller]
fn assert_stores_no_secret(trial: &Trial) {
    trial.s3.objects("output").values().for_each(|content| assert_no_secret(&String::from_utf8_lossy(content)));
}

struct Sts {
    url: String,
    /// The file of the authority that signed its certificate.
    trusted: String,
    running: Running,
    _authority: Authority,
}

impl Sts {
    fn start() -> Self {
        let authority = Authority::new("sts");
        let tls = authority.flags(&["127.0.0.1"], &authority);
        let mut command = python("tests/integration/s3/sts.py");
        command.args(&tls).args(["--role", ROLE, "--token", TOKEN]);
        let running = Running::start(command.args(["--key", KEY, "--secret", SECRET, "--session", SESSION]));
        let trusted = tls.iter().find_map(|flag| flag.strip_prefix("--tls-ca=")).unwrap().to_owned();
        Self { url: running.await_log("listening on "), trusted, running, _authority: authority }
    }

    fn submit(&self, trial: &Trial) -> Command {
        let mut command = trial.keyless();
        command.env("AWS_WEB_IDENTITY_TOKEN_FILE", trial.project.write("token", TOKEN).path("token"));
        command.envs([("AWS_ROLE_ARN", ROLE), ("AWS_ENDPOINT_URL_STS", &self.url), ("SSL_CERT_FILE", &self.trusted)]);
        command
    }
}

#[test]
fn a_web_identity_is_exchanged_once_for_credentials_that_sign_every_request() {
    let (trial, sts) = (Trial::new(), Sts::start());
    trial.s3.proxy.set(Faults::SkipAuth);
    // Templates leave unused variables empty.
    logged(sts.submit(&trial).envs([("AWS_ACCESS_KEY_ID", ""), ("AWS_SECRET_ACCESS_KEY", "")]))
        .succeeds()
        .says(&["TRACE"]);
    assert_eq!(trial.total(), "21");
    for head in trial.s3.proxy.heads() {
        let signed = [format!("Credential={KEY}/"), format!("x-amz-security-token: {SESSION}")];
        assert!(signed.iter().all(|text| head.contains(text)) && !head.contains(TOKEN), "{head}");
    }
    assert_stores_no_secret(&trial);
    assert_eq!(sts.running.kill().stderr.matches("POST /").count(), 1);
}

#[test]
fn a_web_identity_that_fails_says_why() {
    let (trial, sts) = (Trial::new(), Sts::start());
    fails(sts.submit(&trial).env("AWS_ROLE_ARN", "other"), &["web identity", "403 AccessDenied", "AWS_ROLE_ARN"]);
    fails(sts.submit(&trial).env("AWS_WEB_IDENTITY_TOKEN_FILE", "nonesuch"), &["token file", "cannot be read"]);
    fails(sts.submit(&trial).env_remove("AWS_ROLE_ARN"), &["AWS_WEB_IDENTITY_TOKEN_FILE is set without AWS_ROLE_ARN"]);
    fails(sts.submit(&trial).env("AWS_ENDPOINT_URL_STS", sts.url.replace("https", "http")), &["no https:// URL"]);
    assert_eq!(trial.s3.proxy.requests(), [""; 0]);
}

/// Runs a job that puts, uploads in parts and copies. Gives every request, once those are seen to have the headers.
fn encrypted(variables: &[(&str, &str)], headers: &[&str]) -> Vec<String> {
    let trial = Trial::new();
    trial.add_a_large_table();
    trial.s3.proxy.set(Faults::SkipAuth);
    let outcome = run(trial.command("submit").envs(variables.iter().copied())).succeeds();
    assert_no_secret(&(outcome.stdout + &outcome.stderr));
    assert_eq!(trial.total(), "21");
    assert_stores_no_secret(&trial);

    let heads = trial.s3.proxy.heads();
    let makes_object =
        |head: &&String| head.contains("?uploads") || (head.starts_with("PUT") && !head.contains("uploadId"));
    let making: Vec<_> = heads.iter().filter(makes_object).collect();
    for kind in ["?uploads", "x-amz-copy-source:", "/lock", "/manifest-", ".parquet", "/report.json"] {
        assert!(making.iter().any(|head| head.contains(kind)), "no {kind} in {making:#?}");
    }
    for head in making {
        assert!(headers.iter().all(|header| head.lines().any(|line| line == *header)), "{head}");
    }
    heads
}

#[test]
fn every_object_is_encrypted_with_the_store_s_key() {
    encrypted(&[("AWS_SERVER_SIDE_ENCRYPTION", "AES256")], &["x-amz-server-side-encryption: AES256"]);
}

#[test]
fn every_object_is_encrypted_with_a_kms_key() {
    let heads = encrypted(
        &[("AWS_SERVER_SIDE_ENCRYPTION", "aws:kms"), ("AWS_SSE_KMS_KEY_ID", "alias/lake")],
        &["x-amz-server-side-encryption: aws:kms", "x-amz-server-side-encryption-aws-kms-key-id: alias/lake"],
    );
    // S3 refuses a read or a part that has these headers.
    for head in heads.iter().filter(|head| head.starts_with("GET") || head.contains("partNumber")) {
        assert!(!head.contains("encryption"), "{head}");
    }
}

#[test]
fn a_customer_s_key_goes_with_every_write_and_read() {
    let header = format!("x-amz-server-side-encryption-customer-key: {CUSTOMER_KEY}");
    let variables = [("AWS_SERVER_SIDE_ENCRYPTION", "sse-c"), ("AWS_SSE_CUSTOMER_KEY_BASE64", CUSTOMER_KEY)];
    for head in encrypted(&variables, &[&header]) {
        let needs_key = head.contains("\nrange: ") || head.contains("partNumber");
        assert!(!needs_key || head.contains(&header), "{head}");
    }
}

#[test]
fn a_public_bucket_needs_no_credentials() {
    let trial = Trial::new();
    run(trial.keyless().env("AWS_SKIP_SIGNATURE", "true")).succeeds();
    assert_eq!(trial.total(), "21");
    assert!(trial.s3.proxy.heads().iter().all(|head| !head.contains("authorization")));
}

#[test]
fn a_missing_bucket_and_denied_access_each_have_their_message() {
    let trial = Trial::new();
    let reading = |url: &str| {
        let mut command = trial.project.coordinator(&["submit", "job.toml", "--json", "--input", url]);
        command.envs(trial.s3.variables());
        command
    };
    fails(&mut reading("s3://nonesuch/data"), &["s3://nonesuch/data", "the bucket does not exist"]);
    assert_eq!(trial.s3.proxy.requests().len(), 2, "the log and the folder are each listed only once");
    let mut writing = trial.project.coordinator(&["submit", "job.toml", "--output", "s3://nonesuch/output"]);
    fails(writing.envs(trial.s3.variables()), &["s3://nonesuch/output", "the bucket does not exist"]);
    fails(&mut reading(&trial.s3.url("nothing")), &["the source `s` is missing"]);
    fails(trial.command("submit").env("AWS_SECRET_ACCESS_KEY", "wrong-secret"), &["access is denied"]);
    trial.refuse("PUT ", "403 Forbidden");
    fails(&mut trial.command("submit"), &["cannot write", "access is denied"]);
    trial.refuse("GET ", "301 Moved Permanently");
    fails(&mut trial.command("submit"), &["another region", "AWS_REGION"]);
    let outcome = run(&mut reading(&format!("s3://{KEY}:{SECRET}@tests/data")));
    assert_no_secret(&outcome.exits(2).says(&["credentials go in the environment"]).stderr);
}

#[test]
fn a_removal_that_is_denied_says_so_and_the_next_run_finishes_it() {
    let trial = Trial::new();
    // S3 answers so when the credentials may do all but delete. The journal is the first object to go.
    let mut denied = None;
    trial.s3.proxy.set(Faults::Hook(Box::new(move |line| {
        if let Some(key) = line.strip_prefix("PUT /tests/").and_then(|rest| rest.strip_suffix("/journal.json HTTP/1.1"))
        {
            let error = format!("<Key>{key}/journal.json</Key><Code>AccessDenied</Code><Message>No</Message>");
            denied = Some(&*format!("200 OK\n<DeleteResult><Error>{error}</Error></DeleteResult>").leak());
        }
        denied.take_if(|_| line.contains("?delete"))
    })));
    fails(&mut trial.command("submit"), &["cannot remove", "access is denied"]);
    trial.s3.proxy.set(Faults::None);
    assert_eq!(run(&mut trial.command("submit")).succeeds().report()["partitions"]["processed"], 0);
    assert_eq!(trial.total(), "21");
}

/// `submit` with a stand-in for EC2's metadata service at this address.
fn on_ec2(trial: &Trial, endpoint: &str) -> Command {
    let mut command = trial.keyless();
    command.env("AWS_METADATA_ENDPOINT", endpoint).env_remove("AWS_EC2_METADATA_DISABLED");
    command
}

#[test]
fn an_ec2_role_signs_where_no_variable_gives_credentials() {
    let trial = Trial::new();
    let role = format!(
        r#"{{"AccessKeyId": "{KEY}", "SecretAccessKey": "{SECRET}", "Token": "{SESSION}", "Expiration": "2999-01-01T00:00:00Z"}}"#
    );
    let (service, role) = (S3::new(Faults::None), &*format!("200 OK\n{role}").leak());
    service
        .proxy
        .set(Faults::Hook(Box::new(move |line| Some(if line.contains("/tests ") { role } else { "200 OK\ntests" }))));
    trial.s3.proxy.set(Faults::SkipAuth);
    logged(&mut on_ec2(&trial, &service.variables()[0].1)).succeeds();
    assert_eq!(trial.total(), "21");
    assert!(trial.s3.proxy.heads().iter().all(|head| head.contains(&format!("x-amz-security-token: {SESSION}"))));
}

/// Runs a command, which must fail, against an address that never answers. Gives the number of its tries.
fn unanswered(command: impl Fn(&str) -> Command, texts: &[&str]) -> usize {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    fails(&mut command(&format!("http://{}", silent.local_addr().unwrap())), texts);
    silent.set_nonblocking(true).unwrap();
    silent.incoming().map_while(Result::ok).count()
}

#[test]
fn an_ec2_role_that_does_not_answer_is_soon_given_up() {
    let trial = Trial::new();
    assert!(unanswered(|endpoint| on_ec2(&trial, endpoint), &["no credentials were found"]) <= 3);
}

#[test]
fn a_store_that_is_away_or_silent_says_so() {
    let trial = Trial::new();
    let submit = |endpoint: &str| {
        let mut command = trial.command("submit");
        command.envs([("AWS_ENDPOINT", endpoint), ("AWS_TIMEOUT", "500ms"), ("THRESHER_RETRY_SECONDS", "2")]);
        command
    };
    assert!(unanswered(submit, &["did not answer in time", "AWS_TIMEOUT"]) > 1);
    fails(submit(&format!("http://{}", free_address())).env_remove("AWS_TIMEOUT"), &["cannot be reached"]);
}

#[test]
fn a_wrong_variable_is_named_before_any_request() {
    let trial = Trial::new();
    let endpoint = &trial.s3.variables()[0].1;
    fails(&mut trial.keyless(), &["no credentials were found"]);
    fails(trial.keyless().env("AWS_SKIP_SIGNATURE", "false"), &["no credentials were found"]);
    fails(trial.keyless().env("AWS_ACCESS_KEY_ID", KEY), &["without AWS_SECRET_ACCESS_KEY"]);
    fails(trial.keyless().env("AWS_CONTAINER_CREDENTIALS_FULL_URI", endpoint), &["without AWS_CONTAINER_AUTH"]);
    for (name, value, text) in [
        ("AWS_ACCESS_KEY_ID", &*format!("{KEY}\n"), "line break"),
        ("AWS_SESSION_TOKEN", &format!("{SESSION}\n"), "line break"),
        ("AWS_REGION", "eu west", "no region"),
        ("AWS_ENDPOINT", endpoint.strip_prefix("http://").unwrap(), "no URL"),
        ("AWS_ENDPOINT", &format!("{endpoint} "), "no URL"),
        ("AWS_SERVER_SIDE_ENCRYPTION", "aes", "AES256"),
        ("AWS_SERVER_SIDE_ENCRYPTION", "sse-c", "go together"),
        ("AWS_SSE_KMS_KEY_ID", "alias/lake", "aws:kms"),
        ("AWS_SSE_CUSTOMER_KEY_BASE64", CUSTOMER_KEY, "go together"),
    ] {
        fails(trial.command("submit").env(name, value), &[name, text]);
    }
    assert_eq!(trial.s3.proxy.requests(), [""; 0]);
}
