//! Headless Chromium, driven by its DevTools protocol over a pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;
use std::{env, thread};

use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::program::wait_until;
use crate::tier::require_extended;

const TIMEOUT: Duration = Duration::from_secs(300);
const FLAGS: &[&str] = &[
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    // Whatever a page or the browser asks for, nothing leaves this machine.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/// One tab.
pub struct Browser {
    process: Child,
    messages: Receiver<Value>,
    events: Vec<Value>,
    calls: u64,
    session: Option<Value>,
    profile: TempDir,
}

fn program() -> PathBuf {
    let folders: Vec<_> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    let names = ["chromium", "google-chrome", "chromium-browser"];
    let mut candidates = names.iter().flat_map(|name| folders.iter().map(move |folder| folder.join(name)));
    let given = env::var_os("THRESHER_TEST_CHROMIUM").map(PathBuf::from);
    given
        .or_else(|| candidates.find(|path| path.is_file()))
        .expect("The tests of the pages need Chromium. Use `./test --all`, or set THRESHER_TEST_CHROMIUM to its path.")
}

impl Browser {
    pub fn start() -> Self {
        require_extended("Chromium");
        let profile = tempfile::tempdir().unwrap();
        // Chromium reads calls from descriptor 3 and responds on 4.
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >/dev/null"#]).arg(program()).args(FLAGS);
        command.arg(format!("--user-data-dir={}", profile.path().display())).env("TMPDIR", profile.path());
        command.args(geteuid().is_root().then_some("--no-sandbox")).arg("about:blank");
        let log = std::fs::File::create(profile.path().join("log")).unwrap();
        let mut process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).process_group(0).spawn().unwrap();

        let (responses, (sender, messages)) = (BufReader::new(process.stdout.take().unwrap()), channel());
        thread::spawn(move || {
            let mut parsed =
                responses.split(0).map_while(|message| serde_json::from_slice::<Value>(&message.ok()?).ok());
            let _ = parsed.try_for_each(|message| sender.send(message));
        });
        let mut browser = Self { process, messages, events: Vec::new(), calls: 0, session: None, profile };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].take();
        browser.session =
            Some(browser.call("Target.attachToTarget", json!({"targetId": tab, "flatten": true}))["sessionId"].take());
        for domain in ["Page", "Network", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Emulation.setFocusEmulationEnabled", json!({"enabled": true}));
        browser.show(1280, "light");
        browser
    }

    fn try_call(&mut self, method: &str, params: Value) -> Result<Value, Value> {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        // If Chromium has ended, the wait below says why.
        let _ = self.process.stdin.as_mut().unwrap().write_all(format!("{call}\0").as_bytes());
        loop {
            let mut message = self.messages.recv_timeout(TIMEOUT).unwrap_or_else(|_| {
                let log = std::fs::read_to_string(self.profile.path().join("log")).unwrap_or_default();
                panic!("Chromium did not respond to {method}:\n{log}")
            });
            if message["id"] == self.calls {
                return if message["error"].is_null() { Ok(message["result"].take()) } else { Err(message) };
            }
            self.events.push(message);
        }
    }

    #[track_caller]
    fn call(&mut self, method: &str, params: Value) -> Value {
        self.try_call(method, params).unwrap()
    }

    /// Sets the window's width, and `light` or `dark`.
    pub fn show(&mut self, width: u32, scheme: &str) {
        let screen = json!({"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", screen);
        self.call(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
    }

    #[track_caller]
    pub fn open(&mut self, url: &str) {
        self.events.clear();
        let opened = self.call("Page.navigate", json!({"url": url}));
        assert!(opened["errorText"].is_null(), "{url}: {opened}");
        self.await_that(&format!("location.href === {}", json!(url)));
    }

    #[track_caller]
    pub fn open_file(&mut self, path: &Path) {
        self.open(&format!("file://{}", path.display()));
    }

    /// Waits, through any reloads, for a loaded page on which a JavaScript condition holds.
    #[track_caller]
    pub fn await_that(&mut self, condition: &str) {
        let call = json!({"expression": format!("document.readyState === 'complete' && Boolean({condition})")});
        let holds = |response: Value| response["result"]["value"] == true;
        wait_until(condition, || self.try_call("Runtime.evaluate", call.clone()).is_ok_and(holds));
    }

    /// Evaluates JavaScript, regardless of the page's Content Security Policy.
    #[track_caller]
    pub fn evaluate(&mut self, script: &str) -> Value {
        let mut response = self.call("Runtime.evaluate", json!({"expression": script, "returnByValue": true}));
        assert!(response["exceptionDetails"].is_null(), "{script}\n{response}");
        response["result"]["value"].take()
    }

    /// The text of each visible element that a selector finds, with single spaces.
    #[track_caller]
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let script = format!(
            r"[...document.querySelectorAll({})].filter(found => found.checkVisibility())
                .map(found => (found.innerText ?? found.textContent).replace(/\s+/g, ' ').trim())",
            json!(selector)
        );
        serde_json::from_value(self.evaluate(&script)).unwrap()
    }

    /// Presses `Tab`, `Enter` or `ArrowRight`.
    pub fn press(&mut self, key: &str) {
        let (code, text) = match key {
            "Tab" => (9, ""),
            "Enter" => (13, "\r"),
            "ArrowRight" => (39, ""),
            _ => panic!("the key {key} is not known"),
        };
        let event = |kind| json!({"type": kind, "key": key, "code": key, "windowsVirtualKeyCode": code, "text": text});
        // The call fails if the key has already caused a navigation.
        for kind in ["keyDown", "keyUp"] {
            let _ = self.try_call("Input.dispatchKeyEvent", event(kind));
        }
    }

    /// Presses Tab until an element that the selector finds has the focus.
    #[track_caller]
    pub fn tab_to(&mut self, selector: &str) {
        let is_there = format!("document.activeElement.matches({})", json!(selector));
        let reached = (0..100).any(|_| {
            self.press("Tab");
            self.evaluate(&is_there) == true
        });
        assert!(reached, "Tab does not reach {selector}");
    }

    fn events(&mut self, method: &str, field: &str) -> Vec<String> {
        // A round trip, so that all earlier events have been received.
        self.evaluate("0");
        let events = self.events.iter().filter(|event| event["method"] == method);
        events.filter_map(|event| Some(event["params"].pointer(field)?.as_str()?.to_owned())).collect()
    }

    /// The URLs requested since [`Self::open`], except `data:` URLs.
    pub fn requests(&mut self) -> Vec<String> {
        let urls = self.events("Network.requestWillBeSent", "/request/url");
        urls.into_iter().filter(|url| !url.starts_with("data:")).collect()
    }

    /// The console messages since [`Self::open`], such as violations of the Content Security Policy.
    pub fn complaints(&mut self) -> Vec<String> {
        self.events("Log.entryAdded", "/entry/text")
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.process), Signal::KILL);
        let _ = self.process.wait();
    }
}
