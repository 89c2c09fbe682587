//! `vouchfs serve origin`, and reading a file from a server that speaks BranchCache (MS-PCCRTP).

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::process::Stdio;

use crate::args;
use crate::peers::LISTEN;
use crate::rig::peer::{get, send};
use crate::rig::{Fault, MIB, Origin, Rig, Server, assert_same, eventually, noise, tree};

#[test]
fn a_file_on_a_branchcache_server_mounts_and_shares_blocks_with_peers() {
    let rig = Rig::default();
    let content = noise(1, 2 * MIB);
    let file = rig.write("www/disk image", &content);
    let server = rig.serve(args!["origin", "www", LISTEN]);
    let url = format!("{}disk%20image", server.url);
    for format in ["pccrc1", "pccrc2"] {
        let root = rig.publish(&file, args!["--format", format, "-o", "own.ci"]);
        let one = Rig::default();
        let two = Rig::default();
        let first = one.mount(args![url, "--root", root, LISTEN]);
        assert_same(&first.read("disk image"), &content);
        let second = two.mount(args![url, "--root", root, "--peer", first.address()]);
        assert_same(&second.read("disk image"), &content);
        assert_eq!(second.bytes_from("origin"), 0);
    }
    rig.run(args!["cat", url]).fails(1, "--trust-origin");
    fs::write(&file, "changed").unwrap();
    assert_eq!(rig.run(args!["cat", url, "--trust-origin"]).ok(), b"changed");
}

#[test]
fn a_ranged_request_gets_content_information_that_mounts_as_that_range() {
    let rig = Rig::default();
    let content = noise(4, MIB);
    rig.write("www/file", &content);
    let server = rig.serve(args!["origin", "www", LISTEN]);
    for version in ["1.0", "2.0"] {
        let limits = format!(
            "X-P2P-PeerDistEx: MinContentInformation={version}, MaxContentInformation={version}"
        );
        let ask = |more: &[&str]| {
            let offer = ["Accept-Encoding: peerdist", "X-P2P-PeerDist: Version=1.1", &limits];
            get(server.address(), "/file", &[&offer, more].concat())
        };
        eventually(|| ask(&[]).header("content-encoding").is_some());
        let range = "Range: bytes=200000-499999";
        let encoded = ask(&[range, "User-Agent: Microsoft BITS/7.8"]);
        assert_eq!(encoded.subject(), "206");
        assert_eq!(encoded.header("content-range"), Some("bytes 200000-499999/1048576"));
        assert_eq!(encoded.header("x-p2p-peerdist"), Some("Version=1.1, ContentLength=300000"));
        rig.write("range.ci", &encoded.body);
        let cat = rig.run(args!["cat", "range.ci", "--origin", format!("{}file", server.url)]);
        assert_same(&cat.ok(), &content[200_000..500_000]);

        assert_same(&ask(&[range, "User-Agent: iPXE/1.21.1"]).body, &content[200_000..500_000]);
        assert_eq!(ask(&["Range: bytes=2000000-"]).subject(), "416");
    }
}

#[test]
fn a_published_tree_mounts_from_our_own_server() {
    let rig = Rig::default();
    tree::make_awkward(&rig.dir("www"));
    let root = rig.publish(&rig.path("www"), &[]);
    let server = rig.serve(args!["origin", "www", LISTEN]);
    tree::assert_equal(&rig.mount(args![server.url, "--root", root]).path, &rig.path("www"));
}

#[test]
fn hashes_that_are_not_ready_are_waited_for_and_data_is_asked_for_as_missing() {
    let rig = Rig::default();
    let content = noise(2, 200_000);
    rig.publish(&rig.write("www/file", &content), args!["-o", "www/hashes"]);
    let origin = Origin::serve(&rig.path("www"));
    let url = format!("{}file", origin.url);
    let cat = |timeout| rig.run(args!["cat", url, "--trust-origin", "--cache-size=0", timeout]);
    let not_ready =
        Fault::Header("X-P2P-PeerDist: Version=1.1\r\nX-P2P-PeerDistEx: MakeHashRequest=true");
    let encoded = Fault::Instead(
        "hashes",
        "Content-Encoding: PeerDist\r\nX-P2P-PeerDist: Version=1.1,ContentLength=200000",
    );

    cat("--timeout=30s").fails(1, "run \"vouchfs publish\"");
    origin.misbehave_on_files(not_ready.clone());
    cat("--timeout=1s").fails(1, "has not finished hashing");

    // The first two requests for hashes get "not ready", or else the plain file.
    for first_answer in [Some(not_ready), None] {
        let mut first_answers = vec![first_answer; 2];
        let encoded = encoded.clone();
        origin.misbehave(move |request| {
            if !request.headers.contains("encoding: peerdist") {
                return None;
            }
            first_answers.pop().unwrap_or(Some(encoded.clone()))
        });
        assert_same(&cat("--timeout=30s").ok(), &content);
    }
    let requests = origin.requests();
    assert!(requests.iter().any(|request| request.headers.contains("hashrequest=true")));
    let last = &requests.last().unwrap().headers;
    assert!(last.contains("missingdatarequest=true"), "{last}");
    assert!(last.contains("range: "), "{last}");
    assert!(!last.contains("encoding: peerdist"), "{last}");
}

