//! Certificates for the gRPC port and for Redis, checked at start so that errors name the file.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tonic::transport::{Certificate, Identity, ServerTlsConfig};

use crate::cli;

/// The gRPC port's TLS settings, if it has any.
pub fn server(options: &cli::Tls) -> Result<Option<ServerTlsConfig>> {
    let (Some(cert), Some(key)) = (&options.tls_cert, &options.tls_key) else {
        return Ok(None);
    };
    let identity = Identity::from_pem(certificates(cert)?, private_key(key)?);
    let mut config = ServerTlsConfig::new()
        .identity(identity)
        .timeout(std::time::Duration::from_secs(10));
    if let Some(authority) = &options.tls_client_ca {
        config = config.client_ca_root(Certificate::from_pem(certificates(authority)?));
    }
    Ok(Some(config))
}

/// The certificates for `rediss://`, if any were given.
pub fn redis(options: &cli::Redis) -> Result<Option<redis::TlsCertificates>> {
    let root_cert = options.redis_ca.as_deref().map(certificates).transpose()?;
    let client_tls = match (&options.redis_cert, &options.redis_key) {
        (Some(cert), Some(key)) => Some(redis::ClientTlsConfig {
            client_cert: certificates(cert)?,
            client_key: private_key(key)?,
        }),
        _ => None,
    };
    let given = root_cert.is_some() || client_tls.is_some();
    Ok(given.then_some(redis::TlsCertificates {
        client_tls,
        root_cert,
    }))
}

fn certificates(path: &Path) -> Result<Vec<u8>> {
    let pem = read(path)?;
    let found = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>();
    let valid = found.is_ok_and(|found| !found.is_empty());
    ensure!(valid, "{} holds no PEM certificate", path.display());
    Ok(pem)
}

fn private_key(path: &Path) -> Result<Vec<u8>> {
    let pem = read(path)?;
    // The parser's own error may quote a line of the key.
    let valid = PrivateKeyDer::from_pem_slice(&pem).is_ok();
    ensure!(valid, "{} holds no PEM private key", path.display());
    Ok(pem)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}
