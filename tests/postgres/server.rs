//! Debian's PostgreSQL and PgBouncer, on loopback.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, getuid, kill_process};
use tempfile::TempDir;

pub const PASSWORD: &str = "hunter2-of-the-database";

/// Neither program runs as root.
const NOBODY: u32 = 65534;

fn unprivileged(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    if getuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.env_clear().env("PGPASSWORD", PASSWORD).current_dir("/");
    command
}

fn program(name: &str) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found = versions.map(|version| version.path().join("bin").join(name)).filter(|path| path.exists()).max();
    unprivileged(found.expect("these tests need a server's programs: apt-get install postgresql pgbouncer"))
}

fn give_away(path: &Path) {
    if getuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

fn unused_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn wait_until(log: &Path, mut is_up: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_up() {
        assert!(started.elapsed().as_secs() < 60, "it did not start: {}", fs::read_to_string(log).unwrap());
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A server that ends with its parent, however that ends.
struct Watched {
    server: Child,
    watcher: Child,
    /// What makes it stop at once.
    stop: Signal,
}

impl Watched {
    fn spawn(command: &mut Command, stop: Signal, log: &Path) -> Self {
        let output = File::options().create(true).append(true).open(log).unwrap();
        let server =
            command.stdout(Stdio::null()).stderr(output).spawn().expect("apt-get install postgresql pgbouncer");
        let mut watcher = Command::new("sh");
        watcher.args([
            "-c",
            r#"cat; kill -"$0" "$1"; sleep 2; rm -r "$2""#,
            &stop.as_raw().to_string(),
            &server.id().to_string(),
        ]);
        watcher.arg(log.parent().unwrap()).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Self { server, stop, watcher: watcher.process_group(0).spawn().unwrap() }
    }

    fn end(&mut self, signal: Signal) {
        _ = self.watcher.kill().and_then(|()| self.watcher.wait());
        if self.server.try_wait().unwrap().is_none() {
            _ = kill_process(Pid::from_child(&self.server), signal);
            _ = self.server.wait();
        }
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.end(self.stop);
    }
}

pub struct Postgres {
    running: Vec<Watched>,
    port: u16,
    folder: TempDir,
}

impl Postgres {
    fn unmade() -> Self {
        let folder = TempDir::new().unwrap();
        give_away(folder.path());
        Self { running: Vec::new(), port: unused_port(), folder }
    }

    fn configure(&self, settings: &str) {
        let (port, sockets) = (self.port, self.folder.path().display());
        let own = format!("listen_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = '{sockets}'");
        fs::write(self.path("data/postgresql.conf"), format!("{own}\n{settings}\n")).unwrap();
    }

    /// `settings` are lines of postgresql.conf. The user `app` owns the database `quotas`, and has no other rights.
    pub fn start(settings: &str) -> Self {
        let mut this = Self::unmade();
        let mut initdb = program("initdb");
        initdb.args(["--no-sync", "-E", "UTF8", "-U", "admin", "--auth-host=scram-sha-256"]).arg(this.path("data"));
        let made = initdb.output().unwrap();
        assert!(made.status.success(), "{made:?}");
        this.configure(settings);
        this.resume();
        this.sql("postgres", &format!("CREATE USER app PASSWORD '{PASSWORD}'"));
        this.sql("postgres", "CREATE DATABASE quotas OWNER app");
        this
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file that only the server may read.
    pub fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path(name), bytes).unwrap();
        fs::set_permissions(self.path(name), std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        give_away(&self.path(name));
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn url(&self) -> String {
        url_at(&self.address())
    }

    fn try_sql(&self, database: &str, text: &str) -> Result<String, String> {
        let mut psql = program("psql");
        psql.args(["-XAtU", "admin", "-p", &self.port.to_string(), "-d", database, "-c", text, "-h"]);
        let output = psql.arg(self.folder.path()).output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    pub fn sql(&self, database: &str, text: &str) -> String {
        self.try_sql(database, text).unwrap()
    }

    /// `kill -9`, of the server and each of its processes.
    pub fn kill(&mut self) {
        let pids = self.sql("postgres", "SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()");
        self.running.drain(..).for_each(|mut it| it.end(Signal::KILL));
        pids.lines().for_each(|pid| _ = kill_process(Pid::from_raw(pid.parse().unwrap()).unwrap(), Signal::KILL));
    }

    /// Starts the server on the files that it has. After a kill it gives up for as long as an old process lingers.
    pub fn resume(&mut self) {
        let log = self.path("log");
        wait_until(&log, || {
            if self.running.first_mut().is_none_or(|it| it.server.try_wait().unwrap().is_some()) {
                self.running =
                    vec![Watched::spawn(program("postgres").arg("-D").arg(self.path("data")), Signal::QUIT, &log)];
            }
            self.try_sql("postgres", "SELECT").is_ok()
        });
    }

    fn base_backup(&self, target: &Path, flags: &[&str]) {
        let mut backup = program("pg_basebackup");
        backup.args(["--no-sync", "--checkpoint=fast", "-U", "admin", "-p", &self.port.to_string(), "-h"]);
        assert!(backup.arg(self.folder.path()).arg("-D").arg(target).args(flags).status().unwrap().success());
    }

    /// Copies the running server, as a replica that falls behind from now on.
    pub fn take_replica(&self) {
        self.base_backup(&self.path("replica"), &[]);
    }

    /// Starts a replica that streams from this server, and answers reads.
    pub fn start_replica(&self) -> Self {
        let mut replica = Self::unmade();
        self.base_backup(&replica.path("data"), &["--write-recovery-conf"]);
        replica.configure("fsync = off");
        replica.resume();
        replica
    }

    /// Waits until `replica` shows all that this server has now.
    pub fn await_replay(&self, replica: &Self) {
        let query =
            format!("SELECT pg_last_wal_replay_lsn() >= '{}'", self.sql("postgres", "SELECT pg_current_wal_lsn()"));
        replica.await_answer(&query, "t");
    }

    /// Has this replica go on receiving, and show nothing new.
    pub fn pause_replay(&self) {
        self.sql("postgres", "SELECT pg_wal_replay_pause()");
        self.await_answer("SELECT pg_get_wal_replay_pause_state()", "paused");
    }

    fn await_answer(&self, query: &str, answer: &str) {
        let start = Instant::now();
        while self.sql("postgres", query) != answer {
            assert!(start.elapsed() < Duration::from_secs(60), "{query} never gives {answer}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn promote(&self) {
        assert_eq!(self.sql("postgres", "SELECT pg_promote()"), "t");
    }

    pub fn fail_over_to_replica(&mut self) {
        self.kill();
        fs::rename(self.path("data"), self.path("lost")).unwrap();
        fs::rename(self.path("replica"), self.path("data")).unwrap();
        self.resume();
    }

    /// Starts PgBouncer, which gives each transaction any connection. Returns its address.
    pub fn add_pooler(&mut self) -> String {
        let (port, log) = (unused_port(), self.path("pooler.log"));
        self.write("users", format!("\"app\" \"{PASSWORD}\"\n").as_bytes());
        let settings = format!(
            "[databases]\nquotas = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\npool_mode = transaction\nserver_round_robin = 1\nauth_type = scram-sha-256\nauth_file = {}\n",
            self.port,
            self.path("users").display()
        );
        self.write("pooler.ini", settings.as_bytes());
        self.running.push(Watched::spawn(
            unprivileged("/usr/sbin/pgbouncer").arg(self.path("pooler.ini")),
            Signal::KILL,
            &log,
        ));
        wait_until(&log, || TcpStream::connect(("127.0.0.1", port)).is_ok());
        format!("127.0.0.1:{port}")
    }
}

pub fn url_at(address: &str) -> String {
    format!("postgres://app:{PASSWORD}@{address}/quotas")
}
