//! The certificate and key of a listener.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::cli::Failure;
use crate::cli::keys::read_pem;
use crate::source::pem_certificates;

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

    /// Loads the certificate and the key. `None` without the options.
    pub(super) fn acceptor(&self) -> Result<Option<TlsAcceptor>, Failure> {
        let (Some(cert_path), Some(key_path)) = (&self.tls_cert, &self.tls_key) else {
            return Ok(None);
        };
        let chain = read_chain(cert_path)?;
        let key = read_key(key_path)?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(Failure::at("use the certificate with", key_path))?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Some(Arc::new(config).into()))
    }
}

fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, Failure> {
    pem_certificates(&read_pem(path)?).map_err(Failure::at("use", path))
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, Failure> {
    let pem = read_pem(path)?;
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| Failure::at("use", path)("it holds no unencrypted PEM private key"))
}
