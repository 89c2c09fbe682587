//! PPSPP against what libswift computed and sent, and against OpenSSL.

use std::io::Write;
use std::net::UdpSocket;
use std::time::Duration;

use serde_json::Value;

use crate::rig::{Rig, assert_same, eventually};
use crate::{args, shell, vector};

const LISTEN: &str = "--listen=127.0.0.1:0";

fn load(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(vector(&format!("ppspp/{name}.json"))).unwrap()).unwrap()
}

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
        let (mut buffer, mut callers) = ([0; 2048], std::collections::HashMap::new());
        while let Ok((_, from)) = socket.recv_from(&mut buffer) {
            let is_first = buffer[..4] == [0; 4];
            if is_first {
                callers.insert(from, buffer[5..9].to_vec());
            }
            for body in if is_first { std::slice::from_ref(&greeting) } else { &rest[..] } {
                socket.send_to(&[&callers[&from][..], body].concat(), from).unwrap();
            }
            // Each round of answers brings more datagrams than it is owed.
            std::thread::sleep(Duration::from_millis(2));
        }
    });
    address
}

fn replaying_peer(capture: &Value, sender: &str) -> String {
    let all = capture["datagrams"].as_array().unwrap().iter();
    let own = all.filter(|datagram| text(&datagram["direction"]).starts_with(sender));
    let mut bodies = own.map(|datagram| bytes(&datagram["hex"])[4..].to_vec());
    scripted_peer(bodies.next().unwrap(), bodies.filter(|body| body.first() > Some(&0)).collect())
}

fn message(kind: u8, first: &Value, last: &Value, tail: &[u8]) -> Vec<u8> {
    let word = |number: &Value| (number.as_u64().unwrap() as u32).to_be_bytes();
    [&[kind][..], &word(first), &word(last), tail].concat()
}

fn integrity(nodes: &Value) -> Vec<u8> {
    let one =
        |node: &Value| message(4, &node["first_chunk"], &node["last_chunk"], &bytes(&node["hash"]));
    nodes.as_array().unwrap().iter().flat_map(one).collect()
}

fn data(chunk: &Value, bytes: &[u8]) -> Vec<u8> {
    message(1, chunk, chunk, &[&[0; 8], bytes].concat())
}

/// Calls a server with `first`, and returns the first `len` bytes or more that follow a request for chunk 0.
fn ask(server: &str, first: &[u8], len: usize) -> Vec<u8> {
    let (socket, mut buffer, mut seen) = (socket(), vec![0; 1 << 16], Vec::new());
    socket.send_to(first, server).unwrap();
    socket.recv(&mut buffer).unwrap();
    socket.send_to(&[&buffer[5..9], &[8, 0, 0, 0, 0, 0, 0, 0, 0]].concat(), server).unwrap();
    while seen.len() < len {
        let len = socket.recv(&mut buffer).unwrap();
        seen.extend_from_slice(&buffer[4..len]);
    }
    seen
}

fn handshake(id: &[u8]) -> Vec<u8> {
    [&[0, 0, 0, 0, 0, 0, 0, 0, 9, 0, 1, 1, 1, 2][..], &(id.len() as u16).to_be_bytes(), id, &[0xff]]
        .concat()
}

fn find(all: &[u8], part: &[u8]) -> Option<usize> {
    all.windows(part.len()).position(|window| window == part)
}

