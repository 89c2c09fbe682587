//! What the log says about reads, and what it must never say.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs;

use crate::args;
use crate::rig::formats::{Format, Published, in_every_format};
use crate::rig::{Fault, MIB, Origin, Rig, assert_same, eventually, noise};

const PASSWORD: &str = "password-of-the-user";
const TOKEN: &str = "token-in-the-query";
/// A log may show the first 16 digits of a hash, so one more is a leak.
const LEAKED_DIGITS: usize = 17;

/// The arguments that name the site by a URL with a password and a query.
fn source_with_secrets(site: &Published) -> Vec<String> {
    let base = site.origin.url.replace("//", &format!("//user:{PASSWORD}@"));
    let name = match site.format {
        Format::Descriptor => "file.ci",
        Format::Ppspp => "file",
        Format::Tree | Format::TreeV2 | Format::Flic => "",
    };
    let mut words = vec![format!("{base}{name}?{TOKEN}"), format!("--root={}", site.root)];
    if matches!(site.format, Format::Descriptor | Format::Ppspp) {
        words.push(format!("--origin={base}file?{TOKEN}"));
    }
    words
}

#[track_caller]
fn assert_no_secret(log: &str, root: &str) {
    let hash = root.split(|c: char| !c.is_ascii_hexdigit()).max_by_key(|part| part.len()).unwrap();
    assert!(hash.len() >= 64, "{root}");
    let mut secrets = vec![PASSWORD, TOKEN];
    for start in 0..=hash.len() - LEAKED_DIGITS {
        secrets.push(&hash[start..start + LEAKED_DIGITS]);
    }
    for line in log.lines() {
        assert!(!secrets.iter().any(|secret| line.contains(secret)), "{line}");
    }
}

#[test]
fn no_line_shows_a_root_a_password_or_a_query_whatever_fails() {
    let content = noise(1, 4 * MIB);
    in_every_format(&content, |site| {
        let source = source_with_secrets(site);
        let mut words = Vec::from_iter(source.iter().map(OsStr::new));
        words.extend(args!["--log-level=trace", "--cache-size=0"]);

        // Each file is refused once, and then redirected to a signed link.
        let mut counts = HashMap::new();
        site.origin.misbehave(move |request| {
            let path = request.path.split('?').next().unwrap().to_owned();
            let redirect = format!("302 Found\r\nLocation: {path}?signed-{TOKEN}");
            let count = counts.entry(path).or_insert(0);
            *count += 1;
            match count {
                1 => Some(Fault::Answer("503 Busy".into())),
                2 => Some(Fault::Answer(redirect)),
                _ => None,
            }
        });
        let mount = site.rig.mount(&words);
        assert_same(&mount.read_at("file", 0, 100).unwrap(), &content[..100]);
        site.origin.misbehave_always(Fault::Corrupt(2 * MIB as u64));
        let _may_fail = mount.read_at("file", 2 * MIB, 1);
        site.origin.misbehave_always(Fault::Answer("403 Forbidden".into()));
        mount.assert_eio("file", 3 * MIB);
        eventually(|| mount.log().contains("giving up"));
        let log = mount.log();
        for event in ["answered 503", "redirected", "answered 403"] {
            assert!(log.contains(event), "{event}: {log}");
        }
        assert_no_secret(&log, &site.root);

        for fault in [Fault::Answer("404 Gone".into()), Fault::HangUp, Fault::LOGIN_PAGE] {
            site.origin.misbehave_always(fault);
            let command = [args!["get"], &words, args!["copy", "--timeout=1s"]].concat();
            let outcome = site.rig.run(&command);
            assert!(matches!(outcome.code, Some(1 | 3)), "{}", outcome.stderr);
            assert!(outcome.stderr.contains("request"), "{}", outcome.stderr);
            assert_no_secret(&outcome.stderr, &site.root);
        }
    });
}

