//! A webhook's receiver, whose secret is "a key".

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use serde_json::Value;

use super::wait_for;

/// A request that has yet to be answered.
pub struct Delivery {
    stream: TcpStream,
    pub id: String,
    alarm: Value,
}

/// Takes the next request, and checks its signature.
pub fn receive(listener: &TcpListener) -> Delivery {
    let (stream, _) = wait_for("a delivery", || listener.accept().ok());
    stream.set_nonblocking(false).unwrap();
    let mut reader = BufReader::new(&stream);
    let lines = reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
    let headers: HashMap<_, _> =
        lines.filter_map(|line| line.split_once(": ").map(|(a, b)| (a.to_owned(), b.to_owned()))).collect();
    let mut body = String::new();
    reader.take(headers["content-length"].parse().unwrap()).read_to_string(&mut body).unwrap();

    let signed = format!("{}.{}.{body}", headers["webhook-id"], headers["webhook-timestamp"]);
    let signature = BASE64_STANDARD.decode(headers["webhook-signature"].strip_prefix("v1,").unwrap()).unwrap();
    hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, b"a key"), signed.as_bytes(), &signature).unwrap();
    Delivery { stream, id: headers["webhook-id"].clone(), alarm: serde_json::from_str(&body).unwrap() }
}

impl Delivery {
    pub fn answer(mut self, status: u16) -> (String, Value) {
        write!(self.stream, "HTTP/1.1 {status} X\r\ncontent-length: 0\r\nconnection: close\r\n\r\n").unwrap();
        (self.id, self.alarm["total"].clone())
    }
}