#[test]
fn roots_and_peaks_are_those_of_libswift() {
    let (rig, roots) = (Rig::default(), load("roots"));
    assert_eq!(roots["vectors"].as_array().unwrap().len(), 9);
    for case in roots["vectors"].as_array().unwrap() {
        let (file, chunk_len) =
            (rig.write("file", content(&case["size"])), case["chunk_size"].to_string());
        for (hash, tree) in [("sha1", case), ("sha256", &case["sha256_tree"])] {
            let options = args!["--hash", hash, "--chunk-size", chunk_len];
            let root = format!("ppspp:{hash}:{}:{}:{chunk_len}", text(&tree["root"]), case["size"]);
            assert_eq!(rig.publish(&file, &[args!["--format=ppspp"], options].concat()), root);
            let seeder = rig.serve(&[args!["swarm", file, LISTEN], options].concat());
            let peaks = integrity(&tree["peaks"]);
            let least = case["size"].as_u64().unwrap().min(1024) as usize + peaks.len();
            assert!(
                find(&ask(seeder.address(), &handshake(&bytes(&tree["root"])), least), &peaks)
                    .is_some()
            );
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
    let (rig, capture) = (Rig::default(), load("exchange-static-7162"));
    let (peer, content) = (replaying_peer(&capture, "seeder"), content(&capture["size"]));
    let url = format!("tswift://{peer}/{}", text(&capture["root"]));
    assert_same(&rig.run(args!["cat", url]).ok(), &content);

    let seeder = rig.serve(args!["swarm", rig.write("file", &content), "--hash=sha1", LISTEN]);
    let datagrams = capture["datagrams"].as_array().unwrap();
    let ours = ask(seeder.address(), &bytes(&datagrams[0]["hex"]), 1024);
    let theirs =
        datagrams.iter().find(|datagram| datagram["messages"][0]["type"] == "INTEGRITY").unwrap();
    let hashes =
        theirs["messages"].as_array().unwrap().iter().filter(|m| m["type"] == "INTEGRITY").count();
    assert!(hashes == 5 && find(&ours, &bytes(&theirs["hex"])[4..][..hashes * 29]).is_some());
}

#[test]
fn libswifts_live_stream_is_read_only_under_the_explicit_option() {
    let (rig, capture) = (Rig::default(), load("exchange-live-ecdsa-p256"));
    let url = || {
        format!("tswift://{}/{}", replaying_peer(&capture, "source"), text(&capture["swarm_id"]))
    };
    let mount = rig.mount(args![url(), "--libswift-signatures", "--max-age=90years"]);
    eventually(|| mount.read("data") == content(&capture["size"]));
    rig.run(args!["cat", url(), "--libswift-signatures", "--timeout=1s"]).fails(1, "too old");
    let strict = rig.run(args!["cat", url(), "--max-age=90years", "--timeout=1s"]);
    assert!(
        strict.code != Some(0)
            && strict.stdout.is_empty()
            && strict.stderr.contains("peer 127.0.0.1")
    );
}

#[test]
fn every_false_content_and_size_for_a_true_root_is_refused() {
    let (rig, cases) = (Rig::default(), load("same-root"));
    let [one_chunk, shortened] =
        ["vectors", "false_size"].map(|key| cases[key].as_array().unwrap());
    assert_eq!((one_chunk.len(), shortened.len()), (2, 2));
    for case in one_chunk.iter().chain(shortened) {
        let (zero, root) = (Value::from(0), bytes(&case["root"]));
        let (last, lie) = match case.get("other_content_hex") {
            Some(other) => {
                (&zero, [message(4, &zero, &zero, &root), data(&zero, &bytes(other))].concat())
            }
            None => {
                let (chunk, hashes) = (
                    &case["chunk_index"],
                    [&case["claimed_peaks"], &case["uncles"]].map(integrity),
                );
                (chunk, [hashes.concat(), data(chunk, &bytes(&case["chunk_hex"]))].concat())
            }
        };
        let greeting = [vec![0, 0, 0, 0, 9, 0, 1, 0xff], message(3, &zero, last, &[])].concat();
        let url =
            format!("tswift://{}/{}", scripted_peer(greeting, vec![lie]), text(&case["root"]));
        let cause = if *last == zero { "two hashes" } else { "sent too little" };
        rig.run(args!["inspect", url, "--timeout=500ms"]).fails(1, cause);
        rig.run(args!["cat", format!("{url}?cl=7162"), "--timeout=500ms"]).fails(3, "forged");

        let content = content(&case["true_size"]);
        let honest = rig.serve(args![
            "swarm",
            rig.write("file", &content),
            "--hash",
            text(&case["hash_function"]),
            LISTEN
        ]);
        assert_same(
            &rig.run(args!["cat", url, "--peer", honest.address(), "--cache-size=0"]).ok(),
            &content,
        );
    }
}

/// DER for the two halves of an ECDSA signature.
fn der_pair(signature: &[u8]) -> Vec<u8> {
    let integer = |half: &[u8]| {
        let digits = &half[half.iter().position(|byte| *byte > 0).unwrap()..];
        let digits = [&[0][..usize::from(digits[0] >> 7)], digits].concat();
        [vec![2, digits.len() as u8], digits].concat()
    };
    let both: Vec<u8> = signature.chunks(signature.len() / 2).flat_map(integer).collect();
    [vec![0x30, both.len() as u8], both].concat()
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
        let (rig, chunk) = (Rig::default(), b"a short stream");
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
        let (head, signature) =
            seen[find(&seen, &[7, 0, 0, 0, 0, 0, 0, 0, 0]).unwrap() + 1..][..16 + len].split_at(16);
        let since_1900 = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 2_208_988_800;
        assert!(
            id[0] == number
                && u32::from_be_bytes(head[8..12].try_into().unwrap()).abs_diff(since_1900 as u32)
                    < 60
        );
        rig.write("signed", [head, chunk].concat());
        rig.write("signature", if number < 13 { signature.to_vec() } else { der_pair(signature) });
        assert_eq!(
            shell(
                &rig,
                "openssl dgst $1 -verify pub.pem -signature signature signed",
                args![digest]
            ),
            "Verified OK\n"
        );
    }
}
