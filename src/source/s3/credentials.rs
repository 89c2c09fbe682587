//! Keeps the AWS credentials in use, and renews them before they expire and after a refusal.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_credential_types::{Credentials, StaticStabilityEligible};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use tracing::warn;

use crate::request_log::HARMLESS;
use crate::source::SourceError;

/// Credentials are renewed so long before they expire, or after half of a shorter life.
const RENEWAL_LEAD: Duration = Duration::from_secs(300);
/// While the last credentials are valid, their source is asked at most this often.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// A process may wait for a person, as with a hardware key.
const LOAD_LIMIT: Duration = Duration::from_secs(300);
/// After so long, a line says what the command is waiting for.
const SLOW_LOAD: Duration = Duration::from_secs(5);
/// For refusals that may have another cause, the source is left alone for so many times as long
/// as it took to answer.
const REST_FACTOR: u32 = 10;
const QUICK_LOAD: Duration = Duration::from_millis(100);
const MAX_FAILURE_REST: Duration = Duration::from_secs(5);

/// Why the chain of sources gave no credentials.
#[derive(Clone, Debug)]
pub(super) enum LoadError {
    NotFound,
    Passing(String),
    Lasting(String),
}

/// What a refusal says about the credentials.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Doubt {
    Refused,
    /// A bucket also denies access to a key that it does not have.
    Possible,
}

type Loading = BoxFuture<'static, Result<Credentials, LoadError>>;

/// The last credentials, and the one load that may be running. That outlives the requests that wait.
pub(super) struct CredentialCache {
    load: Box<dyn Fn() -> Loading + Send + Sync>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    last: Option<Held>,
    running: Option<Shared<Loading>>,
    last_load: Option<LastLoad>,
}

struct Held {
    credentials: Credentials,
    renew_at: Option<SystemTime>,
    /// Whether their source has been asked since they expired, and has given no others.
    is_overdue: bool,
}

struct LastLoad {
    ended: Instant,
    took: Duration,
    error: Option<LoadError>,
}

