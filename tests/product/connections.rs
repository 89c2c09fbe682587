//! Servers that take few connections.

use crate::args;
use crate::rig::bundled::{source_name, source_text, write_sources};
use crate::rig::crowd::together;
use crate::rig::formats::in_every_format;
use crate::rig::origin::Capacity;
use crate::rig::{Fault, MIB, Rig, assert_same, noise};

const NO_CACHE: &str = "--cache-size=0";

#[test]
fn a_server_that_refuses_a_further_connection_is_read_on_those_that_it_takes() {
    let content = noise(1, 24 * MIB);
    let refusals = ["403 Forbidden", "429 Too Many Requests", "503 Busy"].map(Fault::answer);
    in_every_format(&content, |site| {
        for refusal in refusals.iter().chain([&Fault::HangUp]) {
            site.origin.set_capacity(Capacity::Refusing(2, refusal.clone()));
            assert_same(&site.mount(args![NO_CACHE]).read("file"), &content);
        }
    });
}

#[test]
fn many_readers_share_the_few_connections_that_a_server_takes() {
    let rig = Rig::default();
    write_sources(&rig, 320);
    let site = rig.site(b"content", &[]);
    site.origin.misbehave_always(Fault::Delay(std::time::Duration::from_millis(5)));
    let forbidding = Capacity::Refusing(4, Fault::answer("403 Forbidden"));
    for capacity in [forbidding, Capacity::Threads(2), Capacity::Threads(1)] {
        site.origin.set_capacity(capacity);
        let mount = rig.mount(&site.source(args![NO_CACHE]));
        together(&Vec::from_iter(0..32), |reader| {
            for number in (reader * 10..).take(10) {
                assert_same(&mount.read(&source_name(number)), &source_text(number));
            }
        });
    }
}

#[test]
fn a_parked_response_gives_way_on_a_server_without_ranges() {
    let rig = Rig::default();
    let content = noise(2, 64 * MIB);
    rig.write("www/small", "small");
    let site = rig.site(&content, &[]);
    site.origin.misbehave_always(Fault::IgnoreRange);
    for capacity in [Capacity::Threads(1), Capacity::Refusing(1, Fault::answer("503 Busy"))] {
        site.origin.set_capacity(capacity);
        let mount = rig.mount(&site.source(args![NO_CACHE, "--no-prefetch", "--timeout=10s"]));
        assert_same(&mount.read_at("file", 0, 1000).unwrap(), &content[..1000]);
        assert_eq!(mount.read("small"), b"small");
        assert_same(&mount.read("file"), &content);
    }
}

#[test]
fn max_connections_is_kept_to() {
    let content = noise(3, 24 * MIB);
    in_every_format(&content, |site| {
        site.origin.set_capacity(Capacity::Refusing(2, Fault::answer("400 Banned")));
        let mount = site.mount(args![NO_CACHE, "--max-connections=2"]);
        together(&[0, 6, 12, 18], |start| {
            let part = mount.read_at("file", start * MIB, 6 * MIB).unwrap();
            assert_same(&part, &content[start * MIB..][..6 * MIB]);
        });
        assert!(site.origin.connections() <= 2, "{}", site.origin.connections());
    });
    Rig::default().run(args!["cat", "www", "--max-connections=0"]).fails(2, "1..=1024");
}

#[test]
fn a_forbidden_file_holds_up_no_other() {
    let rig = Rig::default();
    write_sources(&rig, 100);
    let site = rig.site(b"content", &[]);
    // The hashes that name the index's objects may end in 7 too.
    let is_forbidden = |path: &str| path.starts_with("/part") && path.ends_with('7');
    site.origin.misbehave(move |request| {
        is_forbidden(&request.file()).then(|| Fault::answer("403 Forbidden"))
    });
    let mount = rig.mount(&site.source(&[]));
    together(&Vec::from_iter(0..100), |&number| match number % 10 {
        7 => mount.assert_eio(&source_name(number), 0),
        _ => assert_same(&mount.read(&source_name(number)), &source_text(number)),
    });
}
