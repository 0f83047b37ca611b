//! A daemon as a child process that cannot outlive its parent.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::LiveError;

/// Killed when it is dropped. If this process is killed first, the daemon sees its standard input close, and stops.
#[derive(Debug)]
pub struct Process {
    child: Child,
    url: Option<String>,
}

impl Process {
    /// Starts `program` with the arguments of a daemon, which is told nothing by the environment.
    pub fn spawn(program: &Path, arguments: &[impl AsRef<OsStr>], stderr: Stdio) -> std::io::Result<Self> {
        let mut command = Command::new(program);
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"TALLYLINE_")) {
            command.env_remove(name);
        }
        // In a group of its own it misses Ctrl-C, which leaves the parent to stop things in order.
        command.args(arguments).arg("--stop-with-stdin").process_group(0);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(stderr).spawn()?;
        Ok(Self { child, url: None })
    }

    /// Where the daemon listens. The first call blocks until the daemon has said.
    pub fn url(&mut self) -> Result<&str, LiveError> {
        if let Some(stdout) = self.child.stdout.take() {
            let mut line = String::new();
            BufReader::new(stdout).read_line(&mut line)?;
            self.url = line.trim_end().strip_prefix("listening on ").map(str::to_owned);
        }
        self.url.as_deref().ok_or(LiveError::NotStarted)
    }

    /// The process.
    pub fn child(&mut self) -> &mut Child {
        &mut self.child
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
