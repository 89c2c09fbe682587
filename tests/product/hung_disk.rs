//! What goes on while the disk of the cache, of the state folder or of the whole home hangs.
//!
//! The disk is another mount whose process is stopped, as an NFS server may be.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::{Pid, PidfdFlags, Signal};

use crate::args;
use crate::rig::{self, Mount, Origin, Outcome, Rig, eventually, is_mounted, tree};

/// The variables that put one folder, or all, on the disk.
const PLACES: [&str; 3] = ["XDG_CACHE_HOME", "XDG_STATE_HOME", "HOME"];

/// Keeps a disk hanging. It is resumed when this is dropped, also by a test that fails.
struct Hang(u32);

impl Hang {
    fn of(disk: &Mount) -> Self {
        let hang = Self(disk.pid());
        rig::signal(hang.0, Signal::STOP);
        let is_stopped = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") T "))
        };
        eventually(|| {
            fs::read_dir(format!("/proc/{}/task", hang.0)).unwrap().flatten().all(is_stopped)
        });
        hang
    }
}

impl Drop for Hang {
    fn drop(&mut self) {
        rig::signal(self.0, Signal::CONT);
    }
}

/// A command that is running. Its output goes to files, so that nothing waits for a pipe.
struct Running {
    process: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Running {
    fn start(rig: &Rig, command: &mut Command) -> Self {
        let stdout = rig.path(format!("{:x}.out", fastrand::u64(..)));
        let stderr = stdout.with_extension("err");
        command.stdout(File::create(&stdout).unwrap()).stderr(File::create(&stderr).unwrap());
        Self { process: command.process_group(0).spawn().unwrap(), stdout, stderr }
    }

    /// Fails the test if the command does not end.
    #[track_caller]
    fn outcome(mut self) -> Outcome {
        eventually(|| self.process.try_wait().unwrap().is_some());
        Outcome {
            code: self.process.wait().unwrap().code(),
            stdout: fs::read(&self.stdout).unwrap(),
            stderr: fs::read_to_string(&self.stderr).unwrap(),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // The group also holds the child of a `mount` that has yet to answer.
        if self.process.try_wait().unwrap().is_none() {
            rustix::process::kill_process_group(Pid::from_child(&self.process), Signal::KILL)
                .unwrap();
        }
    }
}

/// A machine with a signed tree to read. Its folder `variable` is a link, which can be led to a disk.
struct Host {
    rig: Rig,
    origin: Origin,
    variable: &'static str,
}

impl Host {
    fn new(variable: &'static str) -> Self {
        let rig = Rig::default();
        rig.run(args!["key", "generate", "key.pem"]).ok();
        let origin = Origin::serve(&rig.dir("www"));
        symlink(rig.dir("sound"), rig.path("folder")).unwrap();
        let host = Self { rig, origin, variable };
        host.publish("one");
        host
    }

    /// From now on, whatever is looked for in the folder hangs.
    fn hang(&self, disk: &Mount) -> Hang {
        let hang = Hang::of(disk);
        symlink(&disk.path, self.rig.path("next")).unwrap();
        fs::rename(self.rig.path("next"), self.rig.path("folder")).unwrap();
        hang
    }

    fn publish(&self, content: &str) {
        self.rig.write("www/file", content);
        self.rig.write("www/lost", content.repeat(2));
        self.rig.publish(&self.rig.path("www"), args!["--sign=key.pem"]);
    }

    fn start(&self, line: &[&OsStr]) -> Running {
        Running::start(
            &self.rig,
            self.rig.command(line).env(self.variable, self.rig.path("folder")),
        )
    }

    #[track_caller]
    fn run(&self, line: &[&OsStr]) -> Outcome {
        self.start(line).outcome()
    }

    fn reading<'a>(&'a self, command: &'a str, rest: &[&'a OsStr]) -> Vec<&'a OsStr> {
        [&[command.as_ref(), self.origin.url.as_ref(), "--trust=key.pub.pem".as_ref()], rest]
            .concat()
    }

    /// Reads in a process of its own, so that a read that hangs fails the test.
    #[track_caller]
    fn read(&self, path: &Path) -> Outcome {
        Running::start(&self.rig, self.rig.program("cat").arg(path)).outcome()
    }

    /// Reads, updates, failing reads, `status` and SIGTERM.
    fn assert_all_goes_on(&self, mount: &Mount) {
        assert_eq!(self.read(&mount.path.join("file")).text(), "one");
        self.publish("second");
        eventually(|| self.read(&mount.path.join("file")).stdout == b"second");

        fs::remove_file(self.rig.path("www/lost")).unwrap();
        self.read(&mount.path.join("lost")).fails(1, "Input/output error");
        let status = self.run(args!["status", mount.path, "--json"]).json();
        assert_eq!(status["revision"], 2);
        assert!(status["healthy"] == false && status["failed_requests"] != 0, "{status}");

        let pid = status["pid"].as_u64().unwrap() as u32;
        let process =
            rustix::process::pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty())
                .unwrap();
        rig::signal(pid, Signal::TERM);
        // This is readable only once every thread has ended.
        let mut ended = [rustix::event::PollFd::new(&process, rustix::event::PollFlags::IN)];
        eventually(|| rustix::event::poll(&mut ended, Some(&Default::default())) == Ok(1));
        assert!(!is_mounted(&mount.path));
    }
}

