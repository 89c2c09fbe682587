//! PPSPP against what libswift computed and sent, and against OpenSSL.

use std::collections::HashMap;
use std::io::Write;
use std::net::UdpSocket;
use std::ops::Range;
use std::time::Duration;

use serde_json::Value;

use crate::rig::{Rig, assert_same, eventually, uninterrupted};
use crate::{args, shell, vector};

const LISTEN: &str = "--listen=127.0.0.1:0";

// Message types (RFC 7574 section 8).
const HANDSHAKE: u8 = 0;
const DATA: u8 = 1;
const HAVE: u8 = 3;
const INTEGRITY: u8 = 4;
const SIGNED_INTEGRITY: u8 = 7;
const REQUEST: u8 = 8;

/// Each datagram starts with the receiver's channel id.
const CHANNEL_LEN: usize = 4;
/// Where a datagram with a handshake has the sender's channel id.
const SENDER_CHANNEL: Range<usize> = 5..9;
/// The first and the last chunk of a message about chunk 0.
const CHUNK_0: [u8; 8] = [0; 8];

/// One of the PPSPP vectors.
fn load(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(vector(&format!("ppspp/{name}.json"))).unwrap()).unwrap()
}

/// The file of this length that the vectors were made from.
fn content(len: &Value) -> Vec<u8> {
    (0..len.as_u64().unwrap()).map(|i| (i * 7 + i / 251) as u8).collect()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(text(value)).unwrap()
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    socket
}

/// A peer that answers each handshake with `greeting`, and anything else but a close with `rest`.
fn scripted_peer(greeting: Vec<u8>, rest: Vec<Vec<u8>>) -> String {
    let socket = socket();
    let address = socket.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let mut buffer = [0; 2048];
        let mut channels = HashMap::new();
        while let Ok((_, from)) = uninterrupted(|| socket.recv_from(&mut buffer)) {
            let is_first = buffer[..CHANNEL_LEN] == [0; CHANNEL_LEN];
            if is_first {
                channels.insert(from, buffer[SENDER_CHANNEL].to_vec());
            }
            let bodies = if is_first { std::slice::from_ref(&greeting) } else { &rest[..] };
            for body in bodies {
                socket.send_to(&[&channels[&from][..], body].concat(), from).unwrap();
            }
            // Each round of answers brings more datagrams than it is owed.
            std::thread::sleep(Duration::from_millis(2));
        }
    });
    address
}

/// A peer that sends what `sender` sent in a capture, without its keep-alives and its close.
fn replaying_peer(capture: &Value, sender: &str) -> String {
    let all = capture["datagrams"].as_array().unwrap().iter();
    let own = all.filter(|datagram| text(&datagram["direction"]).starts_with(sender));
    let mut bodies = own.map(|datagram| bytes(&datagram["hex"])[CHANNEL_LEN..].to_vec());
    let greeting = bodies.next().unwrap();
    let rest = bodies.filter(|body| body.first().is_some_and(|kind| *kind != HANDSHAKE));
    scripted_peer(greeting, rest.collect())
}

/// A message about the chunks from `first` to `last`, with 32-bit chunk ranges.
fn message(kind: u8, first: &Value, last: &Value, tail: &[u8]) -> Vec<u8> {
    let word = |number: &Value| (number.as_u64().unwrap() as u32).to_be_bytes();
    [&[kind][..], &word(first), &word(last), tail].concat()
}

/// An INTEGRITY message for each node in a vector's list.
fn integrity(nodes: &Value) -> Vec<u8> {
    let one = |node: &Value| {
        message(INTEGRITY, &node["first_chunk"], &node["last_chunk"], &bytes(&node["hash"]))
    };
    nodes.as_array().unwrap().iter().flat_map(one).collect()
}

fn data(chunk: &Value, bytes: &[u8]) -> Vec<u8> {
    let sent_at = [0; 8];
    message(DATA, chunk, chunk, &[&sent_at, bytes].concat())
}

/// Calls a server with `first`, and returns the first `len` bytes or more that follow a request for chunk 0.
fn ask(server: &str, first: &[u8], len: usize) -> Vec<u8> {
    let socket = socket();
    let mut buffer = vec![0; 1 << 16];
    let mut seen = Vec::new();
    socket.send_to(first, server).unwrap();
    uninterrupted(|| socket.recv(&mut buffer)).unwrap();
    let request = [&buffer[SENDER_CHANNEL], &[REQUEST], &CHUNK_0].concat();
    socket.send_to(&request, server).unwrap();
    while seen.len() < len {
        let len = uninterrupted(|| socket.recv(&mut buffer)).unwrap();
        seen.extend_from_slice(&buffer[CHANNEL_LEN..len]);
    }
    seen
}

