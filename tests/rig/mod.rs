//! Starts the real binary in a private folder, with origins and mounts that clean up after themselves.

pub mod bundled;
pub mod ccnpy;
pub mod crowd;
pub mod daemon;
pub mod formats;
pub mod lan;
pub mod lossy;
pub mod mapping;
pub mod member;
pub mod minio;
pub mod nginx;
pub mod origin;
pub mod peer;
pub mod process;
pub mod rclone;
pub mod signed;
pub mod tree;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Lines};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use origin::{Fault, Origin};
use rustix::process::{Pid, Signal};
use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_vouchfs");
/// Another build that [`Rig::command`] runs in place of [`BINARY`], while the benchmark compares the two.
pub static OTHER_BINARY: Mutex<Option<PathBuf>> = Mutex::new(None);
pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
/// The size of a block in Content Information 1.0.
pub const BLOCK: usize = 64 * KIB;

/// Builds an argument list from strings and paths.
#[macro_export]
macro_rules! args {
    ($($arg:expr),* $(,)?) => {
        &[$(std::convert::AsRef::<std::ffi::OsStr>::as_ref(&$arg)),*] as &[&std::ffi::OsStr]
    };
}

/// One user's machine: a home folder, with a cache and a secret key of its own.
pub struct Rig {
    home: tempfile::TempDir,
    /// What commands are run through, such as `nsenter` with its options.
    pub launcher: Vec<String>,
    /// How many mountpoints have been made.
    mounts: AtomicU32,
}

impl Default for Rig {
    fn default() -> Self {
        Self { home: tempfile::tempdir().unwrap(), launcher: Vec::new(), mounts: AtomicU32::new(0) }
    }
}

impl Rig {
    /// Its commands are killed if they take 256 MiB of memory, or that many seconds of processor time.
    pub fn capped(seconds: u32) -> Self {
        let launcher =
            vec!["prlimit".into(), format!("--data={}", 256 * MIB), format!("--cpu={seconds}")];
        Self { launcher, ..Self::default() }
    }

    /// Gives these variables to all its further commands.
    pub fn set_variables(&mut self, variables: &[(&str, &str)]) {
        self.launcher.push("env".into());
        self.launcher.extend(variables.iter().map(|(name, value)| format!("{name}={value}")));
    }

    /// A path in the home folder, where commands run.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.home.path().join(name)
    }

    /// Makes a folder in the home folder, and returns its path.
    pub fn dir(&self, name: &str) -> PathBuf {
        fs::create_dir_all(self.path(name)).unwrap();
        self.path(name)
    }

    /// Writes a file in the home folder, with the folders above it, and returns its path.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    /// Runs any program on this machine, with an environment that no setting of the user's reaches.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut words = self.launcher.iter().map(OsStr::new).chain([program.as_ref()]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command.env("HOME", self.home.path()).current_dir(self.home.path());
        command
    }

    /// `vouchfs` with these arguments, not yet started.
    pub fn command(&self, args: &[&OsStr]) -> Command {
        let binary = OTHER_BINARY.lock().unwrap().clone().unwrap_or(BINARY.into());
        let mut command = self.program(binary);
        command.args(args);
        command
    }

    /// Runs `vouchfs` to its end.
    pub fn run(&self, args: &[&OsStr]) -> Outcome {
        run(&mut self.command(args))
    }

    /// Runs `vouchfs publish`, and returns the root.
    pub fn publish(&self, path: &Path, options: &[&OsStr]) -> String {
        self.run(&[args!["publish", path], options].concat()).line()
    }

    /// Publishes a folder with one file, `file`, and serves it.
    pub fn site(&self, content: &[u8], options: &[&OsStr]) -> Site {
        let file = self.write("www/file", content);
        let root = self.publish(&self.path("www"), options);
        Site { origin: Origin::serve(&self.path("www")), root, file }
    }

    /// Starts `vouchfs serve` with these arguments, and waits for its first listener.
    pub fn serve(&self, args: &[&OsStr]) -> Server {
        let mut process = self
            .command(args!["serve"])
            .args(args)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut more = BufReader::new(process.stdout.take().unwrap()).lines();
        Server { url: more.next().expect("the server started").unwrap(), more, process }
    }

    /// A new empty folder. Its name has a space, which the mount table has to escape.
    pub fn mountpoint(&self) -> PathBuf {
        self.dir(&format!("mount {}", self.mounts.fetch_add(1, Ordering::Relaxed)))
    }

    /// Mounts at a new mountpoint, with a log file beside it.
    pub fn mount(&self, source_and_options: &[&OsStr]) -> Mount<'_> {
        let mount = Mount { rig: self, path: self.mountpoint() };
        let log = mount.path.with_extension("log");
        self.run(
            &[args!["mount"], source_and_options, args![mount.path, "--log-file", log]].concat(),
        )
        .ok();
        mount
    }
}

/// A running `vouchfs serve`, which is killed when this is dropped.
pub struct Server {
    /// Of its first listener.
    pub url: String,
    /// The addresses of further listeners.
    pub more: Lines<BufReader<ChildStdout>>,
    pub process: Child,
}

