//! The certificate and key of a listener.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::cli::Failure;
use crate::cli::keys::read_pem;

#[derive(clap::Args)]
pub(super) struct TlsArgs {
    /// The certificate chain for HTTPS, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The certificate's private key, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl TlsArgs {
    pub(super) fn key_path(&self) -> Option<&Path> {
        self.tls_key.as_deref()
    }

    pub(super) fn acceptor(&self) -> Result<Option<TlsAcceptor>, Failure> {
        let (Some(cert_path), Some(key_path)) = (&self.tls_cert, &self.tls_key) else {
            return Ok(None);
        };
        let chain: Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(read_pem(cert_path)?.as_bytes()).collect();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let chain =
            chain.ok_or_else(|| Failure::at("use", cert_path)("it holds no PEM certificate"))?;
        let key = PrivateKeyDer::from_pem_slice(read_pem(key_path)?.as_bytes());
        let key = key
            .map_err(|_| Failure::at("use", key_path)("it holds no unencrypted PEM private key"))?;
        let builder = ServerConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        );
        let builder = builder.with_safe_default_protocol_versions();
        let config =
            builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
        let mut config = config.map_err(Failure::at("use the certificate with", key_path))?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Some(Arc::new(config).into()))
    }
}
