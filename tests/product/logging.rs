//! What is logged at each level, and in what form.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::symlink;

use crate::args;
use crate::rig::{self, BINARY, Mount, Rig, eventually};

/// The rest of each line of `log` that starts with a time and this level.
fn lines_at<'a>(log: &'a str, level: &str) -> Vec<&'a str> {
    let mut found = Vec::new();
    for line in log.lines() {
        let Some((time, rest)) = line.split_once(' ') else { continue };
        let Some(text) = rest.trim_start().strip_prefix(level) else { continue };
        assert!(humantime::parse_rfc3339(time).is_ok(), "{line}");
        assert!(time.len() >= "2026-01-01T00:00:00.000Z".len(), "{line}");
        found.push(text.trim_start());
    }
    found
}

fn has_line(log: &str, level: &str, start: &str) -> bool {
    lines_at(log, level).iter().any(|line| line.starts_with(start))
}

#[test]
fn the_level_is_a_flag_a_variable_or_a_setting_and_the_default_is_quiet() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let stderr_of_cat = |flags: &[&OsStr], variable: &str| {
        let line = [args!["cat"], &site.source(args!["file", "--cache-size=0"]), flags].concat();
        let outcome = rig::run(rig.command(&line).env("VOUCHFS_LOG_LEVEL", variable));
        assert_eq!(outcome.stdout, b"content", "{}", outcome.stderr);
        outcome.stderr
    };
    let shows_read = |log: String| has_line(&log, "DEBUG", "read{path=file offset=0 len=");
    assert_eq!(stderr_of_cat(&[], ""), "");
    assert!(shows_read(stderr_of_cat(args!["-v"], "")));
    assert!(shows_read(stderr_of_cat(args!["--log-level", "Debug"], "error")));
    assert!(shows_read(stderr_of_cat(&[], " DEBUG ")));
    assert_eq!(lines_at(&stderr_of_cat(args!["-v"], "trace"), "TRACE"), [""; 0]);

    rig.write(".config/vouchfs/vouchfs.conf", "log-level = 'debug'");
    assert!(shows_read(stderr_of_cat(&[], "")));
    assert_eq!(stderr_of_cat(&[], "warn"), "");

    rig.run(args!["-vv", "cache", "status"]).ok();
    rig.run(args!["publish", "www", "-v"]).ok();
    rig.run(args!["status", "--log-level=loud"]).fails(2, "error, warn, info, debug or trace");
    rig::run(rig.command(args!["status"]).env("VOUCHFS_LOG_LEVEL", "loud"))
        .fails(2, "VOUCHFS_LOG_LEVEL");
}

#[test]
fn each_request_to_a_mount_is_a_line_that_names_its_path_as_text() {
    let rig = Rig::default();
    let name = "a\nb\x1b[0m";
    rig.write(&format!("www/dir/{name}"), "awkward");
    for number in 0..150 {
        rig.write(&format!("www/many/{number}"), format!("file {number}"));
    }
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(args!["-vv", "--no-prefetch"]));
    mount.read(&format!("dir/{name}"));
    for entry in fs::read_dir(mount.path.join("many")).unwrap() {
        fs::read(entry.unwrap().path()).unwrap();
    }
    fs::remove_file(&site.file).unwrap();
    mount.assert_eio("file", 0);

    let log = mount.log();
    assert!(!log.contains('\x1b') && log.lines().all(|line| line.starts_with("20")), "{log}");
    let debug = lines_at(&log, "DEBUG");
    let count = |start: &str, end: &str| {
        debug.iter().filter(|line| line.starts_with(start) && line.contains(end)).count()
    };
    assert_eq!(count(r"read{path=dir/a\nb\u{1b}[0m offset=0 len=", "}: done took="), 1, "{log}");
    assert!(count("read{path=file ", "}: failed took=") > 0, "{log}");
    // The filter that holds back floods would have let 100 through.
    assert!(count("read{path=many/", "}: done took=") >= 150, "{log}");
    for span in [r"lookup{path=dir/a\nb\u{1b}[0m}: done", "list{path=many from=0}: done"] {
        assert!(log.contains(span), "{span}: {log}");
    }
    assert!(has_line(&log, "TRACE", "l"), "{log}");
}

#[test]
fn a_log_has_info_by_default_and_status_keeps_warnings_at_any_level() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(&[]));
    mount.read("file");
    let log = mount.log();
    assert!(log.lines().count() == 1 && has_line(&log, "INFO", "mounted http://"), "{log}");

    rig.write(".netrc", vec![b' '; 4 << 20]);
    let mount = rig.mount(&site.source(args!["--log-level=error"]));
    assert!(mount.status()["recent_errors"].to_string().contains(".netrc cannot be read"));
    assert_eq!(fs::read_to_string(mount.path.with_extension("log")).unwrap(), "");
}

#[test]
fn the_level_is_a_mount_option() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    symlink(BINARY, rig.path("mount.vouchfs")).unwrap();
    let mount = Mount { rig: &rig, path: rig.mountpoint() };
    let log = mount.path.with_extension("log");
    let options = format!(
        "root={},cache-size=0,config=/dev/null,log_level=debug,log-file={}",
        site.root,
        log.display()
    );
    let mut helper = rig.program(rig.path("mount.vouchfs"));
    rig::run(helper.args(args![site.origin.url, mount.path, "-o", options])).ok();
    mount.read("file");
    eventually(|| has_line(&mount.log(), "DEBUG", "read{path=file "));
}
