//! Gives the same proxy variables, netrc files and certificates to curl and to us.

use std::process::Command;

use crate::rig::daemon::Daemon;
use crate::rig::lan::Namespace;
use crate::rig::nginx::Nginx;
use crate::rig::{self, Rig};
use crate::{args, make_certificates, shell};

/// Each proxy connects from an address of its own, so the origin's log shows the way.
const DIRECT: &str = "127.0.0.1";
const BY_SQUID: &str = "127.0.0.2";
const BY_SOCKS: &str = "127.0.0.3";
const BY_LOCKED_SOCKS: &str = "127.0.0.4";
const BY_OTHER_SQUID: &str = "127.0.0.5";

/// An nginx that logs who has asked for `file`, and with which credentials.
struct Witness {
    plain: Nginx,
    secure: Nginx,
    root: String,
    /// The last to be dropped, since the servers have their files in it.
    rig: Rig,
}

/// What the origin saw of a client. `None` if that did not get the file.
type Seen = Option<(String, String)>;

impl Witness {
    fn start() -> Self {
        let rig = Rig::default();
        make_certificates(&rig);
        rig.write("www/file", "content");
        let root = rig.publish(&rig.path("www"), &[]);
        let [www, cert, key, log] = ["www", "cert.pem", "key.pem", "seen"].map(|n| rig.path(n));
        let site = format!("root {www:?}; location = /file {{ access_log {log:?} client; }}");
        let plain = Nginx::start(&rig, &format!("; {site}"));
        let tls = format!("ssl; ssl_certificate {cert:?}; ssl_certificate_key {key:?};");
        let secure = Nginx::start(&rig, &format!("{tls} {site}"));
        Self { rig, root, plain, secure }
    }

    /// What it sees of curl and of us, when both are sent to `base` with these variables.
    fn compare(&self, base: &str, variables: &[(&str, &str)]) -> [Seen; 2] {
        let mut curl = self.rig.program("curl");
        curl.args(["-sf", "--netrc-optional", "--cacert", "ca.pem", &format!("{base}file")]);
        let mut own = self.rig.command(args!["cat", base, "file", "--root", self.root]);
        own.args(["--cache-size=0", "--timeout=2s", "--ca-cert=ca.pem"]);
        [curl, own].map(|mut command| self.watch(command.envs(variables.iter().copied())))
    }

    fn watch(&self, command: &mut Command) -> Seen {
        let log = self.rig.write("seen", "");
        if rig::run(command).stdout != b"content" {
            return None;
        }
        let line = || std::fs::read_to_string(&log).unwrap();
        rig::eventually(|| line().ends_with('\n'));
        let line = line();
        let (address, authorization) = line.trim().split_once(' ').unwrap();
        Some((address.to_owned(), authorization.to_owned()))
    }
}

fn squid(rig: &Rig, from: &str) -> Daemon {
    let rules = "cache deny all\nacl here src 127.0.0.1\nhttp_access allow here";
    Daemon::squid(rig, &format!("tcp_outgoing_address {from}\n{rules}"))
}

