//! Reaching a database as hosted services set it up.

use std::fs;
use std::net::TcpStream;
use std::time::Duration;

use serde_json::json;
use tempfile::TempDir;

use crate::SHARED;
use crate::pair::{Pair, unused_store};
use crate::server::{PASSWORD, Postgres, url_at};
use crate::support::{Cluster, Daemon, block_on, command, issue, run, run_daemon, wait_until};

fn assert_leads(flags: &str) {
    let folder = TempDir::new().unwrap();
    let mut daemon = Daemon::start(&folder.path().join("c"), &format!("coordinator {flags} --log trace"));
    wait_until("it to lead", || daemon.leads());
    let said = ["/", "/metrics", "/v1/cluster"].map(|path| daemon.http.get(path).text).concat();
    daemon.stop();
    assert!(!(said + &daemon.log()).contains(PASSWORD));
}

#[track_caller]
fn assert_refused(url: &str, cause: &str) {
    let ran = run_daemon(&format!("coordinator --listen 127.0.0.1:0 --store {url}"));
    ran.assert_failed(1, cause);
    assert!(!ran.stderr.contains(PASSWORD));
}

#[test]
fn tls_is_verified_as_far_as_the_url_asks() {
    let (mut server, folder) = (Postgres::start(""), TempDir::new().unwrap());
    issue(folder.path(), "ours", &["db"]);
    issue(folder.path(), "theirs", &[]);
    assert_refused(&format!("{}?sslmode=require", server.url()), "does not support TLS");
    server.write("data/server.crt", &fs::read(folder.path().join("db.pem")).unwrap());
    server.write("data/server.key", &fs::read(folder.path().join("db.key")).unwrap());
    server.write("data/pg_hba.conf", b"local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n");
    server.sql("postgres", "ALTER SYSTEM SET ssl = on");
    server.kill();
    server.resume();

    let url = |host: &str, mode: &str, authority: &str| {
        let roots = folder.path().join(authority).with_extension("pem");
        format!("{}?sslmode={mode}&sslrootcert={}", server.url().replace("127.0.0.1", host), roots.display())
    };
    assert_leads(&format!("--store {}?sslmode=require&channel_binding=require", server.url()));
    assert_leads(&format!("--store {}", url("127.0.0.1", "verify-full", "ours")));
    assert_leads(&format!("--store {}", url("localhost", "verify-ca", "ours")));
    assert_refused(&url("localhost", "verify-full", "ours"), "certificate");
    assert_refused(&url("127.0.0.1", "require", "theirs"), "certificate");
    assert_refused(&format!("{}?sslmode=verify-full", server.url()), "certificate");
}

#[test]
fn a_failover_works_through_pgbouncer() {
    let mut server = Postgres::start("fsync = off");
    let pooler = server.add_pooler();
    assert_refused(&url_at(&pooler).replace(PASSWORD, "wrong"), "authentication failed");
    let mut pair = Pair::start(&url_at(&pooler));
    let clients = pair.load();
    pair.cluster.coordinator.kill();
    pair.await_takeover();
    pair.assert_exact(clients);
}

#[test]
fn the_password_comes_from_the_url_a_file_or_the_environment_and_never_shows() {
    let (store, folder) = (unused_store(), TempDir::new().unwrap());
    let (bare, file) = (store.replace(&format!(":{PASSWORD}"), ""), folder.path().join("password"));
    fs::write(&file, format!("{PASSWORD}\n")).unwrap();
    assert_leads(&format!("--store {store}"));
    assert_leads(&format!("--store {bare} --store-password-file {}", file.display()));
    let copy = format!("store copy --from {bare} --to {}", folder.path().join("copy").display());
    run(&copy).assert_failed(1, "password");
    assert!(command(&copy).env("PGPASSWORD", PASSWORD).output().unwrap().status.success());

    assert_refused(&store.replace("app:", "stranger:"), "authentication failed");
    assert_refused(&store.replace("/quotas", "/other"), "does not exist");
    let help = command("coordinator --help").env("TALLYLINE_STORE", &store).output().unwrap();
    assert!(!String::from_utf8_lossy(&help.stdout).contains(PASSWORD));
}

#[test]
fn a_schema_may_have_any_name_and_a_newer_format_is_refused() {
    let store = format!("{}?schema=It%27s%20%22a%40b%22%3B", SHARED.url());
    let mut cluster = Cluster::start(&format!("--store {store} --threshold 3"), 1);
    assert_eq!(cluster.players[0].repeat(json!({}), 5), 3);
    cluster.coordinator.stop();
    SHARED.sql("quotas", r#"UPDATE "It's ""a@b"";".tallyline_owner SET format = 99"#);
    assert_refused(&store, "format version 99");
}

#[test]
fn a_silent_host_does_not_keep_a_coordinator_from_the_next() {
    let silent = block_on(async {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        socket.listen(1).unwrap().into_std().unwrap()
    });
    // Once its queue is full, a port drops what is sent to it.
    let address = silent.local_addr().unwrap();
    let _queue =
        Vec::from_iter((0..8).map_while(|_| TcpStream::connect_timeout(&address, Duration::from_secs(1)).ok()));
    assert_leads(&format!("--store {}", unused_store().replace('@', &format!("@{address},"))));
}
