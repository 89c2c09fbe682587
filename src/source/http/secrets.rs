//! The passwords, tokens and certificates for origins, which are read again after a refusal.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::InconsistentKeys::KeyMismatch;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use crate::blocking::BlockingPool;
use crate::format::credentials::Credentials;

/// A request waits so long for the files. What they hold serves later requests all the same.
const READ_WAIT: Duration = Duration::from_millis(500);

/// What the user's files held at one time.
#[derive(Default, PartialEq)]
pub(crate) struct Secrets {
    pub(crate) credentials: Credentials,
    /// Trusted besides the system's.
    pub(crate) authorities: Vec<CertificateDer<'static>>,
    pub(crate) identity: Option<Identity>,
}

/// A client certificate with its key.
#[derive(PartialEq)]
pub(crate) struct Identity {
    pub(crate) chain: Vec<CertificateDer<'static>>,
    pub(crate) key: PrivateKeyDer<'static>,
}

/// Reads the files again. It blocks, and its error is a whole message.
pub(crate) type Reread = Box<dyn Fn() -> Result<Secrets, String> + Send + Sync>;

/// The latest secrets that were usable.
pub(crate) struct SecretStore {
    current: Mutex<Arc<Secrets>>,
    reread: Reread,
    /// When the last reading began.
    read_at: Mutex<Instant>,
    disk: BlockingPool,
}

impl Identity {
    /// Fails if the key is not that of the certificate. One that only the server can parse, as of
    /// X.509 version 1, is taken on trust.
    pub(crate) fn signer(&self) -> Result<CertifiedKey, rustls::Error> {
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let key = provider.key_provider.load_private_key(self.key.clone_key())?;
        let signer = CertifiedKey::new(self.chain.clone(), key);
        match signer.keys_match() {
            Err(error @ rustls::Error::InconsistentKeys(KeyMismatch)) => Err(error),
            _ => Ok(signer),
        }
    }
}

impl Default for SecretStore {
    fn default() -> Self {
        Self::new(Secrets::default(), Box::new(|| Ok(Secrets::default())))
    }
}

impl SecretStore {
    pub(crate) fn new(first: Secrets, reread: Reread) -> Self {
        Self {
            current: Mutex::new(first.into()),
            reread,
            read_at: Mutex::new(Instant::now()),
            disk: BlockingPool::new(1),
        }
    }

    /// It is the same `Arc` for as long as the files hold the same.
    pub(super) fn current(&self) -> Arc<Secrets> {
        self.current.lock().clone()
    }

    /// Makes [`Self::current`] what the files hold now. Requests that ask together share one reading.
    pub(super) async fn refresh(self: &Arc<Self>) {
        let asked_at = Instant::now();
        let this = self.clone();
        let reading = self.disk.run_unless_hung(move || this.read_unless_newer(asked_at));
        let _ = timeout(READ_WAIT, reading).await;
    }

    fn read_unless_newer(&self, asked_at: Instant) {
        if *self.read_at.lock() > asked_at {
            return;
        }
        *self.read_at.lock() = Instant::now();
        match (self.reread)() {
            Ok(secrets) if secrets == *self.current() => {}
            Ok(secrets) => {
                info!("the credentials or certificates have changed; using the new ones");
                *self.current.lock() = secrets.into();
            }
            Err(message) => warn!("{message}; going on with what it held before"),
        }
    }
}