#[test]
fn proxy_variables_lead_us_the_way_that_they_lead_curl() {
    Namespace::create().enter(|| {
        let witness = Witness::start();
        let rig = &witness.rig;
        let proxies = [
            ("SQUID", squid(rig, BY_SQUID)),
            ("OTHER", squid(rig, BY_OTHER_SQUID)),
            ("SOCKS", Daemon::socks(rig, BY_SOCKS, &[])),
            ("LOCKED", Daemon::socks(rig, BY_LOCKED_SOCKS, &["-u", "me", "-P", "p@ss"])),
        ];
        let by_address = &witness.plain.url;
        let by_name = &by_address.replace("127.0.0.1", "localhost");
        let secure = &witness.secure.url.replace("http:", "https:");
        let ways = |url: &str, settings: &str| {
            let fill =
                |text: String, (name, proxy): &(&str, Daemon)| text.replace(name, &proxy.address);
            let settings = proxies.iter().fold(settings.to_owned(), fill);
            let variables =
                Vec::from_iter(settings.split(';').filter_map(|one| one.split_once('=')));
            witness.compare(url, &variables).map(|seen| seen.map(|(address, _)| address))
        };
        let table = [
            (by_address, "", Some(DIRECT)),
            (by_address, "http_proxy=http://SQUID", Some(BY_SQUID)),
            (by_address, "http_proxy=SQUID", Some(BY_SQUID)),
            (by_address, "http_proxy=HTTP://me:pw@SQUID/", Some(BY_SQUID)),
            (by_address, "http_proxy=SQUID;HTTP_PROXY=", Some(BY_SQUID)),
            (by_address, "http_proxy=SQUID;HTTP_PROXY=OTHER", Some(BY_SQUID)),
            (by_address, "http_proxy=SQUID;all_proxy=OTHER", Some(BY_SQUID)),
            (by_address, "http_proxy=;all_proxy=OTHER", Some(BY_OTHER_SQUID)),
            (by_address, "all_proxy=SQUID;ALL_PROXY=OTHER", Some(BY_SQUID)),
            (by_address, "ALL_PROXY=OTHER", Some(BY_OTHER_SQUID)),
            (by_address, "https_proxy=SQUID", Some(DIRECT)),
            (secure, "http_proxy=SQUID", Some(DIRECT)),
            (secure, "https_proxy=SQUID;HTTPS_PROXY=OTHER", Some(BY_SQUID)),
            (secure, "https_proxy=;HTTPS_PROXY=OTHER", Some(BY_OTHER_SQUID)),
            (secure, "all_proxy=socks5://SOCKS", Some(BY_SOCKS)),
            (by_address, "all_proxy=socks5h://SOCKS", Some(BY_SOCKS)),
            (by_name, "http_proxy=socks5h://SOCKS", Some(BY_SOCKS)),
            (by_name, "http_proxy=socks5://SOCKS", Some(BY_SOCKS)),
            (by_address, "all_proxy=socks5h://me:pw@SOCKS", Some(BY_SOCKS)),
            (by_address, "all_proxy=socks5h://me:p%40ss@LOCKED", Some(BY_LOCKED_SOCKS)),
            (by_address, "all_proxy=socks5h://me:wrong@LOCKED", None),
            (by_address, "all_proxy=socks5h://LOCKED", None),
            (by_address, "http_proxy=SQUID;no_proxy=*", Some(DIRECT)),
            (by_address, "http_proxy=SQUID;no_proxy=a,*", Some(BY_SQUID)),
            (by_address, "http_proxy=SQUID;NO_PROXY=a, 127.0.0.1", Some(DIRECT)),
            (by_address, "http_proxy=SQUID;no_proxy=a;NO_PROXY=*", Some(BY_SQUID)),
            (by_address, "http_proxy=SQUID;no_proxy=;NO_PROXY=*", Some(DIRECT)),
            (by_address, "http_proxy=SQUID;no_proxy=127.0.0.0/8", Some(DIRECT)),
            (by_address, "http_proxy=SQUID;no_proxy=10.0.0.0/8,0.1", Some(BY_SQUID)),
            (by_address, "http_proxy=SQUID;no_proxy=localhost", Some(BY_SQUID)),
            (by_name, "http_proxy=SQUID;no_proxy=.LocalHost.", Some(DIRECT)),
            (by_name, "all_proxy=socks5h://SOCKS;no_proxy=host", Some(BY_SOCKS)),
            (by_address, "http_proxy=ftp://SQUID", None),
            (by_address, "http_proxy=http://127.0.0.1:port", None),
            (by_address, "http_proxy=http://127.0.0.1:1", None),
            (by_address, "http_proxy=ftp://SQUID;no_proxy=*", Some(DIRECT)),
        ];
        let mut differences = Vec::new();
        for (url, settings, way) in table {
            let found = ways(url, settings);
            if found.iter().any(|found| found.as_deref() != way) {
                differences.push(format!("{url} with {settings}: {found:?}"));
            }
        }
        assert!(differences.is_empty(), "{differences:#?}");
        let only_for_us = [DIRECT, BY_SQUID].map(|address| Some(address.to_owned()));
        assert_eq!(ways(by_address, "HTTP_PROXY=SQUID"), only_for_us);
    });
}

