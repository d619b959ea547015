//! rustls, set up to trust exactly the keys in the cluster file.

use std::{fmt::Display, sync::Arc};

use ed25519_dalek::{
    SigningKey, VerifyingKey,
    pkcs8::{DecodePublicKey, EncodePrivateKey, EncodePublicKey},
};
use pgbft_protocol::{Cluster, FORMAT_VERSION, PublicKey, SecretKey};
use rustls::{
    CertificateError, ClientConfig, CommonState, DigitallySignedStruct, DistinguishedName,
    PeerIncompatible, ServerConfig, SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{
        CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls13_signature_with_raw_key,
    },
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    server::{
        AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
    version::TLS13,
};

use crate::Error;

/// One process's key, and the protocol name of its cluster.
pub struct Identity {
    provider: Arc<CryptoProvider>,
    key: Arc<CertifiedKey>,
    protocol: Vec<u8>,
}

fn unusable(error: impl Display) -> Error {
    Error::Key(error.to_string())
}

impl Identity {
    pub fn new(cluster: &Cluster, key: &SecretKey) -> Result<Self, Error> {
        let key = SigningKey::from_bytes(&key.seed());
        let public = key.verifying_key().to_public_key_der().map_err(unusable)?;
        let private = key.to_pkcs8_der().map_err(unusable)?;
        let signer = aws_lc_rs::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(private.as_bytes()))
            .map_err(unusable)?;
        Ok(Self {
            provider: Arc::new(aws_lc_rs::default_provider()),
            key: Arc::new(CertifiedKey::new(vec![public.into_vec().into()], signer)),
            protocol: format!("pgbft/{FORMAT_VERSION}/{}", String::from(cluster.id)).into_bytes(),
        })
    }

    /// For connecting to the holder of `server`.
    pub fn client(&self, server: PublicKey) -> Result<ClientConfig, Error> {
        let key = AlwaysResolvesClientRawPublicKeys::new(self.key.clone());
        let mut config = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])
            .map_err(unusable)?
            .dangerous()
            .with_custom_certificate_verifier(self.trusting(vec![server]))
            .with_client_cert_resolver(Arc::new(key));
        config.alpn_protocols = vec![self.protocol.clone()];
        config.resumption = Resumption::disabled();
        Ok(config)
    }

    /// For accepting the holders of `clients`.
    pub fn server(&self, clients: Vec<PublicKey>) -> Result<ServerConfig, Error> {
        let key = AlwaysResolvesServerRawPublicKeys::new(self.key.clone());
        let mut config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])
            .map_err(unusable)?
            .with_client_cert_verifier(self.trusting(clients))
            .with_cert_resolver(Arc::new(key));
        config.alpn_protocols = vec![self.protocol.clone()];
        // A resumed session would skip the check of the key.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(config)
    }

    /// The key that the peer proved in a finished handshake.
    pub fn peer(&self, connection: &CommonState) -> Result<PublicKey, Error> {
        // rustls refuses another protocol, but lets a peer name none.
        if connection.alpn_protocol() != Some(&self.protocol) {
            return Err(Error::Unauthenticated("it did not name this cluster".into()));
        }
        let key = connection.peer_certificates().and_then(<[_]>::first).and_then(public_key);
        key.ok_or_else(|| Error::Unauthenticated("it showed no key".into()))
    }

    fn trusting(&self, keys: Vec<PublicKey>) -> Arc<Trusted> {
        Arc::new(Trusted { keys, algorithms: self.provider.signature_verification_algorithms })
    }
}

fn public_key(raw: &CertificateDer<'_>) -> Option<PublicKey> {
    VerifyingKey::from_public_key_der(raw).ok().map(|key| PublicKey(key.to_bytes()))
}

#[derive(Debug)]
struct Trusted {
    keys: Vec<PublicKey>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trusted {
    fn check(&self, raw: &CertificateDer<'_>) -> Result<(), rustls::Error> {
        match public_key(raw) {
            Some(key) if self.keys.contains(&key) => Ok(()),
            _ => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! raw_ed25519_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            raw: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            let key = raw.as_ref().into();
            verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Trusted {
    fn verify_server_cert(
        &self,
        raw: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.check(raw).map(|()| ServerCertVerified::assertion())
    }

    raw_ed25519_signatures!();
}

impl ClientCertVerifier for Trusted {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        raw: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.check(raw).map(|()| ClientCertVerified::assertion())
    }

    raw_ed25519_signatures!();
}

#[cfg(test)]
pub mod tests {
    use pgbft_protocol::{ClusterId, Replica};
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;

    pub fn cluster() -> Cluster {
        let replica = |seed: u8| Replica {
            public_key: key(seed),
            address: ([127, 0, 0, 1], u16::from(seed)).into(),
            log_address: ([127, 0, 0, 2], u16::from(seed)).into(),
        };
        Cluster::new(ClusterId([0; 32]), (0..4).map(replica).collect(), vec![]).unwrap()
    }

    fn identity(seed: u8) -> Identity {
        Identity::new(&cluster(), &SecretKey::from_seed([seed; 32])).unwrap()
    }

    fn key(seed: u8) -> PublicKey {
        SecretKey::from_seed([seed; 32]).public()
    }

    /// Whom replica 0, which trusts replica 1, takes `client` for.
    async fn accept(client: ClientConfig) -> Result<PublicKey, Error> {
        let server = identity(0);
        let acceptor = TlsAcceptor::from(Arc::new(server.server(vec![key(1)]).unwrap()));
        let (near, far) = tokio::io::duplex(1 << 16);
        let name = ServerName::try_from("pgbft").unwrap();
        let connecting = TlsConnector::from(Arc::new(client)).connect(name, near);
        let (accepted, _connected) = tokio::join!(acceptor.accept(far), connecting);
        server.peer(accepted?.get_ref().1)
    }

    #[tokio::test]
    async fn showing_a_listed_key_without_holding_it_is_refused() {
        assert_eq!(accept(identity(1).client(key(0)).unwrap()).await.unwrap(), key(1));
        let mut impostor = identity(9);
        let shown = identity(1).key.cert.clone();
        impostor.key = Arc::new(CertifiedKey::new(shown, impostor.key.key.clone()));
        let result = accept(impostor.client(key(0)).unwrap()).await;
        assert!(matches!(result, Err(Error::Unauthenticated(_))), "{result:?}");
    }

    #[tokio::test]
    async fn naming_no_cluster_is_refused() {
        let mut client = identity(1).client(key(0)).unwrap();
        client.alpn_protocols.clear();
        let result = accept(client).await;
        assert!(matches!(result, Err(Error::Unauthenticated(_))), "{result:?}");
    }
}
