//! A proxy in front of the S3 server, which records requests and injects faults.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use percent_encoding::percent_decode_str;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

type Hook = Box<dyn FnMut(&str) -> Option<&'static str> + Send>;

pub enum Faults {
    None,
    /// One request in 30 is throttled, and one response in 30 is truncated.
    Transient,
    /// Strips the authentication and encryption headers, so that the server accepts any credentials and keys.
    SkipAuth,
    /// Called with each request line. If it returns a status, the proxy responds with that and does not forward
    /// the request. A body may follow the status after a line break.
    Hook(Hook),
    /// Called with the status of each response, and may replace it. The server has carried out the request by then.
    ResponseHook(Hook),
}

struct State {
    faults: Faults,
    random: StdRng,
    heads: Vec<String>,
    /// The paths that may not be read.
    forbidden: Vec<String>,
    written: BTreeSet<String>,
    stopped: bool,
}

pub struct Proxy {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub fn start(server: u16, faults: Faults) -> Self {
        Self::listen(TcpListener::bind("127.0.0.1:0").unwrap(), server, faults)
    }

    /// A proxy in front of this one.
    pub fn another_on(&self, listener: TcpListener) -> Self {
        Self::listen(listener, self.port, Faults::None)
    }

    fn listen(listener: TcpListener, server: u16, faults: Faults) -> Self {
        let (heads, forbidden, written) = Default::default();
        let state = State { faults, random: StdRng::seed_from_u64(1), heads, forbidden, written, stopped: false };
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: Arc::new(Mutex::new(state)) };
        let state = proxy.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !state.lock().unwrap().stopped) {
                let server = TcpStream::connect(("127.0.0.1", server)).unwrap();
                for (from, to, intercept) in
                    [(&client, &server, intercept_request as Interceptor), (&server, &client, intercept_response)]
                {
                    let (from, to, state) = (from.try_clone().unwrap(), to.try_clone().unwrap(), state.clone());
                    thread::spawn(move || {
                        let _ = relay(&from, &to, &state, intercept);
                        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
                    });
                }
            }
        });
        proxy
    }

    pub fn set(&self, faults: Faults) {
        self.state.lock().unwrap().faults = faults;
    }

    /// The request lines since the last call of this or `heads`.
    pub fn requests(&self) -> Vec<String> {
        self.heads().iter().map(|head| head.split_once(" HTTP/1.1").unwrap().0.to_owned()).collect()
    }

    /// Like `requests`, with the headers.
    pub fn heads(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().unwrap().heads)
    }

    pub(crate) fn forbid_reading(&self, path: String) {
        self.state.lock().unwrap().forbidden.push(path);
    }

    /// Whether an object was written since the last call for its path.
    pub(crate) fn take_written(&self, path: &str) -> bool {
        self.state.lock().unwrap().written.remove(path)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).stopped = true;
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// Gets the first line of a chunk and the whole chunk. `None` forwards the chunk unchanged.
type Interceptor = fn(&mut State, &str, &[u8]) -> Option<Action>;

enum Action {
    Forward(Vec<u8>),
    ForwardAndClose(Vec<u8>),
    RespondAndClose(Vec<u8>),
}

fn relay(mut from: &TcpStream, mut to: &TcpStream, state: &Mutex<State>, intercept: Interceptor) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 256 << 10];
    loop {
        let length = from.read(&mut buffer)?;
        let line = String::from_utf8_lossy(buffer[..length.min(2000)].split(|byte| *byte == b'\r').next().unwrap());
        let action = intercept(&mut state.lock().unwrap(), &line, &buffer[..length]);
        match action {
            Some(Action::Forward(bytes)) => to.write_all(&bytes)?,
            Some(Action::ForwardAndClose(bytes)) => return to.write_all(&bytes),
            Some(Action::RespondAndClose(bytes)) => return from.write_all(&bytes),
            None if length == 0 => return Ok(()),
            None => to.write_all(&buffer[..length])?,
        }
    }
}

fn response(status: &str) -> Vec<u8> {
    let (status, body) = status.split_once('\n').unwrap_or((status, ""));
    format!("HTTP/1.1 {status}\r\nETag: \"1\"\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}", body.len())
        .into()
}

fn intercept_request(state: &mut State, line: &str, bytes: &[u8]) -> Option<Action> {
    let (method, target) = line.strip_suffix(" HTTP/1.1")?.split_once(' ')?;
    let path = percent_decode_str(target.split('?').next()?).decode_utf8_lossy();
    let (head, body) = bytes.split_at(bytes.windows(4).position(|end| end == b"\r\n\r\n").unwrap_or(bytes.len()));
    let head = String::from_utf8_lossy(head);
    state.heads.push(head.to_string());
    if method == "PUT" {
        state.written.insert(path.to_string());
    }
    let status = match &mut state.faults {
        _ if method == "GET" && state.forbidden.iter().any(|forbidden| path == *forbidden) => Some("403 Forbidden"),
        Faults::Transient => state.random.random_ratio(1, 30).then_some("503 Slow Down"),
        Faults::Hook(hook) => hook(line),
        Faults::SkipAuth => {
            let stripped =
                ["authorization", "x-amz-security-token", "x-amz-server-side-enc", "x-amz-copy-source-server"];
            let kept = head.split("\r\n").filter(|header| !stripped.iter().any(|name| header.starts_with(name)));
            return Some(Action::Forward([Vec::from_iter(kept).join("\r\n").as_bytes(), body].concat()));
        }
        _ => None,
    };
    Some(Action::RespondAndClose(response(status?)))
}

fn intercept_response(state: &mut State, line: &str, bytes: &[u8]) -> Option<Action> {
    let replacement = match (&mut state.faults, line.strip_prefix("HTTP/1.1 ")?) {
        (Faults::Transient, _) if state.random.random_ratio(1, 30) => {
            bytes[..state.random.random_range(0..bytes.len())].to_vec()
        }
        (Faults::ResponseHook(hook), status) => response(hook(status)?),
        _ => return None,
    };
    Some(Action::ForwardAndClose(replacement))
}
