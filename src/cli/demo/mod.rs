//! `vouchfs demo`: runs the real commands against a server on loopback.

mod server;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Failure;
use super::output::{self, size};
use super::process::{self, Runtime};
use super::status::{self, Status};
use crate::format::{Escaped, KIB, MIB};
use crate::fs::mounts;
use crate::publish::files_under;
use crate::verify;
use server::{Holds, Server};

const SAMPLE_IMAGE_LEN: u64 = 64 * MIB;
/// How much the demo reads: one page.
const READ_LEN: u64 = 4096;
/// The demo reads up to so many files of up to this size, and the sample has so many.
const SMALL_FILES: usize = 500;
const SMALL_FILE_LEN: u64 = 256 * KIB;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The directory to show it with; nothing is written to it [default: a made-up sample]
    dir: Option<PathBuf>,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let runtime = Runtime::start()?;
    let _context = runtime.enter();
    // Ctrl-C then ends only the command that is running, and the cleaning up still happens.
    let _caught = process::termination()?;
    let scratch = tempfile::Builder::new().prefix("vouchfs-demo-").tempdir();
    let scratch = scratch.map_err(Failure::at("write to", &std::env::temp_dir()))?;
    mounts::check_mountable(scratch.path())?;
    let dir = match &args.dir {
        Some(dir) if dir.is_dir() => dir.clone(),
        Some(other) => return Err(Failure::at("use", other)("it is not a directory")),
        None => make_sample(scratch.path()).map_err(Failure::at("write to", scratch.path()))?,
    };

    let demo = Demo::start(scratch.path(), dir)?;
    let (first, sample) = demo.read_lazily()?;
    demo.read_small_files(&first)?;
    demo.read_from_peer(&first, &sample)?;
    drop(first);
    demo.refuse_tampering(&sample)?;
    scratch.close().map_err(|error| Failure::new(format_args!("cannot clean up: {error}")))?;
    output::line("\nEverything is unmounted and removed again.")
}

/// A published directory with its two servers. Each method is one step of the demo.
struct Demo {
    scratch: PathBuf,
    dir: PathBuf,
    root: String,
    index_url: String,
    files_url: String,
    /// That of the index with the bundles, and that of the files.
    servers: [Arc<Server>; 2],
}

/// A few bytes of one file.
struct Sample {
    path: PathBuf,
    offset: u64,
    bytes: Vec<u8>,
}

impl Demo {
    fn start(scratch: &Path, dir: PathBuf) -> Result<Self, Failure> {
        output::line(format_args!(
            "1. Publish {}, with the index and compressed bundles in a temporary folder.",
            Escaped::path(&dir)
        ))?;
        let index = scratch.join("index");
        let secret = scratch.join("secret-key");
        fs::write(&secret, verify::random::<32>()).map_err(Failure::at("write", &secret))?;
        let options = [
            "--bundle".as_ref(),
            "-o".as_ref(),
            index.as_os_str(),
            "--secret-file".as_ref(),
            secret.as_os_str(),
        ];
        let root = vouchfs(scratch, "publish", &options, &[dir.as_os_str()])?;
        output::line(format_args!("   Its root is {root}"))?;

        let (index_server, index_url) = Server::start(&index, Holds::Index)?;
        let (file_server, files_url) = Server::start(&dir, Holds::Files)?;
        output::line(format_args!(
            "\n2. Serve the unchanged files over plain HTTP, at {files_url}"
        ))?;
        let servers = [index_server, file_server];
        Ok(Self { scratch: scratch.to_owned(), dir, root, index_url, files_url, servers })
    }

