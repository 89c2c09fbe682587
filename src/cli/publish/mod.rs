//! `vouchfs publish`

mod bundle;
mod flic;
mod remote;
mod revision;
mod tree;

use std::ffi::OsString;
use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};

use clap::ValueEnum;

use super::destination::{RemoteArgs, is_like_url};
use super::secret::SecretArgs;
use super::source::parse_location;
use super::{Failure, output};
use crate::format::icn::Dialect;
use crate::format::pccrc::Descriptor;
use crate::format::{Escaped, Root, hash_tree, swarm};
use crate::fs::mounts::resolve;
use crate::publish::{self, BundleChoice, FlicJob, FlicOptions, Hasher, SecretFiles};
use crate::source::Location;
use crate::verify::merkle::{Tree, TreeHash};
use crate::verify::{Algorithm, ServerSecret};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The directory or file to publish, which stays as it is; or the URL of a file, or s3://BUCKET/PREFIX/
    path: PathBuf,

    /// Where to write a file's descriptor, FLIC objects or hash tree, or a directory's index
    /// [default: PATH/_vouchfs, or PATH.ppspp]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,

    /// How files are cut and described
    #[arg(long, value_enum, ignore_case = true, default_value_t = Format::Pccrc1)]
    format: Format,

    /// The hash function [default: sha256; pccrc2 always uses sha512; sha1 and sha224 are for ppspp]
    #[arg(long, value_enum, ignore_case = true)]
    hash: Option<Hash>,

    /// Describe only these bytes of a file, both ends included, as in 1000-4999
    #[arg(long, value_name = "FIRST-LAST", value_parser = parse_range)]
    range: Option<Range<u64>>,

    /// The size of a FLIC packet or a PPSPP chunk in bytes [default: 65000, 8800 for NDN, 1024 for PPSPP]
    #[arg(long, value_name = "N")]
    chunk_size: Option<u64>,

    /// Sign the root with this private key: Ed25519 for a tree, where it can be repeated, or RSA for a FLIC file
    #[arg(long, value_name = "KEY.pem")]
    sign: Vec<PathBuf>,

    /// Hash every file and check every copy, whatever their sizes and times say; to a bucket, send all again
    #[arg(long)]
    rehash: bool,

    #[command(flatten)]
    bundle: bundle::BundleArgs,

    #[command(flatten)]
    secret: SecretArgs,

    #[command(flatten)]
    flic: flic::FlicArgs,

    #[command(flatten)]
    revision: revision::RevisionArgs,

    #[command(flatten)]
    tree: tree::TreeArgs,

    #[command(flatten)]
    remote: RemoteArgs,
}

/// What is published.
#[derive(Clone, Copy, PartialEq)]
enum Input {
    File,
    Tree,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// Content Information 1.0: blocks of 64 KiB, exactly as Windows makes them
    Pccrc1,
    /// Content Information 2.0: cuts that follow the content, so an insertion changes little
    Pccrc2,
    /// FLIC manifests over CCNx or NDN packets, which hold a copy of the bytes
    Flic,
    /// A PPSPP Merkle tree over one file
    Ppspp,
}

/// A value of `--hash`.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Hash {
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    fn for_merkle_tree(self) -> TreeHash {
        // Both list the functions in the same order.
        TreeHash::ALL[self as usize]
    }
}

impl Args {
    /// The hash function of Content Information. It also checks `--hash` for the other formats.
    fn algorithm(&self) -> Result<Algorithm, Failure> {
        match (self.format, self.hash) {
            (Format::Pccrc2, None | Some(Hash::Sha512)) => Ok(Algorithm::Sha512Cut),
            (Format::Pccrc2, Some(_)) => {
                Err(Failure::usage("pccrc2 always uses sha512; leave out --hash"))
            }
            (_, None | Some(Hash::Sha256)) | (Format::Ppspp, _) => Ok(Algorithm::Sha256),
            (Format::Flic, Some(_)) => {
                Err(Failure::usage("flic always uses sha256; leave out --hash"))
            }
            (Format::Pccrc1, Some(Hash::Sha384)) => Ok(Algorithm::Sha384),
            (Format::Pccrc1, Some(Hash::Sha512)) => Ok(Algorithm::Sha512),
            (Format::Pccrc1, Some(_)) => {
                Err(Failure::usage("pccrc1 takes sha256, sha384 or sha512"))
            }
        }
    }

