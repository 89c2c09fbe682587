//! Debian's Apache, nginx and Squid at their defaults, as origins and as shared caches.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use crate::args;
use crate::rig::bundled::{Traffic, source_name, source_text, text, write_sources};
use crate::rig::daemon::Daemon;
use crate::rig::nginx::Nginx;
use crate::rig::{self, Fault, MIB, Origin, Rig, assert_same, eventually, noise, tree};

/// Names that some server treats as more than a name.
const NAMES: [&[u8]; 24] = [
    b".htaccess",
    b".htpasswd",
    b".git/config",
    b"Inter.var.woff2",
    b"types.var",
    b"index.html",
    b"page.php",
    b"page.shtml",
    b"page.en.html",
    b"archive.tar.gz",
    b"image.svgz",
    b"cgi-bin/run",
    b"icons/folder.gif",
    b"server-status",
    b"two words",
    b"100%25",
    b"a%2Fb",
    b"a?b#c&d=e+f;g",
    b"back\\slash",
    b"new\nline",
    b"\xff\xfe not utf-8",
    "ünï€ödé".as_bytes(),
    b"trailing dot.",
    b"~user",
];
/// What Debian's Apache does not send as it is.
const REFUSED_BY_APACHE: [&str; 6] =
    [".htaccess", ".htpasswd", "Inter.var.woff2", "types.var", "icons/folder.gif", "server-status"];
const CACHING: &str = "proxy_cache store; proxy_cache_valid 200 206 404 1h;";
/// As in the guide.
const SLICING: &str = "slice 1m; proxy_set_header Range $slice_range;
                       proxy_cache_key $request_uri$slice_range;";
/// As in the guide.
const STORING_BUNDLES: &str = "via off
    acl bundles urlpath_regex /_vouchfs/(bundles|groups)/
    range_offset_limit none bundles
    maximum_object_size 32 MB
    maximum_object_size_in_memory 32 MB";
const SOURCE_COUNT: u64 = 300;

fn write_names(rig: &Rig) {
    for (seed, name) in (0..).zip(NAMES) {
        let path = rig.path("www").join(OsStr::from_bytes(name));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text(seed, 3000)).unwrap();
    }
}

fn nginx_for(rig: &Rig) -> Nginx {
    let stock = "index index.html; location / { try_files $uri $uri/ =404; }";
    Nginx::start(rig, &format!("; root {:?}; {stock}", rig.path("www")))
}

fn nginx_before(rig: &Rig, origin: &Origin, settings: &str) -> Nginx {
    let upstream = origin.url.trim_end_matches('/');
    Nginx::start(rig, &format!("; location / {{ proxy_pass {upstream}; {CACHING} {settings} }}"))
}

#[test]
fn a_snapshot_of_awkward_names_reads_through_apache_and_nginx() {
    let rig = Rig::default();
    write_names(&rig);
    let root = rig.publish(&rig.path("www"), args!["--snapshot"]);
    let apache = Daemon::apache(&rig, &rig.path("www"), "");
    let nginx = nginx_for(&rig);
    for url in [apache.url(), nginx.url.clone()] {
        let client = Rig::default();
        client.run(args!["doctor", url, "--cache-size=0"]).ok();
        tree::assert_equal(&client.mount(args![url, "--root", root]).path, &rig.path("www"));
    }
}

#[test]
fn each_name_that_apache_or_nginx_refuses_fails_with_the_remedy() {
    let rig = Rig::default();
    write_names(&rig);
    let root = rig.publish(&rig.path("www"), &[]);
    let apache = Daemon::apache(&rig, &rig.path("www"), "");
    let nginx = nginx_for(&rig);
    for (url, refused) in [(apache.url(), &REFUSED_BY_APACHE[..]), (nginx.url.clone(), &[])] {
        let doctor = rig.run(args!["doctor", url, "--cache-size=0"]);
        let report = String::from_utf8(doctor.stdout).unwrap();
        assert_eq!(doctor.code == Some(0), refused.is_empty(), "{report}");
        for name in NAMES.map(OsStr::from_bytes) {
            let cat = rig.run(args!["cat", url, name, "--root", root, "--cache-size=0"]);
            match refused.iter().find(|refused| name == **refused) {
                Some(name) => {
                    assert!(cat.stderr.contains(name), "{name}: {}", cat.stderr);
                    assert!(cat.stderr.contains("--snapshot"), "{name}: {}", cat.stderr);
                    assert!(report.contains(name), "{name}: {report}");
                }
                None => assert_same(&cat.ok(), &fs::read(rig.path("www").join(name)).unwrap()),
            }
        }
    }
}

