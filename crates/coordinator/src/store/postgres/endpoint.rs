//! One of the hosts that a database's URL lists.

use std::fmt;
use std::net::IpAddr;

use tokio_postgres::Config;
use tokio_postgres::config::Host;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Endpoint {
    host: Host,
    port: u16,
    /// The URL's `hostaddr`, or one of the addresses that the name has.
    address: Option<IpAddr>,
}

impl Endpoint {
    pub fn all_of(config: &Config) -> Result<Vec<Self>, String> {
        let (hosts, ports, addresses) = (config.get_hosts(), config.get_ports(), config.get_hostaddrs());
        if hosts.is_empty() {
            return Err("it names no host".to_owned());
        }
        if ports.len() > 1 && ports.len() != hosts.len() {
            return Err("its ports do not match its hosts: write each as HOST:PORT".to_owned());
        }
        if !addresses.is_empty() && addresses.len() != hosts.len() {
            return Err("give one hostaddr for each host, or none".to_owned());
        }
        let endpoint = |(at, host): (usize, &Host)| {
            let port = ports.get(at).or(ports.first()).copied().unwrap_or(5432);
            Self { host: host.clone(), port, address: addresses.get(at).copied() }
        };
        Ok(hosts.iter().enumerate().map(endpoint).collect())
    }

    /// The same host, once for each of its addresses.
    pub async fn resolve(&self) -> std::io::Result<Vec<Self>> {
        let (Host::Tcp(name), None) = (&self.host, self.address) else { return Ok(vec![self.clone()]) };
        let found = tokio::net::lookup_host((&**name, self.port)).await?;
        Ok(found.map(|found| Self { address: Some(found.ip()), ..self.clone() }).collect())
    }

    pub fn has_name_of(&self, other: &Self) -> bool {
        self.host == other.host && self.port == other.port
    }

    /// Completes `login`, which names no host.
    pub fn config(&self, login: &Config) -> Config {
        let mut config = login.clone();
        match &self.host {
            Host::Tcp(name) => config.host(name).port(self.port),
            Host::Unix(path) => config.host_path(path).port(self.port),
        };
        if let Some(address) = self.address {
            config.hostaddr(address);
        }
        config
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Tcp(name) => write!(formatter, "{name}:{}", self.port),
            Host::Unix(path) => write!(formatter, "{}:{}", path.display(), self.port),
        }
    }
}
