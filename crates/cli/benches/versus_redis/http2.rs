//! Unary gRPC calls as bytes, so that the load generator costs as little as it does for Redis.
//!
//! As with Envoy, the headers are spelt out once on each connection, and are sent by their numbers after that.

use std::time::Instant;

use anyhow::{Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::load::{self, CONNECTIONS, Measured};

// Kinds of frame, and their flags.
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const ENDS_STREAM: u8 = 1;
const ACKNOWLEDGES: u8 = 1;
const ENDS_HEADERS: u8 = 4;

const FRAME_HEAD: usize = 9;

/// The bytes of `:method: POST` and `:scheme: http`, which every table has.
const POST: [u8; 2] = [0x83, 0x86];

fn frame(buffer: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    buffer.extend(&(payload.len() as u32).to_be_bytes()[1..]);
    buffer.extend([kind, flags]);
    buffer.extend(stream.to_be_bytes());
    buffer.extend(payload);
}

/// Calls `path` with an empty message on each connection, again and again. The caller checks the total.
pub fn unary(address: &str, path: &str) -> Result<Measured> {
    let headers = [(":path", path), (":authority", address), ("content-type", "application/grpc"), ("te", "trailers")];
    let spell = |(name, value): (&str, &str)| {
        [&[0x40, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    let (spelt, numbered) =
        ([&POST[..], &headers.map(spell).concat()].concat(), [POST.as_slice(), &[0xc1, 0xc0, 0xbf, 0xbe]].concat());
    load::measure(CONNECTIONS, async |deadline| {
        let mut stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (mut output, mut input, mut count) =
            (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(), Vec::with_capacity(4096), 0);
        frame(&mut output, SETTINGS, 0, 0, &[]);
        frame(&mut output, WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes());
        while Instant::now() < deadline {
            frame(&mut output, HEADERS, ENDS_HEADERS, 2 * count + 1, if count == 0 { &spelt } else { &numbered });
            frame(&mut output, DATA, ENDS_STREAM, 2 * count + 1, &[0; 5]);
            stream.write_all(&output).await?;
            output.clear();
            loop {
                let end = input
                    .get(..FRAME_HEAD)
                    .map(|it: &[u8]| FRAME_HEAD + u32::from_be_bytes([0, it[0], it[1], it[2]]) as usize);
                let Some(end) = end.filter(|&end| end <= input.len()) else {
                    ensure!(stream.read_buf(&mut input).await? > 0, "the server hung up");
                    continue;
                };
                let (kind, flags) = (input[3], input[4]);
                if matches!(kind, SETTINGS | PING) && flags & ACKNOWLEDGES == 0 {
                    frame(&mut output, kind, ACKNOWLEDGES, 0, if kind == PING { &input[FRAME_HEAD..end] } else { &[] });
                }
                input.drain(..end);
                if kind == HEADERS && flags & ENDS_STREAM != 0 {
                    break;
                }
            }
            count += 1;
        }
        Ok(count.into())
    })
}
