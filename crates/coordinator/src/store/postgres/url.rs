//! A database's URL, as hosted services hand it out.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tallyline_wire::read_small;
use tokio_postgres::config::{ChannelBinding, SslMode, TargetSessionAttrs};

use super::endpoint::Endpoint;
use super::tls::{Check, TlsFiles};

/// Options for other clients' libraries, which some services add.
const IGNORED: [&str; 5] = ["pgbouncer", "supa", "connection_limit", "pool_timeout", "uselibpqcompat"];

/// How long one address may be silent before the next is tried.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(4);

/// Where a PostgreSQL store is, and how to log in. It never prints its password.
#[derive(Clone)]
pub struct DatabaseUrl {
    /// It names no host.
    pub(super) config: Box<tokio_postgres::Config>,
    pub(super) endpoints: Vec<Endpoint>,
    pub(super) schema: String,
    pub(super) tls: TlsFiles,
}

/// Why a URL is refused. It quotes nothing that could be a password.
#[derive(Debug, thiserror::Error)]
#[error("the database's URL cannot be used: {0}")]
pub struct UrlError(String);

impl DatabaseUrl {
    /// Whether `text` is meant as a URL, and not as a path.
    pub fn is_meant(text: &str) -> bool {
        text.contains("://") || text.contains("password=")
    }

    /// The password is that of `password_file`, or else of the URL, or else of `PGPASSWORD`.
    pub fn new(text: &str, password_file: Option<&Path>) -> Result<Self, UrlError> {
        let mut url = Self::parse(text).map_err(UrlError)?;
        if let Some(path) = password_file {
            let bytes = read_small(path).map_err(|error| UrlError(error.to_string()))?;
            let text = String::from_utf8_lossy(&bytes);
            url.config.password(text.trim_end_matches(['\r', '\n']));
        } else if let (None, Ok(password)) = (url.config.get_password(), std::env::var("PGPASSWORD")) {
            url.config.password(password);
        }
        Ok(url)
    }

