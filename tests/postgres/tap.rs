//! A proxy in front of the database that can tell a commit from the rest, and do it harm.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::support::wait_until;

/// The message that ends a statement's transaction.
const SYNC: &[u8] = b"S\0\0\0\x04";

#[derive(Clone, Copy, Debug)]
pub enum Harm {
    /// The commit goes through, and the connection closes in the place of its answer.
    LoseAnswer,
    /// The database gets all but the commit's end, and so holds its locks until [`Tap::release`].
    HoldOpen,
}

#[derive(Default)]
struct State {
    target: Mutex<String>,
    /// Where the next connections go instead. `None` stands for the target.
    detours: Mutex<VecDeque<Option<String>>>,
    next: Mutex<Option<Harm>>,
    harmed: AtomicUsize,
    is_released: AtomicBool,
}

pub struct Tap {
    pub address: String,
    state: Arc<State>,
}

impl Tap {
    pub fn start(target: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Self { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        tap.redirect(target);
        let state = tap.state.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let detour = state.detours.lock().unwrap().pop_front().flatten();
                let target = detour.unwrap_or_else(|| state.target.lock().unwrap().clone());
                _ = TcpStream::connect(target).map(|far| relay(near, far, state.clone()));
            }
        });
        tap
    }

    /// Sends new connections elsewhere, as a load balancer may. Those that are open stay.
    pub fn redirect(&self, target: String) {
        *self.state.target.lock().unwrap() = target;
    }

    /// Sends one connection elsewhere, after `skipped` others.
    pub fn redirect_once(&self, skipped: usize, target: String) {
        self.state.detours.lock().unwrap().extend(std::iter::repeat_n(None, skipped).chain([Some(target)]));
    }

    /// Harms the next commit that grants, which `cause` is to bring about.
    pub fn harm(&self, harm: Harm, mut cause: impl FnMut()) {
        let before = self.state.harmed.load(SeqCst);
        *self.state.next.lock().unwrap() = Some(harm);
        wait_until("a commit", || {
            cause();
            self.state.harmed.load(SeqCst) > before
        });
    }

    pub fn release(&self) {
        self.state.is_released.store(true, SeqCst);
    }
}

fn pump(mut from: TcpStream, to: TcpStream, mut pass: impl FnMut(&[u8], &TcpStream) -> Option<()> + Send + 'static) {
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer)
            && pass(&buffer[..length], &to).is_some()
        {}
        _ = to.shutdown(Shutdown::Both);
    });
}

fn relay(near: TcpStream, far: TcpStream, state: Arc<State>) {
    _ = (near.set_nodelay(true), far.set_nodelay(true));
    let (is_deaf, counter) = (Arc::new(AtomicBool::new(false)), state.clone());
    let deafen = is_deaf.clone();
    pump(far.try_clone().unwrap(), near.try_clone().unwrap(), move |bytes, mut to| {
        if !is_deaf.load(SeqCst) {
            return to.write_all(bytes).ok();
        }
        counter.harmed.fetch_add(1, SeqCst);
        None
    });
    pump(near, far, move |mut bytes, mut to| {
        let holds = |word: &[u8]| bytes.windows(word.len()).any(|it| it == word);
        let grants = holds(b"fence") && holds(b"trackers") && bytes.ends_with(SYNC);
        let harm = state.next.lock().unwrap().take_if(|_| grants);
        match harm {
            Some(Harm::LoseAnswer) => deafen.store(true, SeqCst),
            Some(Harm::HoldOpen) => {
                to.write_all(&bytes[..bytes.len() - SYNC.len()]).ok()?;
                state.harmed.fetch_add(1, SeqCst);
                wait_until("the release", || state.is_released.load(SeqCst));
                bytes = SYNC;
            }
            None => {}
        }
        to.write_all(bytes).ok()
    });
}