/// Runs `test` for each of [`PLACES`] at once, with a disk of its own that does not hang yet.
fn for_each_place(test: impl Fn(&Host, &Mount) + Sync) {
    std::thread::scope(|scope| {
        for variable in PLACES {
            let test = &test;
            let thread = std::thread::Builder::new().name(variable.into());
            thread.spawn_scoped(scope, move || with_disk(variable, test)).unwrap();
        }
    });
}

fn with_disk(variable: &'static str, test: impl Fn(&Host, &Mount)) {
    let server = Rig::default();
    server.write("export/readme", "a disk");
    server.publish(&server.path("export"), &[]);
    let disk = server.mount(args!["export"]);
    test(&Host::new(variable), &disk);
}

#[test]
fn a_mount_starts_and_goes_on_when_a_disk_hangs_from_before() {
    for_each_place(|host, disk| {
        let mount = Mount { rig: &host.rig, path: host.rig.mountpoint() };
        let _hang = host.hang(disk);
        host.run(&host.reading("mount", args![mount.path, "--refresh=200ms"])).ok();
        host.assert_all_goes_on(&mount);
    });
}

#[test]
fn a_mount_goes_on_when_a_disk_hangs_under_it() {
    for_each_place(|host, disk| {
        let mount = Mount { rig: &host.rig, path: host.rig.mountpoint() };
        let options = args![mount.path, "--refresh=200ms", "--record=folder/record"];
        host.run(&host.reading("mount", options)).ok();
        let _hang = host.hang(disk);
        host.assert_all_goes_on(&mount);
    });
}

#[test]
fn cat_and_get_work_and_end_when_a_disk_hangs_from_before() {
    for_each_place(|host, disk| {
        let _hang = host.hang(disk);
        assert_eq!(host.run(&host.reading("cat", args!["file"])).text(), "one");
        host.run(&host.reading("get", args!["copy"])).ok();
        tree::assert_equal(&host.rig.path("copy"), &host.rig.path("www"));
    });
}

#[test]
fn a_log_file_that_hangs_holds_up_nothing_and_is_written_when_it_is_back() {
    let host = Host::new("HOME");
    // Opening a pipe waits for its reader, and writing to it waits once it is full.
    let log = host.rig.path("log");
    rustix::fs::mkfifoat(rustix::fs::CWD, &log, rustix::fs::Mode::RWXU).unwrap();
    let mount = Mount { rig: &host.rig, path: host.rig.mountpoint() };
    let options = args![mount.path, "--refresh=200ms", "--log-file", log, "-vv"];
    let started = host.run(&host.reading("mount", options));
    assert!(started.stderr.contains("cannot open the log"), "{}", started.stderr);
    started.ok();

    // Each look for a new revision adds lines, so they never end by themselves.
    let start = Instant::now();
    let lines = BufReader::new(File::open(&log).unwrap()).lines().map(Result::unwrap);
    let mut lines = lines.take_while(|_| start.elapsed() < Duration::from_secs(180));
    assert!(lines.any(|line| line.contains(" INFO mounted ")));
    // Each lookup of a new name is a line of over 200 bytes. Hexadecimal names would be shortened.
    let look_up = |letter: &str, count: &str| {
        let script = r#"for n in $(seq $2); do test ! -e "$0/$1$n"; done"#;
        let mut shell = host.rig.program("sh");
        shell.args(args!["-c", script, mount.path, letter.repeat(200), count]);
        Running::start(&host.rig, &mut shell).outcome().ok();
    };
    look_up("x", "20000");
    eventually(|| mount.status()["trouble"].to_string().contains("cannot write the log"));
    assert!(lines.any(|line| line.contains("the log could not keep up")));

    look_up("y", "1000");
    host.assert_all_goes_on(&mount);
}

#[test]
fn without_its_configuration_a_command_goes_on_only_if_its_line_says_what_to_trust() {
    with_disk("XDG_CONFIG_HOME", |host, disk| {
        let _hang = host.hang(disk);
        let trusting = host.run(&host.reading("cat", args!["file"]));
        assert!(trusting.stderr.contains("warning: cannot look for the configuration file"));
        assert_eq!(trusting.text(), "one");
        host.run(args!["cat", "www", "file"]).fails(1, "--config");
        assert_eq!(host.run(args!["cat", "www", "file", "--config=/dev/null"]).text(), "one");
    });
}

#[test]
fn commands_that_need_the_disk_fail_and_say_so() {
    with_disk("XDG_CACHE_HOME", |host, disk| {
        let mountpoint = host.rig.mountpoint();
        let _hang = host.hang(disk);
        for action in ["status", "check", "clear"] {
            host.run(args!["cache", action]).fails(1, "its disk does not answer");
        }
        let file = disk.path.join("file");
        host.run(args!["cat", "www", "file", "--trust", file]).fails(1, "its disk does not answer");
        host.run(args!["mount", "www", mountpoint, "--cache-size=0", "--record", file])
            .fails(1, "its disk does not answer");
        let doctor = host.run(args!["doctor"]);
        assert!(String::from_utf8_lossy(&doctor.stdout).contains("its disk does not answer"));
    });
}