    /// Refuses an option that does not apply to the format, or to what `input` is.
    fn check_options(&self, input: Input) -> Result<(), Failure> {
        let only_for =
            |option, scope| Err(Failure::usage(format!("{option} applies only to {scope}")));
        let is_dir = input == Input::Tree;
        let is_flic = self.format == Format::Flic;
        let is_ppspp = self.format == Format::Ppspp;
        if self.range.is_some() && (is_dir || is_flic || is_ppspp) {
            return only_for("--range", "the Content Information of one file");
        }
        if self.chunk_size.is_some() && !is_flic && !is_ppspp {
            return only_for("--chunk-size", "--format flic or ppspp");
        }
        if is_ppspp && is_dir {
            return only_for("--format ppspp", "a file");
        }
        if !self.sign.is_empty() && !is_flic && !is_dir {
            return only_for("--sign", "a directory, or a file with --format flic");
        }
        if self.sign.len() > 1 && !is_dir {
            return only_for("a second --sign", "a directory");
        }
        if !self.revision.has_only_expiry() && !is_dir {
            return only_for("an option for revisions", "a directory");
        }
        if self.tree != tree::TreeArgs::default() && !is_dir {
            return only_for("--to or --exclude", "a directory");
        }
        if self.bundle.choice() != BundleChoice::AsBefore && !is_dir {
            return only_for("--bundle or --no-bundle", "a directory");
        }
        if self.revision.snapshot && is_flic {
            return only_for("--snapshot", "pccrc1 and pccrc2, since FLIC always keeps a copy");
        }
        if self.flic.append.is_some() && is_dir {
            return only_for("--append", "a file");
        }
        if self.flic != flic::FlicArgs::default() && !is_flic {
            return only_for("a FLIC option", "--format flic");
        }
        Ok(())
    }
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let algorithm = args.algorithm()?;
    if args.output.as_ref().is_some_and(|output| is_like_url(output.as_os_str())) {
        return Err(Failure::usage(
            "-o takes a local path; to publish a directory to a bucket, use --to",
        ));
    }
    if !args.path.exists()
        && let location @ Location::Http(_) = parse_location("PATH", args.path.as_os_str())?
    {
        return output::line(remote::run(args, &location, algorithm)?);
    }
    let metadata = fs::metadata(&args.path).map_err(Failure::at("read", &args.path))?;
    args.check_options(if metadata.is_dir() { Input::Tree } else { Input::File })?;
    if metadata.is_dir() {
        return output::line(tree::run(args, algorithm)?);
    }
    if !metadata.is_file() {
        return Err(Failure::at("publish", &args.path)("it is neither a file nor a directory"));
    }
    let root = match (args.format, &args.output) {
        (Format::Ppspp, _) => ppspp_file(args)?,
        (Format::Flic, Some(output)) => flic_file(args, output, metadata.len())?,
        (_, Some(output)) => pccrc_file(args, algorithm, output, metadata.len())?,
        (_, None) => {
            return Err(Failure::usage("say where to write the file's descriptor, with -o OUT"));
        }
    };
    output::line(root)
}

fn ppspp_file(args: &Args) -> Result<Root, Failure> {
    let mut beside_file = OsString::from(&args.path);
    beside_file.push(hash_tree::EXTENSION);
    let output = args.output.clone().unwrap_or(beside_file.into());
    check_output_file(args, &output)?;
    let file = File::open(&args.path).map_err(Failure::at("read", &args.path))?;
    let chunk_len = args.chunk_size.unwrap_or(swarm::DEFAULT_CHUNK_LEN.into());
    let (tree, hashes) = hash_tree(&file, &args.path, args.hash, chunk_len)?;
    publish::write_description(&file, &args.path, &output, &hashes)?;
    Ok(Root::Swarm(tree.into()))
}

pub(super) fn tree_hash(hash: Option<Hash>) -> TreeHash {
    let function = hash.unwrap_or(Hash::Sha256).for_merkle_tree();
    if function == TreeHash::Sha1 {
        tracing::warn!("SHA-1 is weak; use it only for peers that know nothing else");
    }
    function
}

