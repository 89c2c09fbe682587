//! Shared caches that keep an old copy whatever the client says, or that fetch whole files.

use std::collections::HashSet;
use std::time::Duration;

use crate::args;
use crate::rig::origin::{Request, asked_range};
use crate::rig::signed::Signed;
use crate::rig::{Fault, KIB, MIB, Rig, noise};

const OLD_COPY: Fault = Fault::Instead("../old", "Age: 600");

/// The path as it was spelled.
fn without_query(request: &Request) -> &str {
    request.path.split('?').next().unwrap()
}

#[test]
fn a_cache_that_ignores_no_cache_is_passed_by_a_url_that_it_has_not_seen() {
    let content = noise(1, 3 * MIB);
    let keys: [fn(&Request) -> &str; 2] = [|request| &request.path, without_query];
    for key_of in keys {
        for stale in [OLD_COPY, Fault::answer("404 Not Found")] {
            let rig = Rig::default();
            rig.write("old", noise(2, 2 * MIB));
            let site = rig.site(&content, &[]);
            site.origin
                .misbehave(move |request| (key_of(request) == "/file").then(|| stale.clone()));
            let mount = rig.mount(&site.source(&[]));
            mount.assert_random_reads("file", &content);
            assert_eq!(mount.status()["healthy"], true, "{}", mount.log());
        }
    }
}

#[test]
fn all_hosts_pass_an_old_copy_by_the_same_url() {
    let rig = Rig::default();
    rig.write("old", "old text");
    let site = rig.site(b"new text", &[]);
    site.origin.misbehave(|request| (request.path == "/file").then_some(OLD_COPY));
    for _ in 0..3 {
        let cat = Rig::default().run(&[args!["cat"], &site.source(args!["file"])].concat());
        assert_eq!(cat.ok(), b"new text");
    }
    let for_file = site.origin.requests().into_iter().filter(|request| request.file() == "/file");
    let urls: HashSet<String> = for_file.map(|request| request.path).collect();
    assert_eq!(urls.len(), 2, "{urls:?}");
}

#[test]
fn a_signed_query_stays_whole_on_the_way_past_a_cache() {
    const QUERY: &str = "?Expires=1&Signature=a%2Fb";
    let rig = Rig::default();
    rig.write("old", "old text");
    let site = rig.site(b"new text", &[]);
    site.origin.misbehave(|request| {
        if !request.path.ends_with(QUERY) {
            return Some(Fault::answer("403 Forbidden"));
        }
        (without_query(request) == "/file").then_some(OLD_COPY)
    });
    let source = format!("{}{QUERY}", site.origin.url);
    assert_eq!(rig.run(args!["cat", source, "file", "--root", site.root]).ok(), b"new text");
    assert!(site.origin.requests().iter().all(|request| request.path.ends_with(QUERY)));
}

#[test]
fn an_old_head_in_a_cache_does_not_hide_a_revision() {
    let signed = Signed::new();
    signed.rig.write("old", signed.publish_text("first", &[]));
    let mount = signed.mount(&[]);
    let mut seen = HashSet::new();
    seen.extend(signed.origin.requests().into_iter().map(|request| request.path));
    signed.origin.misbehave(move |request| {
        let is_stored = request.file().ends_with("/head") && !seen.insert(request.path.clone());
        is_stored.then_some(OLD_COPY)
    });
    signed.rig.write("www/file", "second");
    signed.update(&mount, args!["--snapshot"]);
    assert_eq!(mount.read("file"), b"second");
}

#[test]
fn small_files_and_index_objects_are_asked_for_so_that_a_cache_stores_them() {
    let rig = Rig::default();
    rig.write("www/folder/small", "small");
    let site = rig.site(&noise(3, 100 * KIB), &[]);
    let mount = rig.mount(&site.source(&[]));
    mount.read("file");
    mount.read("folder/small");
    for request in site.origin.requests() {
        assert_eq!(request.header("range"), None, "{}", request.path);
        assert!(
            !request.headers.contains("no-cache") && !request.path.contains('?'),
            "{request:?}"
        );
    }
}

#[test]
fn the_doctor_finds_a_cache_that_fetches_whole_files() {
    let rig = Rig::default();
    let site = rig.site(&noise(4, 8 * MIB), &[]);
    let doctor = || rig.run(args!["doctor", site.origin.url, "--cache-size=0"]);
    doctor().ok();
    site.origin.misbehave(|request| {
        let is_far = asked_range(request)?.start > MIB as u64;
        is_far.then_some(Fault::Delay(Duration::from_secs(1)))
    });
    let report = String::from_utf8(doctor().stdout).unwrap();
    assert!(report.contains("fetches a whole file") && report.contains("slice 1m"), "{report}");
}
