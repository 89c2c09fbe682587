//! Reads the files with credentials and certificates: at the start, and again after a refusal.

use std::path::{Path, PathBuf};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::cli::{Failure, disk, files};
use crate::format::credentials::{self, Credentials};
use crate::format::{Escaped, text};
use crate::source::{Identity, SecretStore, Secrets, pem_certificates};

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct SecretArgs {
    /// The TOML file with passwords, tokens or headers for origins
    #[arg(long, value_name = "FILE", help_heading = "Origins")]
    credentials: Option<PathBuf>,

    /// The netrc file [default: $NETRC or ~/.netrc]
    #[arg(long, value_name = "FILE", help_heading = "Origins")]
    netrc: Option<PathBuf>,

    /// Trust the certificates in this PEM file too
    #[arg(long, value_name = "FILE", help_heading = "Origins")]
    ca_cert: Option<PathBuf>,

    /// Show origins the certificate in this PEM file
    #[arg(long, value_name = "FILE", help_heading = "Origins")]
    client_cert: Option<PathBuf>,

    /// That certificate's private key [default: in the same file]
    #[arg(long, value_name = "FILE", requires = "client_cert", help_heading = "Origins")]
    client_key: Option<PathBuf>,
}

/// What each file held when it was read.
#[derive(Clone)]
struct SecretFiles {
    credentials: Option<SecretFile>,
    netrc: Option<SecretFile>,
    /// Nobody asked for this file, so it may be missing or unusable.
    default_netrc: Option<SecretFile>,
    ca_cert: Option<SecretFile>,
    client_cert: Option<SecretFile>,
    client_key: Option<SecretFile>,
}

#[derive(Clone)]
struct SecretFile {
    /// Absolute, since a mount leaves its working directory.
    path: PathBuf,
    bytes: Vec<u8>,
}

impl SecretArgs {
    pub(super) fn store(&self) -> Result<SecretStore, Failure> {
        let read = |path: &Option<PathBuf>| path.as_deref().map(SecretFile::read).transpose();
        let first = SecretFiles {
            credentials: read(&self.credentials)?,
            netrc: read(&self.netrc)?,
            default_netrc: if self.netrc.is_none() { default_netrc() } else { None },
            ca_cert: read(&self.ca_cert)?,
            client_cert: read(&self.client_cert)?,
            client_key: read(&self.client_key)?,
        };
        let secrets = first.parse()?;
        let reread = move || first.reread()?.parse();
        Ok(SecretStore::new(secrets, Box::new(move || reread().map_err(Failure::into_message))))
    }
}

impl SecretFiles {
    /// This blocks.
    fn reread(&self) -> Result<Self, Failure> {
        let reread = |file: &Option<SecretFile>| file.as_ref().map(SecretFile::reread).transpose();
        Ok(Self {
            credentials: reread(&self.credentials)?,
            netrc: reread(&self.netrc)?,
            default_netrc: reread(&self.default_netrc).unwrap_or_default(),
            ca_cert: reread(&self.ca_cert)?,
            client_cert: reread(&self.client_cert)?,
            client_key: reread(&self.client_key)?,
        })
    }

    fn parse(&self) -> Result<Secrets, Failure> {
        let mut credentials = Credentials::default();
        if let Some(SecretFile { path, bytes }) = &self.credentials {
            credentials.add_toml(bytes).map_err(Failure::at("use", path))?;
        }
        if let Some(netrc) = self.netrc.as_ref().or(self.default_netrc.as_ref()) {
            credentials.add_netrc(&netrc.bytes);
        }
        let authorities = self.ca_cert.as_ref().map(SecretFile::certificates).transpose()?;
        let identity = self.client_cert.as_ref().map(|cert| self.identity(cert)).transpose()?;
        Ok(Secrets { credentials, authorities: authorities.unwrap_or_default(), identity })
    }

    fn identity(&self, cert: &SecretFile) -> Result<Identity, Failure> {
        let unusable = Failure::at("use", &cert.path);
        let key_pem = self.client_key.as_ref().unwrap_or(cert).pem()?;
        let (Ok(chain), Ok(key)) =
            (cert.certificates(), PrivateKeyDer::from_pem_slice(key_pem.as_bytes()))
        else {
            return Err(unusable("a PEM certificate and its unencrypted key are needed"));
        };
        // While both files are being renewed, they may not belong together.
        let identity = Identity { chain, key };
        if let Err(error) = identity.signer() {
            return Err(Failure::at("use", &cert.path)(format!("with its key, {error}")));
        }
        Ok(identity)
    }
}

impl SecretFile {
    fn read(path: &Path) -> Result<Self, Failure> {
        let bytes = files::read_limited(path, credentials::MAX_LEN)?;
        Ok(Self { path: std::path::absolute(path).map_err(Failure::at("read", path))?, bytes })
    }

    /// A pipe can be read only once, and a file may be removed once the mount has it.
    fn reread(&self) -> Result<Self, Failure> {
        let is_descriptor =
            ["/dev/fd", "/dev/stdin", "/proc"].iter().any(|at| self.path.starts_with(at));
        if is_descriptor || !self.path.is_file() {
            return Ok(self.clone());
        }
        let bytes = files::read_limited_blocking(&self.path, credentials::MAX_LEN)?;
        Ok(Self { path: self.path.clone(), bytes })
    }

    fn pem(&self) -> Result<String, Failure> {
        text::decode_pem(&self.bytes).map_err(Failure::at("use", &self.path))
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, Failure> {
        pem_certificates(&self.pem()?).map_err(Failure::at("use", &self.path))
    }
}

/// It is empty while there is none, or none that can be read.
fn default_netrc() -> Option<SecretFile> {
    let named = std::env::var_os("NETRC").filter(|name| !name.is_empty()).map(PathBuf::from);
    let path = named.or_else(|| Some(std::env::home_dir()?.join(".netrc")))?;
    let empty = SecretFile { path: std::path::absolute(path).ok()?, bytes: Vec::new() };
    let shown = Escaped::path(&empty.path).to_string();
    let unread = empty.clone();
    match disk::try_at_start(move || unread.reread()) {
        Ok(Ok(file)) => return Some(file),
        Ok(Err(_)) => tracing::warn!("{shown} cannot be read, and is ignored"),
        Err(hung) => tracing::warn!("cannot look for {shown}: {hung}; going on without it"),
    }
    Some(empty)
}
