//! Each guard, with the right credential, a wrong one and none, over gRPC and HTTP.

use std::fs;
use std::io::Read;

use rustix::process::Signal;
use serde_json::json;
use tallyline_player::{Options, Player};
use tempfile::TempDir;
use ureq::tls::{Certificate, ClientCert, PrivateKey, TlsConfig};

use crate::support::{Cluster, Daemon, Http, Ran, block_on, command, issue, run, run_daemon, wait_until};

/// A folder with four tokens, and a way to write flags in which `@` stands for that folder.
fn with_tokens() -> (TempDir, impl Fn(&str) -> String) {
    let folder = TempDir::new().unwrap();
    let prefix = format!("{}/", folder.path().display());
    let expand = move |line: &str| line.replace('@', &prefix);
    assert_eq!(run(&expand("token @admin @link @client @wrong")).code, 0);
    (folder, expand)
}

fn bearer(http: &Http, path: &str) -> Http {
    http.with("authorization", &format!("Bearer {}", fs::read_to_string(path).unwrap().trim()))
}

#[test]
fn a_daemon_will_not_listen_beyond_loopback_without_credentials() {
    let (_folder, at) = with_tokens();
    let start = |line: &str| run_daemon(&at(&format!("{line} --listen 0.0.0.0:0 --data-dir @data")));
    start("coordinator").assert_failed(1, "--admin-token-file and --link-token-file, or --insecure");
    start("coordinator --admin-token-file @admin").assert_failed(1, "--link-token-file");
    start("coordinator --link-token-file @link").assert_failed(2, "give --admin-token-file too");
    start("coordinator --admin-token-file @admin --link-token-file @admin").assert_failed(2, "the same token");
    start("player --id a").assert_failed(1, "--client-token-file");
    start("player --id a --client-token-file /dev/null").assert_failed(1, "a token is one line");
    for flags in ["--insecure", "--admin-token-file @admin --link-token-file @link"] {
        let daemon = Daemon::start(at("@data").as_ref(), &at(&format!("coordinator --listen=0.0.0.0:0 {flags}")));
        assert_eq!(Http::new(&daemon.url.replace("0.0.0.0", "127.0.0.1")).get("/readyz").status, 200);
    }
}

#[test]
fn each_token_opens_its_own_door_and_no_other() {
    let (folder, at) = with_tokens();
    let flags = at("--threshold 10 --admin-token-file @admin --link-token-file @link --log trace");
    let mut cluster = Cluster::start_in(folder, &flags, 0, None);
    cluster.add_player(None, &at("--link-token-file @link --client-token-file @client --log trace"));
    let (coordinator, player) = (&cluster.coordinator, &cluster.players[0]);

    for token in [None, Some("admin"), Some("link"), Some("client"), Some("wrong")] {
        let http = |daemon: &Daemon| {
            token.map_or(daemon.http.clone(), |token| bearer(&daemon.http, &at(&format!("@{token}"))))
        };
        let flag = |name| token.map_or(String::new(), |token| at(&format!("--{name}-token-file @{token}")));
        let expected = |right| if token == Some(right) { (200, 0) } else { (401, 1) };

        let grpc =
            run(&format!("tracker set default --threshold 10 --coordinator {} {}", coordinator.url, flag("admin")));
        assert_eq!((http(coordinator).send("PUT", "/v1/trackers/default", "{}").status, grpc.code), expected("admin"));
        for path in ["/", "/metrics", "/v1/alarms", "/v1/trackers", "/v1/cluster"] {
            assert_eq!(http(coordinator).get(path).status, expected("admin").0, "{path} with {token:?}");
        }
        let grpc = run(&format!("acquire --player {} {}", player.url, flag("client")));
        assert_eq!((http(player).post("/v1/acquire", json!({})).status, grpc.code), expected("client"));
        assert_eq!(http(player).get("/metrics").status, expected("client").0);
        if token != Some("link") {
            let line =
                at(&format!("player --id x --listen 127.0.0.1:0 --data-dir @x --coordinator {}", coordinator.url));
            run_daemon(&format!("{line} {}", flag("link"))).assert_failed(1, "token");
        }
    }
    for daemon in [coordinator, player] {
        assert_eq!((daemon.http.get("/healthz").status, run(&format!("ready {}", daemon.url)).code), (200, 0));
        for token in ["@admin", "@link", "@client", "@wrong"] {
            assert!(!daemon.log().contains(fs::read_to_string(at(token)).unwrap().trim()));
        }
    }
    assert_eq!(bearer(&coordinator.http, &at("@admin")).get("/v1/trackers/default?exact=true").ok()["at_most"], 2);
}

#[test]
fn a_player_that_is_turned_away_still_owns_to_the_records_of_a_waiting_batch() {
    let (folder, at) = with_tokens();
    let mut cluster = Cluster::start_in(folder, &at("--admin-token-file @admin --link-token-file @link"), 0, None);
    cluster.coordinator.signal(Signal::STOP);
    let line = format!("player --id a --coordinator {}", cluster.coordinator.url);
    let mut player = Daemon::start(&cluster.path("a"), &line);
    let (http, batch) = (player.http.clone(), json!({ "events": [{ "record": true }, {}], "timeout_ms": 50_000 }));
    let reply = std::thread::spawn(move || http.post("/v1/batch", batch).ok());
    wait_until("the acquire to wait", || player.metric("tallyline_waiting_acquires") == 1.0);
    cluster.coordinator.signal(Signal::CONT);
    let answers = &reply.join().unwrap()["answers"];
    assert_eq!([&answers[0]["outcome"], &answers[1]["outcome"]], ["admitted", "unavailable"]);
    assert_eq!(player.exit_code(), Some(1));
}