/// The first datagram for the swarm with this id, from channel 9 and with the fewest options.
fn handshake(id: &[u8]) -> Vec<u8> {
    let mut datagram = vec![0; CHANNEL_LEN];
    datagram.extend([HANDSHAKE, 0, 0, 0, 9]);
    // The options: version 1, lowest version 1, the swarm id, and their end.
    datagram.extend([0, 1, 1, 1, 2]);
    datagram.extend((id.len() as u16).to_be_bytes());
    datagram.extend(id);
    datagram.push(0xff);
    datagram
}

/// The offset of `part` in `all`.
fn find(all: &[u8], part: &[u8]) -> Option<usize> {
    all.windows(part.len()).position(|window| window == part)
}

#[test]
fn roots_and_peaks_are_those_of_libswift() {
    let rig = Rig::default();
    let roots = load("roots");
    assert_eq!(roots["vectors"].as_array().unwrap().len(), 9);
    for case in roots["vectors"].as_array().unwrap() {
        let file = rig.write("file", content(&case["size"]));
        let chunk_len = case["chunk_size"].to_string();
        for (hash, tree) in [("sha1", case), ("sha256", &case["sha256_tree"])] {
            let options = args!["--hash", hash, "--chunk-size", chunk_len];
            let root = format!("ppspp:{hash}:{}:{}:{chunk_len}", text(&tree["root"]), case["size"]);
            assert_eq!(rig.publish(&file, &[args!["--format=ppspp"], options].concat()), root);
            let seeder = rig.serve(&[args!["swarm", file, LISTEN], options].concat());
            let peaks = integrity(&tree["peaks"]);
            let least = case["size"].as_u64().unwrap().min(1024) as usize + peaks.len();
            let sent = ask(seeder.address(), &handshake(&bytes(&tree["root"])), least);
            assert!(find(&sent, &peaks).is_some());
            if hash == "sha1" {
                let copy = rig
                    .run(args!["cat", text(&case["libswift_url"]), "--peer", seeder.address()])
                    .ok();
                assert_same(&copy, &content(&case["size"]));
            }
        }
    }
}

#[test]
fn libswifts_static_exchange_works_with_us_at_either_end() {
    let rig = Rig::default();
    let capture = load("exchange-static-7162");
    let peer = replaying_peer(&capture, "seeder");
    let content = content(&capture["size"]);
    let url = format!("tswift://{peer}/{}", text(&capture["root"]));
    assert_same(&rig.run(args!["cat", url]).ok(), &content);

    let seeder = rig.serve(args!["swarm", rig.write("file", &content), "--hash=sha1", LISTEN]);
    let datagrams = capture["datagrams"].as_array().unwrap();
    let ours = ask(seeder.address(), &bytes(&datagrams[0]["hex"]), 1024);
    let theirs =
        datagrams.iter().find(|datagram| datagram["messages"][0]["type"] == "INTEGRITY").unwrap();
    let hashes =
        theirs["messages"].as_array().unwrap().iter().filter(|m| m["type"] == "INTEGRITY").count();
    assert_eq!(hashes, 5);
    // The type, two chunk numbers and a SHA-1 hash.
    let integrity_len = 1 + 8 + 20;
    let their_hashes = &bytes(&theirs["hex"])[CHANNEL_LEN..][..hashes * integrity_len];
    assert!(find(&ours, their_hashes).is_some());
}

#[test]
fn libswifts_live_stream_is_read_only_under_the_explicit_option() {
    let rig = Rig::default();
    let capture = load("exchange-live-ecdsa-p256");
    let url = || {
        format!("tswift://{}/{}", replaying_peer(&capture, "source"), text(&capture["swarm_id"]))
    };
    let mount = rig.mount(args![url(), "--libswift-signatures", "--max-age=90years"]);
    eventually(|| mount.read("data") == content(&capture["size"]));
    rig.run(args!["cat", url(), "--libswift-signatures", "--timeout=1s"]).fails(1, "too old");
    let strict = rig.run(args!["cat", url(), "--max-age=90years", "--timeout=1s"]);
    assert_ne!(strict.code, Some(0));
    assert!(strict.stdout.is_empty());
    assert!(strict.stderr.contains("only with --libswift-signatures"), "{}", strict.stderr);
}

