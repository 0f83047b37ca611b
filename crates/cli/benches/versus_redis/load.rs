//! One load generator for HTTP and for Redis, so that neither has the better client.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub const CONNECTIONS: usize = 50;
const DURATION: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Measured {
    pub count: u64,
    pub elapsed: Duration,
}

impl Measured {
    pub fn times(self, factor: usize) -> Self {
        Self { count: self.count * factor as u64, ..self }
    }

    pub fn rate(self) -> f64 {
        self.count as f64 / self.elapsed.as_secs_f64()
    }
}

/// Runs `workers` copies of `work`, each until the deadline that it is given, and adds up what they count.
pub fn measure(workers: usize, work: impl AsyncFn(Instant) -> Result<u64>) -> Result<Measured> {
    crate::rig::one_thread()?.block_on(async {
        let started = Instant::now();
        let workers: FuturesUnordered<_> = (0..workers).map(|_| work(started + DURATION)).collect();
        let count = workers.try_fold(0, async |sum, count| Ok(sum + count)).await?;
        Ok(Measured { count, elapsed: started.elapsed() })
    })
}

/// On each connection, sends a request and reads until the answer is whole, again and again.
pub fn exchange(
    address: &str,
    connections: usize,
    write_request: impl Fn(&mut Vec<u8>),
    is_whole: impl Fn(&[u8]) -> bool,
) -> Result<Measured> {
    converse(address, connections, 1, |buffer, _, _| write_request(buffer), is_whole)
}

/// Like `exchange`, for calls of several `steps`. A request is written from its step, and its call's own number.
pub fn converse(
    address: &str,
    connections: usize,
    steps: usize,
    write_request: impl Fn(&mut Vec<u8>, usize, u64),
    is_whole: impl Fn(&[u8]) -> bool,
) -> Result<Measured> {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    measure(connections, async |deadline| {
        let mut stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (mut buffer, mut count) = (Vec::with_capacity(4096), 0);
        while Instant::now() < deadline {
            let call = CALLS.fetch_add(1, Ordering::Relaxed);
            for step in 0..steps {
                write_request(&mut buffer, step, call);
                stream.write_all(&buffer).await?;
                buffer.clear();
                while !is_whole(&buffer) {
                    ensure!(stream.read_buf(&mut buffer).await? > 0, "the server hung up");
                }
                buffer.clear();
            }
            count += 1;
        }
        Ok(count)
    })
}
