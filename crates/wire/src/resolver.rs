//! Looking a host up, apart from any limit on connecting.
//!
//! One dead name server makes each lookup take five seconds, which is longer than a player waits for a link. So a lookup
//! goes on after its caller has given up, and the next caller has its result.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::watch;

/// How long to wait for a lookup, if an earlier one has found the host.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Host {
    found: Option<Result<Vec<SocketAddr>, String>>,
    is_being_sought: bool,
}

/// A process dials only its coordinators, so there are few.
static HOSTS: Mutex<BTreeMap<String, watch::Sender<Host>>> = Mutex::new(BTreeMap::new());

pub(crate) async fn resolve(name: String) -> io::Result<std::vec::IntoIter<SocketAddr>> {
    let host = HOSTS.lock().expect("nothing panics under it").entry(name.clone()).or_default().clone();
    let mut updates = host.subscribe();
    if host.send_if_modified(|host| !std::mem::replace(&mut host.is_being_sought, true)) {
        std::thread::spawn(move || {
            let found = (&*name, 0).to_socket_addrs().map(Vec::from_iter).map_err(|error| error.to_string());
            host.send_replace(Host { found: Some(found), is_being_sought: false })
        });
    }
    let patience = if matches!(updates.borrow().found, Some(Ok(_))) { PATIENCE } else { Duration::MAX };
    _ = tokio::time::timeout(patience, updates.wait_for(|host| !host.is_being_sought)).await;
    let found = updates.borrow().found.clone().expect("a lookup has ended");
    found.map(Vec::into_iter).map_err(io::Error::other)
}