pub(super) fn hash_tree(
    file: &File,
    path: &Path,
    hash: Option<Hash>,
    chunk_len: u64,
) -> Result<(Tree, Vec<u8>), Failure> {
    swarm::check_chunk_len(chunk_len).map_err(Failure::usage)?;
    let function = tree_hash(hash);
    let bar = output::progress_bar("Hashing", || file.metadata().map_or(0, |file| file.len()));
    Ok(publish::hash_tree(file, path, function, chunk_len, &|len| bar.inc(len))?)
}

fn flic_file(args: &Args, output: &Path, len: u64) -> Result<Root, Failure> {
    let signer = args.sign.first().map(PathBuf::as_path);
    let options = &FlicOptions {
        lifetime: args.revision.expires,
        ..args.flic.options(&args.path, args.chunk_size, signer)?
    };
    if options.lifetime.is_some() && options.name.dialect() == Dialect::Ndn {
        return Err(Failure::usage("NDN has no expiry time; leave out --expires"));
    }
    let earlier = args.flic.earlier(output, options)?;
    let file = File::open(&args.path).map_err(Failure::at("read", &args.path))?;
    let secret_files = secret_files(args)?;
    let metadata = file.metadata().map_err(Failure::at("read", &args.path))?;
    secret_files.refuse_file(&args.path, &metadata)?;
    secret_files.refuse_folder(output)?;
    let bar = output::progress_bar("Packing", || len);
    let job = FlicJob { options, on_progress: &|len| bar.inc(len) };
    Ok(job.run(&file, &args.path, output, earlier.as_ref())?)
}

fn pccrc_file(args: &Args, algorithm: Algorithm, output: &Path, len: u64) -> Result<Root, Failure> {
    check_output_file(args, output)?;
    let secret = ServerSecret::new(algorithm, &args.secret.load()?);
    let file = File::open(&args.path).map_err(Failure::at("read", &args.path))?;
    let bar = output::progress_bar("Hashing", || len);
    let (descriptor, _) =
        Hasher { secret, on_progress: &|len| bar.inc(len) }.describe(&file, &args.path)?;
    let bytes = encode_range(args, &descriptor)?;
    publish::write_description(&file, &args.path, output, &bytes)?;
    Ok(Root::File(Algorithm::Sha256.hash(&bytes)))
}

/// The part of a whole file's descriptor that `--range` asks for.
fn encode_range(args: &Args, whole: &Descriptor) -> Result<Vec<u8>, Failure> {
    let Some(range) = &args.range else { return Ok(whole.encode()) };
    let outside =
        || Failure::usage(format_args!("--range reaches past the file's {} bytes", whole.len()));
    Ok(whole.slice(range.clone()).ok_or_else(outside)?.encode())
}

/// The keys that must not be published.
fn secret_files(args: &Args) -> Result<SecretFiles, Failure> {
    let mut paths = args.sign.clone();
    paths.extend(args.flic.key_files()?);
    if let Ok(secret) = args.secret.path()
        && secret.exists()
    {
        paths.push(secret);
    }
    Ok(SecretFiles::at(paths)?)
}

/// Fails unless a descriptor or hash tree may replace what is at `output`.
fn check_output_file(args: &Args, output: &Path) -> Result<(), Failure> {
    let target = resolve(output);
    let is_secret = args.secret.path().is_ok_and(|secret| resolve(&secret) == target);
    if is_secret || resolve(&args.path) == target {
        return Err(Failure::usage(
            "-o names the file itself or the secret key, which would be lost",
        ));
    }
    if publish::holds_other_data(output) {
        return Err(Failure::usage(format_args!(
            "{} is neither a descriptor nor a hash tree, and would be lost; \
             remove it, or give -o another name",
            Escaped::path(output)
        )));
    }
    Ok(())
}

fn parse_range(text: &str) -> Result<Range<u64>, &'static str> {
    const EXPECTED: &str = "expected the first and last byte, as in 1000-4999";
    let (first, last) = text.split_once('-').ok_or(EXPECTED)?;
    let first: u64 = first.trim().parse().map_err(|_| EXPECTED)?;
    let last: u64 = last.trim().parse().map_err(|_| EXPECTED)?;
    if first > last || last == u64::MAX {
        return Err(EXPECTED);
    }
    Ok(first..last + 1)
}
