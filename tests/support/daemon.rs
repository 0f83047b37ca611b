use std::fs::OpenOptions;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU16, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tallyline_live::Process;
use tallyline_wire::client::{Credentials, Dialer};

use super::{BINARY, Http, Reply, wait_for, wait_until};

/// A daemon that can be stopped, and started again at the same address.
pub struct Daemon {
    pub url: String,
    pub http: Http,
    pub data_dir: PathBuf,
    /// The program that the next start runs.
    pub binary: PathBuf,
    arguments: Vec<String>,
    process: Option<Process>,
    /// A coordinator that the suite has given a database of its own, so that it is sure to lead in the end.
    is_alone: bool,
}

/// Where all of 127/8 is loopback, each daemon gets an address of its own, so that nothing takes its port while it is down.
fn unused_address() -> String {
    static COUNT: AtomicU16 = AtomicU16::new(0);
    let (count, process) = (COUNT.fetch_add(1, Ordering::Relaxed), std::process::id());
    if cfg!(target_os = "linux") {
        format!("127.{}.{}.{}:0", 1 + process % 250, count / 250, 1 + count % 250)
    } else {
        "127.0.0.1:0".to_owned()
    }
}

impl Daemon {
    pub fn start(data_dir: &Path, line: &str) -> Self {
        Self::start_from(BINARY.as_ref(), data_dir, line)
    }

    pub fn start_from(binary: &Path, data_dir: &Path, line: &str) -> Self {
        let mut arguments: Vec<_> = line.split_whitespace().map(str::to_owned).collect();
        arguments.extend(["--threads=1".to_owned(), format!("--data-dir={}", data_dir.display())]);
        let needs_store = line.starts_with("coordinator") && !line.contains("--store");
        let store = needs_store.then(|| crate::store_for(data_dir)).flatten();
        arguments.extend(store.iter().map(|url| format!("--store={url}")));
        let listen = arguments.iter().position(|argument| argument.starts_with("--listen="));
        let listen = listen.map_or_else(unused_address, |place| arguments.remove(place).replace("--listen=", ""));
        let mut daemon = Self {
            url: listen,
            http: Http::new(""),
            data_dir: data_dir.to_owned(),
            binary: binary.to_owned(),
            arguments,
            process: None,
            is_alone: store.is_some(),
        };
        daemon.restart();
        daemon
    }

    pub fn restart(&mut self) {
        self.kill();
        let log = OpenOptions::new().create(true).append(true).open(self.data_dir.with_extension("log")).unwrap();
        let arguments = [&self.arguments[..], &[format!("--listen={}", self.address())]].concat();
        let mut process = Process::spawn(&self.binary, &arguments, log.into()).unwrap();
        self.url = process.url().map(str::to_owned).unwrap_or_else(|_| panic!("it did not start: {}", self.log()));
        (self.http, self.process) = (Http::new(&self.url), Some(process));
        if self.is_alone {
            wait_until("a coordinator to lead", || self.leads());
        }
    }

    pub fn leads(&self) -> bool {
        self.is_running() && self.http.get("/v1/cluster").ok()["role"] == "leader"
    }

    pub fn address(&self) -> &str {
        self.url.split_once("://").map_or(&self.url, |(_, address)| address)
    }

    pub fn dialer(&self) -> Dialer {
        Dialer::new(&self.url, &Credentials::default()).unwrap()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.data_dir.with_extension("log")).unwrap()
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn is_ready(&self) -> bool {
        self.http.get("/readyz").status == 200
    }

    pub fn wait_until_ready(&self) {
        wait_until("a daemon to be ready", || self.is_ready());
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn pid(&mut self) -> Pid {
        Pid::from_child(self.process.as_mut().unwrap().child())
    }

    pub fn signal(&mut self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Waits for the process to end, and returns its exit status.
    pub fn exit_code(&mut self) -> Option<i32> {
        let mut process = self.process.take().unwrap();
        wait_for("a daemon to stop", || process.child().try_wait().unwrap()).code()
    }

    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.exit_code(), Some(0), "{}", self.log());
    }

    /// Calls `/v1/ROUTE`. Unless the event says otherwise, a busy machine does not time it out.
    pub fn ask(&self, route: &str, mut event: Value) -> Reply {
        event.as_object_mut().unwrap().entry("timeout_ms").or_insert(json!(50_000));
        self.http.post(&format!("/v1/{route}"), event)
    }

    /// The HTTP status of an acquire.
    pub fn acquire(&self, event: Value) -> u16 {
        self.ask("acquire", event).status
    }

    pub fn record(&self, event: Value) -> u16 {
        self.http.post("/v1/record", event).status
    }

    /// Sends `count` copies of `event` in batches, and returns how many were admitted.
    pub fn repeat(&self, event: Value, count: usize) -> usize {
        let admitted = |events: &[Value]| {
            let reply = self.http.post("/v1/batch", json!({ "events": events, "timeout_ms": 50_000 })).ok();
            reply["answers"].as_array().unwrap().iter().filter(|answer| answer["admitted"] == true).count()
        };
        vec![event; count].chunks(1000).map(admitted).sum()
    }

    /// The value of one series.
    pub fn metric(&self, series: &str) -> f64 {
        let text = self.http.get("/metrics").text;
        text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')).unwrap().parse().unwrap()
    }
}