/// Reads a tree on one host after another, before and after some of its files have changed.
fn read_across_a_publication(rig: &Rig, origin: &Origin, way: &[&OsStr], options: &[&OsStr]) {
    let publish = || rig.publish(&rig.path("www"), &[args!["--sign=key.pem"], options].concat());
    let trust = format!("--trust={}", rig.path("key.pub.pem").display());
    let source = [way, args![trust, "--refresh=200ms"]].concat();
    let read_on_new_host = || {
        let host = Rig::default();
        let mount = host.mount(&source);
        tree::assert_equal(&mount.path, &rig.path("www"));
        assert_eq!(mount.status()["healthy"], true, "{}", mount.log());
    };
    let read_small_files_on_new_host = || {
        let host = Rig::default();
        let mount = host.mount(&source);
        for number in 0..SOURCE_COUNT {
            assert_same(&mount.read(&source_name(number)), &source_text(number));
        }
    };
    rig.run(args!["key", "generate", "key.pem"]).ok();
    write_sources(rig, SOURCE_COUNT);
    rig.write("www/changing/large", noise(1, 3 * MIB));
    rig.write("www/changing/small", "first");
    rig.write("www/changing/shrinking", text(1, 9000));
    rig.write("www/changing/growing", text(3, 4000));
    publish();

    read_on_new_host();
    read_small_files_on_new_host();
    let second = Traffic::of(origin, read_small_files_on_new_host);
    let is_current = |path: &&String| {
        let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
        path.contains("/head") || path.contains("/maps/")
    };
    let of_content = Vec::from_iter(second.paths.iter().filter(|path| !is_current(path)));
    assert!(of_content.is_empty(), "{options:?}: {of_content:?}");

    let host = Rig::default();
    let running = host.mount(&source);
    rig.write("www/changing/large", noise(2, 3 * MIB));
    rig.write("www/changing/small", "other");
    rig.write("www/changing/shrinking", text(2, 100));
    rig.write("www/changing/growing", noise(4, 3 * MIB));
    rig.write("www/changing/added", "added");
    let root = publish();
    read_on_new_host();
    eventually(|| running.status()["root"] == root);
    tree::assert_equal(&running.path, &rig.path("www"));
    assert_eq!(running.status()["healthy"], true, "{}", running.log());
}

#[test]
fn plain_and_bundled_trees_read_through_nginx_as_a_cache_across_a_publication() {
    for (settings, query) in [("", ""), (SLICING, "?sig=1")] {
        for options in [args![], args!["--bundle"]] {
            let rig = Rig::default();
            let origin = Origin::serve(&rig.dir("www"));
            let cache = nginx_before(&rig, &origin, settings);
            read_across_a_publication(
                &rig,
                &origin,
                args![format!("{}{query}", cache.url)],
                options,
            );
        }
    }
}

#[test]
fn plain_and_bundled_trees_read_through_squid_across_a_publication() {
    let bundle = args!["--bundle"];
    for (options, settings) in [(args![], ""), (bundle, ""), (bundle, STORING_BUNDLES)] {
        let rig = Rig::default();
        let origin = Origin::serve(&rig.dir("www"));
        // With this, Squid takes its copies for fresh for days.
        origin.misbehave_always(Fault::Header("Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT"));
        let squid = Daemon::squid(&rig, settings);
        read_across_a_publication(
            &rig,
            &origin,
            args![origin.url, "--proxy", squid.url()],
            options,
        );
    }
}

#[test]
fn the_doctor_tells_an_nginx_that_fetches_whole_files_from_one_with_the_settings_it_names() {
    let rig = Rig::default();
    let content = noise(3, 16 * MIB);
    let site = rig.site(&content, &[]);
    site.origin.misbehave_always(Fault::Slow(16 * MIB as u32));
    let doctor = |cache: &Nginx| rig.run(args!["doctor", cache.url, "--cache-size=0"]);
    let report = String::from_utf8(doctor(&nginx_before(&rig, &site.origin, "")).stdout).unwrap();
    assert!(report.contains("fetches a whole file"), "{report}");
    assert!(report.contains("proxy_cache_max_range_offset 0"), "{report}");

    let cache = nginx_before(&rig, &site.origin, "proxy_cache_max_range_offset 0;");
    let report = String::from_utf8(doctor(&cache).stdout).unwrap();
    assert!(!report.contains("FAILED"), "{report}");
    let cache = nginx_before(&rig, &site.origin, SLICING);
    let report = String::from_utf8(doctor(&cache).stdout).unwrap();
    assert!(!report.contains("FAILED"), "{report}");
    let mount = rig.mount(args![cache.url, "--root", site.root]);
    assert_same(&mount.read_at("file", 15 * MIB, MIB).unwrap(), &content[15 * MIB..]);
}

#[test]
fn a_limit_on_the_rate_of_requests_alarms_no_doctor() {
    let rig = Rig::default();
    write_sources(&rig, 40);
    rig.write("www/large", noise(5, 5 * MIB));
    rig.publish(&rig.path("www"), &[]);
    let nginx = Nginx::start(
        &rig,
        &format!("; root {:?}; limit_req zone=clients burst=5 nodelay;", rig.path("www")),
    );
    let doctor = rig.run(args!["doctor", nginx.url, "--cache-size=0"]);
    assert_eq!(doctor.code, Some(0), "{}", String::from_utf8_lossy(&doctor.stdout));
}

#[test]
fn a_server_with_one_thread_and_no_ranges_works() {
    let rig = Rig::default();
    write_sources(&rig, 100);
    rig.write("www/large", noise(4, 32 * MIB));
    let root = rig.publish(&rig.path("www"), &[]);
    let port = rig::free_port();
    let script = format!(
        "from http.server import *\n\
         SimpleHTTPRequestHandler.log_message = lambda *_: None\n\
         HTTPServer.handle_error = lambda *_: None\n\
         HTTPServer(('127.0.0.1', {port}), SimpleHTTPRequestHandler).serve_forever()"
    );
    let mut python = rig.program("/usr/bin/python3");
    python.args(["-c", &script]).current_dir(rig.path("www"));
    let server = Daemon::start(python, format!("127.0.0.1:{port}"));
    let mount = rig.mount(args![server.url(), "--root", root]);
    mount.read_at("large", 0, 100).unwrap();
    tree::assert_equal(&mount.path, &rig.path("www"));
}
