//! Mounts that read from each other over the Retrieval Protocol, and peers that misbehave.

use std::fs;
use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::args;
use crate::rig::peer::{
    self, BLOCK_INDEX_AT, BLOCK_LEN_AT, CIPHER_AT, MSG_BLK, MSG_BLKLIST, MSG_GETBLKLIST,
    MSG_GETBLKS, MSG_GETSEGLIST, MSG_NEGO_REQ, MSG_NEGO_RESP, MSG_SEGLIST, NEXT_BLOCK_AT,
    RETRIEVAL, Relay, get_block, post, retrieval, word, words,
};
use crate::rig::{self, BLOCK, MIB, Mount, Rig, Site, assert_same, noise, tree};

/// The option that serves on a free port of loopback.
pub const LISTEN: &str = "--listen=127.0.0.1:0";

/// A mount that serves peers and has read `file`.
pub fn holder<'a>(rig: &'a Rig, site: &Site) -> Mount<'a> {
    let mount = rig.mount(&site.source(args![LISTEN]));
    mount.read("file");
    mount
}

#[test]
fn a_root_and_one_peer_are_enough_while_the_origin_is_down() {
    for option in ["--hash=sha256", "--hash=sha512", "--format=pccrc2", "--format=flic"] {
        let rig = Rig::default();
        tree::make_awkward(&rig.dir("www"));
        let site = rig.site(&noise(1, 3 * MIB), args![option]);
        // The cache was filled by a mount that served nobody and has ended.
        tree::assert_equal(&rig.mount(&site.source(&[])).path, &rig.path("www"));
        site.origin.go_down();
        let first = rig.mount(&site.source(args![LISTEN]));
        // `status` asks for a byte, to learn whether the source can be right.
        let asked = || {
            let requests = site.origin.requests().into_iter();
            requests.filter(|request| request.header("range") != Some("bytes=0-0")).count()
        };
        let before = asked();

        let relay = Relay::to(&first.address());
        for peer in [first.address(), relay.address.clone()] {
            let newcomer = Rig::default();
            let second = newcomer.mount(&site.source(args!["--peer", peer]));
            tree::assert_equal(&second.path, &rig.path("www"));
            assert!(second.bytes_from("peers") > 3 * MIB);
            assert_eq!(second.status()["peers"][0]["address"], peer);
        }
        assert_eq!(asked(), before);
        assert!(relay.requests().iter().all(|request| request.subject() == RETRIEVAL));
    }
}

#[test]
fn requests_are_spread_over_the_holders_and_the_origin_fills_the_gaps() {
    let rigs = [(); 3].map(|()| Rig::default());
    let content = noise(2, 24 * MIB);
    let site = rigs[0].site(&content, &[]);
    let holders = [0, 1].map(|i| rigs[i].mount(&site.source(args![LISTEN])));
    for holder in &holders {
        holder.read_at("file", 0, 4 * MIB).unwrap();
    }
    let [a, b] = holders.each_ref().map(Mount::address);
    let mount = rigs[2].mount(&site.source(args!["--peer", a, "--peer", b]));
    assert_same(&mount.read("file"), &content);
    for peer in mount.status()["peers"].as_array().unwrap() {
        assert!(peer["bytes"].as_u64() > Some(0), "{peer}");
    }
    assert!((1..=20 * MIB).contains(&mount.bytes_from("origin")));
}

#[test]
fn a_peer_that_lies_stalls_crawls_or_vanishes_is_dropped_and_the_read_goes_on() {
    let rig = Rig::default();
    let content = noise(3, 8 * MIB);
    let site = rig.site(&content, &[]);
    let good = holder(&rig, &site);
    let faults: [(peer::Change, _); 4] = [
        (peer::corrupt, "with the wrong hash"),
        (|body| body.truncate(100), "bad message"),
        (|_| std::thread::sleep(Duration::from_secs(20)), "does not answer"),
        (|_| std::thread::sleep(Duration::from_millis(800)), "slower than the origin"),
    ];
    for (fault, cause) in faults {
        let bad = Relay::changing(&good.address(), fault);
        let reader = Rig::default();
        let mount = reader.mount(&site.source(args!["--peer", bad.address]));
        assert_same(&mount.read("file"), &content);
        let record = &mount.status()["peers"][0];
        assert!(record["last_error"].as_str().unwrap().contains(cause), "{record}");
        assert!(mount.log().contains(&format!("peer {}", bad.address)));
    }

    let reader = Rig::default();
    let mount = reader.mount(&site.source(args!["--peer", good.address()]));
    mount.read_at("file", 0, BLOCK).unwrap();
    rig::process::kill_for_good(good.pid());
    assert_same(&mount.read("file"), &content);
}

#[test]
fn a_good_peer_makes_up_for_a_lying_one_without_the_origin() {
    let rig = Rig::default();
    let reader = Rig::default();
    let content = noise(4, 8 * MIB);
    let site = rig.site(&content, &[]);
    let good = holder(&rig, &site);
    let liar = Relay::changing(&good.address(), peer::corrupt);
    let before = site.origin.bytes();
    let mount = reader.mount(&site.source(args!["--peer", liar.address, "--peer", good.address()]));
    assert_same(&mount.read("file"), &content);
    assert_eq!(site.origin.bytes(), before);
    assert!(mount.status()["rejected_blocks"].as_u64() > Some(0));
}

