//! Input past the limits of `docs/reference/limits.md`, and floods, under a cap on memory and processor time.

use std::fs::File;
use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

use crate::args;
use crate::rig::peer::{self, RETRIEVAL};
use crate::rig::{self, KIB, MIB, Rig, assert_same, noise};

#[test]
fn a_file_of_a_tebibyte_is_refused_in_every_role() {
    let rig = Rig::capped(1);
    let site = rig.site(b"content", &[]);
    for name in ["huge", "huge.toml", "huge.ci", "huge.link"] {
        File::create(rig.path(name)).unwrap().set_len(1 << 40).unwrap();
    }
    for option in ["--config", "--credentials", "--ca-cert", "--trust", "--keys"] {
        let outcome = rig.run(args!["cat", "www", "file", option, "huge"]);
        assert!(outcome.stderr.contains("limit"), "{option}: {}", outcome.stderr);
        assert!(matches!(outcome.code, Some(1 | 2)), "{option}: {}", outcome.stderr);
    }
    for words in [
        args!["cat", "huge.toml"],
        args!["cat", "huge.ci", "--origin", site.file],
        args!["cat", "huge.link"],
        args!["mount", "www", rig.mountpoint(), "--prefetch=huge"],
        args!["publish", "www", "--secret-file=huge"],
        args!["publish", "www", "--sign=huge"],
    ] {
        rig.run(words).fails(1, "limit");
    }
}

#[test]
fn lists_and_trees_end_at_their_limits() {
    let rig = Rig::capped(1);
    let entry = |number| format!("[[mount]]\npath = \"{number}\"\nsource = \"a\"\n");
    rig.write("long.toml", String::from_iter((0..4097).map(entry)));
    rig.run(args!["inspect", "long.toml"]).fails(1, "4096");
    rig.write("nested.toml", format!("a = {}", "[".repeat(500 * KIB)));
    rig.run(args!["inspect", "nested.toml"]).fails(1, "not a valid list");
    rig.dir(&"d/".repeat(258));
    rig.run(args!["publish", "d"]).fails(1, "limit of 256 levels");
}

/// Connections from further loopback addresses, which send `start` and then neither send nor read.
fn half_open(address: &str, start: &[u8]) -> Vec<TcpStream> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let connect = |number: u32| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_recv_buffer_size(4 * KIB).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 2 + number as u8 % 2], 0)).into()).unwrap();
        socket.connect(&address.parse::<SocketAddr>().unwrap().into()).unwrap();
        let mut stream = TcpStream::from(socket);
        stream.set_nonblocking(true).unwrap();
        // The write can fail, since the server closes the connections that are past a limit.
        let _ = stream.write(start);
        stream
    };
    Vec::from_iter((0..2200).map(connect))
}

#[test]
fn servers_outlast_clients_that_never_finish_or_never_read() {
    let rig = Rig::capped(600);
    let content = noise(1, 4 * MIB);
    let site = rig.site(&content, &[]);
    let origin = rig.serve(args!["origin", "www", "--listen=127.0.0.1:0"]);
    let flood = half_open(origin.address(), b"GET /file HTTP/1.1\r\nHost: x\r\n\r\n");
    assert_same(&peer::get(origin.address(), "/file", &[]).body, &content);
    drop(flood);

    let head = format!("POST {RETRIEVAL} HTTP/1.1\r\nHost: x\r\nContent-Length: 98000\r\n\r\n");
    let unfinished = [head.as_bytes(), &[0; 97_000]].concat();
    let cache = rig.serve(args!["cache", "--listen=127.0.0.1:0", "--cache-dir=hosted"]);
    let holder = rig.mount(&site.source(args!["--listen=127.0.0.1:0"]));
    holder.read("file");
    let _floods =
        [cache.address(), &holder.address()].map(|address| half_open(address, &unfinished));
    let response = peer::post(cache.address(), RETRIEVAL, &peer::get_block(&[0; 32], 0, 1));
    assert_eq!(response.subject(), "200");
    site.origin.go_down();
    let address = holder.address();
    let from_peer = [args!["cat"], &site.source(args!["file", "--peer", address])].concat();
    assert_same(&Rig::default().run(&from_peer).ok(), &content);
}

#[test]
fn a_seeder_outlasts_a_flood_of_handshakes() {
    let rig = Rig::capped(600);
    let content = noise(2, MIB);
    let seeder = rig.serve(args!["swarm", rig.write("file", &content), "--listen=127.0.0.1:0"]);
    let root = hex::decode(seeder.url.split(['/', '?']).nth(3).unwrap()).unwrap();
    let handshake = |channel: u32| {
        // Channel 0 and the type of a handshake, and then the sender's channel.
        let mut datagram = vec![0; 5];
        datagram.extend(channel.to_be_bytes());
        // The options: version 1, lowest version 1, and a swarm id of 32 bytes.
        datagram.extend([0, 1, 1, 1, 2, 0, 32]);
        datagram.extend(&root);
        // A Merkle tree, SHA-256, 32-bit chunk ranges, chunks of 1,024 bytes, and the end.
        datagram.extend([3, 1, 4, 2, 6, 2, 9, 0, 0, 4, 0, 255]);
        datagram
    };
    for host in 2..200 {
        let socket = UdpSocket::bind(SocketAddr::from(([127, 0, 0, host], 0))).unwrap();
        socket.connect(seeder.address()).unwrap();
        for channel in 1..500 {
            let _ = socket.send(&handshake(channel));
        }
        // One answer shows that the seeder takes these for real handshakes.
        if host == 2 {
            socket.set_nonblocking(true).unwrap();
            rig::eventually(|| socket.recv(&mut [0; 2000]).is_ok());
        }
    }
    assert_same(&rig.run(args!["cat", seeder.url]).ok(), &content);
}
