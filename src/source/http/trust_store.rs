//! The certificates that the system trusts, or those that the user's variables name in their place.

use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;
use rustls_native_certs::load_certs_from_paths;

use crate::format::Escaped;
use crate::source::SourceError;

/// Where the certificates are. The paths are absolute, since a mount leaves its working directory.
#[derive(Clone)]
pub(super) struct TrustStore {
    /// With the name of its variable.
    file: Option<(&'static str, PathBuf)>,
    dirs: Vec<PathBuf>,
}

impl TrustStore {
    /// An empty variable counts as not set.
    pub(super) fn from_variables() -> Self {
        let path_in = |name| Some((name, std::path::absolute(std::env::var_os(name)?).ok()?));
        let dirs = std::env::var_os("SSL_CERT_DIR").unwrap_or_default();
        Self {
            file: ["CURL_CA_BUNDLE", "SSL_CERT_FILE"].into_iter().find_map(path_in),
            dirs: std::env::split_paths(&dirs).flat_map(std::path::absolute).collect(),
        }
    }

    pub(super) fn load(&self) -> Result<Vec<CertificateDer<'static>>, SourceError> {
        if self.file.is_none() && self.dirs.is_empty() {
            let system = openssl_probe::probe();
            return Ok([in_file(system.cert_file.as_deref()), in_dirs(&system.cert_dir)].concat());
        }
        let mut certificates = in_dirs(&self.dirs);
        if let Some((variable, path)) = &self.file {
            certificates.extend(in_file(Some(path)));
            if certificates.is_empty() {
                let path = Escaped::path(path);
                let cause = format!("${variable} names {path}, which holds no PEM certificate");
                return Err(SourceError::Tls(cause));
            }
        }
        Ok(certificates)
    }
}

fn in_file(path: Option<&Path>) -> Vec<CertificateDer<'static>> {
    load_certs_from_paths(path, None).certs
}

fn in_dirs(dirs: &[PathBuf]) -> Vec<CertificateDer<'static>> {
    dirs.iter().flat_map(|dir| load_certs_from_paths(None, Some(dir)).certs).collect()
}
