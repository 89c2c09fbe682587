//! The options that `mount`, `cat`, `get` and `inspect` share, and how they open a source.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use tokio::time::{Instant, sleep_until};

use super::cache::CacheArgs;
use super::network::NetworkArgs;
use super::peering::{PeerArgs, Peering, PortNeed};
use super::process::memory_limit;
use super::values::{parse_time, parse_timeout, parse_window};
use super::{Failure, dirs, keys, output};
use crate::blocking::HANG_LIMIT;
use crate::cache::{Cache, RememberedRoots};
use crate::content::{
    FlicKeys, Intent, Kind, OpenError, Opened, Opener, SourceSpec, SwarmOptions, Trust,
};
use crate::fetch::swarm::Contacts;
use crate::fetch::{Fetcher, Guessing};
use crate::format::index::check_tree_name;
use crate::format::{Name, Root, TreePath};
use crate::source::{HttpClient, Location};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Which revision is opened, and how long a source that is down is waited for.
pub(super) enum Opening {
    /// The current one, for a user who is waiting.
    Promptly,
    /// The current one, for a machine that is starting.
    Patiently,
    /// The one that a mount has described before a crash.
    Again(Vec<u8>),
}

#[derive(clap::Args)]
pub(super) struct SourceArgs {
    /// URL or path of a published tree, a file on a BranchCache server, a Content Information
    /// file, a folder of FLIC objects or a list (*.toml); a ccnx: or ndn: name; or a tswift:
    /// address, which a ppspp: root and --peer can stand in for
    #[arg(required_unless_present = "root")]
    source: Option<OsString>,

    /// The trusted root, as "vouchfs publish" printed it
    #[arg(long, value_name = "ID", help_heading = "Source")]
    root: Option<Root>,

    /// Where the bytes are, if not at SOURCE; repeat it for mirrors
    #[arg(long, value_name = "URL", help_heading = "Source")]
    origin: Vec<OsString>,

    /// What to call a single file [default: its name at the origin]
    #[arg(long, help_heading = "Source", value_parser = OsStringValueParser::new().try_map(|name| Name::new(name.as_bytes())))]
    name: Option<Name>,

    /// Accept only a root that this key has signed; repeat it for several
    #[arg(long, value_name = "PUB.pem", help_heading = "Source")]
    trust: Vec<PathBuf>,

    /// The name that a signed tree must have [default: the one that SOURCE had before]
    #[arg(long, value_name = "NAME", requires = "trust", value_parser = check_tree_name, help_heading = "Source")]
    tree: Option<String>,

    /// The TOML file with the keys of encrypted FLIC manifests
    #[arg(long, value_name = "FILE", help_heading = "Source")]
    keys: Option<PathBuf>,

    /// Accept a root that comes over plain HTTP; blocks are still verified against it
    #[arg(long, help_heading = "Source")]
    trust_origin: bool,

    /// How long a read may go without progress
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_timeout, help_heading = "Source")]
    pub(super) timeout: Duration,

    #[command(flatten)]
    pub(super) cache: CacheArgs,

    #[command(flatten)]
    peers: PeerArgs,

    #[command(flatten)]
    network: NetworkArgs,

    /// How much of a live stream to keep
    #[arg(long, value_name = "SIZE", default_value = "32M", value_parser = parse_window, help_heading = "Live streams")]
    window: u64,

    /// Refuse signatures that are older than this
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_time, help_heading = "Live streams")]
    max_age: Duration,

    /// Expect libswift's signatures, which let a relay reorder and replay parts of the stream
    #[arg(long, help_heading = "Live streams")]
    libswift_signatures: bool,
}

impl SourceArgs {
    pub(super) fn pin_root(&mut self, root: Option<Root>) {
        self.root = root.or(self.root);
    }

    /// The last argument, which `clap` has taken for SOURCE where a `ppspp:` root stands in for that.
    pub(super) fn take_target(
        &mut self,
        given: Option<PathBuf>,
        name: &str,
    ) -> Result<PathBuf, Failure> {
        let mut target = given;
        if target.is_none() && matches!(self.root, Some(Root::Swarm(_))) {
            target = self.source.take().map(PathBuf::from);
        }
        target.ok_or_else(|| Failure::usage(format_args!("{name} is missing; try --help")))
    }

