//! Each way in which an origin misbehaves, in every format.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::args;
use crate::rig::formats::{Format, in_every_format};
use crate::rig::origin::Request;
use crate::rig::{Fault, KIB, MIB, Origin, Rig, assert_same, eventually, noise};

const NO_CACHE: &str = "--cache-size=0";

#[test]
fn an_awkward_origin_still_gives_the_right_bytes() {
    let content = noise(1, MIB + 5);
    in_every_format(&content, |site| {
        for fault in [
            Fault::IgnoreRange,
            Fault::ShortRange(10_000),
            Fault::CutAfter(70_000),
            Fault::Header("Content-Encoding: gzip"),
            Fault::Header("Content-Type: text/html"),
        ] {
            site.origin.misbehave_always(fault);
            site.mount(args![NO_CACHE]).assert_random_reads("file", &content);
        }
    });
}

#[test]
fn whatever_a_proxy_has_kept_is_asked_for_again_past_it() {
    let content = noise(2, MIB);
    in_every_format(&content, |site| {
        for fault in [
            Fault::Corrupt(50),
            Fault::answer("404 Not Yet"),
            Fault::answer("403 Expired"),
            Fault::LOGIN_PAGE,
        ] {
            site.origin.misbehave(move |request| {
                (!request.headers.contains("no-cache")).then(|| fault.clone())
            });
            assert_same(&site.mount(args![NO_CACHE]).read("file"), &content);
        }
    });
}

#[test]
fn a_failed_read_names_its_cause_and_the_same_open_file_reads_afterwards() {
    let content = noise(3, 8 * MIB);
    in_every_format(&content, |site| {
        let mount = site.mount(args![NO_CACHE, "--timeout=1s"]);
        let file = File::open(mount.path.join("file")).unwrap();
        let mut bytes = [0; 100];
        // No three lie at even distances, or the later ones would be fetched ahead.
        let offsets = [2, 3, 5, 6, 11, 12, 14].into_iter().map(|number| number * MIB / 2);
        for (offset, (fault, cause)) in offsets.zip([
            (Fault::HangUp, "cannot be reached"),
            (Fault::Stall, "sent too little"),
            (Fault::Trickle, "sent too little"),
            (Fault::LOGIN_PAGE, "may want a login"),
            (
                Fault::Page("Content-Encoding: gzip", "\u{1f}\u{8b} squeezed"),
                "turn off compression",
            ),
            (Fault::answer("403 Forbidden"), "answered 403"),
            (Fault::answer("503 Busy\r\nRetry-After: 2"), "answered 503"),
        ]) {
            let logged = mount.log().len();
            site.origin.misbehave_always(fault);
            let outcome = file.read_at(&mut bytes, offset as u64);
            assert_eq!(outcome.unwrap_err().raw_os_error(), Some(libc::EIO));
            assert!(mount.log()[logged..].contains(cause), "{cause}: {}", mount.log());
            site.origin.recover();
            eventually(|| file.read_exact_at(&mut bytes, offset as u64).is_ok());
            assert_same(&bytes, &content[offset..][..100]);
        }
        assert!(mount.status()["failed_requests"].as_u64() >= Some(7));
    });
}

#[test]
fn a_mirror_stands_in_for_any_fault_until_the_first_origin_is_back() {
    let content = noise(4, 24 * MIB);
    in_every_format(&content, |site| {
        let mirror = Origin::serve(&site.rig.path("www"));
        let mount =
            || site.mount_from(&[&site.origin.url, &mirror.url], args![NO_CACHE, "--timeout=6s"]);
        for fault in [
            Fault::Stall,
            Fault::Trickle,
            Fault::LOGIN_PAGE,
            Fault::answer("429 Later\r\nRetry-After: 300"),
        ] {
            site.origin.recover();
            let mount = mount();
            site.origin.misbehave_always(fault);
            assert_same(&mount.read_at("file", 0, 3 * MIB).unwrap(), &content[..3 * MIB]);
        }
        site.origin.recover();
        let mount = mount();
        let mut offsets = (0..64).map(|step| step * 23 % 64 * 384 * KIB);
        site.origin.go_down();
        mount.read_at("file", offsets.next().unwrap(), 1).unwrap();
        site.origin.recover();
        let before = site.origin.bytes();
        while site.origin.bytes() == before {
            std::thread::sleep(std::time::Duration::from_millis(500));
            mount.read_at("file", offsets.next().expect("it never returned"), 1).unwrap();
        }
    });
}

