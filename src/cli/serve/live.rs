//! `vouchfs serve live`: be the source of a PPSPP live stream.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use clap::ValueEnum;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use super::swarm::{self, Common, Running};
use crate::cli::values::{parse_timeout, parse_window};
use crate::cli::{Failure, keys, output};
use crate::format::swarm::{VARIABLE_CHUNK_LEN, check_chunk_len};
use crate::serve::live::{Injector, Recording};
use crate::source::Member;
use crate::verify::live::LiveSigner;
use crate::wire::ppspp::{Addressing, Content, Live, LiveTerms, Method, MunroWidth, Part, Swarm};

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

    /// Let chunks wait however long, so that each signature covers the same number, as RFC 7574 demands
    #[arg(long, conflicts_with_all = ["sign_all", "max_delay"])]
    fixed_signatures: bool,

    /// Copy the stream to this new file, and seed that as static content when the stream ends
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,

    /// How much of the stream to keep; each chunk counts as a full one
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

/// Starts a live stream of standard input.
pub(super) fn inject(args: &LiveArgs) -> Result<Running, Failure> {
    let max_chunk_len = check_chunk_len(args.common.chunk_size).map_err(Failure::usage)?;
    let is_variable = args.common.variable_chunks;
    let count = args.chunks_per_signature;
    if !count.is_power_of_two() || !(2..=1024).contains(&count) {
        return Err(Failure::usage("--chunks-per-signature takes a power of two from 2 to 1024"));
    }
    if args.fixed_signatures && args.window / u64::from(max_chunk_len) < 2 * count {
        return Err(Failure::usage(
            "with --fixed-signatures, --window must hold the chunks of two signatures",
        ));
    }
    let addressing = Addressing::ALL[args.addressing as usize];
    if is_variable && addressing == Addressing::Bytes64 {
        return Err(Failure::usage("--addressing bytes64 needs chunks of one size"));
    }
    let signer = load_signer(args)?;
    let method = if args.sign_all { Method::SignAll } else { Method::UnifiedTree };
    let chunk_len = if is_variable { VARIABLE_CHUNK_LEN } else { max_chunk_len };
    let terms = LiveTerms {
        key: signer.public().clone(),
        method,
        addressing,
        chunk_len,
        window: args.window / u64::from(max_chunk_len),
        // The source takes no signatures from others.
        max_age: Duration::ZERO,
        is_libswift: false,
    };
    let content =
        Live::new(terms, Some(signer), || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    let member = Arc::new(swarm::start(content, args.common.listen)?);
    let recording = args.save.as_deref().map(start_recording).transpose()?;
    swarm::announce(
        &member,
        &format!("cs={chunk_len}&cp={}&ca={}", method as u8, addressing as u8),
    )?;

    let level = if args.sign_all { 0 } else { count.ilog2() };
    let width =
        if args.fixed_signatures { MunroWidth::Fixed(level) } else { MunroWidth::UpTo(level) };
    let injector = Injector {
        chunk_len: max_chunk_len as usize,
        is_variable,
        munro_len: 1 << level,
        max_delay: (!args.fixed_signatures).then_some(args.max_delay),
        recording,
    };
    let outcome = read_stdin_into(&member, injector, width);
    let saved = args.save.clone();
    let common = args.common;
    Ok(Box::pin(async move {
        let recording = match outcome.await {
            Ok(Err(error)) => {
                return Failure::new(format_args!("cannot stream standard input: {error}"));
            }
            Ok(Ok(recording)) => recording,
            Err(_) => None,
        };
        output::note(
            "The stream has ended; its last window is served until this program is stopped",
        );
        let recording = recording.filter(|recording| recording.stream_len > 0);
        let Some((recording, path)) = recording.zip(saved) else {
            return std::future::pending().await;
        };
        let live = member.clone();
        match spawn_blocking(move || seed_recording(&live, recording, &path, common)).await {
            Ok(Ok(seeding)) => seeding.await,
            Ok(Err(failure)) => failure,
            Err(error) => Failure::new(error),
        }
    }))
}

fn start_recording(path: &Path) -> Result<Recording, Failure> {
    let file = File::options().read(true).append(true).create_new(true).open(path);
    let file = file.map_err(Failure::at("create", path))?;
    Ok(Recording { file, stream_len: 0, lens: Vec::new() })
}

/// Seeds the finished stream on the same port. Its chunks are the same, and so is its tree (section 6.1.2.1).
fn seed_recording(
    live: &Member<Live>,
    recording: Recording,
    path: &Path,
    common: Common,
) -> Result<Running, Failure> {
    let Recording { file, stream_len, lens } = recording;
    if file.metadata().map_err(Failure::at("read", path))?.len() != stream_len {
        return Err(Failure::at("seed", path)("another program has changed its length"));
    }
    if common.variable_chunks {
        let (content, query) = swarm::variable_content(file, path, &lens, None)?;
        return seed_beside(live, content, &query);
    }
    let (content, query) = swarm::fixed_content(file, path, None, common.chunk_size)?;
    seed_beside(live, content, &query)
}

fn seed_beside<C: Content + Send + 'static>(
    live: &Member<Live>,
    content: C,
    query: &str,
) -> Result<Running, Failure> {
    let member = live.start_beside(Swarm::new(content, Part::Seeder), |swarm| swarm.events.clear());
    swarm::keep_seeding(
        member.map_err(|error| Failure::new(format_args!("cannot seed: {error}")))?,
        query,
    )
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
    width: MunroWidth,
) -> oneshot::Receiver<io::Result<Option<Recording>>> {
    // The thread may wait for input for ever, so it must not keep the member alive.
    let member = Arc::downgrade(member);
    let append = move |chunks: &[_]| match member.upgrade() {
        Some(member) => member.change(|swarm| swarm.content.append(chunks, width)).is_ok(),
        None => true,
    };
    let run = move || {
        // `Stdin` itself would keep bytes in a buffer that `poll` does not see.
        let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        injector.run(input, append)
    };
    let (sender, outcome) = oneshot::channel();
    std::thread::spawn(move || sender.send(run()).is_ok());
    outcome
}