#[test]
fn every_false_content_and_size_for_a_true_root_is_refused() {
    let rig = Rig::default();
    let cases = load("same-root");
    let [one_chunk, shortened] =
        ["vectors", "false_size"].map(|key| cases[key].as_array().unwrap());
    assert_eq!((one_chunk.len(), shortened.len()), (2, 2));
    for case in one_chunk.iter().chain(shortened) {
        let zero = Value::from(0);
        let root = bytes(&case["root"]);
        let (last, forgery) = match case.get("other_content_hex") {
            Some(other) => {
                let hash = message(INTEGRITY, &zero, &zero, &root);
                (&zero, [hash, data(&zero, &bytes(other))].concat())
            }
            None => {
                let chunk = &case["chunk_index"];
                let hashes = [&case["claimed_peaks"], &case["uncles"]].map(integrity);
                (chunk, [hashes.concat(), data(chunk, &bytes(&case["chunk_hex"]))].concat())
            }
        };
        // A handshake from channel 9 that names version 1 and nothing else.
        let answer = vec![HANDSHAKE, 0, 0, 0, 9, 0, 1, 0xff];
        let greeting = [answer, message(HAVE, &zero, last, &[])].concat();
        let forger = scripted_peer(greeting, vec![forgery]);
        let url = format!("tswift://{forger}/{}", text(&case["root"]));
        let cause = if *last == zero { "two hashes" } else { "sent too little" };
        rig.run(args!["inspect", url, "--timeout=500ms"]).fails(1, cause);
        rig.run(args!["cat", format!("{url}?cl=7162"), "--timeout=500ms"]).fails(3, "forged");

        let content = content(&case["true_size"]);
        let file = rig.write("file", &content);
        let honest =
            rig.serve(args!["swarm", file, "--hash", text(&case["hash_function"]), LISTEN]);
        let copy = rig.run(args!["cat", url, "--peer", honest.address(), "--cache-size=0"]).ok();
        assert_same(&copy, &content);
    }
}

/// DER for the two halves of an ECDSA signature.
fn der_pair(signature: &[u8]) -> Vec<u8> {
    const INTEGER: u8 = 0x02;
    const SEQUENCE: u8 = 0x30;
    let integer = |half: &[u8]| {
        let mut digits: Vec<u8> = half.iter().copied().skip_while(|byte| *byte == 0).collect();
        // A high first bit would make the number negative.
        if digits[0] >= 0x80 {
            digits.insert(0, 0);
        }
        [vec![INTEGER, digits.len() as u8], digits].concat()
    };
    let both: Vec<u8> = signature.chunks(signature.len() / 2).flat_map(integer).collect();
    [vec![SEQUENCE, both.len() as u8], both].concat()
}

#[test]
fn openssl_verifies_each_of_the_four_algorithms_over_the_bytes_of_section_6() {
    let rsa = "RSA -pkeyopt rsa_keygen_bits:2048";
    for (number, kind, digest, len, options) in [
        (5, rsa, "-sha1", 256, args!["--rsa-sha1", "--sign-all"]),
        (8, rsa, "-sha256", 256, args!["--sign-all"]),
        (13, "EC -pkeyopt ec_paramgen_curve:P-256", "-sha256", 64, args!["--sign-all"]),
        (14, "EC -pkeyopt ec_paramgen_curve:P-384", "-sha384", 96, args!["--sign-all"]),
    ] {
        let rig = Rig::default();
        let chunk = b"a short stream";
        shell(
            &rig,
            "openssl genpkey -algorithm $1 -out key.pem; openssl pkey -in key.pem -pubout -out pub.pem",
            args![kind],
        );
        let mut source = rig.serve(&[args!["live", "--sign=key.pem", LISTEN], options].concat());
        source.process.stdin.take().unwrap().write_all(chunk).unwrap();
        assert_eq!(rig.run(args!["cat", source.url]).ok(), chunk);

        let id = hex::decode(source.url.split(['/', '?']).nth(3).unwrap()).unwrap();
        let seen = ask(source.address(), &handshake(&id), len);
        let message_start = [&[SIGNED_INTEGRITY][..], &CHUNK_0].concat();
        let after_type = find(&seen, &message_start).unwrap() + 1;
        // The chunk range and the NTP time take 8 bytes each.
        let (head, signature) = seen[after_type..][..16 + len].split_at(16);
        let signed_at = u32::from_be_bytes(head[8..12].try_into().unwrap());
        let since_1900 = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 2_208_988_800;
        assert_eq!(id[0], number);
        assert!(signed_at.abs_diff(since_1900 as u32) < 60);
        rig.write("signed", [head, chunk].concat());
        rig.write("signature", if kind == rsa { signature.to_vec() } else { der_pair(signature) });
        let verify = "openssl dgst $1 -verify pub.pem -signature signature signed";
        assert_eq!(shell(&rig, verify, args![digest]), "Verified OK\n");
    }
}
