//! `vouchfs publish` for a directory: in its place, or to a folder or bucket.

use std::path::{Path, PathBuf};

use super::{Args, Format, bundle, secret_files};
use crate::cli::destination::Destination;
use crate::cli::process::Runtime;
use crate::cli::{Failure, keys, output};
use crate::format::{Escaped, Root, index};
use crate::fs::mounts::resolve;
use crate::publish::{
    self, ExcludeChoice, Excludes, Hasher, IndexFolder, Lineage, Private, PublishError,
    PublishedTree, Rehash, Remote, Sent, SigningChoice, Step, Storage, TreeJob,
};
use crate::verify::{Algorithm, ServerSecret};

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "What a tree holds, and where it goes")]
pub(super) struct TreeArgs {
    /// Leave out the paths that match, as in .gitignore, in later runs too; it can be repeated
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,

    /// Drop the patterns of earlier runs
    #[arg(long)]
    reset_excludes: bool,

    /// Put the files and the index into this folder or s3://BUCKET/PREFIX, and go on from the revision there
    #[arg(long, value_name = "DEST", conflicts_with = "output")]
    pub(super) to: Option<PathBuf>,

    /// Also upload files that not everyone may read, although a bucket has no modes
    #[arg(long, requires = "to")]
    include_private: bool,

    /// Go on from a revision at DEST that this key has signed, for a change of keys
    #[arg(long, value_name = "PUB.pem", requires = "to")]
    trust: Vec<PathBuf>,
}

impl TreeArgs {
    pub(super) fn exclude_choice(&self) -> Result<ExcludeChoice<'_>, Failure> {
        Excludes::new(self.exclude.clone()).map_err(Failure::usage)?;
        Ok(ExcludeChoice { added: &self.exclude, is_reset: self.reset_excludes })
    }
}

pub(super) fn run(args: &Args, algorithm: Algorithm) -> Result<Root, Failure> {
    let exclude = args.tree.exclude_choice()?;
    warn_of_shell_paths(args);
    if args.tree.to.as_ref().is_some_and(|to| to.iter().any(|name| name == index::FOLDER)) {
        return Err(Failure::usage("DEST lies in the index folder of another tree"));
    }
    let destination =
        args.tree.to.as_ref().map(|to| args.remote.destination("DEST", to.as_os_str()));
    let destination = destination.transpose()?;
    let signing = args.revision.signing(&args.sign)?;
    let secrets = secrets(args, &signing, algorithm)?;
    let flic_options;
    let storage = if args.format == Format::Flic {
        flic_options = args.flic.options(&args.path, args.chunk_size, None)?;
        Storage::Flic(&flic_options)
    } else if args.revision.snapshot {
        Storage::Snapshot
    } else {
        Storage::InPlace
    };
    let earlier_keys =
        args.tree.trust.iter().map(|path| keys::public(path)).collect::<Result<Vec<_>, _>>()?;
    let lineage = Lineage { earlier_keys: &earlier_keys, other_secrets: &secrets[1..] };

    let bar = output::progress_bar("Hashing", || {
        publish::files_under(&args.path).map(|(_, len)| len).sum()
    });
    let job = TreeJob {
        dir: &args.path,
        hasher: Hasher { secret: secrets[0], on_progress: &|len| bar.inc(len) },
        storage,
        secret_files: &secret_files(args)?,
        signing: &signing,
        exclude,
        rehash: args.rehash(),
        record: &args.revision.record()?,
        bundle: args.bundle.choice(),
        on_step: &|step| {
            bar.reset();
            match step {
                Step::Bundling => bar.set_message("Bundling"),
                Step::Sending(len) => {
                    bar.set_length(len);
                    bar.set_message("Sending");
                }
            }
        },
    };
    let (published, outcome) = match destination {
        None => in_place(args, &job)?,
        Some(Destination::Folder(path)) => {
            (job.run_to_folder(&path, lineage)?, format!(" to {}", Escaped::path(&path)))
        }
        Some(Destination::Bucket(bucket)) => {
            let runtime = Runtime::start()?;
            let private =
                if args.tree.include_private { Private::Include } else { Private::Refuse };
            let (published, Sent { objects, bytes }) =
                job.run_to_bucket(Remote { bucket: &bucket, runtime: &runtime }, lineage, private)?;
            (
                published,
                format!(
                    " to {}; sent {} (objects: {objects})",
                    bucket.location(),
                    output::size(bytes)
                ),
            )
        }
    };
    bar.finish_and_clear();
    Ok(report(published, &outcome))
}

/// The shell completes a path from the working directory, and a pattern starts at the published one.
fn warn_of_shell_paths(args: &Args) {
    let dir = resolve(&args.path);
    for pattern in &args.tree.exclude {
        let path = Path::new(pattern);
        if let Ok(within) = path.strip_prefix(&args.path).or_else(|_| path.strip_prefix(&dir))
            && !within.as_os_str().is_empty()
            && path.exists()
            && !dir.join(pattern.trim_start_matches('/')).exists()
        {
            let within = Escaped::path(within);
            tracing::warn!(
                "a pattern starts at the published directory, so {} is not left out; write /{within}",
                Escaped::path(path)
            );
        }
    }
}

/// Also returns the end of the sentence that says what was published.
fn in_place(args: &Args, job: &TreeJob) -> Result<(PublishedTree, String), Failure> {
    let default_folder = args.path.join(index::FOLDER);
    let index_folder = match &args.output {
        Some(folder) if *folder != default_folder => IndexFolder::Named(folder),
        _ => IndexFolder::Default(&default_folder),
    };
    Ok((
        job.run(index_folder)?,
        format!("; the index is in {}", Escaped::path(index_folder.path())),
    ))
}

/// Those that the run may hash with, its first choice first. With `--to` it needs no local state.
fn secrets(
    args: &Args,
    signing: &SigningChoice,
    algorithm: Algorithm,
) -> Result<Vec<ServerSecret>, Failure> {
    let mut keys = Vec::new();
    if let (Some(_), SigningChoice::Sign(signing)) = (&args.tree.to, signing)
        && !args.secret.is_given()
    {
        keys.extend(signing.keys.iter().filter_map(|key| key.derived_secret()));
    }
    if keys.is_empty() {
        let path = args.secret.path()?;
        if args.tree.to.is_none() && resolve(&path).starts_with(resolve(&args.path)) {
            return Err(PublishError::SecretInside(path).into());
        }
        keys.push(args.secret.load()?);
    }
    Ok(keys.iter().map(|key| ServerSecret::new(algorithm, key)).collect())
}

pub(super) fn report(
    PublishedTree { head, totals, bundles }: PublishedTree,
    outcome: &str,
) -> Root {
    output::note(format_args!(
        "Published {} (entries: {}){outcome}",
        output::size(totals.bytes),
        totals.entries
    ));
    bundle::report(&bundles);
    if let Some(signed) = &head.signed {
        output::note(format_args!(
            "Signed revision {} of the tree \"{}\"",
            signed.revision, signed.tree
        ));
    }
    head.root
}

impl Args {
    pub(super) fn rehash(&self) -> Rehash {
        if self.rehash { Rehash::All } else { Rehash::Changed }
    }
}