    fn read_lazily(&self) -> Result<(Mounted, Sample), Failure> {
        output::line("\n3. Mount them by that root, and read a little.")?;
        let mount = self.mount("first", &["--listen", "127.0.0.1:0"])?;
        let (path, len) = largest_file(&self.dir)
            .ok_or_else(|| Failure::at("use", &self.dir)("it has no file with content"))?;
        let original = self.dir.join(&path);
        // The page in the middle of the file.
        let offset = len / 2 / READ_LEN * READ_LEN;
        let bytes = read(&original, offset, READ_LEN).map_err(Failure::at("read", &original))?;
        let sample = Sample { path, offset, bytes };
        mount.check(&sample)?;
        let name = Escaped::path(&sample.path);
        let fetched = mount.status()?.traffic.bytes.origin;
        let read = size(sample.bytes.len() as u64);
        output::line(format_args!(
            "   Read {read} from the middle of {name} ({}); they match the original.",
            size(len)
        ))?;
        output::line(format_args!("   Fetched {} in all, the index included.", size(fetched)))?;
        Ok((mount, sample))
    }

    fn read_small_files(&self, mount: &Mounted) -> Result<(), Failure> {
        output::line("\n4. Read its small files, one after another.")?;
        let small = files_under(&self.dir).filter(|(_, len)| *len <= SMALL_FILE_LEN);
        let mut files = Vec::from_iter(small.take(SMALL_FILES));
        files.sort();
        let requests_before = self.requests();
        let bytes_before = mount.status()?.traffic.bytes.origin;
        for (original, _) in &files {
            let path = original.strip_prefix(&self.dir).unwrap_or(original).to_owned();
            let bytes = fs::read(original).map_err(Failure::at("read", original))?;
            mount.check(&Sample { path, offset: 0, bytes })?;
        }
        output::line(format_args!(
            "   Read {} (files: {}); fetched {} (requests: {}).",
            size(files.iter().map(|(_, len)| len).sum()),
            files.len(),
            size(mount.status()?.traffic.bytes.origin - bytes_before),
            self.requests() - requests_before
        ))
    }

    fn requests(&self) -> u64 {
        self.servers.iter().map(|server| server.requests.load(Ordering::Relaxed)).sum()
    }

    fn read_from_peer(&self, first: &Mounted, sample: &Sample) -> Result<(), Failure> {
        output::line(
            "\n5. Mount again with an empty cache and the first mount as a peer, and read the first place.",
        )?;
        let peer = first
            .status()?
            .listen
            .ok_or_else(|| Failure::new("the first mount serves no peers"))?;
        let mount = self.mount("second", &["--peer", &peer.to_string()])?;
        mount.check(sample)?;
        let bytes = mount.status()?.traffic.bytes;
        output::line(format_args!(
            "   Fetched {} from the peer and {} from the server.",
            size(bytes.peers),
            size(bytes.origin)
        ))
    }

    fn refuse_tampering(&self, sample: &Sample) -> Result<(), Failure> {
        output::line(
            "\n6. Make the server flip one bit, and read the same place with an empty cache.",
        )?;
        for server in &self.servers {
            server.is_tampering.store(true, Ordering::Relaxed);
        }
        let mount = self.mount("tampered", &[])?;
        let Err(error) = read(&mount.path.join(&sample.path), sample.offset, READ_LEN) else {
            return Err(Failure::verification_if(true, "a tampered block was not refused"));
        };
        output::line(format_args!("   The read fails: {error}"))?;
        if let Some(problem) = mount.status()?.recent_errors.first() {
            output::line(format_args!("   The log says: {}", problem.message))?;
        }
        Ok(())
    }

    /// Mounts the directory at `name` in the scratch folder, with a cache of its own.
    fn mount(&self, name: &str, more: &[&str]) -> Result<Mounted, Failure> {
        let mountpoint = self.scratch.join(name);
        let cache = self.scratch.join(format!("{name}-cache"));
        let log = self.scratch.join(format!("{name}.log"));
        fs::create_dir(&mountpoint).map_err(Failure::at("make", &mountpoint))?;
        let mut options =
            ["--root", &self.root, "--origin", &self.files_url].map(OsStr::new).to_vec();
        options.extend([
            "--cache-dir".as_ref(),
            cache.as_os_str(),
            "--log-file".as_ref(),
            log.as_os_str(),
        ]);
        options.extend(more.iter().map(OsStr::new));
        vouchfs(
            &self.scratch,
            "mount",
            &options,
            &[self.index_url.as_ref(), mountpoint.as_os_str()],
        )?;
        Ok(Mounted { path: mounts::resolve(&mountpoint) })
    }
}