impl Server {
    /// `HOST:PORT`
    pub fn address(&self) -> &str {
        self.url.split('/').nth(2).unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

/// A published folder, and the origin that serves it.
pub struct Site {
    pub origin: Origin,
    pub root: String,
    /// The path of its file, `file`.
    pub file: PathBuf,
}

impl Site {
    /// The arguments that name it as a source, followed by `options`.
    pub fn source<'a>(&'a self, options: &[&'a OsStr]) -> Vec<&'a OsStr> {
        [args![self.origin.url, "--root", self.root], options].concat()
    }
}

/// A running mount, which is unmounted when this is dropped.
pub struct Mount<'a> {
    pub rig: &'a Rig,
    pub path: PathBuf,
}

impl Mount<'_> {
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path.join(name)).unwrap()
    }

    pub fn read_at(&self, name: &str, offset: usize, len: usize) -> std::io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        File::open(self.path.join(name))?.read_exact_at(&mut bytes, offset as u64)?;
        Ok(bytes)
    }

    /// Checks a file by reads at seeded random offsets, and only then by reading all of it.
    #[track_caller]
    pub fn assert_random_reads(&self, name: &str, content: &[u8]) {
        assert_eq!(self.path.join(name).metadata().unwrap().len(), content.len() as u64);
        let mut rng = fastrand::Rng::with_seed(content.len() as u64);
        for _ in 0..30 {
            let at = rng.usize(..=content.len());
            let len = rng.usize(..=(content.len() - at).min(20_000));
            assert_same(&self.read_at(name, at, len).unwrap(), &content[at..at + len]);
        }
        assert_same(&self.read(name), content);
    }

    #[track_caller]
    pub fn assert_eio(&self, name: &str, offset: usize) {
        assert_eq!(self.read_at(name, offset, 1).unwrap_err().raw_os_error(), Some(libc::EIO));
    }

    /// The output of `vouchfs status --json`.
    pub fn status(&self) -> Value {
        self.rig.run(args!["status", self.path, "--json"]).json()
    }

    /// Where it serves peers.
    pub fn address(&self) -> String {
        self.status()["listen"].as_str().unwrap().to_owned()
    }

    /// How many bytes it has got from a kind of source, such as `origin` or `peers`.
    pub fn bytes_from(&self, source: &str) -> usize {
        self.status()["bytes"][source].as_u64().unwrap() as usize
    }

    /// A thread of the mount's writes the log, so this lets it catch up with the last problem.
    pub fn log(&self) -> String {
        let read = || fs::read_to_string(self.path.with_extension("log")).unwrap();
        let status = self.rig.run(args!["status", self.path, "--json"]).stdout;
        let status: Value = serde_json::from_slice(&status).unwrap_or_default();
        let last = status["recent_errors"].as_array().and_then(|problems| problems.last());
        if let Some(problem) = last {
            eventually(|| read().contains(problem["message"].as_str().unwrap()));
        }
        read()
    }

    /// Ends the process that serves it with this signal, and waits for the next to answer.
    pub fn crash(&self, by: Signal) {
        let pid = self.pid();
        signal(pid, by);
        eventually(|| {
            let status = self.rig.run(args!["status", self.path, "--json"]).stdout;
            serde_json::from_slice::<Value>(&status).is_ok_and(|status| status["pid"] != pid)
        });
    }

    pub fn pid(&self) -> u32 {
        self.status()["pid"].as_u64().unwrap() as u32
    }
}

/// Only a plain `unmount` waits for the process to finish its cache, so `--lazy` is the last resort.
///
/// A mount can be busy for a moment after its last file is closed: a program that another thread is
/// starting holds all of our descriptors until its `exec`.
impl Drop for Mount<'_> {
    fn drop(&mut self) {
        for _ in 0..20 {
            if !is_mounted(&self.path) || self.rig.run(args!["unmount", self.path]).code == Some(0)
            {
                return;
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        self.rig.run(args!["unmount", "--lazy", self.path]);
    }
}

pub fn is_mounted(path: &Path) -> bool {
    let listed = format!(" {} ", path.to_str().unwrap().replace(' ', "\\040"));
    String::from_utf8_lossy(&fs::read("/proc/self/mountinfo").unwrap()).contains(&listed)
}

/// A port of loopback that nothing listens on.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub fn signal(pid: u32, signal: Signal) {
    rustix::process::kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// Waits for something that must happen. The limit only keeps a broken test from hanging.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Receives from a socket with a timeout. Linux never restarts that call, and another test's SIGCHLD can interrupt it.
pub fn uninterrupted<T>(mut receive: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match receive() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Random bytes that are the same for the same seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8]) {
    assert_eq!(found.len(), expected.len(), "the lengths differ");
    assert!(
        found == expected,
        "byte {:?} differs",
        found.iter().zip(expected).position(|(a, b)| a != b)
    );
}

/// How a command ended, and what it printed.
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

/// Runs any command to its end.
pub fn run(command: &mut Command) -> Outcome {
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|e| panic!("{command:?}: {e}"));
    Outcome { code: status.code(), stdout, stderr: String::from_utf8_lossy(&stderr).into_owned() }
}

impl Outcome {
    /// Asserts success, and returns the output.
    #[track_caller]
    pub fn ok(self) -> Vec<u8> {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8_lossy(&self.ok()).into_owned()
    }

    /// The only line of the output.
    #[track_caller]
    pub fn line(self) -> String {
        let text = self.text();
        assert_eq!(text.lines().count(), 1, "{text}");
        text.trim_end().to_owned()
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_slice(&self.ok()).unwrap()
    }

    /// Asserts this exit code, and a message that has `cause` in it.
    #[track_caller]
    pub fn fails(self, code: i32, cause: &str) -> Self {
        assert!(self.stderr.contains(cause), "\"{cause}\" is not in: {}", self.stderr);
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        self
    }
}
