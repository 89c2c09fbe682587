//! The options that `mount`, `cat`, `get` and `inspect` share, and how they open a source.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};

use super::cache::CacheArgs;
use super::network::NetworkArgs;
use super::peering::{PeerArgs, Peering};
use super::process::memory_limit;
use super::values::{parse_time, parse_timeout, parse_window};
use super::{Failure, dirs, keys, output};
use crate::blocking;
use crate::blocking::HANG_LIMIT;
use crate::cache::RememberedRoots;
use crate::content::{FlicKeys, Kind, Opened, Opener, SourceSpec, SwarmOptions, Trust};
use crate::fetch::Fetcher;
use crate::format::index::check_tree_name;
use crate::format::{Name, Root, TreePath};
use crate::source::Location;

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
    timeout: Duration,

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
        let is_spare = matches!(self.root, Some(Root::Swarm(_)));
        let target = given.or_else(|| self.source.take_if(|_| is_spare).map(PathBuf::from));
        target.ok_or_else(|| Failure::usage(format_args!("{name} is missing; try --help")))
    }

    /// Addresses are parsed here and not by `clap`, which would repeat a password in its error.
    pub(super) fn spec(&self) -> Result<SourceSpec, Failure> {
        let parse = |what, text: &OsString| {
            Location::parse(text)
                .map_err(|error| Failure::usage(format_args!("{what} is unusable: {error}")))
        };
        let source = match (&self.source, self.root) {
            (Some(source), _) => source.clone(),
            (None, Some(Root::Swarm(root))) => {
                format!("tswift:/{}", hex::encode(root.hash.as_bytes())).into()
            }
            (None, _) => {
                return Err(Failure::usage("SOURCE is missing; only a ppspp: root needs none"));
            }
        };
        Ok(SourceSpec {
            location: parse("SOURCE", &source)?,
            root: self.root,
            origins: self
                .origin
                .iter()
                .map(|origin| parse("--origin", origin))
                .collect::<Result<_, _>>()?,
            name: self.name.clone(),
            trust_origin: self.trust_origin,
            tree: self.tree.clone(),
            trusted: self.trust.iter().map(|path| keys::public(path)).collect::<Result<_, _>>()?,
        })
    }

    /// Opens the source to read from it, and shows any root that the user has not seen.
    pub(super) async fn open(&self) -> Result<Session, Failure> {
        let session = self.start(|opener| opener).await?;
        suggest_roots(&session.opened, None);
        Ok(session)
    }

    pub(super) async fn open_for_inspection(&self) -> Result<Session, Failure> {
        self.start(Opener::for_inspection).await
    }

    async fn start(&self, adjust: impl FnOnce(Opener) -> Opener) -> Result<Session, Failure> {
        let (spec, fetcher) =
            (self.spec()?, Fetcher::new(self.cache.open()?, self.timeout, memory_limit()));
        let (peering, contacts) = match spec.is_swarm() {
            true => (Peering::default(), self.peers.contacts()),
            false => (self.peers.start(&fetcher).await?, Default::default()),
        };
        let swarm = SwarmOptions {
            contacts,
            window: self.window,
            max_age: self.max_age,
            takes_libswift: self.libswift_signatures,
        };
        let keys = FlicKeys {
            keyring: keys::keyring(self.keys.as_deref())?,
            metadata_secret: blocking::unless_hung(keys::metadata_secret).unwrap_or_default(),
        };
        let (opener, bar) = (
            Opener::new(
                fetcher,
                self.network.client()?,
                dirs::state().map(|state| RememberedRoots::new(&state)),
            ),
            Arc::new(OnceLock::new()),
        );
        let on_measure = {
            let bar = bar.clone();
            // A size of 0 is checked by measuring too, which costs nothing.
            move |bytes| {
                if bytes > 0 {
                    bar.get_or_init(announce_measuring).set_position(bytes);
                }
            }
        };
        let opener = adjust(
            opener
                .with_flic_keys(keys)
                .with_swarm_options(swarm)
                .with_progress(Arc::new(on_measure)),
        );
        let opened = opener.open(&spec).await;
        bar.get().inspect(|bar| bar.finish_and_clear());
        Ok(Session { opened: opened?, spec, opener, peering })
    }
}

/// An open source, with everything that reads from it.
pub(super) struct Session {
    pub(super) spec: SourceSpec,
    pub(super) opener: Opener,
    pub(super) opened: Opened,
    peering: Peering,
}

impl Session {
    pub(super) fn fetcher(&self) -> &Arc<Fetcher> {
        self.opener.fetcher()
    }

    /// Leaves the cache and a hosted cache with all that was read.
    pub(super) async fn finish(&self) {
        if let Kind::Swarm(swarm) = &self.opened.kind {
            swarm.close();
        }
        // Blocks that are still queued could evict the index after it was renewed.
        self.fetcher().settled().await;
        self.opener.renew_index().await;
        self.peering.finish().await;
        self.fetcher().settled().await;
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
        let confirm = self.fetcher().in_turn(|fetcher| fetcher.cache().confirm_size());
        // A slow disk finishes this later.
        let _ = tokio::time::timeout(HANG_LIMIT, confirm).await;
    }
}

fn announce_measuring() -> indicatif::ProgressBar {
    output::note(
        "vouchfs: the manifests state no sizes, so learning the file's length costs a full fetch, once",
    );
    output::counter("Measuring")
}

/// This goes to the terminal and never to the log, since a root is a secret.
fn suggest_roots(opened: &Opened, place: Option<&TreePath>) {
    let root = opened.root;
    match place {
        _ if !matches!(opened.trust, Trust::Https | Trust::Unchecked) => {}
        None => output::note(format_args!("vouchfs: to pin this source, pass --root {root}")),
        Some(path) => output::note(format_args!(
            "vouchfs: to pin \"{path}\", add root = \"{root}\" to its entry"
        )),
    }
    if let Kind::List(items) = &opened.kind {
        items.iter().for_each(|(path, _, item)| suggest_roots(item, Some(path)));
    }
}