#[test]
fn a_netrc_file_gives_us_the_credentials_that_it_gives_curl() {
    let witness = Witness::start();
    let sent = |user: &str, netrc: &[u8]| {
        witness.rig.write(".netrc", netrc);
        let url = format!("http://{user}localhost:{}/", witness.plain.port);
        witness.compare(&url, &[]).map(|seen| seen.unwrap().1)
    };
    let two_users =
        b"machine localhost login a password one\nmachine localhost login b password two\n";
    let table: [(&str, &[u8]); 16] = [
        ("", b"machine localhost login me password pw"),
        ("", b"machine LocalHost\r\n\tlogin me\r\n\tpassword pw\r\n"),
        ("", b"machine localhost password pw login me\n"),
        ("", b"machine other login x password y\nmachine localhost login me password pw\n"),
        ("", b"machine localhost login me password pw # not a password\n"),
        ("", b"# machine localhost login x password y\nmachine localhost login me password pw\n"),
        ("", b"machine localhost login me password p#w\n"),
        ("", b"machine localhost login me password \"p \\\"w\\\\\"\n"),
        ("", b"machine localhost login me password caf\xe9\n"),
        ("", b"# caf\xe9\nmachine localhost login me password pw\n"),
        ("", b"machine localhost login me account it password pw\n"),
        ("", b"machine localhost login me\n"),
        ("", two_users),
        ("a@", two_users),
        ("b@", two_users),
        ("b:own@", two_users),
    ];
    let mut differences = Vec::new();
    for (user, netrc) in table {
        let [by_curl, by_us] = sent(user, netrc);
        if by_curl != by_us || !by_us.starts_with("Basic ") {
            differences.push(format!("{user} {}: {by_curl}, {by_us}", netrc.escape_ascii()));
        }
    }
    assert!(differences.is_empty(), "{differences:#?}");
    assert_eq!(sent("", b"machine other login me password pw\n"), ["-", "-"]);
    assert_eq!(sent("", b"default login me password pw\n"), ["Basic bWU6cHc=", "-"]);
}

#[test]
fn we_accept_the_certificates_that_curl_accepts() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let table = [
        ("/CN=localhost", "", true),
        ("/CN=any", "-addext subjectAltName=DNS:localhost", true),
        ("/CN=other", "", false),
        ("/CN=localhost", "-addext subjectAltName=DNS:other", false),
    ];
    let make =
        "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj $1 -keyout $2.key -out $2.pem $3";
    shell(&rig, make, args!["/CN=localhost", "stranger", ""]);
    for (subject, extension, is_accepted) in table {
        shell(&rig, make, args![subject, "own", extension]);
        let [www, cert, key] = ["www", "own.pem", "own.key"].map(|name| rig.path(name));
        let server =
            format!("ssl; root {www:?}; ssl_certificate {cert:?}; ssl_certificate_key {key:?};");
        let nginx = Nginx::start(&rig, &server);
        let url = format!("https://localhost:{}/", nginx.port);
        let cat = args!["cat", url, "file", "--root", site.root, "--cache-size=0", "--ca-cert"];
        for (trusted, expected) in [("own.pem", is_accepted), ("stranger.pem", false)] {
            let curl =
                rig::run(rig.program("curl").args(["--cacert", trusted, &format!("{url}file")]));
            let own = rig.run(&[cat, args![trusted]].concat());
            let accepted = [&curl, &own].map(|outcome| outcome.stdout == b"content");
            assert_eq!(accepted, [expected; 2], "{subject} {extension}: {}", own.stderr);
        }
        // What the system trusts still counts beside `--ca-cert`.
        let mut with_both = rig.command(&[cat, args!["stranger.pem"]].concat());
        assert_eq!(rig::run(with_both.env("SSL_CERT_FILE", &cert)).code == Some(0), is_accepted);
    }
}
