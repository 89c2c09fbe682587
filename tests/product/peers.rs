use std::time::Duration;

use rustix::process::Signal;

use crate::args;
use crate::rig::peer::{self, RETRIEVAL, Relay, get_block, post, retrieval, word, words};
use crate::rig::{self, BLOCK, MIB, Mount, Rig, Site, assert_same, noise, tree};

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
        let (first, asked) = (rig.mount(&site.source(args![LISTEN])), site.origin.requests().len());

        let relay = Relay::to(&first.address());
        for peer in [first.address(), relay.address.clone()] {
            let newcomer = Rig::default();
            let second = newcomer.mount(&site.source(args!["--peer", peer]));
            tree::assert_equal(&second.path, &rig.path("www"));
            assert!(
                second.bytes_from("peers") > 3 * MIB
                    && second.status()["peers"][0]["address"] == peer
            );
        }
        assert_eq!(site.origin.requests().len(), asked);
        assert!(relay.requests().iter().all(|request| request.subject() == RETRIEVAL));
    }
}

#[test]
fn requests_are_spread_over_the_holders_and_the_origin_fills_the_gaps() {
    let (rigs, content) = ([(); 3].map(|()| Rig::default()), noise(2, 24 * MIB));
    let site = rigs[0].site(&content, &[]);
    let holders = [0, 1].map(|i| rigs[i].mount(&site.source(args![LISTEN])));
    holders.iter().for_each(|holder| drop(holder.read_at("file", 0, 4 * MIB)));
    let [a, b] = holders.each_ref().map(Mount::address);
    let mount = rigs[2].mount(&site.source(args!["--peer", a, "--peer", b]));
    assert_same(&mount.read("file"), &content);
    assert!(
        mount.status()["peers"]
            .as_array()
            .unwrap()
            .iter()
            .all(|peer| peer["bytes"].as_u64() > Some(0))
    );
    assert!((1..=20 * MIB).contains(&mount.bytes_from("origin")));
}

#[test]
fn a_peer_that_lies_stalls_crawls_or_vanishes_is_dropped_and_the_read_goes_on() {
    let (rig, content) = (Rig::default(), noise(3, 8 * MIB));
    let site = rig.site(&content, &[]);
    let good = holder(&rig, &site);
    let faults: [(peer::Change, _); 4] = [
        (peer::corrupt, "with the wrong hash"),
        (|body| body.truncate(100), "bad message"),
        (|_| std::thread::sleep(Duration::from_secs(20)), "does not answer"),
        (|_| std::thread::sleep(Duration::from_millis(800)), "slower than the origin"),
    ];
    for (fault, cause) in faults {
        let (bad, reader) = (Relay::changing(&good.address(), fault), Rig::default());
        let mount = reader.mount(&site.source(args!["--peer", bad.address]));
        assert_same(&mount.read("file"), &content);
        let record = &mount.status()["peers"][0];
        assert!(record["last_error"].as_str().unwrap().contains(cause), "{record}");
        assert!(mount.log().contains(&format!("peer {}", bad.address)));
    }

    let reader = Rig::default();
    let mount = reader.mount(&site.source(args!["--peer", good.address()]));
    mount.read_at("file", 0, BLOCK).unwrap();
    rig::signal(good.pid(), Signal::KILL);
    assert_same(&mount.read("file"), &content);
}

#[test]
fn a_good_peer_makes_up_for_a_lying_one_without_the_origin() {
    let (rig, reader, content) = (Rig::default(), Rig::default(), noise(4, 8 * MIB));
    let site = rig.site(&content, &[]);
    let good = holder(&rig, &site);
    let (liar, before) = (Relay::changing(&good.address(), peer::corrupt), site.origin.bytes());
    let mount = reader.mount(&site.source(args!["--peer", liar.address, "--peer", good.address()]));
    assert_same(&mount.read("file"), &content);
    assert_eq!(site.origin.bytes(), before);
    assert!(mount.status()["rejected_blocks"].as_u64() > Some(0));
}

