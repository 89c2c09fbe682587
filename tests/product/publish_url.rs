//! `publish URL` for a file on a web server.

use std::ffi::OsStr;
use std::fs;

use crate::args;
use crate::rig::{Fault, MIB, Origin, Outcome, Rig, assert_same, noise};

const LEN: usize = 3 * MIB + 5;

struct Server {
    rig: Rig,
    origin: Origin,
}

impl Server {
    fn new() -> Self {
        let rig = Rig::default();
        rig.write("www/file", noise(1, LEN));
        rig.write("www/other", noise(2, LEN));
        Self { origin: Origin::serve(&rig.path("www")), rig }
    }

    fn publish(&self, options: &[&OsStr]) -> Outcome {
        let url = format!("{}file", self.origin.url);
        self.rig.run(&[args!["publish", url, "-o", "file.ci", "--timeout=1s"], options].concat())
    }

    fn local_root(&self, options: &[&OsStr]) -> String {
        self.rig.publish(&self.rig.path("www/file"), &[args!["-o", "local.ci"], options].concat())
    }

    /// Answers the next requests with these faults, and later ones with the last.
    fn answer_with(&self, faults: Vec<Option<Fault>>) {
        let last = faults.last().unwrap().clone();
        let mut faults = faults.into_iter();
        self.origin.misbehave(move |_| faults.next().unwrap_or(last.clone()));
    }
}

#[test]
fn a_file_is_read_once_and_has_the_root_of_a_local_copy() {
    for options in
        [args![], args!["--format=pccrc2"], args!["--hash=sha512", "--range=70000-90000"]]
    {
        let server = Server::new();
        let outcome = server.publish(options);
        assert!(outcome.stderr.contains("only for what the server sent"));
        assert_eq!(outcome.line(), server.local_root(options));
        assert_eq!(server.origin.bytes(), LEN + 1);
    }
    let server = Server::new();
    server.publish(&[]).ok();
    assert!(!server.rig.path(".cache").exists());
    assert_same(
        &server.rig.run(args!["cat", "file.ci", "--origin", server.origin.url]).ok(),
        &noise(1, LEN),
    );
}

#[test]
fn a_broken_transfer_goes_on_where_it_was_or_from_its_start() {
    let server = Server::new();
    server.origin.set_header("ETag: \"one\"");
    let cut = Some(Fault::CutAfter(MIB as u64));
    let busy = Some(Fault::answer("503 Busy"));
    let faults =
        vec![cut.clone(), busy, Some(Fault::Stall), Some(Fault::ShortRange(1000)), cut, None];
    server.answer_with(faults.clone());
    assert_eq!(server.publish(&[]).line(), server.local_root(&[]));
    assert_eq!(server.origin.bytes(), LEN + 1);

    let without_versions = Server::new();
    without_versions.answer_with(faults);
    assert_eq!(without_versions.publish(&[]).line(), without_versions.local_root(&[]));
}

#[test]
fn a_file_that_changes_is_refused_and_nothing_is_written() {
    let cut = Some(Fault::CutAfter(MIB as u64));
    let cases = [
        vec![cut.clone(), Some(Fault::Instead("other", "Server: silent"))],
        vec![cut.clone(), Some(Fault::answer("404 Gone"))],
        vec![Some(Fault::Header("ETag: \"one\"")), Some(Fault::Header("ETag: \"two\""))],
    ];
    for faults in cases {
        let server = Server::new();
        server.answer_with(faults);
        server.publish(&[]).fails(1, "changed");
        assert!(!server.rig.path("file.ci").exists());
    }
}

#[test]
fn an_end_that_no_response_has_stated_is_asked_about() {
    let server = Server::new();
    server.origin.set_header("ETag: \"one\"");
    let unframed = Fault::Unframed(MIB as u64);
    server.answer_with(vec![Some(unframed), Some(Fault::Unframed(u64::MAX))]);
    assert_eq!(server.publish(&[]).line(), server.local_root(&[]));
}

#[test]
fn a_weak_validator_does_not_join_two_versions() {
    let server = Server::new();
    server.origin.set_header("ETag: W/\"same\"");
    server.answer_with(vec![
        Some(Fault::CutAfter(MIB as u64)),
        Some(Fault::Instead("other", "Server: silent")),
    ]);
    server.publish(&[]).fails(1, "changed");
}

#[test]
fn what_is_not_the_file_or_needs_a_copy_is_refused() {
    let server = Server::new();
    for option in ["--format=flic", "--snapshot", "--to=dest"] {
        assert_eq!(server.publish(args![option]).code, Some(2));
    }
    server.rig.run(args!["publish", server.origin.url, "-o", "index"]).fails(2, "name one file");
    server
        .rig
        .run(args!["publish", server.origin.url, "-o", "s3://bucket/index"])
        .fails(2, "local path");
    server.rig.write("file.ci", "something else");
    server.publish(&[]).fails(2, "would be lost");
    fs::remove_file(server.rig.path("file.ci")).unwrap();
    assert!(server.origin.requests().is_empty());
    let faults = [
        (Fault::LOGIN_PAGE, "login"),
        (Fault::Header("Content-Encoding: gzip"), "compression"),
        (Fault::answer("404 Not Found"), "does not have it"),
        (Fault::HangUp, "cannot be reached"),
    ];
    for (fault, cause) in faults {
        server.origin.misbehave_always(fault);
        server.publish(&[]).fails(1, cause);
    }
}