#[test]
fn plain_clients_get_ranges_and_validators() {
    let rig = Rig::default();
    rig.write("www/a.txt", "0123456789");
    let server = rig.serve(args!["origin", "www", LISTEN]);
    let ask = |headers: &[&str]| get(server.address(), "/a.txt?ignored", headers);
    let whole = ask(&[]);
    let etag = whole.header("etag").unwrap();
    let date = whole.header("last-modified").unwrap();
    assert_eq!(whole.header("content-type"), Some("text/plain"));
    for (headers, status, body) in [
        (&["Range: bytes=2-4"][..], "206", "234"),
        (&["Range: bytes=10-"], "416", ""),
        (&["Range: bytes=-2", &format!("If-Range: {etag}")], "206", "89"),
        (&["Range: bytes=-2", "If-Range: \"old\""], "200", "0123456789"),
        (&[&format!("If-None-Match: \"x\", W/{etag}")], "304", ""),
        (&[&format!("If-Modified-Since: {date}")], "304", ""),
        (&["If-Match: \"old\""], "412", ""),
    ] {
        let response = ask(headers);
        assert_eq!(response.subject(), status, "{headers:?}");
        assert_eq!(response.body, body.as_bytes(), "{headers:?}");
    }
    rig.write("www/a.txt", "other");
    assert_ne!(ask(&[]).header("etag"), Some(etag));
    assert_eq!(send(server.address(), b"DELETE /a.txt HTTP/1.1\r\n\r\n").subject(), "405");
}

#[test]
fn no_path_leads_out_of_the_served_directory() {
    let rig = Rig::default();
    let outside = rig.write("outside", "private");
    let secret = rig.write("secret", "key");
    rig.write("www/sub/inside", "public");
    symlink(outside, rig.path("www/absolute")).unwrap();
    symlink("../outside", rig.path("www/up")).unwrap();
    symlink("sub/inside", rig.path("www/within")).unwrap();
    fs::hard_link(&secret, rig.path("www/key")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, rig.path("www/pipe"), rustix::fs::Mode::RWXU).unwrap();
    let server = rig.serve(args!["origin", "www", LISTEN, "--secret-file", secret]);
    for path in [
        "/../outside",
        "/%2e%2e/outside",
        "/sub%2f..%2f..%2foutside",
        "/absolute",
        "/up",
        "/key",
        "/pipe",
        "/sub",
        "/",
        "/%00",
    ] {
        assert!(["400", "404"].contains(&get(server.address(), path, &[]).subject()), "{path}");
    }
    assert_eq!(get(server.address(), "/within", &[]).body, b"public");
    rig.run(args!["serve", "origin", ".", LISTEN]).fails(1, "holds the key");
}

#[test]
fn the_debug_log_has_each_request_and_no_root_or_query() {
    let rig = Rig::default();
    rig.write("www/file", "0123456789");
    let root = rig.publish(&rig.path("www"), &[]);
    let mut command = rig.command(args!["serve", "origin", "www", LISTEN, "--log-level=trace"]);
    command.stdout(Stdio::piped()).stderr(File::create(rig.path("log")).unwrap());
    let mut process = command.spawn().unwrap();
    let mut more = BufReader::new(process.stdout.take().unwrap()).lines();
    let server = Server { url: more.next().unwrap().unwrap(), more, process };

    let url = format!("{}?token=hunter2", server.url);
    assert_eq!(rig.run(args!["cat", url, "file", "--root", root]).ok(), b"0123456789");
    get(server.address(), "/file?token=hunter2", &["Range: bytes=2-4"]);
    get(server.address(), "/missing", &[]);

    // A line is written before its response is sent, so the log is complete.
    let log = fs::read_to_string(rig.path("log")).unwrap();
    let root_hash = root.strip_prefix("tree:").unwrap();
    let root_object = format!("/_vouchfs/objects/{}/{}…", &root_hash[..2], &root_hash[2..10]);
    assert!(log.contains(&root_object), "{log}");
    assert!(log.contains("method=GET path=/file status=206 range=bytes 2-4/10"), "{log}");
    assert!(log.contains("method=GET path=/missing status=404"), "{log}");
    assert!(!log.contains(&root_hash[10..20]), "{log}");
    assert!(!log.contains("hunter2"), "{log}");
}