    fn parse(text: &str) -> Result<Self, String> {
        let rest = ["postgres://", "postgresql://"].into_iter().find_map(|scheme| text.trim().strip_prefix(scheme));
        let rest = rest.ok_or("write postgres://USER@HOST:PORT/DATABASE")?;
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let options: Vec<_> =
            query.split('&').filter(|it| !it.is_empty()).map(|it| it.split_once('=').unwrap_or((it, ""))).collect();
        let has_stray_at =
            |&(key, value): &(&str, &str)| !matches!(key, "user" | "password") && [key, value].concat().contains('@');
        // Otherwise a piece of the password would pass for a host, a database or an option, and be printed as one.
        let is_torn = place.split_once('/').is_some_and(|(_, database)| database.contains('@'))
            || place.matches('@').count() > 1
            || (!place.contains('@') && options.iter().any(has_stray_at));
        if is_torn {
            return Err("percent-encode each @, / and ? in the user's name, the password and the options".to_owned());
        }

        let (mut schema, mut mode, mut tls, mut others) =
            ("tallyline".to_owned(), None, TlsFiles::default(), Vec::new());
        let mut trusts_system = false;
        for (key, value) in options {
            let decoded = percent_decode_str(value).decode_utf8_lossy().into_owned();
            match key {
                "schema" => schema = decoded,
                "sslmode" => mode = Some(decoded),
                "sslrootcert" if decoded == "system" => trusts_system = true,
                "sslrootcert" => tls.roots = Some(PathBuf::from(decoded)),
                "sslcert" => tls.certificate = Some(decoded.into()),
                "sslkey" => tls.key = Some(decoded.into()),
                "target_session_attrs" if matches!(&*decoded, "any" | "read-write" | "primary") => {}
                "target_session_attrs" => {
                    return Err("a store needs the server that takes writes: leave target_session_attrs out".to_owned());
                }
                _ if IGNORED.contains(&key) => {}
                // The parser takes all before the first `@` for the credentials, wherever that is.
                _ => others.push(format!("{key}={value}").replace('@', "%40")),
            }
        }
        let read = |place: &str, options: &[String]| {
            let config = format!("postgres://{place}?{}", options.join("&")).parse::<tokio_postgres::Config>();
            config.map_err(|error| super::client::describe(&error))
        };
        let endpoints = Endpoint::all_of(&read(place, &others)?)?;
        // A configuration's hosts cannot be taken out of it, so the URL is read again without them.
        let (login, rest) = place.split_at(place.find('@').map_or(0, |at| at + 1));
        let database = rest.find('/').map_or("", |at| &rest[at..]);
        others.retain(|option| !["host=", "hostaddr=", "port="].iter().any(|key| option.starts_with(key)));
        let mut config = read(&format!("{login}{database}"), &others)?;
        let is_bound = config.get_channel_binding() == ChannelBinding::Require;
        let (ssl_mode, check) = match mode.as_deref().unwrap_or("prefer") {
            "disable" => (SslMode::Disable, Check::Nothing),
            "allow" | "prefer" | "require" if trusts_system => (SslMode::Require, Check::AuthorityAndName),
            "allow" | "prefer" | "require" if tls.roots.is_none() && is_bound => (SslMode::Require, Check::Key),
            "allow" | "prefer" if tls.roots.is_none() => (SslMode::Prefer, Check::Nothing),
            "require" if tls.roots.is_none() => (SslMode::Require, Check::Nothing),
            "allow" | "prefer" | "require" | "verify-ca" => (SslMode::Require, Check::Authority),
            "verify-full" => (SslMode::Require, Check::AuthorityAndName),
            _ => return Err("sslmode must be disable, prefer, require, verify-ca or verify-full".to_owned()),
        };
        if !(1..=63).contains(&schema.len()) || schema.contains(char::is_control) {
            return Err("a schema's name has 1 to 63 bytes, and no control characters".to_owned());
        }
        config.ssl_mode(ssl_mode).target_session_attrs(TargetSessionAttrs::ReadWrite);
        if config.get_application_name().is_none() {
            config.application_name("tallyline");
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(ADDRESS_TIMEOUT);
        }
        Ok(Self { config: Box::new(config), endpoints, schema, tls: TlsFiles { check, ..tls } })
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts = Vec::from_iter(self.endpoints.iter().map(Endpoint::to_string)).join(",");
        let database = self.config.get_dbname().unwrap_or("");
        write!(formatter, "the database {:?} (schema {:?})", format!("{hosts}/{database}"), self.schema)
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_hosted_databases_hand_out_is_read() {
        for (query, check) in [
            ("", Check::Nothing),
            ("?sslmode=require&channel_binding=require&options=endpoint%3Dep-1", Check::Key),
            ("?sslmode=require&sslrootcert=system", Check::AuthorityAndName),
            ("?sslmode=require&sslrootcert=/ca%20file.pem", Check::Authority),
            ("?sslmode=verify-full&pgbouncer=true&connect_timeout=10", Check::AuthorityAndName),
            ("?sslrootcert=system", Check::AuthorityAndName),
        ] {
            let url = DatabaseUrl::parse(&format!("postgresql://u.x:p%40ss@db.example:6543/quota{query}")).unwrap();
            assert_eq!((url.tls.check, url.config.get_password()), (check, Some(&b"p@ss"[..])), "{query}");
            assert_eq!(url.to_string(), r#"the database "db.example:6543/quota" (schema "tallyline")"#);
        }
    }

    #[test]
    fn hosts_are_kept_apart_from_the_login_wherever_they_are_written() {
        for (rest, hosts) in [
            ("u:p@a,b:6543/quota?target_session_attrs=primary", "a:5432,b:6543"),
            ("u:p@/quota?host=a&host=b&port=6543", "a:6543,b:6543"),
            ("a/quota?user=u&hostaddr=127.0.0.1", "a:5432"),
            ("u@%2Frun%2Fpostgresql/quota", "/run/postgresql:5432"),
        ] {
            let url = DatabaseUrl::parse(&format!("postgres://{rest}")).unwrap();
            assert_eq!(url.to_string(), format!(r#"the database "{hosts}/quota" (schema "tallyline")"#));
            let config = url.endpoints[0].config(&url.config);
            assert_eq!((config.get_hosts().len(), config.get_ports().len(), config.get_user()), (1, 1, Some("u")));
            assert_eq!(config.get_hostaddrs().len(), usize::from(rest.contains("hostaddr")));
        }
        for (rest, cause) in [
            ("/quota", "no host"),
            ("a/quota?port=6543", "HOST:PORT"),
            ("a,b/quota?hostaddr=127.0.0.1", "one hostaddr for each"),
            ("a/quota?target_session_attrs=read-only", "takes writes"),
        ] {
            assert!(DatabaseUrl::parse(&format!("postgres://{rest}")).unwrap_err().contains(cause), "{rest}");
        }
    }

    #[test]
    fn credentials_in_the_query_may_hold_an_at_sign() {
        let url = DatabaseUrl::parse("postgres://db.example/quota?user=app@project.iam&password=p@ss").unwrap();
        assert_eq!((url.config.get_user(), url.config.get_password()), (Some("app@project.iam"), Some(&b"p@ss"[..])));
        assert_eq!(url.to_string(), r#"the database "db.example:5432/quota" (schema "tallyline")"#);
    }

    #[test]
    fn no_error_and_no_description_holds_a_piece_of_the_password() {
        for password in
            ["hunter2", "12/hunter2", "1?hunter2", "1?hunter2=x", "1/hunter2?x", "a@hunter2", "a#hunter2", "%zzhunter2"]
        {
            for tail in ["host/db", "host:port/db", "host/db?colour=red", "host/db?sslmode=x", ""] {
                let said = format!("{:?}", DatabaseUrl::parse(&format!("postgres://u:{password}@{tail}")));
                assert!(!said.contains("hunter2"), "{said}");
            }
        }
    }
}