#[test]
fn a_mount_answers_every_retrieval_message_and_never_in_plaintext() {
    let (rig, content) = (Rig::default(), noise(5, 40 * BLOCK));
    let site = rig.site(&content, &[]);
    let id = peer::segment_id(&rig.run(args!["inspect", "www", "file", "--json"]).json(), 0);
    let mount = rig.mount(&site.source(args![LISTEN]));
    [2, 20, 39].into_iter().for_each(|block| drop(mount.read_at("file", block * BLOCK + 5000, 1)));
    let address = mount.address();
    let ask = |request: Vec<u8>| post(&address, &RETRIEVAL.to_lowercase()[..37], &request).body;
    let framed = |major, kind, body: &[Vec<u8>]| {
        let message = retrieval(major, kind, 1, body);
        [words(&[message.len() as u32]), message].concat()
    };
    let named = |rest: &[u32]| [words(&[32]), id.clone(), words(rest)];

    let versions = framed(1, 1, &[words(&[1, 2])]);
    assert_eq!(ask(retrieval(1, 0, 0, &[words(&[1, 1])])), versions);
    assert_eq!(ask(retrieval(3, 3, 1, &named(&[1, 2, 1, 0]))), versions);
    assert_eq!(
        ask(retrieval(1, 2, 1, &named(&[2, 20, 5, 0, 4]))),
        framed(1, 4, &named(&[2, 2, 1, 20, 1, 39]))
    );
    assert_eq!(ask(get_block(&id, 3, 1)), framed(1, 5, &named(&[3, 20, 0, 0, 0])));
    let list = [vec![9; 16], words(&[2, 32]), vec![0; 32], words(&[32]), id.clone(), words(&[0])];
    assert_eq!(
        ask(retrieval(2, 6, 1, &list)),
        framed(2, 7, &[vec![9; 16], words(&[1, 1, 1, 4, 0x1_0300])])
    );
    for (wish, cipher) in [(0, 1), (1, 1), (2, 2), (3, 3)] {
        let block = ask(get_block(&id, 2, wish));
        assert_eq!([16, 56, 60, 64].map(|at| word(&block, at)), [cipher, 2, 20, 65_552]);
        assert!(!block.windows(16).any(|window| *window == content[2 * BLOCK..][..16]));
    }
    assert_eq!(mount.bytes_from("origin") / BLOCK, 3);
}

#[test]
fn malformed_messages_and_idle_connections_affect_only_their_sender() {
    let (rig, reader) = (Rig::default(), Rig::default());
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

    let flood = |_| {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&"127.0.0.2:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
        socket.connect(&address.parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
        std::net::TcpStream::from(socket)
    };
    let mut idle: Vec<_> = (0..200).map(flood).collect();
    assert_eq!(std::io::Read::read(&mut idle[199], &mut [0]).unwrap(), 0);
    site.origin.go_down();
    assert_eq!(reader.mount(&site.source(args!["--peer", address])).read("file"), b"content");
}

#[test]
fn without_lan_or_listen_nothing_listens() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let peer = holder(&rig, &site);
    let listening = |mount: &Mount| {
        let tables = ["tcp", "tcp6", "udp", "udp6"]
            .map(|name| std::fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default())
            .concat();
        let rows = tables.lines().map(|line| Vec::from_iter(line.split_whitespace()));
        let sockets: Vec<_> = rows
            .filter(|row| ["0A", "07"].contains(&row[3]))
            .map(|row| format!("socket:[{}]", row[9]))
            .collect();
        let open = std::fs::read_dir(format!("/proc/{}/fd", mount.pid()))
            .unwrap()
            .flat_map(|fd| fd.unwrap().path().read_link());
        open.filter(|target| sockets.iter().any(|socket| target.as_os_str() == &socket[..])).count()
    };
    let quiet =
        rig.mount(&site.source(args!["--peer", peer.address(), "--hosted-cache", peer.address()]));
    assert_eq!((listening(&peer), listening(&quiet)), (1, 0));
}