impl CredentialCache {
    pub(super) fn new<F>(load: impl Fn() -> F + Send + Sync + 'static) -> Arc<Self>
    where
        F: Future<Output = Result<Credentials, LoadError>> + Send + 'static,
    {
        Arc::new(Self { load: Box::new(move || load().boxed()), state: Mutex::default() })
    }

    /// Waits for the source only if there are no usable credentials.
    pub(super) async fn get(self: &Arc<Self>) -> Result<Credentials, SourceError> {
        let loading = {
            let mut state = self.state.lock();
            if let Some(Held { credentials, renew_at, .. }) = state.usable() {
                let credentials = credentials.clone();
                let is_due = renew_at.is_some_and(|renew_at| renew_at <= SystemTime::now());
                if is_due && state.has_rested(|_| RENEWAL_INTERVAL) {
                    let _in_background = self.start(&mut state);
                }
                return Ok(credentials);
            }
            self.load_unless_just_failed(&mut state)
        };
        loading.await.or_else(|error| {
            let last = self.state.lock().usable().map(|last| last.credentials.clone());
            last.ok_or_else(|| self.explain(error))
        })
    }

    /// Returns whether there are other credentials than `refused` now. It fails if others are
    /// needed, and their source has failed.
    pub(super) async fn renew(
        self: &Arc<Self>,
        refused: &Credentials,
        doubt: Doubt,
    ) -> Result<bool, SourceError> {
        let loading = {
            let mut state = self.state.lock();
            if state.last.as_ref().is_some_and(|last| !is_same(&last.credentials, refused)) {
                return Ok(true);
            }
            if doubt == Doubt::Possible && !state.has_rested(rest_after) {
                return Ok(false);
            }
            self.load_unless_just_failed(&mut state)
        };
        match loading.await {
            Ok(loaded) => Ok(!is_same(&loaded, refused)),
            Err(error) if doubt == Doubt::Refused => Err(self.explain(error)),
            Err(_) => Ok(false),
        }
    }

    /// A source that takes its time to fail, such as a prompt, is not run again for each retry.
    fn load_unless_just_failed(self: &Arc<Self>, state: &mut State) -> Loading {
        match state.last_load.as_ref().and_then(|last| last.error.clone()) {
            Some(error) if !state.has_rested(|took| rest_after(took).min(MAX_FAILURE_REST)) => {
                std::future::ready(Err(error)).boxed()
            }
            _ => self.start(state).clone().boxed(),
        }
    }

    /// Returns the load that is running, which may be a new one.
    fn start<'a>(self: &Arc<Self>, state: &'a mut State) -> &'a Shared<Loading> {
        state.running.get_or_insert_with(|| {
            let task = tokio::spawn(self.clone().run_load());
            let ended = |_| Err(LoadError::Lasting("the program is ending".into()));
            task.map(move |joined| joined.unwrap_or_else(ended)).boxed().shared()
        })
    }

    async fn run_load(self: Arc<Self>) -> Result<Credentials, LoadError> {
        let began = Instant::now();
        let mut loading = (self.load)();
        let result = match timeout(SLOW_LOAD, &mut loading).await {
            Ok(result) => result,
            Err(_) => {
                warn!(target: HARMLESS, "waiting for the source of the AWS credentials");
                let silent = || Err(LoadError::Passing("their source does not answer".into()));
                timeout(LOAD_LIMIT, loading).await.unwrap_or_else(|_| silent())
            }
        };
        let mut state = self.state.lock();
        state.running = None;
        let error = result.as_ref().err().cloned();
        state.last_load = Some(LastLoad { ended: Instant::now(), took: began.elapsed(), error });
        match &result {
            Ok(credentials) => state.last = Some(Held::new(credentials.clone())),
            Err(error) if state.last.is_some() => {
                warn!(target: HARMLESS, "cannot renew the AWS credentials: {}", error.cause());
            }
            Err(_) => {}
        }
        if let Some(last) = &mut state.last {
            last.is_overdue = last.has_expired();
        }
        result
    }

    fn explain(&self, error: LoadError) -> SourceError {
        // The metadata service of a machine looks the same when it is down as when there is none.
        let had_some = self.state.lock().last.is_some();
        let may_pass = match error {
            LoadError::NotFound => had_some,
            LoadError::Passing(_) => true,
            LoadError::Lasting(_) => false,
        };
        SourceError::Credentials { cause: error.cause().to_owned(), may_pass }
    }
}

impl State {
    /// While its own services fail to renew a key, AWS goes on accepting it.
    fn usable(&self) -> Option<&Held> {
        let last = self.last.as_ref()?;
        let may_outlive = last.credentials.get_property::<StaticStabilityEligible>().is_some();
        if !last.has_expired() || last.is_overdue && may_outlive { Some(last) } else { None }
    }

    /// `rest` is given the time that the last load took.
    fn has_rested(&self, rest: fn(Duration) -> Duration) -> bool {
        self.last_load.as_ref().is_none_or(|last| last.ended.elapsed() >= rest(last.took))
    }
}

impl Held {
    fn new(credentials: Credentials) -> Self {
        let renew_at = credentials.expiry().map(|expiry| {
            let life = expiry.duration_since(SystemTime::now()).unwrap_or_default();
            expiry - RENEWAL_LEAD.min(life / 2)
        });
        Self { credentials, renew_at, is_overdue: false }
    }

    fn has_expired(&self) -> bool {
        self.credentials.expiry().is_some_and(|expiry| expiry <= SystemTime::now())
    }
}

impl LoadError {
    fn cause(&self) -> &str {
        match self {
            Self::NotFound => "none were found; for a public bucket, pass --s3-anonymous",
            Self::Passing(cause) | Self::Lasting(cause) => cause,
        }
    }
}

/// Reading files again costs nothing, while a process or a service should not run for each request.
fn rest_after(took: Duration) -> Duration {
    if took < QUICK_LOAD { Duration::ZERO } else { took * REST_FACTOR }
}

fn is_same(a: &Credentials, b: &Credentials) -> bool {
    a.access_key_id() == b.access_key_id()
        && a.secret_access_key() == b.secret_access_key()
        && a.session_token() == b.session_token()
}
