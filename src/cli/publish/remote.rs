//! `vouchfs publish` for a file on a web server, or a prefix in a bucket.

use std::path::Path;

use super::{Args, Format, Input, check_output_file, encode_range, secret_files, tree};
use crate::cli::process::Runtime;
use crate::cli::{Failure, output};
use crate::format::{Escaped, Root};
use crate::publish::{BundleChoice, Hasher, PrefixJob, RemoteSource, replace_file};
use crate::source::{Bucket, Location, Origin};
use crate::verify::{Algorithm, ServerSecret};

pub(super) fn run(args: &Args, location: &Location, algorithm: Algorithm) -> Result<Root, Failure> {
    let output = args.output.as_deref();
    let output = output
        .ok_or_else(|| Failure::usage("say where to write what describes the URL, with -o OUT"))?;
    check_options(args, location)?;
    let runtime = Runtime::start()?;
    let client = args.remote.network.client()?;
    let bucket = Bucket::at(location, client.clone(), args.remote.timeout);
    if location.is_folder() && bucket.is_none() {
        return Err(Failure::usage(
            "a web server cannot be asked what a folder holds; name one file, or a bucket's prefix",
        ));
    }
    let bar = output::progress_bar("Reading", || 0);
    let secret = ServerSecret::new(algorithm, &args.secret.load()?);
    let source = RemoteSource {
        origin: &Origin::new(location.clone(), client),
        runtime: &runtime,
        timeout: args.remote.timeout,
        hasher: Hasher { secret, on_progress: &|len| bar.inc(len) },
    };
    let on_len = |len| bar.set_length(len);
    let root = match bucket.filter(|bucket| bucket.location().is_folder()) {
        Some(bucket) => prefix(args, &bucket, source, output, on_len)?,
        None => file(args, &source, output, on_len)?,
    };
    bar.finish_and_clear();
    output::note(format_args!(
        "The root vouches only for what the server sent at this time. Mount {} with --origin {location}",
        Escaped::path(output)
    ));
    Ok(root)
}

fn check_options(args: &Args, location: &Location) -> Result<(), Failure> {
    let makes_copy = args.revision.snapshot || args.bundle.choice() == BundleChoice::Bundle;
    if makes_copy || matches!(args.format, Format::Flic | Format::Ppspp) {
        return Err(Failure::usage(
            "a URL is described in pccrc1 or pccrc2, and without --bundle or --snapshot; for those, download it first",
        ));
    }
    args.check_options(if location.is_folder() { Input::Tree } else { Input::File })
}

fn file(
    args: &Args,
    source: &RemoteSource,
    output: &Path,
    on_len: impl Fn(u64),
) -> Result<Root, Failure> {
    check_output_file(args, output)?;
    let folder =
        output.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // That would otherwise show only after the whole download.
    if !output.exists() {
        tempfile::tempfile_in(folder).map_err(Failure::at("write", output))?;
    } else if output.is_dir() {
        return Err(Failure::usage(
            "-o names a folder, and a URL that does not end in a slash names one file",
        ));
    }
    let bytes = encode_range(args, &source.describe(on_len)?)?;
    replace_file(output, &bytes, 0o666).map_err(Failure::at("write", output))?;
    Ok(Root::File(Algorithm::Sha256.hash(&bytes)))
}

fn prefix(
    args: &Args,
    bucket: &Bucket,
    source: RemoteSource,
    output: &Path,
    on_len: impl Fn(u64),
) -> Result<Root, Failure> {
    secret_files(args)?.refuse_folder(output)?;
    let job = PrefixJob {
        bucket,
        source,
        index_folder: output,
        signing: &args.revision.signing(&args.sign)?,
        rehash: args.rehash(),
        exclude: args.tree.exclude_choice()?,
        record: &args.revision.record()?,
    };
    Ok(tree::report(job.run(on_len)?, &format!("; the index is in {}", Escaped::path(output))))
}