#[test]
fn with_certificates_a_player_speaks_only_for_itself() {
    let (folder, at) = with_tokens();
    issue(folder.path(), "ca", &["server", "p1", "app"]);
    issue(folder.path(), "other-ca", &["stranger"]);
    let port = "--listen=127.0.0.1:0 --tls-cert @server.pem --tls-key @server.key --tls-client-ca @ca.pem";
    let line = format!("coordinator {port} --threshold 10 --admin-token-file @admin");
    let coordinator = Daemon::start(at("@coordinator").as_ref(), &at(&line));
    let dial = format!("--coordinator {} --tls-ca @ca.pem", coordinator.url);
    let line = format!("player --id p1 {port} {dial} --link-cert @p1.pem --link-key @p1.key");
    let player = Daemon::start(at("@p1").as_ref(), &at(&line));

    for name in [None, Some("stranger"), Some("p1")] {
        let read = |file: &str| fs::read(at(file)).unwrap();
        let certificate = |name| Certificate::from_pem(&read(&format!("@{name}.pem"))).unwrap();
        let identity = name.map(|name| {
            ClientCert::new_with_certs(
                &[certificate(name)],
                PrivateKey::from_pem(&read(&format!("@{name}.key"))).unwrap(),
            )
        });
        #[allow(deprecated, reason = "ring is the one provider that is built")]
        let provider = tokio_rustls::rustls::crypto::ring::default_provider();
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider.into());
        let tls = tls.root_certs([certificate("ca")].into()).client_cert(identity).build();
        let flags = name.map_or(String::new(), |name| format!("--client-cert @{name}.pem --client-key @{name}.key"));
        // A certificate from another authority fails the handshake, so there is no answer at all.
        let expected = name.map_or((401, 1), |name| if name == "p1" { (200, 0) } else { (0, 1) });

        let grpc = run(&at(&format!("acquire --timeout-ms 50000 --player {} --tls-ca @ca.pem {flags}", player.url)));
        assert_eq!(
            (Http::with_tls(&player.url, tls.clone()).post("/v1/acquire", json!({})).status, grpc.code),
            expected
        );
        let http = Http::with_tls(&coordinator.url, tls);
        let grpc = run(&at(&format!("status {dial} --admin-token-file @admin {flags}")));
        assert_eq!((bearer(&http, &at("@admin")).get("/v1/cluster").status, grpc.code), expected);
        assert_ne!(http.send("PUT", "/v1/trackers/default", "{}").status, 200, "a certificate is no admin token");
    }

    block_on(async {
        let options = Options::new("app", &coordinator.url, at("@app-folder")).tls_ca_file(at("@ca.pem"));
        let app = Player::open(options.tls_identity_files(at("@app.pem"), at("@app.key"))).await.unwrap();
        app.ready().await.unwrap();
        app.close().await.unwrap();
    });

    let join = |flags: &str| run_daemon(&at(&format!("player --id p2 --listen 127.0.0.1:0 --data-dir @p2 {flags}")));
    join(&format!("{dial} --link-cert @p1.pem --link-key @p1.key")).assert_failed(1, "does not have \"p2\"");
    join(&dial).assert_failed(1, "a client certificate is required");
    join(&dial.replace("https", "http")).assert_failed(2, "not an https:// address");
    run(&at(&format!("ready {} --tls-ca @other-ca.pem", coordinator.url)))
        .assert_failed(1, "not signed by the authority");
    assert_eq!(run(&at(&format!("ready {} --tls-ca @ca.pem", coordinator.url))).code, 0);
}

#[test]
fn a_page_from_another_origin_cannot_drive_a_daemon() {
    let cluster = Cluster::start("--threshold 10", 1);
    let (coordinator, player) = (&cluster.coordinator, &cluster.players[0]);
    let headers = [
        ("origin", "http://example.com"),
        ("origin", "null"),
        ("sec-fetch-site", "same-site"),
        ("host", "example.com"),
    ];
    for (name, value) in headers {
        // On a new connection, where a request could take the short way.
        assert_eq!(Http::new(&player.url).with(name, value).post("/v1/acquire", json!({})).status, 403, "{name}");
        assert_eq!(coordinator.http.with(name, value).get("/v1/trackers/default?exact=true").status, 403, "{name}");
    }
    assert_eq!(player.http.with("origin", &player.url).post("/v1/acquire", json!({})).status, 200);
    assert_eq!(cluster.total("default"), [1; 2]);
}

#[test]
fn watch_ends_when_a_restarted_coordinator_wants_another_token() {
    let (folder, expand) = with_tokens();
    fs::copy(expand("@admin"), expand("@old")).unwrap();
    let line = expand("coordinator --threshold 1 --admin-token-file @admin");
    let mut coordinator = Daemon::start(&folder.path().join("c"), &line);
    let player = Daemon::start(&folder.path().join("p"), &format!("player --id p --coordinator {}", coordinator.url));
    assert_eq!(player.acquire(json!({})), 200);
    let line = expand(&format!("watch --admin-token-file @old --coordinator {}", coordinator.url));
    let mut watch = command(&line).spawn().unwrap();
    watch.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();

    fs::copy(expand("@wrong"), expand("@admin")).unwrap();
    coordinator.restart();
    wait_until("the watch to end", || watch.try_wait().unwrap().is_some());
    let ran = Ran::from(watch.wait_with_output().unwrap());
    assert!(ran.code == 1 && ran.stderr.contains("--admin-token-file"), "{ran:?}");
}
