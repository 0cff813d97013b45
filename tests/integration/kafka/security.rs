//! Client properties, TLS, SASL and `--allow`. No secret may show, whatever happens.

use serde_json::json;
use thresher_tests::kafka::free_address;
use thresher_tests::program::run;
use thresher_tests::{Authority, Cluster, Outcome};

use super::scripted::{Scripted, batch};
use super::trial::{Trial, all, numbers};

const PASSWORD: &str = "hunter-of-secrets";

/// Runs with these `THRESHER_KAFKA_*` variables, and with all the logging there is.
fn submit(trial: &Trial, properties: &[(&str, &str)]) -> Outcome {
    let variables = properties.iter().map(|(name, value)| (format!("THRESHER_KAFKA_{name}"), value));
    let mut command = trial.command(&[]);
    let outcome = run(command.envs(variables).env("THRESHER_KAFKA_DEBUG", "all").env("THRESHER_LOG", "debug"));
    assert!(!outcome.stdout.contains(PASSWORD) && !outcome.stderr.contains(PASSWORD), "{outcome}");
    run(std::process::Command::new("grep").args(["-rqF", PASSWORD]).arg(trial.project.root())).exits(1);
    outcome
}

fn secured(flags: &[String]) -> (Trial, Scripted) {
    let broker = Scripted::start(flags);
    broker.holds(json!({"end": 2, "batches": [batch(&[0, 1])]}));
    (Trial::at(&broker.address), broker)
}

/// The certificate, key and authority in TLS flags.
fn paths(flags: &[String]) -> [&str; 3] {
    [0, 1, 2].map(|index| flags[index].split_once('=').unwrap().1)
}

#[test]
fn a_wrong_property_is_named() {
    let trial = Trial::at(&free_address());
    for (name, value, cause) in [
        ("SASL_PASWORD", PASSWORD, "No such configuration property"),
        ("SECURITY_PROTOCOL", "tls", "Invalid value"),
        ("ISOLATION_LEVEL", "read_uncommitted", "cannot be changed"),
        ("TOPIC_AUTO_OFFSET_RESET", "latest", "cannot be changed"),
        ("BOOTSTRAP_SERVERS", &free_address(), "the job file names the brokers"),
    ] {
        submit(&trial, &[(name, value)]).exits(2).says(&[&format!("THRESHER_KAFKA_{name}"), cause]);
    }
    let properties = [("SECURITY_PROTOCOL", "ssl"), ("SSL_CA_LOCATION", "none.pem"), ("SSL_KEY_PASSWORD", PASSWORD)];
    submit(&trial, &properties).exits(2).says(&["ssl.ca.location"]);
}

#[test]
fn each_sasl_mechanism_logs_in_over_tls_and_a_wrong_password_is_refused() {
    let authority = Authority::new("brokers");
    let tls = authority.flags(&["127.0.0.1"], &authority);
    let (trial, _broker) = secured(&[tls[0].clone(), tls[1].clone(), format!("--password={PASSWORD}")]);
    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        let log_in = |password| {
            let transport = [("SECURITY_PROTOCOL", "sasl_ssl"), ("SSL_CA_LOCATION", paths(&tls)[2])];
            let user = [("SASL_MECHANISM", mechanism), ("SASL_USERNAME", "user"), ("SASL_PASSWORD", password)];
            submit(&trial, &[&transport[..], &user].concat())
        };
        let wrong = format!("{PASSWORD}-2");
        log_in(&wrong).exits(1).says(&["authentication failed", "THRESHER_KAFKA_SASL_"]);
        assert_eq!((log_in(PASSWORD).succeeds().warnings(), trial.stored()), (String::new(), all(0..2)));
    }
}

#[test]
fn certificates_are_checked_both_ways() {
    let (authority, stranger) = (Authority::new("brokers"), Authority::new("others"));
    let (trial, _broker) = secured(&authority.flags(&["127.0.0.1"], &authority));
    let connect = |trial: &Trial, flags: Vec<String>| {
        let names = ["SSL_CERTIFICATE_LOCATION", "SSL_KEY_LOCATION", "SSL_CA_LOCATION"];
        submit(trial, &Vec::from_iter(names.into_iter().zip(paths(&flags)).chain([("SECURITY_PROTOCOL", "ssl")])))
    };
    connect(&trial, authority.flags(&["client"], &stranger)).exits(1).says(&["TLS failed", "verify failed"]);
    connect(&trial, stranger.flags(&["client"], &authority)).exits(1).says(&["THRESHER_KAFKA_SECURITY_PROTOCOL"]);
    connect(&trial, authority.flags(&["client"], &authority)).succeeds();
    assert_eq!(trial.stored(), all(0..2));

    let (trial, _misnamed) = secured(&authority.flags(&["elsewhere.example"], &authority));
    connect(&trial, authority.flags(&["client"], &authority)).exits(1).says(&["TLS failed", "verify failed"]);
}

#[test]
fn without_an_authority_of_its_own_it_trusts_the_system_s() {
    let authority = Authority::new("brokers");
    let tls = authority.flags(&["127.0.0.1"], &authority);
    let (trial, _broker) = secured(&tls[..2]);
    let command = || {
        let mut command = trial.command(&[]);
        // Templates leave unused variables empty.
        command.envs([("THRESHER_KAFKA_SECURITY_PROTOCOL", "ssl"), ("THRESHER_KAFKA_SSL_CA_LOCATION", "")]);
        command.envs([("THRESHER_KAFKA_DEBUG", "security"), ("THRESHER_LOG", "debug")]);
        command
    };
    run(command().env_remove("SSL_CERT_FILE"))
        .exits(1)
        .says(&["Setting default CA certificate location", "verify failed"]);
    run(command().env("SSL_CERT_FILE", paths(&tls)[2])).succeeds();
    assert_eq!(trial.stored(), all(0..2));
}

#[test]
fn a_coordinator_with_allow_needs_each_broker_listed() {
    let (trial, broker) = Trial::start(1);
    broker.produce(&numbers(0..3, 1));
    let (folder, listed) = (trial.project.root().to_str().unwrap(), format!("kafka://{}", broker.address));
    let cluster = Cluster::serve("127.0.0.1:0", &["--allow", folder], Vec::new());
    run(trial.command(&[]).args(cluster.flags())).exits(2).says(&[&format!("--allow {listed}")]);
    assert_eq!(trial.landed(), all(0..0));

    let cluster = Cluster::serve("127.0.0.1:0", &["--allow", folder, "--allow", &listed], Vec::new());
    let _worker = cluster.add_worker("");
    run(trial.command(&[]).args(cluster.flags())).succeeds();
    assert_eq!(trial.stored(), all(0..3));

    let other = free_address();
    trial.project.job(&super::trial::job(&format!("{},{other}", broker.address)));
    run(trial.command(&[]).args(cluster.flags())).exits(2).says(&[&format!("--allow kafka://{other}")]);
}

#[test]
fn a_broker_that_hangs_up_during_the_login_is_tried_again() {
    for step in ["handshake", "login"] {
        let (trial, _broker) = secured(&[format!("--password={PASSWORD}"), format!("--hang-up={step}")]);
        let user = [("SASL_MECHANISM", "PLAIN"), ("SASL_USERNAME", "user"), ("SASL_PASSWORD", PASSWORD)];
        submit(&trial, &[&user[..], &[("SECURITY_PROTOCOL", "sasl_plaintext")]].concat()).succeeds();
        assert_eq!(trial.stored(), all(0..2));
    }
}