#[test]
fn the_debug_log_explains_a_slow_read() {
    let content = noise(2, 4 * MIB);
    in_every_format(&content, |site| {
        let mirror = Origin::serve(&site.rig.path("www"));
        let options = args!["--log-level=debug", "--no-prefetch"];
        let mount = site.mount_from(&[&site.origin.url, &mirror.url], options);
        mount.read_at("file", 0, 1).unwrap();
        site.origin.misbehave_always(Fault::Stall);
        let mut refusal = Some(Fault::Answer("429 Slow Down\r\nRetry-After: 1".into()));
        mirror.misbehave(move |_| refusal.take());
        mount.read_at("file", 2 * MIB, 1).unwrap();

        let first = site.origin.url.as_str();
        let second = mirror.url.as_str();
        eventually(|| mount.log().lines().any(|line| has_all(line, &["origin delivered", second])));
        let log = mount.log();
        let of_read = ["read{path=file offset=2097152", "job{id="];
        let mut lines = log.lines().filter(|line| has_all(line, &of_read));
        for parts in [
            &["cache miss", "file"][..],
            &["request ", first],
            &["origin failed", first, "took=", "sent too little"],
            &["demoted", first],
            &["changing to the next mirror", second],
            &["request failed", second, "answered 429", "retry_after=1s"],
            &["retrying", "pause=", "answered 429"],
            &["origin delivered", second, "took="],
        ] {
            assert!(lines.any(|line| has_all(line, parts)), "{parts:?} is not next in: {log}");
        }
        let has_two_times = |line: &str| has_all(line, &["origin failed", "too little for"]);
        assert!(!log.lines().any(has_two_times), "{log}");
    });
}

#[test]
fn a_file_that_is_named_by_its_root_does_not_show_it() {
    for options in
        [args!["--format=ppspp"].to_vec(), args!["--format=ppspp", "--hash=sha1"].to_vec()]
    {
        let rig = Rig::default();
        let root = rig.publish(&rig.write("www/file", noise(3, 100_000)), &options);
        let hash =
            root.split(|c: char| !c.is_ascii_hexdigit()).max_by_key(|part| part.len()).unwrap();
        let file = format!("www/{hash}");
        fs::rename(rig.path("www/file"), rig.path(&file)).unwrap();
        fs::rename(rig.path("www/file.ppspp"), rig.path(format!("{file}.ppspp"))).unwrap();
        let outcome = rig.run(args!["cat", "-vv", file, "--root", root]);
        assert!(outcome.stderr.contains(&format!("path={}…", &hash[..8])), "{}", outcome.stderr);
        assert!(!outcome.stderr.contains(&hash[..LEAKED_DIGITS]), "{}", outcome.stderr);
        outcome.ok();
    }
}

#[test]
fn a_mistyped_url_shows_no_password_or_query() {
    let source = format!("http:/user:{PASSWORD}@127.0.0.1/?{TOKEN}");
    let stderr =
        Rig::default().run(args!["cat", "-vv", source, "file"]).fails(1, "@127.0.0.1").stderr;
    assert!(!stderr.contains(PASSWORD) && !stderr.contains(TOKEN), "{stderr}");
}

#[test]
fn a_truncated_first_mirror_is_named() {
    let content = noise(4, 2 * MIB);
    in_every_format(&content, |site| {
        let mirror = Origin::serve(&site.rig.path("www"));
        let mount = site.mount_from(&[&site.origin.url, &mirror.url], args!["--no-prefetch"]);
        site.rig.write("www/short", &content[..10]);
        site.origin.misbehave_always(Fault::Instead("short", "Age: 0"));
        assert_same(&mount.read_at("file", MIB, 100).unwrap(), &content[MIB..][..100]);
        let parts = ["WARN", site.origin.url.as_str(), "a good copy was found"];
        eventually(|| mount.log().lines().any(|line| has_all(line, &parts)));
    });
}

#[test]
fn each_seek_at_an_origin_without_ranges_says_why_it_is_slow() {
    let site = Published::new(Format::Tree, &noise(5, 4 * MIB));
    site.origin.misbehave_always(Fault::IgnoreRange);
    let mount = site.mount(args!["--log-level=debug", "--no-prefetch"]);
    for offset in [3 * MIB, MIB] {
        mount.read_at("file", offset, 1).unwrap();
        let of_read = format!("offset={offset} ");
        eventually(|| {
            mount.log().lines().any(|line| has_all(line, &[&of_read, "ignored the range"]))
        });
    }
}

#[test]
fn a_hash_tree_is_blamed_only_if_it_may_be_at_fault() {
    let site = Published::new(Format::Ppspp, &noise(6, MIB));
    let cat = || site.rig.run(args!["cat", "www/file", "--root", site.root, "--cache-size=0"]);
    for (name, complaint) in [
        ("www/file", "www/file has the wrong hash"),
        ("www/file.ppspp", "www/file.ppspp has the wrong hash"),
    ] {
        let good = fs::read(site.rig.path(name)).unwrap();
        let mut bad = good.clone();
        *bad.last_mut().unwrap() ^= 1;
        site.rig.write(name, bad);
        cat().fails(3, complaint);
        site.rig.write(name, good);
    }
}

fn has_all(line: &str, parts: &[&str]) -> bool {
    parts.iter().all(|part| line.contains(part))
}