    /// From now on, local sources do not depend on the working directory.
    pub(super) fn fix_paths(&mut self) {
        for text in self.source.iter_mut().chain(&mut self.origin) {
            if let Ok(Location::Local(path)) = Location::parse(text) {
                *text = path.into();
            }
        }
    }

    /// SOURCE as the mount table shows it.
    pub(super) fn shown_source(&self) -> Option<String> {
        Some(Location::parse(self.source.as_ref()?).ok()?.to_string())
    }

    pub(super) fn spec(&self) -> Result<SourceSpec, Failure> {
        let source = match (&self.source, self.root) {
            (Some(source), _) => source.clone(),
            (None, Some(Root::Swarm(root))) => {
                format!("tswift:/{}", hex::encode(root.hash.as_bytes())).into()
            }
            (None, _) => {
                return Err(Failure::usage("SOURCE is missing; only a ppspp: root needs none"));
            }
        };
        let location = parse_location("SOURCE", &source)?;
        Ok(SourceSpec {
            root: self.root,
            origins: self
                .origin
                .iter()
                .map(|origin| parse_location("--origin", origin))
                .collect::<Result<_, _>>()?,
            name: self.name.clone(),
            trust_origin: self.trust_origin,
            tree: self.tree.clone(),
            trusted: self.trust.iter().map(|path| keys::public(path)).collect::<Result<_, _>>()?,
            ..SourceSpec::at(location)
        })
    }

    /// Opens the source to read from it.
    pub(super) async fn open(&self) -> Result<Session, Failure> {
        self.open_for(Intent::Read, Guessing::Neighbours, Opening::Promptly).await
    }

    pub(super) async fn open_for_inspection(&self) -> Result<Session, Failure> {
        self.open_for(Intent::Inspect, Guessing::Neighbours, Opening::Promptly).await
    }

    /// Also shows any root that the user has not seen, unless the command is there to show it.
    pub(super) async fn open_for(
        &self,
        intent: Intent,
        guessing: Guessing,
        opening: Opening,
    ) -> Result<Session, Failure> {
        let spec = self.spec()?;
        let fetcher = Fetcher::new(self.cache.open()?, self.timeout, memory_limit());
        fetcher.set_guessing(guessing);
        let client = self.network.client()?;
        let mut peering = Peering::default();
        let mut contacts = Contacts::default();
        let is_restart = matches!(opening, Opening::Again(_));
        let port_need = if is_restart { PortNeed::Whenever } else { PortNeed::AtOnce };
        if spec.is_swarm() {
            contacts = self.peers.contacts(port_need);
        } else {
            peering = self
                .peers
                .start(&fetcher, &client, self.network.is_rate_limited(), port_need)
                .await?;
        }
        let bar = MeasuringBar::default();
        let opener = self
            .opener(fetcher, client, contacts)?
            .with_intent(intent)
            .with_progress(Arc::new(bar.updater()));
        let result = match &opening {
            Opening::Promptly => opener.open(&spec).await,
            Opening::Patiently => self.outlast_outage(async || opener.open(&spec).await).await,
            Opening::Again(revision) => {
                self.outlast_outage(async || opener.open_again(&spec, revision).await).await
            }
        };
        bar.finish();
        let opened = result?;
        if intent != Intent::Inspect && !is_restart {
            suggest_roots(&opened, None);
        }
        Ok(Session { spec, opener: Arc::new(opener), opened, peering })
    }

    /// Tries again until `--timeout`, for as long as the fault is one that may pass.
    async fn outlast_outage(
        &self,
        open: impl AsyncFn() -> Result<Opened, OpenError>,
    ) -> Result<Opened, OpenError> {
        let deadline = Instant::now() + self.timeout;
        loop {
            match open().await {
                Err(error) if error.is_outage() && Instant::now() < deadline => {
                    tracing::info!("{error}; trying again");
                    // After a power cut, many hosts start at the same moment.
                    let pause = RETRY_PAUSE.mul_f32(0.5 + fastrand::f32());
                    sleep_until(deadline.min(Instant::now() + pause)).await;
                }
                result => return result,
            }
        }
    }

    /// One that asks only the origins, and remembers nothing.
    pub(super) fn opener_without_cache(&self) -> Result<Arc<Opener>, Failure> {
        let fetcher = Fetcher::new(Cache::open(Path::new("/"), 0), self.timeout, memory_limit());
        fetcher.set_guessing(Guessing::Off);
        let keys = FlicKeys::new(keys::keyring(self.keys.as_deref())?, None);
        let opener = Opener::new(fetcher, self.network.client()?, None);
        Ok(Arc::new(opener.with_flic_keys(keys).with_intent(Intent::Verify)))
    }