#[test]
fn a_corrupt_first_mirror_is_named_and_demoted() {
    let content = noise(9, 8 * MIB);
    in_every_format(&content, |site| {
        let mirror = Origin::serve(&site.rig.path("www"));
        let options = args![NO_CACHE, "--no-prefetch"];
        let mount = site.mount_from(&[&site.origin.url, &mirror.url], options);
        site.rig.write("www/other", noise(10, content.len()));
        let is_flic = site.format == Format::Flic;
        let is_for_content = move |request: &Request| is_flic || request.path == "/file";
        let fault = if is_flic { Fault::Corrupt(50) } else { Fault::Instead("other", "Age: 0") };
        site.origin.misbehave(move |request| is_for_content(request).then(|| fault.clone()));
        let request_count = || site.origin.requests().into_iter().filter(is_for_content).count();

        assert_same(&mount.read_at("file", MIB, 100).unwrap(), &content[MIB..][..100]);
        let asked = request_count();
        assert_same(&mount.read_at("file", 5 * MIB, 100).unwrap(), &content[5 * MIB..][..100]);
        assert_eq!(request_count(), asked, "the corrupt mirror was asked again");
        let names_it = |line: &str| {
            line.contains(&format!(" from {}", site.origin.url))
                && line.ends_with("has the wrong hash; a good copy was found")
        };
        eventually(|| mount.log().lines().any(names_it));
    });
}

#[test]
fn an_origin_is_left_alone_for_as_long_as_it_asks() {
    let content = noise(5, 200 * KIB);
    in_every_format(&content, |site| {
        let mut refusal = Some(Fault::answer("429 Slow Down\r\nRetry-After: 1"));
        site.origin.misbehave(move |_| refusal.take());
        assert_same(&site.mount(args![NO_CACHE]).read("file"), &content);

        let mount = site.mount(args![NO_CACHE]);
        site.origin.misbehave_always(Fault::answer("429 Slow Down\r\nRetry-After: 200"));
        mount.assert_eio("file", 0);
        let asked = site.origin.requests().len();
        for _ in 0..5 {
            mount.assert_eio("file", 0);
        }
        assert_eq!(site.origin.requests().len(), asked);
    });
}

#[test]
fn a_redirect_is_remembered_until_its_link_expires() {
    let content = noise(6, 8 * MIB);
    in_every_format(&content, |site| {
        let front = Origin::serve(&site.rig.dir("nothing"));
        let key = Arc::new(AtomicUsize::new(0));
        let signing = key.clone();
        let checking = key.clone();
        let store = site.origin.url.clone();
        front.misbehave(move |request| {
            Some(Fault::answer(&format!(
                "302 Found\r\nLocation: {store}{}?{signing:?}",
                &request.path[1..]
            )))
        });
        site.origin.misbehave(move |request| {
            (!request.path.ends_with(&format!("?{checking:?}")))
                .then(|| Fault::answer("403 Expired"))
        });
        let mount = site.mount_from(&[&front.url], args![NO_CACHE]);
        for offset in (0..8).map(|step| step * 3 % 8 * MIB) {
            if offset == 4 * MIB {
                key.fetch_add(1, SeqCst);
            }
            assert_same(&mount.read_at("file", offset, 100).unwrap(), &content[offset..][..100]);
        }
        let for_the_file =
            front.requests().iter().filter(|request| request.path == "/file").count();
        assert_eq!(for_the_file, if site.format == Format::Flic { 0 } else { 2 });
    });
}

#[test]
fn no_idle_connection_is_trusted_after_one_has_fallen_silent() {
    let content = noise(7, 40 * MIB);
    in_every_format(&content, |site| {
        let mount = site.mount(args![NO_CACHE, "--timeout=6s"]);
        mount.read_at("file", 0, 16 * MIB).unwrap();
        site.origin.silence_open_connections();
        assert_same(&mount.read_at("file", 39 * MIB, 100).unwrap(), &content[39 * MIB..][..100]);
    });
}

#[test]
fn behind_a_portal_a_mount_starts_from_the_root_that_it_last_had() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let source = args![site.origin.url, "--trust-origin"];
    rig.mount(source).read("file");
    site.origin.misbehave_always(Fault::LOGIN_PAGE);
    assert_eq!(rig.mount(source).read("file"), b"content");
    Rig::default().run(&[args!["cat"], source].concat()).fails(1, "may want a login");
}

#[test]
fn a_head_that_breaks_off_is_asked_for_again() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mut fault = Some(Fault::CutAfter(5));
    site.origin.misbehave(move |_| fault.take());
    assert_eq!(rig.run(args!["cat", site.origin.url, "file", "--trust-origin"]).ok(), b"content");
}

#[test]
fn no_range_reaches_past_the_end_of_the_file() {
    let content = noise(8, 5 * MIB + 1);
    in_every_format(&content, |site| {
        assert_same(&site.mount(args![NO_CACHE]).read("file"), &content);
        let requests = site.origin.requests().into_iter().filter(|request| request.path == "/file");
        let last_byte = |line: &str| line.strip_prefix("range: ")?.split('-').nth(1)?.parse().ok();
        let furthest =
            requests.filter_map(|request| request.headers.lines().find_map(last_byte)).max();
        assert_eq!(furthest, (site.format != Format::Flic).then_some(content.len() - 1));
    });
}
