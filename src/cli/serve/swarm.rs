//! `vouchfs serve swarm` and `vouchfs serve live`: be the source of a PPSPP swarm.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use clap::ValueEnum;
use tokio::sync::oneshot;

use crate::cli::listen;
use crate::cli::publish::{self, Hash};
use crate::cli::values::{parse_timeout, parse_window};
use crate::cli::{Failure, keys, output};
use crate::format::Root;
use crate::format::swarm::{DEFAULT_CHUNK_LEN, check_chunk_len};
use crate::serve::swarm::{Injector, Seed};
use crate::source::{self, Member};
use crate::verify::live::LiveSigner;
use crate::wire::ppspp::{self, Addressing, Content, Live, LiveTerms, Method, Part, Swarm};

/// Serves until it is dropped. It ends early only by failing.
pub(super) type Running = futures_util::future::BoxFuture<'static, Failure>;

#[derive(clap::Args)]
struct Common {
    /// Where to listen, for UDP
    #[arg(long, value_name = "ADDR:PORT", default_value = ":6778", value_parser = listen::parse_listen)]
    listen: SocketAddr,

    /// The size of a chunk in bytes; more than 1024 is faster where IP fragments pass
    #[arg(long, value_name = "N", default_value_t = DEFAULT_CHUNK_LEN.into())]
    chunk_size: u64,
}

#[derive(clap::Args)]
pub(in crate::cli) struct FileArgs {
    /// The file to seed
    file: PathBuf,

    /// The hash function; libswift knows only sha1 [default: sha256]
    #[arg(long, value_enum, ignore_case = true)]
    hash: Option<Hash>,

    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub(in crate::cli) struct LiveArgs {
    /// Sign with this P-256, P-384 or RSA private key [default: a new P-256 key]
    #[arg(long, value_name = "KEY.pem")]
    sign: Option<PathBuf>,

    /// Have an RSA key sign with SHA-1, which is weak, and not with SHA-256
    #[arg(long, requires = "sign")]
    rsa_sha1: bool,

    /// Sign each chunk, and not the roots of subtrees
    #[arg(long)]
    sign_all: bool,

    /// How many chunks one signature covers: a power of two
    #[arg(long, value_name = "N", default_value_t = 32, conflicts_with = "sign_all")]
    chunks_per_signature: u64,

    /// How long whole chunks wait for the rest of their subtree before they are signed without it
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = parse_timeout)]
    max_delay: Duration,

    /// How much of the stream to keep
    #[arg(long, value_name = "SIZE", default_value = "32M", value_parser = parse_window)]
    window: u64,

    /// How chunks are numbered on the wire
    #[arg(long, value_enum, ignore_case = true, default_value_t = Numbering::Chunks32)]
    addressing: Numbering,

    #[command(flatten)]
    common: Common,
}

/// In the order of [`Addressing::ALL`].
#[derive(Clone, Copy, ValueEnum)]
enum Numbering {
    Bins32,
    Bytes64,
    Chunks32,
    Bins64,
    Chunks64,
}

/// Hashes a file, and starts to seed it.
pub(super) fn seed(FileArgs { file: path, hash, common }: &FileArgs) -> Result<Running, Failure> {
    let file = File::open(path).map_err(Failure::at("read", path))?;
    let (tree, hashes) = publish::hash_tree(&file, path, *hash, common.chunk_size)?;
    output::note(format_args!("Seeding {}", Root::Swarm(tree.into())));
    let query = format!(
        "cs={}&cl={}&hf={}",
        tree.shape.chunk_len,
        tree.shape.len,
        tree.root.function() as u8
    );
    let content = ppspp::File::complete(tree, Seed::new(tree, file, path.clone(), hashes));
    let member = start(content, common.listen, &query)?;
    Ok(Box::pin(async move {
        let _member = member;
        std::future::pending().await
    }))
}

/// Starts a live stream of standard input.
pub(super) fn inject(args: &LiveArgs) -> Result<Running, Failure> {
    let chunk_len = check_chunk_len(args.common.chunk_size).map_err(Failure::usage)?;
    let count = args.chunks_per_signature;
    if !count.is_power_of_two() || !(2..=1024).contains(&count) {
        return Err(Failure::usage("--chunks-per-signature takes a power of two from 2 to 1024"));
    }
    let signer = load_signer(args)?;
    let method = if args.sign_all { Method::SignAll } else { Method::UnifiedTree };
    let addressing = Addressing::ALL[args.addressing as usize];
    let key = signer.public().clone();
    let terms = LiveTerms {
        key,
        method,
        addressing,
        chunk_len,
        window: args.window / u64::from(chunk_len),
        // The source takes no signatures from others.
        max_age: Duration::ZERO,
        is_libswift: false,
    };
    let content =
        Live::new(terms, Some(signer), || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    let query = format!("cs={chunk_len}&cp={}&ca={}", method as u8, addressing as u8);
    let member = Arc::new(start(content, args.common.listen, &query)?);

    let level = if args.sign_all { 0 } else { count.ilog2() };
    let injector = Injector { chunk_len: chunk_len as usize, level, max_delay: args.max_delay };
    let outcome = read_stdin_into(&member, injector);
    Ok(Box::pin(async move {
        let _member = member;
        if let Ok(Err(error)) = outcome.await {
            return Failure::new(format_args!("cannot stream standard input: {error}"));
        }
        output::note(
            "The stream has ended; its last window is served until this program is stopped",
        );
        std::future::pending().await
    }))
}

fn load_signer(args: &LiveArgs) -> Result<LiveSigner, Failure> {
    let signer = match &args.sign {
        Some(path) => LiveSigner::from_pem(&keys::read_pem(path)?, args.rsa_sha1)
            .map_err(Failure::at("use", path))?,
        None => LiveSigner::generate(),
    };
    if args.rsa_sha1 && !signer.public().uses_sha1() {
        return Err(Failure::usage("--rsa-sha1 applies only to an RSA key"));
    }
    Ok(signer)
}

/// Starts a thread that appends standard input to the stream. The receiver learns how that ended.
fn read_stdin_into(
    member: &Arc<Member<Live>>,
    injector: Injector,
) -> oneshot::Receiver<io::Result<()>> {
    // The thread may wait for input for ever, so it must not keep the member alive.
    let member = Arc::downgrade(member);
    let level = injector.level;
    let append = move |chunks: &[_]| match member.upgrade() {
        Some(member) => member.change(|swarm| swarm.content.append(chunks, level)).is_ok(),
        None => true,
    };
    let run = move || {
        // `Stdin` itself would keep bytes in a buffer that `poll` does not see.
        let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        injector.run(input, append)
    };
    let (sender, outcome) = oneshot::channel();
    std::thread::spawn(move || sender.send(run()));
    outcome
}

/// Starts a seeder, and prints the address to mount, which ends in `query`.
fn start<C: Content + Send + 'static>(
    content: C,
    listen: SocketAddr,
    query: &str,
) -> Result<Member<C>, Failure> {
    let id = hex::encode(content.terms().id);
    let swarm = Swarm::new(content, Part::Seeder);
    let member = source::bind_udp(listen)
        .and_then(|socket| Member::start(swarm, socket, |swarm| swarm.events.clear()))
        .map_err(|error| listen::cannot_listen(listen, &error))?;
    output::line(format_args!("tswift://{}/{id}?{query}", member.address()))?;
    Ok(member)
}