/// A mount that is unmounted when this is dropped.
struct Mounted {
    path: PathBuf,
}

impl Mounted {
    /// Reads the sample through the mount, and compares it with the original.
    fn check(&self, sample: &Sample) -> Result<(), Failure> {
        let path = self.path.join(&sample.path);
        let len = sample.bytes.len() as u64;
        let bytes = read(&path, sample.offset, len).map_err(Failure::at("read", &path))?;
        if bytes != sample.bytes {
            return Err(Failure::verification_if(
                true,
                "the mount gave other bytes than the original has",
            ));
        }
        Ok(())
    }

    fn status(&self) -> Result<Status, Failure> {
        let mount = mounts::at(&self.path)?.ok_or_else(|| Failure::new("the mount has ended"))?;
        status::ask(&mount, Vec::new()).map_err(Failure::new)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let scratch = self.path.parent().unwrap_or(&self.path);
        let unmount =
            |options: &[&OsStr]| vouchfs(scratch, "unmount", options, &[self.path.as_os_str()]);
        // The command says why if it fails.
        if unmount(&[]).is_err() {
            let _ = unmount(&["--lazy".as_ref()]);
        }
    }
}

/// Runs this program again and returns what it printed. Whatever it would remember goes to `scratch`.
fn vouchfs(
    scratch: &Path,
    command: &str,
    options: &[&OsStr],
    operands: &[&OsStr],
) -> Result<String, Failure> {
    // The user's own settings must not change what the demo does.
    let environment = std::env::vars_os()
        .filter(|(name, _)| !name.to_string_lossy().starts_with(super::config::VARIABLE_PREFIX));
    let run = |program| {
        Command::new(program)
            .arg(command)
            .args(options)
            .arg("--")
            .args(operands)
            .env_clear()
            .envs(environment)
            .envs([
                ("no_proxy", "127.0.0.1"),
                ("NO_PROXY", "127.0.0.1"),
                ("VOUCHFS_CONFIG", "/dev/null"),
            ])
            .env("XDG_STATE_HOME", scratch)
            .stderr(Stdio::inherit())
            .output()
    };
    let output = std::env::current_exe()
        .and_then(run)
        .map_err(|e| Failure::new(format_args!("cannot run vouchfs: {e}")))?;
    if !output.status.success() {
        // The command has said why, on the standard error that it shares with us.
        return Err(Failure::silent(1));
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Reads up to `most` bytes at `offset`.
fn read(path: &Path, offset: u64, most: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let len = most.min(file.metadata()?.len().saturating_sub(offset));
    let mut bytes = vec![0; len as usize];
    file.read_exact_at(&mut bytes, offset)?;
    Ok(bytes)
}

/// The largest file that is not empty: its path below `top`, and its size.
fn largest_file(top: &Path) -> Option<(PathBuf, u64)> {
    let (path, len) = files_under(top).filter(|(_, len)| *len > 0).max_by_key(|(_, len)| *len)?;
    Some((path.strip_prefix(top).ok()?.to_owned(), len))
}

/// Makes a tree with one large file of random bytes, and many small ones of text.
fn make_sample(scratch: &Path) -> io::Result<PathBuf> {
    let dir = scratch.join("sample");
    fs::create_dir_all(dir.join("images"))?;
    let mut image = vec![0; SAMPLE_IMAGE_LEN as usize];
    fastrand::fill(&mut image);
    fs::write(dir.join("images/disk.img"), image)?;
    fs::create_dir(dir.join("tables"))?;
    for factor in 1..SMALL_FILES {
        let lines =
            (1..200).map(|number| format!("{factor} times {number} is {}\n", factor * number));
        fs::write(dir.join(format!("tables/{factor:03}.txt")), String::from_iter(lines))?;
    }
    fs::write(dir.join("README"), "A sample for the vouchfs demo.\n")?;
    std::os::unix::fs::symlink("images/disk.img", dir.join("latest"))?;
    Ok(dir)
}
