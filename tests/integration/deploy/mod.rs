//! What lies in `deploy/`. No container is run: the files are validated, and their programs started as processes.

mod compose;
mod helm;
mod image;
mod kubernetes;
mod manifests;
mod monitoring;
mod stack;

use std::path::Path;
use std::process::Command;

use serde_json::Value;
use thresher_tests::program::{installed, python, repository, run};

/// Of `deploy/compose/example/orders.jsonl`, summed by hand.
const REVENUE: &str = "country,revenue\nJP,360.00\nDE,195.00\nFR,122.75\n";

/// A tool, about to run in the repository's root.
fn tool(name: &str) -> Command {
    let mut command = Command::new(installed(name));
    command.current_dir(repository(""));
    command
}

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(repository("").join(path)).unwrap()
}

/// The documents in a text of YAML.
fn yaml(text: &str) -> Vec<Value> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    serde_json::from_str(&run(python("tests/integration/deploy/read_yaml.py").arg(file.path())).succeeds().stdout)
        .unwrap()
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no text"))
}

/// Nothing, for a list that is absent.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn entries(map: &Value) -> impl Iterator<Item = (String, String)> {
    map.as_object().into_iter().flatten().map(|(key, value)| (key.clone(), text(value).to_owned()))
}
