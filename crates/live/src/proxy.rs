//! A TCP proxy on loopback that stands in for distance, and for a partition.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

#[derive(Debug, Default)]
struct Switches {
    is_cut: AtomicBool,
    is_over: AtomicBool,
}

/// Delays each direction by the same time. It uses threads, since their sleeps are finer than an async timer's.
#[derive(Debug)]
pub struct Proxy {
    address: SocketAddr,
    switches: Arc<Switches>,
}

impl Proxy {
    /// Starts forwarding to `target`, which is `HOST:PORT`.
    pub fn start(target: &str, delay: Duration) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let (address, switches, target) = (listener.local_addr()?, Arc::<Switches>::default(), target.to_owned());
        let shared = switches.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.is_over.load(SeqCst)) {
                _ = TcpStream::connect(&target).and_then(|far| {
                    forward(near.try_clone()?, far.try_clone()?, delay, shared.clone())?;
                    forward(far, near, delay, shared.clone())
                });
            }
        });
        Ok(Self { address, switches })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// While it is cut, nothing passes and neither side is told.
    pub fn cut(&self, is_cut: bool) {
        self.switches.is_cut.store(is_cut, SeqCst);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.switches.is_over.store(true, SeqCst);
        self.cut(false);
        // Wakes the listener.
        _ = TcpStream::connect(self.address);
    }
}

fn forward(mut from: TcpStream, mut to: TcpStream, delay: Duration, switches: Arc<Switches>) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (sender, receiver) = mpsc::sync_channel::<(Instant, Vec<u8>)>(4096);
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
            if sender.send((Instant::now() + delay, buffer[..length].to_vec())).is_err() || length == 0 {
                break;
            }
        }
    });
    thread::spawn(move || {
        for (due, bytes) in receiver {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            while switches.is_cut.load(SeqCst) {
                thread::sleep(Duration::from_millis(10));
            }
            if to.write_all(&bytes).is_err() {
                break;
            }
        }
        _ = to.shutdown(Shutdown::Both);
    });
    Ok(())
}
