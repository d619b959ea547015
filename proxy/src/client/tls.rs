//! The certificate and key that the proxy shows to clients.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use pgwire::api::auth::sasl::scram::ScramServerAuth;
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::NoServerSessionStorage,
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio_rustls::TlsAcceptor;
use x509_cert::{
    Certificate,
    der::{
        Decode, Encode,
        oid::{ObjectIdentifier, db::rfc5912},
    },
};

/// The signatures of a certificate for which pgwire and clients work out the same channel binding.
/// With any other, offering it would shut out the clients that merely prefer it.
const BINDABLE: [ObjectIdentifier; 7] = [
    rfc5912::SHA_1_WITH_RSA_ENCRYPTION,
    rfc5912::SHA_256_WITH_RSA_ENCRYPTION,
    rfc5912::SHA_384_WITH_RSA_ENCRYPTION,
    rfc5912::SHA_512_WITH_RSA_ENCRYPTION,
    rfc5912::ECDSA_WITH_SHA_256,
    rfc5912::ECDSA_WITH_SHA_384,
    rfc5912::ECDSA_WITH_SHA_512,
];

#[derive(Clone)]
pub struct Tls {
    pub(super) acceptor: TlsAcceptor,
    /// Bound to the certificate, if it can be.
    pub(super) scram: ScramServerAuth,
}

impl Tls {
    /// `chain` begins with the proxy's own certificate. Either text may hold other things too.
    pub fn from_pem(chain: &str, key: &str) -> Result<Self> {
        let pem = tidy(chain);
        let chain: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes())
            .collect::<Result<_, _>>()
            .ok()
            .context("the certificate's PEM text is damaged")?;
        let own = chain.first().context("there is no \"BEGIN CERTIFICATE\" line")?;
        // rustls would refuse the version 1 certificates that `openssl x509 -req` makes.
        let own = Certificate::from_der(own).context("the certificate is damaged")?;

        let provider = Arc::new(aws_lc_rs::default_provider());
        let key = provider.key_provider.load_private_key(private_key(key)?).ok().context(
            "the key must be RSA of 2048 to 8192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519",
        )?;
        let certified = own.tbs_certificate().subject_public_key_info().to_der()?;
        ensure!(
            key.public_key().is_some_and(|public| *public == *certified),
            "the key is not that of the first certificate; the proxy's own goes before its issuers'"
        );
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key))));
        // As in PostgreSQL, no session is resumed.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        config.alpn_protocols = vec![b"postgresql".into()];

        let mut scram = ScramServerAuth::new();
        if BINDABLE.contains(&own.signature_algorithm().oid) {
            scram.configure_certificate(pem.as_bytes())?;
        }
        Ok(Self { acceptor: Arc::new(config).into(), scram })
    }

    /// Whether clients are offered SCRAM-SHA-256-PLUS.
    pub fn binds_channel(&self) -> bool {
        self.scram.supports_channel_binding()
    }
}

fn private_key(text: &str) -> Result<PrivateKeyDer<'static>> {
    if text.contains("BEGIN ENCRYPTED") || text.contains("4,ENCRYPTED") {
        bail!("the key has a passphrase; remove it with \"openssl pkey -in OLD -out NEW\"");
    }
    // The parser's own message could quote the secret.
    let key = PrivateKeyDer::from_pem_slice(tidy(text).as_bytes()).ok();
    key.context("there is no whole \"BEGIN PRIVATE KEY\" section, nor an RSA or EC one")
}

/// Undoes what editors, pasting and joining files do to PEM.
fn tidy(pem: &str) -> String {
    let pem = pem.replace('\u{feff}', "").replace("-----BEGIN", "\n-----BEGIN");
    let lines = pem.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
    lines.flat_map(|line| [line, "\n"]).collect()
}
