//! An application that embeds a player, and uses rustls with its default provider. It runs among its certificates.

use std::error::Error;
use std::io::{Read, Write};
use std::net::TcpStream;

use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tallyline_player::{Options, Outcome, Player};

async fn acquire(url: &str, name: &str) -> Result<(), Box<dyn Error>> {
    let options = Options::new(name, url, name).tls_ca_file("ca.pem");
    let player = Player::open(options.tls_identity_files(format!("{name}.pem"), format!("{name}.key"))).await?;
    player.ready().await?;
    assert_eq!(player.tracker("default")?.acquire(1).await?, Outcome::Admitted);
    Ok(player.close().await?)
}

#[allow(deprecated, reason = "applications leave the choice of a provider to rustls all the same")]
fn call(url: &str) -> Result<(), Box<dyn Error>> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file("ca.pem")?)?;
    let config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let connection = ClientConnection::new(config.into(), "127.0.0.1".try_into()?)?;
    let mut stream = StreamOwned::new(connection, TcpStream::connect(url.trim_start_matches("https://"))?);
    stream.write_all(b"GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n")?;
    let mut status = [0; 12];
    stream.read_exact(&mut status)?;
    assert_eq!(&status, b"HTTP/1.1 200");
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, url, name] = &Vec::from_iter(std::env::args())[..] else { return Err("give a URL and a name".into()) };
    // The first player finds no provider installed, and the second finds the application's.
    acquire(url, name).await?;
    call(url)?;
    acquire(url, name).await
}
