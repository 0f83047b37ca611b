//! A real Redis on loopback, and as much of its protocol as the benchmark needs.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::load::{self, CONNECTIONS};

const MISSING: &str = "cannot run redis-server: install it (on Debian, `apt-get install redis-server`)";

/// Adds 1 if it fits under the threshold, and says whether it did.
const CHECK_AND_ADD: &str = "if tonumber(redis.call('GET', KEYS[1]) or '0') + 1 > tonumber(ARGV[1]) then return 0 end \
                             redis.call('INCR', KEYS[1]) return 1";

pub fn version() -> Result<String> {
    let output = Command::new("redis-server").arg("--version").output().context(MISSING)?;
    Ok(String::from_utf8(output.stdout)?.split(' ').take(3).collect::<Vec<_>>().join(" "))
}

pub fn encode(words: &[&str]) -> Vec<u8> {
    let body: String = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    format!("*{}\r\n{body}", words.len()).into_bytes()
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn connect(address: &str) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Sends a command whose answer is a number or one line.
    pub fn send(&mut self, command: &[u8]) -> Result<String> {
        self.0.get_mut().write_all(command)?;
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        if line.starts_with('$') {
            line.replace_range(.., "$");
            self.0.read_line(&mut line)?;
        }
        ensure!(line.len() > 2 && !line.starts_with('-'), "Redis answered {line:?}");
        Ok(line[1..].trim_end().to_owned())
    }
}

pub struct Redis {
    child: Child,
    pub address: String,
    _folder: TempDir,
}

impl Redis {
    /// `appendfsync` is `everysec` or `always`.
    pub fn start(appendfsync: &str) -> Result<Self> {
        let (folder, address) = (crate::rig::scratch()?, TcpListener::bind("127.0.0.1:0")?.local_addr()?);
        let child = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""])
            .args(["--appendonly", "yes", "--appendfsync", appendfsync])
            .current_dir(folder.path())
            .stdout(Stdio::null())
            .spawn();
        let redis = Self { child: child.context(MISSING)?, address: address.to_string(), _folder: folder };
        let is_up = |_| {
            std::thread::sleep(Duration::from_millis(20));
            redis.call(&["PING"]).is_ok()
        };
        ensure!((0..500).any(is_up), "Redis did not start");
        Ok(redis)
    }

    pub fn call(&self, words: &[&str]) -> Result<String> {
        Client::connect(&self.address)?.send(&encode(words))
    }

    pub fn count(&self, key: &str) -> Result<u64> {
        Ok(self.call(&["INCRBY", key, "0"])?.parse()?)
    }

    /// The command that acquires 1 of `key`.
    pub fn acquire(&self, key: &str, threshold: u64) -> Result<Vec<u8>> {
        Ok(encode(&["EVALSHA", &self.call(&["SCRIPT", "LOAD", CHECK_AND_ADD])?, "1", key, &threshold.to_string()]))
    }

    /// Events a second, with `pipeline` copies of `command` in flight on each connection. It must add 1 to `load`.
    fn rate(&self, command: &[u8], pipeline: usize) -> Result<f64> {
        let (before, request) = (self.count("load")?, command.repeat(pipeline));
        let is_whole = |answer: &[u8]| answer.iter().filter(|&&byte| byte == b'\n').count() == pipeline;
        let measured =
            load::exchange(&self.address, CONNECTIONS, |buffer| buffer.extend(&request), is_whole)?.times(pipeline);
        ensure!(self.count("load")? - before == measured.count, "Redis counted something else");
        Ok(measured.rate())
    }

    pub fn pipelined_rate(&self) -> Result<f64> {
        self.rate(&encode(&["INCR", "load"]), 16)
    }

    pub fn script_rate(&self) -> Result<f64> {
        self.rate(&self.acquire("load", 1 << 50)?, 1)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