    fn opener(
        &self,
        fetcher: Arc<Fetcher>,
        client: Arc<HttpClient>,
        contacts: Contacts,
    ) -> Result<Opener, Failure> {
        let swarm = SwarmOptions {
            contacts,
            window: self.window,
            max_age: self.max_age,
            takes_libswift: self.libswift_signatures,
        };
        let keys = FlicKeys::new(keys::keyring(self.keys.as_deref())?, keys::metadata_secret());
        let remembered = dirs::state().map(|state| RememberedRoots::new(&state));
        let opener = Opener::new(fetcher, client, remembered);
        Ok(opener.with_flic_keys(keys).with_swarm_options(swarm))
    }
}

/// Addresses are parsed here and not by `clap`, which would repeat a password in its error.
pub(super) fn parse_location(what: &str, text: &OsStr) -> Result<Location, Failure> {
    Location::parse(text)
        .map_err(|error| Failure::usage(format_args!("{what} is unusable: {error}")))
}

/// An open source, with everything that reads from it.
pub(super) struct Session {
    pub(super) spec: SourceSpec,
    pub(super) opener: Arc<Opener>,
    /// The revision that the command starts with.
    pub(super) opened: Opened,
    peering: Peering,
}

impl Session {
    pub(super) fn fetcher(&self) -> &Arc<Fetcher> {
        self.opener.fetcher()
    }

    /// Leaves the cache and a hosted cache with all that was read.
    pub(super) async fn finish(&self) {
        self.finish_at(&self.opened).await;
    }

    /// As [`Self::finish`], for a mount that has moved on to the revision `shown`.
    pub(super) async fn finish_at(&self, shown: &Opened) {
        if let Kind::Swarm(swarm) = &self.opened.kind {
            swarm.close();
        }
        // Blocks that are still queued could evict the index after it was renewed.
        self.fetcher().flush().await;
        self.opener.renew_index(shown).await;
        self.peering.finish().await;
        self.fetcher().flush().await;
    }

    /// Ends a command. Its explicit cache size counts only if it has succeeded and stored something.
    pub(super) async fn finish_with<T>(&self, result: Result<T, Failure>) -> Result<T, Failure> {
        self.finish().await;
        if result.is_ok() && self.fetcher().cache().has_stored() {
            self.confirm_cache_size().await;
        }
        result
    }

    /// Makes the explicit cache size, if there is one, the folder's quota.
    pub(super) async fn confirm_cache_size(&self) {
        let confirm = self.fetcher().run_on_disk(|fetcher| fetcher.cache().confirm_size());
        // A slow disk finishes this later.
        let _ = tokio::time::timeout(HANG_LIMIT, confirm).await;
    }
}

/// The progress of measuring a FLIC file. It appears only if that fetches something.
#[derive(Default)]
struct MeasuringBar(Arc<OnceLock<indicatif::ProgressBar>>);

impl MeasuringBar {
    fn updater(&self) -> impl Fn(u64) + use<> {
        let bar = self.0.clone();
        move |bytes| {
            // A size of 0 is checked by measuring too, which costs nothing.
            if bytes > 0 {
                bar.get_or_init(announce_measuring).set_position(bytes);
            }
        }
    }

    fn finish(&self) {
        if let Some(bar) = self.0.get() {
            bar.finish_and_clear();
        }
    }
}

fn announce_measuring() -> indicatif::ProgressBar {
    output::note(
        "vouchfs: the manifests state no sizes, so learning the file's length costs a full fetch, once",
    );
    output::counter("Measuring")
}

/// This goes to the terminal and never to the log, since a root is a secret.
///
/// `entry` is the path of a source within a list.
fn suggest_roots(opened: &Opened, entry: Option<&TreePath>) {
    let root = opened.root;
    if matches!(opened.trust, Trust::Https | Trust::Unchecked) {
        match entry {
            None => output::note(format_args!("vouchfs: to pin this source, pass --root {root}")),
            Some(path) => output::note(format_args!(
                "vouchfs: to pin \"{path}\", add root = \"{root}\" to its entry"
            )),
        }
    }
    if let Kind::List(items) = &opened.kind {
        for (path, _, item) in items {
            suggest_roots(item, Some(path));
        }
    }
}
