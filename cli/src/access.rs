//! The options that say what a proxy asks of its clients.

use std::{
    net::IpAddr,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use pgbft_proxy::{Access, Passwords, Tls};

use crate::files;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum When {
    /// Every role needs a password, so one that has none cannot log in
    Always,
    /// A role that has a password needs it, and one that has none gets in
    IfSet,
    /// Every role gets in
    Never,
}

#[derive(clap::Args)]
pub struct TlsOptions {
    /// Offer TLS with this certificate, followed by its issuers' (PEM)
    #[arg(long, value_name = "FILE", env = "PGBFT_TLS_CERT", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key (PEM)
    #[arg(long, value_name = "FILE", env = "PGBFT_TLS_KEY", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Refuse logins without TLS
    #[arg(long, env = "PGBFT_REQUIRE_TLS", requires_if("true", "tls_cert"))]
    require_tls: bool,
}

/// What a proxy that listens on `address` asks for.
pub fn access(passwords: When, options: &TlsOptions, address: IpAddr) -> Result<Access> {
    let passwords = match passwords {
        When::Always => Passwords::Always,
        When::IfSet => Passwords::IfSet,
        When::Never => Passwords::Never,
    };
    ensure!(
        passwords.on(address) == passwords,
        "beyond loopback every role needs a password; leave out --passwords, or give --listen an \
         address such as 127.0.0.1, not {address}"
    );
    let files = options.tls_cert.as_deref().zip(options.tls_key.as_deref());
    let tls = files.map(|(chain, key)| read_tls(chain, key)).transpose()?;
    Ok(Access { passwords, tls, require_tls: options.require_tls })
}

/// Logs each way in which `access` protects less than it may seem to.
pub fn warn(access: &Access, address: IpAddr) {
    let open = match access.passwords {
        Passwords::Always => None,
        Passwords::IfSet => Some("any role that has no password"),
        Passwords::Never => Some("any role"),
    };
    if let Some(roles) = open {
        tracing::warn!("every user of this machine can log in as {roles}; see --passwords");
    }
    if !address.is_loopback() && !access.require_tls {
        tracing::warn!("sessions can cross the network unencrypted; see --require-tls");
    }
    if access.tls.as_ref().is_some_and(|tls| !tls.binds_channel()) {
        tracing::warn!(
            "channel binding is off; it needs a certificate signed by RSA (not PSS) or ECDSA, \
             with SHA-256, SHA-384 or SHA-512"
        );
    }
}

fn read_tls(chain: &Path, key: &Path) -> Result<Tls> {
    let chain_text = files::read_text(chain).context("--tls-cert needs a PEM file")?;
    let key_text = files::read_text(key).context("--tls-key needs a PEM file")?;
    // As for PostgreSQL, root may share a key with a group.
    let metadata = key.metadata()?;
    let forbidden = if metadata.uid() == 0 { 0o037 } else { 0o077 };
    ensure!(
        metadata.mode() & forbidden == 0,
        "other users can reach the private key {key:?}; run \"chmod 600\" on it"
    );
    Tls::from_pem(&chain_text, &key_text)
        .with_context(|| format!("cannot use --tls-cert {chain:?} with --tls-key {key:?}"))
}
