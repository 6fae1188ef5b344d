//! Hosts, ports and upstream URLs, as given on the command line.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

/// An IP address or a DNS name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Host {
    /// An address.
    Ip(IpAddr),
    /// A name, in lower case.
    Name(String),
}

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// A DNS name or an IP address.
    pub host: Host,
    /// A TCP port.
    pub port: u16,
}

/// An `http://` or `https://` URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    /// Whether it is `https://`.
    pub tls: bool,
    /// Its host and port.
    pub address: Address,
    /// Its path, without a final slash.
    pub path: String,
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(inner) = text
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            let address: Ipv6Addr = inner
                .parse()
                .map_err(|_| format!("{inner:?} is not an IPv6 address"))?;
            // Envoy cannot connect to an IPv4 address in its IPv6 form.
            return Ok(Self::Ip(address.to_canonical()));
        }
        if let Ok(address) = text.parse::<Ipv4Addr>() {
            return Ok(Self::Ip(address.into()));
        }
        if text.contains(':') {
            return Err("an IPv6 address goes in brackets, as in [::1]:8000".into());
        }
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        let name = text.strip_suffix('.').unwrap_or(text);
        let is_numeric = name
            .bytes()
            .all(|byte| byte.is_ascii_digit() || byte == b'.');
        if name.len() > 253 || is_numeric || !name.split('.').all(is_label) {
            return Err(format!(
                "{text:?} is neither an IP address nor an ASCII host name"
            ));
        }
        Ok(Self::Name(text.to_ascii_lowercase()))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(formatter),
            Self::Name(name) => name.fmt(formatter),
        }
    }
}

impl Address {
    /// A name that is known to be valid, and a port.
    pub fn named(name: &str, port: u16) -> Self {
        Self {
            host: Host::Name(name.into()),
            port,
        }
    }

    /// Whether connecting here would reach a listener of this machine that is bound to `socket`.
    pub fn reaches(&self, socket: SocketAddr) -> bool {
        let is_same =
            |ip: IpAddr| ip == socket.ip() || (ip.is_loopback() && socket.ip().is_unspecified());
        self.port == socket.port()
            && match &self.host {
                Host::Ip(ip) => is_same(*ip),
                Host::Name(name) => name == "localhost" && is_same(Ipv4Addr::LOCALHOST.into()),
            }
    }

    fn parse(text: &str, default_port: Option<u16>) -> Result<Self, String> {
        let (host, port) = match text
            .rsplit_once(':')
            .filter(|(_, port)| !port.contains(']'))
        {
            Some((host, port)) => {
                let number = port.parse().ok().filter(|number| *number > 0);
                (
                    host,
                    number.ok_or_else(|| format!("{port:?} is not a port from 1 to 65535"))?,
                )
            }
            None => (text, default_port.ok_or("it has no port; write HOST:PORT")?),
        };
        Ok(Self {
            host: host.parse()?,
            port,
        })
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('/') {
            return Err("write HOST:PORT, without a scheme or a path".into());
        }
        Self::parse(text, None)
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Self {
        Self {
            host: Host::Ip(socket.ip()),
            port: socket.port(),
        }
    }
}

impl Url {
    /// The `Host` header that the server expects.
    pub fn authority(&self) -> String {
        let host = match &self.address.host {
            Host::Ip(IpAddr::V6(address)) => format!("[{address}]"),
            other => other.to_string(),
        };
        if self.address.port == default_port(self.tls) {
            host
        } else {
            format!("{host}:{}", self.address.port)
        }
    }

    /// Whether the path has a segment such as `v1` or `v1beta`, as the base URLs of SDKs do.
    pub fn has_version(&self) -> bool {
        let mut numbers = self
            .path
            .split('/')
            .filter_map(|segment| segment.strip_prefix('v'));
        numbers.any(|rest| rest.starts_with(|first: char| first.is_ascii_digit()))
    }
}

impl fmt::Display for Url {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls { "https" } else { "http" };
        write!(formatter, "{scheme}://{}{}", self.authority(), self.path)
    }
}

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (tls, rest) = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
            _ => return Err("it must start with http:// or https://".into()),
        };
        if rest.contains(['?', '#']) {
            return Err(
                "it cannot have a query or a fragment; clients send their own query".into(),
            );
        }
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        if authority.contains('@') {
            return Err("it cannot contain a user name or a password".into());
        }
        Ok(Self {
            tls,
            address: Address::parse(authority, Some(default_port(tls)))?,
            path: path_prefix(path)?,
        })
    }
}

fn default_port(tls: bool) -> u16 {
    if tls { 443 } else { 80 }
}

/// Leading path segments, without a final slash.
pub fn path_prefix(text: &str) -> Result<String, String> {
    let path = text.trim_end_matches('/');
    let is_segment = |segment: &str| {
        !["", ".", ".."].contains(&segment)
            && segment
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-._~%!$&'()*+,;=:@".contains(&byte))
    };
    if path.is_empty()
        || path
            .strip_prefix('/')
            .is_some_and(|rest| rest.split('/').all(is_segment))
    {
        Ok(path.to_owned())
    } else {
        Err(format!(
            "{text:?} is not a plain path such as /api/v1; percent-encode other characters"
        ))
    }
}

/// An address to listen on.
pub fn socket(text: &str) -> Result<SocketAddr, String> {
    let text = text
        .strip_prefix("localhost:")
        .map_or(text.to_owned(), |port| format!("127.0.0.1:{port}"));
    text.parse()
        .map_err(|_| "write IP:PORT, as in 127.0.0.1:10000 or [::1]:10000".into())
}

/// Where this machine reaches a listener that is bound to `socket`.
pub fn reachable(mut socket: SocketAddr) -> SocketAddr {
    match socket.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => socket.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => socket.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    socket
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_port_host_header_and_path() {
        for (text, port, authority, path) in [
            ("https://API.example.com", 443, "api.example.com", ""),
            ("http://example.com:443/v1/", 443, "example.com:443", "/v1"),
            ("http://[::1]", 80, "[::1]", ""),
            ("HTTPS://[0:0::1]:8443/a/b", 8443, "[::1]:8443", "/a/b"),
            ("http://[::ffff:10.0.0.1]", 80, "10.0.0.1", ""),
            ("http://10.0.0.1:80/", 80, "10.0.0.1", ""),
        ] {
            let url: Url = text.parse().unwrap();
            assert_eq!(
                (
                    url.address.port,
                    url.authority().as_str(),
                    url.path.as_str()
                ),
                (port, authority, path)
            );
        }
    }

    #[test]
    fn a_bad_url_is_refused_with_its_cause() {
        for (text, cause) in [
            ("example.com", "http://"),
            ("ftp://example.com", "http://"),
            ("http://", "host name"),
            ("http://a b", "host name"),
            ("http://1.2.3.256", "IP address"),
            ("http://::1:80", "brackets"),
            ("http://a:0", "port"),
            ("http://a:65536", "port"),
            ("http://me:secret@a", "password"),
            ("http://a/v1?x=1", "query"),
            ("http://a/x/../y", "plain path"),
            ("http://a/x\\1", "plain path"),
        ] {
            let error = text.parse::<Url>().unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