#[test]
fn a_mount_answers_every_retrieval_message_and_never_in_plaintext() {
    let rig = Rig::default();
    let content = noise(5, 40 * BLOCK);
    let site = rig.site(&content, &[]);
    let id = peer::segment_id(&rig.run(args!["inspect", "www", "file", "--json"]).json(), 0);
    let mount = rig.mount(&site.source(args![LISTEN]));
    for block in [2, 20, 39] {
        mount.read_at("file", block * BLOCK + 5000, 1).unwrap();
    }
    let address = mount.address();
    // The path also counts in lower case and without its last slash.
    let ask = |request: Vec<u8>| post(&address, &RETRIEVAL.to_lowercase()[..37], &request).body;
    // A response is a message that is preceded by its length.
    let framed = |major, kind, body: &[Vec<u8>]| {
        let message = retrieval(major, kind, 1, body);
        [words(&[message.len() as u32]), message].concat()
    };
    // The segment's id with its length, and then further words.
    let named = |rest: &[u32]| [words(&[32]), id.clone(), words(rest)];

    // A greeting, and a request in an unknown version, both get the versions 1 to 2.
    let versions = framed(1, MSG_NEGO_RESP, &[words(&[1, 2])]);
    assert_eq!(ask(retrieval(1, MSG_NEGO_REQ, 0, &[words(&[1, 1])])), versions);
    assert_eq!(ask(retrieval(3, MSG_GETBLKS, 1, &named(&[1, 2, 1, 0]))), versions);

    // Of the two ranges 20..25 and 0..4, it has the blocks 2 and 20. The next that it has is 39.
    assert_eq!(
        ask(retrieval(1, MSG_GETBLKLIST, 1, &named(&[2, 20, 5, 0, 4]))),
        framed(1, MSG_BLKLIST, &named(&[2, 2, 1, 20, 1, 39]))
    );

    // Block 3 is missing, so its three fields are empty. The next that it has is 20.
    assert_eq!(ask(get_block(&id, 3, 1)), framed(1, MSG_BLK, &named(&[3, 20, 0, 0, 0])));

    // Of two segments it has the second. An empty list of ages follows.
    let request_id = vec![9; 16];
    let unknown_id = vec![0; 32];
    let list =
        [request_id.clone(), words(&[2, 32]), unknown_id, words(&[32]), id.clone(), words(&[0])];
    assert_eq!(
        ask(retrieval(2, MSG_GETSEGLIST, 1, &list)),
        framed(2, MSG_SEGLIST, &[request_id, words(&[1, 1, 1, 4, 0x1_0300])])
    );

    // Cipher 0 is none, and a request for that gets AES-128.
    for (asked_cipher, cipher) in [(0, 1), (1, 1), (2, 2), (3, 3)] {
        let block = ask(get_block(&id, 2, asked_cipher));
        assert_eq!(word(&block, CIPHER_AT), cipher);
        assert_eq!(word(&block, BLOCK_INDEX_AT), 2);
        assert_eq!(word(&block, NEXT_BLOCK_AT), 20);
        assert_eq!(word(&block, BLOCK_LEN_AT), 65_552);
        assert!(!block.windows(16).any(|window| *window == content[2 * BLOCK..][..16]));
    }
    assert_eq!(mount.bytes_from("origin") / BLOCK, 3);
}

#[test]
fn malformed_messages_and_idle_connections_affect_only_their_sender() {
    let rig = Rig::default();
    let reader = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = holder(&rig, &site);
    let address = mount.address();
    let id = [7; 32];
    for bad in [
        Vec::new(),
        noise(6, 68),
        get_block(&id, 512, 1),
        get_block(&id, 0, 9),
        get_block(&id, 0, 1)[..60].to_vec(),
    ] {
        assert_eq!(post(&address, RETRIEVAL, &bad).subject(), "400");
    }
    let huge = format!("POST {RETRIEVAL} HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n");
    assert_eq!(peer::send(&address, huge.as_bytes()).subject(), "413");
    assert_eq!(peer::get(&address, "/file", &[]).subject(), "404");

    let connect_from_another_address = || {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
        socket.connect(&address.parse::<SocketAddr>().unwrap().into()).unwrap();
        TcpStream::from(socket)
    };
    let mut idle: Vec<_> = (0..200).map(|_| connect_from_another_address()).collect();
    // The last is past the limit for one address, and so is closed.
    assert_eq!(idle[199].read(&mut [0]).unwrap(), 0);
    site.origin.go_down();
    assert_eq!(reader.mount(&site.source(args!["--peer", address])).read("file"), b"content");
}

#[test]
fn without_lan_or_listen_nothing_listens() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let peer = holder(&rig, &site);
    let quiet =
        rig.mount(&site.source(args!["--peer", peer.address(), "--hosted-cache", peer.address()]));
    assert_eq!(count_listening_sockets(&peer), 1);
    assert_eq!(count_listening_sockets(&quiet), 0);
}

/// How many of the sockets of a mount's process listen for TCP or are bound for UDP.
fn count_listening_sockets(mount: &Mount) -> usize {
    // The columns and the states of the tables in /proc/net.
    const STATE: usize = 3;
    const INODE: usize = 9;
    const TCP_LISTEN: &str = "0A";
    const UDP_UNCONNECTED: &str = "07";

    let mut listening = Vec::new();
    for protocol in ["tcp", "tcp6", "udp", "udp6"] {
        let table = fs::read_to_string(format!("/proc/net/{protocol}")).unwrap_or_default();
        for line in table.lines() {
            let row: Vec<_> = line.split_whitespace().collect();
            if [TCP_LISTEN, UDP_UNCONNECTED].contains(&row[STATE]) {
                listening.push(format!("socket:[{}]", row[INODE]));
            }
        }
    }
    let descriptors = fs::read_dir(format!("/proc/{}/fd", mount.pid())).unwrap();
    let open = descriptors.flat_map(|fd| fd.unwrap().path().read_link());
    open.filter(|target| listening.iter().any(|socket| target.as_os_str() == &socket[..])).count()
}
