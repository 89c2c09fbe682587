//! Credentials that change under a mount, and what a server asks of a client on the way to a file.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::args;
use crate::rig::{Fault, MIB, Origin, Rig, assert_same, noise};

/// As the origin shows it, in lower case.
fn basic(login: &str) -> String {
    format!("basic {}", BASE64_STANDARD.encode(login)).to_lowercase()
}

#[test]
fn every_kind_of_credential_is_read_again_after_a_refusal() {
    let content = noise(1, 8 * MIB);
    let netrc = "machine 127.0.0.1 login me password SECRET";
    let table = [
        ("own.toml", "[[origin]]\nurl = 'URL'\nbearer = 'SECRET'", "--credentials=own.toml"),
        ("own.netrc", netrc, "--netrc=own.netrc"),
        (".netrc", netrc, "--no-prefetch"),
    ];
    for (name, template, option) in table {
        for refusal in ["401 Unauthorized", "403 Forbidden", "404 Not Found"] {
            let rig = Rig::default();
            let site = rig.site(&content, &[]);
            let demand = |secret: &str| {
                let accepted = [format!("bearer {secret}"), basic(&format!("me:{secret}"))];
                site.origin.misbehave(move |request| {
                    let sent = request.header("authorization").unwrap_or_default();
                    if accepted.iter().any(|one| one == sent) {
                        return None;
                    }
                    Some(Fault::answer(refusal))
                });
            };
            let save = |secret: &str| {
                rig.write(name, template.replace("URL", &site.origin.url).replace("SECRET", secret))
            };
            demand("saturday");
            save("saturday");
            let mount = rig.mount(&site.source(args![option]));
            mount.read_at("file", MIB, 1).unwrap();
            demand("sunday");
            mount.assert_eio("file", 4 * MIB);
            save("sunday");
            assert_same(&mount.read("file"), &content);
        }
    }
}

#[test]
fn a_credentials_file_that_is_half_written_leaves_the_last_one_in_use() {
    let rig = Rig::default();
    rig.write("www/secret", "secret");
    let site = rig.site(b"content", &[]);
    rig.write("own.toml", format!("[[origin]]\nurl = '{}'\nbearer = 'token'", site.origin.url));
    site.origin.misbehave(|request| {
        let is_allowed = request.header("authorization").is_some() && request.file() != "/secret";
        if is_allowed { None } else { Some(Fault::answer("403 Forbidden")) }
    });
    let mount = rig.mount(&site.source(args!["--credentials=own.toml", "--no-prefetch"]));
    rig.write("own.toml", "[[origin]]\nurl = 'http");
    mount.assert_eio("secret", 0);
    assert_eq!(mount.read("file"), b"content");
    assert!(mount.log().contains("going on with what it held before"), "{}", mount.log());
}

#[test]
fn a_cookie_from_a_redirect_is_sent_to_its_own_host_only() {
    let rig = Rig::default();
    let content = noise(2, 3 * MIB);
    let site = rig.site(&content, &[]);
    let store = site.origin.url.replace("127.0.0.1", "localhost");
    let front = Origin::serve(&rig.dir("nothing"));
    front.misbehave(move |request| {
        let head = match (request.path.strip_prefix("/second/"), request.header("cookie")) {
            (None, _) => {
                format!(
                    "302 Found\r\nSet-Cookie: pass=1; Path=/\r\nLocation: /second{}",
                    request.path
                )
            }
            (Some(rest), Some("pass=1")) => format!("302 Found\r\nLocation: {store}{rest}"),
            (Some(_), _) => "403 Forbidden".into(),
        };
        Some(Fault::Answer(head))
    });
    assert_same(&rig.run(args!["cat", front.url, "file", "--root", site.root]).ok(), &content);
    assert!(site.origin.requests().iter().all(|request| request.header("cookie").is_none()));
}

#[test]
fn a_date_to_wait_for_counts_from_the_clock_of_the_server() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(args!["--no-prefetch"]));
    let clock = SystemTime::now() + Duration::from_secs(3600);
    let [date, until] = [clock, clock + Duration::from_secs(1)].map(httpdate::fmt_http_date);
    let mut refusal =
        Some(Fault::Answer(format!("503 Busy\r\nDate: {date}\r\nRetry-After: {until}")));
    site.origin.misbehave(move |_| refusal.take());
    assert_eq!(mount.read("file"), b"content");
}

#[test]
fn a_command_waits_for_a_server_that_says_when_to_come_back() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mut refusals = std::iter::repeat_n(Fault::answer("429 Later\r\nRetry-After: 1"), 4);
    site.origin.misbehave(move |_| refusals.next());
    assert_eq!(rig.run(args!["cat", site.origin.url, "file", "--trust-origin"]).ok(), b"content");
}

#[test]
fn a_proxy_setting_that_cannot_be_used_is_an_error_and_hides_its_password() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    for value in ["ftp://me:hunter2@127.0.0.1:1", "http://me:hunter2@127.0.0.1:port", "http://"] {
        let cat = || rig.command(&[args!["cat"], &site.source(args!["file"])].concat());
        let by_variable = crate::rig::run(cat().env("http_proxy", value)).fails(1, "$http_proxy");
        let by_option = crate::rig::run(cat().args(["--proxy", value])).fails(2, "--proxy");
        assert!(!(by_variable.stderr + &by_option.stderr).contains("hunter2"));
    }
    assert_eq!(site.origin.connections(), 0);
}
