//! The command line: a file for each command, which wires the other modules together.

mod cache;
mod cat;
mod config;
mod control;
mod daemon;
mod demo;
mod destination;
mod diff;
mod dirs;
mod disk;
mod doctor;
mod failure;
mod files;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod generate;
mod get;
mod help;
mod helper;
mod inspect;
mod key;
mod keys;
mod listen;
mod logging;
mod mount;
mod network;
mod output;
mod peering;
mod pin;
mod prefetch;
mod presence;
mod process;
mod prune;
mod publish;
mod refresh;
mod secret;
mod serve;
mod source;
mod status;
mod subdir;
mod unmount;
mod values;
mod verify;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use failure::Failure;

/// Mount remote files by a trusted root, and verify every block
#[derive(Parser)]
#[command(name = "vouchfs", version, max_term_width = 100, after_help = failure::EXIT_CODES)]
#[command(args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// The configuration file [default: ~/.config/vouchfs/vouchfs.conf, or else /etc/vouchfs/vouchfs.conf]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<std::path::PathBuf>,

    #[command(flatten)]
    log: logging::LogArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Hash a directory or a file for clients, and print its root
    Publish(publish::Args),
    /// Mount a source, read-only
    #[command(override_usage = "vouchfs mount [OPTIONS] [SOURCE] <MOUNTPOINT>")]
    Mount(mount::Args),
    /// Remove a mount, also a dead one
    #[command(alias = "umount")]
    Unmount(unmount::Args),
    /// Write a file's verified bytes to standard output, without a mount
    Cat(cat::Args),
    /// Make a verified copy of a file or tree; run it again to resume
    #[command(override_usage = "vouchfs get [OPTIONS] [SOURCE] <DEST>")]
    Get(get::Args),
    /// Show what a descriptor, an index or a list says
    Inspect(inspect::Args),
    /// Check a server's whole copy against its root, and name each bad or missing path
    Verify(verify::Args),
    /// Show where a mount's bytes came from, and what went wrong
    Status(status::Args),
    /// Have a mount of a signed tree look for a new revision now
    Refresh(refresh::Args),
    /// Fetch paths inside a mount into the ordinary cache
    Prefetch(prefetch::Args),
    /// Fetch paths inside a mount, and keep them for use offline
    Pin(pin::Args),
    /// Let the cache evict pinned paths again
    Unpin(pin::Args),
    /// List what changed between two roots of a tree, and what an update costs
    #[command(override_usage = "vouchfs diff [OPTIONS] <SOURCE> <OLD> [NEW]")]
    Diff(diff::Args),
    /// Drop old revisions from a published index, a folder or a bucket
    Prune(prune::Args),
    /// Show, check or clear the cache
    #[command(subcommand)]
    Cache(cache::Command),
    /// Run a server for clients and peers
    #[command(subcommand)]
    Serve(serve::Command),
    /// Make a signing key, or exchange the secret key with a Windows BranchCache server
    #[command(subcommand)]
    Key(key::Command),
    /// Try it out: publish, serve and mount a directory on this machine
    Demo(demo::Args),
    /// Check FUSE, the cache, an origin and multicast, and suggest fixes
    Doctor(doctor::Args),
    /// Write manual pages and shell completions, for packagers
    #[command(hide = true)]
    Generate(generate::Args),
}

/// A command line, parsed with its settings.
struct Parsed {
    cli: Cli,
    /// What went wrong with the settings, to be logged.
    warning: Option<String>,
    /// Variables that look like ours and are not.
    unknown_variables: Vec<String>,
}

pub(crate) fn run() -> ExitCode {
    process::prepare();
    let line = Vec::from_iter(std::env::args_os());
    let result = if helper::is_call(&line, Cli::command) {
        run_as_helper(line).inspect_err(Failure::log_unattended).map_err(Failure::for_mount)
    } else {
        parse(line).and_then(execute)
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

fn run_as_helper(line: Vec<OsString>) -> Result<(), Failure> {
    process::use_system_folders();
    let translated = helper::translate(&Cli::command(), line)?;
    let mut parsed = parse(translated.line)?;
    if let Command::Mount(args) = &mut parsed.cli.command {
        args.set_from_helper();
    }
    if translated.is_fake { Ok(()) } else { execute(parsed) }
}

fn parse(line: Vec<OsString>) -> Result<Parsed, Failure> {
    let completed = config::complete(&Cli::command(), line)?;
    let cli = Cli::try_parse_from(&completed.line)
        .map_err(|error| help::short_if_asked(error, Cli::command, &completed.line))
        .map_err(Failure::of_clap)?;
    Ok(Parsed { cli, warning: completed.warning, unknown_variables: completed.unknown_variables })
}

fn execute(Parsed { cli, warning, unknown_variables }: Parsed) -> Result<(), Failure> {
    let is_service = match &cli.command {
        Command::Mount(args) => args.foreground,
        command => matches!(command, Command::Serve(_)),
    };
    let _flush = logging::install(&cli.log, is_service);
    for unknown in unknown_variables {
        tracing::warn!(target: crate::request_log::HARMLESS, "the variable {unknown}");
    }
    if let Some(warning) = warning {
        tracing::warn!("{warning}");
    }
    match cli.command {
        Command::Publish(args) => publish::run(&args),
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => unmount::run(&args),
        Command::Cat(args) => cat::run(&args),
        Command::Get(args) => get::run(args),
        Command::Inspect(args) => inspect::run(&args),
        Command::Verify(args) => verify::run(&args),
        Command::Status(args) => status::run(&args),
        Command::Refresh(args) => refresh::run(&args),
        Command::Prefetch(args) => prefetch::run(&args),
        Command::Pin(args) => pin::run(&args, control::PinAction::Pin),
        Command::Unpin(args) => pin::run(&args, control::PinAction::Unpin),
        Command::Diff(args) => diff::run(args),
        Command::Prune(args) => prune::run(&args),
        Command::Cache(command) => cache::run(&command),
        Command::Serve(command) => serve::run(&command),
        Command::Key(command) => key::run(&command),
        Command::Demo(args) => demo::run(&args),
        Command::Doctor(args) => doctor::run(&args),
        Command::Generate(args) => generate::run(&args, Cli::command()),
    }
}
