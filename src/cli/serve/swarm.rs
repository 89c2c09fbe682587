//! `vouchfs serve swarm`: be the source of a PPSPP file.

use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use crate::cli::publish::{self, Hash};
use crate::cli::{Failure, listen, output};
use crate::format::Root;
use crate::format::swarm::{DEFAULT_CHUNK_LEN, VARIABLE_CHUNK_LEN, check_chunk_len};
use crate::serve::swarm::{Seed, cut_by_content, variable_seed};
use crate::source::{self, Member};
use crate::wire::ppspp::{self, Content, Part, Swarm, VariableSeed};

/// Serves until it is dropped. It ends early only by failing.
pub(super) type Running = futures_util::future::BoxFuture<'static, Failure>;

#[derive(Clone, Copy, clap::Args)]
pub(super) struct Common {
    /// Where to listen, for UDP
    #[arg(long, value_name = "ADDR:PORT", default_value = ":6778", value_parser = listen::parse_listen)]
    pub(super) listen: SocketAddr,

    /// The size of a chunk in bytes; more than 1024 is faster where IP fragments pass
    #[arg(long, value_name = "N", default_value_t = DEFAULT_CHUNK_LEN.into())]
    pub(super) chunk_size: u64,

    /// Let chunks be shorter than --chunk-size: a file is cut by its content, and a stream as it is written
    #[arg(long)]
    pub(super) variable_chunks: bool,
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

/// Hashes a file, and starts to seed it.
pub(super) fn seed(FileArgs { file: path, hash, common }: &FileArgs) -> Result<Running, Failure> {
    let file = File::open(path).map_err(Failure::at("read", path))?;
    if !common.variable_chunks {
        let (content, query) = fixed_content(file, path, *hash, common.chunk_size)?;
        return keep_seeding(start(content, common.listen)?, &query);
    }
    let max_len = check_chunk_len(common.chunk_size).map_err(Failure::usage)?;
    if max_len < DEFAULT_CHUNK_LEN {
        return Err(Failure::usage(
            "--variable-chunks needs a --chunk-size of at least 1024 for a file",
        ));
    }
    let mut lens = cut_by_content(&file, max_len).map_err(Failure::at("seed", path))?;
    // Readers refuse a single chunk as long as two hashes, since any root can pass for it.
    let hash_len = publish::tree_hash(*hash).zeros().as_bytes().len() as u32;
    if lens == [2 * hash_len] {
        lens = vec![hash_len; 2];
    }
    let (content, query) = variable_content(file, path, &lens, *hash)?;
    keep_seeding(start(content, common.listen)?, &query)
}

/// Hashes a file. Also returns the query of its address.
pub(super) fn fixed_content(
    file: File,
    path: &Path,
    hash: Option<Hash>,
    chunk_len: u64,
) -> Result<(ppspp::File<Seed>, String), Failure> {
    let (tree, hashes) = publish::hash_tree(&file, path, hash, chunk_len)?;
    output::note(format_args!("Seeding {}", Root::Swarm(tree.into())));
    let query = format!("cs={chunk_len}&cl={}&hf={}", tree.shape.len, tree.root.function() as u8);
    Ok((ppspp::File::complete(tree, Seed::new(tree, file, path.to_owned(), hashes)), query))
}

/// Like [`fixed_content`], for chunks of these lengths.
pub(super) fn variable_content(
    file: File,
    path: &Path,
    lens: &[u32],
    hash: Option<Hash>,
) -> Result<(VariableSeed, String), Failure> {
    let function = publish::tree_hash(hash);
    let content = variable_seed(file, lens, function).map_err(Failure::at("seed", path))?;
    Ok((content, format!("cs={VARIABLE_CHUNK_LEN}&hf={}", function as u8)))
}

pub(super) fn start<C: Content + Send + 'static>(
    content: C,
    listen: SocketAddr,
) -> Result<Member<C>, Failure> {
    let swarm = Swarm::new(content, Part::Seeder);
    source::bind_udp(listen)
        .and_then(|socket| Member::start(swarm, socket, |swarm| swarm.events.clear()))
        .map_err(|error| listen::cannot_listen(listen, &error))
}

/// Prints the address to mount, which ends in `query`.
pub(super) fn announce<C: Content>(member: &Member<C>, query: &str) -> Result<(), Failure> {
    let id = hex::encode(member.lock().content.terms().id);
    output::line(format_args!("tswift://{}/{id}?{query}", member.address()))
}

pub(super) fn keep_seeding<C: Content + Send + 'static>(
    member: Member<C>,
    query: &str,
) -> Result<Running, Failure> {
    announce(&member, query)?;
    Ok(Box::pin(async move {
        let _member = member;
        std::future::pending().await
    }))
}
