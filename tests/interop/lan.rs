//! Hosts in network namespaces. Bytes are counted at the origin, since fallback hides a peer's faults.

use std::ffi::OsStr;
use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use socket2::{Domain, Socket, Type};

use crate::rig::bundled::write_sources;
use crate::rig::crowd::together;
use crate::rig::lan::Lan;
use crate::rig::peer::{self, Relay};
use crate::rig::{self, Fault, MIB, Mount, Rig, Site, assert_same, eventually, noise, tree};
use crate::{args, make_certificates, shell};

/// Publishes `content` on `server`, with an origin that all hosts of the LAN can reach.
fn site_on(lan: &Lan, server: &Rig, content: &[u8], options: &[&OsStr]) -> Site {
    Site { origin: lan.origin(&server.dir("www")), ..server.site(content, options) }
}

fn mount_all<'a>(hosts: &'a [Rig], site: &Site, options: &[&OsStr]) -> Vec<Mount<'a>> {
    hosts.iter().map(|host| host.mount(&site.source(options))).collect()
}

/// Reads `file` on all mounts at once, while `meanwhile` runs.
fn read_together(mounts: &[Mount], content: &[u8], meanwhile: impl FnOnce()) {
    std::thread::scope(|scope| {
        for path in mounts.iter().map(|mount| mount.path.join("file")) {
            scope.spawn(|| assert_same(&fs::read(path).unwrap(), content));
        }
        meanwhile();
    });
}

#[test]
fn sixteen_hosts_pull_a_file_from_the_origin_about_once() {
    let lan = Lan::default();
    let server = Rig::default();
    let content = noise(1, 72 * MIB);
    let hosts: Vec<_> = (0..16).map(|_| lan.host()).collect();
    for format in ["pccrc1", "pccrc2"] {
        for (readers_at_once, limit) in [(1, 1.05), (16, 1.25)] {
            let site = site_on(&lan, &server, &content, args!["--format", format]);
            let mounts = mount_all(&hosts, &site, args!["--lan"]);
            for readers in mounts.chunks(readers_at_once) {
                read_together(readers, &content, || ());
            }
            let ratio = site.origin.bytes() as f64 / content.len() as f64;
            let fetchers = mounts.iter().filter(|mount| mount.bytes_from("origin") > MIB).count();
            eprintln!(
                "{format}, {readers_at_once} at once: {ratio:.3} of the file, by {fetchers} hosts"
            );
            let logs = || String::from_iter(mounts.iter().map(Mount::log));
            assert!((1.0..=limit).contains(&ratio), "{}", logs());
            drop(mounts);
            for host in &hosts {
                fs::remove_dir_all(host.path(".cache")).unwrap();
            }
        }
    }
}

#[test]
fn thirty_two_hosts_pull_a_tree_from_the_origin_about_once() {
    let lan = Lan::default();
    let hosts: Vec<_> = (0..32).map(|_| lan.host()).collect();
    for options in [args![], args!["--bundle"]] {
        let server = Rig::default();
        write_sources(&server, 150);
        let site = site_on(&lan, &server, &noise(9, 100_000), options);
        site.origin.misbehave(|_| Some(Fault::Delay(Duration::from_millis(40))));
        let original = server.path("www");
        tree::assert_equal(&lan.switch.rig().mount(&site.source(&[])).path, &original);
        let alone = site.origin.bytes();

        let mounts = together(&hosts, |host| host.mount(&site.source(args!["--lan"])));
        together(&mounts, |mount| tree::assert_equal(&mount.path, &original));
        let copies = (site.origin.bytes() - alone) as f64 / alone as f64;
        let logs = || String::from_iter(mounts.iter().map(Mount::log));
        assert!(copies <= 1.25, "{options:?}: {copies}\n{}", logs());
        drop(mounts);
        for host in &hosts {
            fs::remove_dir_all(host.path(".cache")).unwrap();
        }
    }
}

#[test]
fn hosts_with_two_trees_on_one_port_pull_each_about_once() {
    let lan = Lan::default();
    let hosts: Vec<_> = (0..6).map(|_| lan.host()).collect();
    let servers = [(); 2].map(|()| Rig::default());
    let contents = [20, 21].map(|seed| noise(seed, 16 * MIB));
    let sites = [0, 1].map(|n| site_on(&lan, &servers[n], &contents[n], &[]));
    let mounts = [0, 1].map(|n| {
        let cache = format!("--cache-dir=cache{n}");
        mount_all(&hosts, &sites[n], args!["--lan", "--listen=:7380", cache])
    });
    let read_second = || read_together(&mounts[1], &contents[1], || ());
    read_together(&mounts[0], &contents[0], read_second);
    for site in &sites {
        let logs = || String::from_iter(mounts.iter().flatten().map(Mount::log));
        assert!(site.origin.bytes() <= 20 * MIB, "{}\n{}", site.origin.bytes(), logs());
    }
}

#[test]
fn a_search_finds_what_the_second_mount_of_a_port_had_in_its_cache() {
    let lan = Lan::default();
    let [holder, reader] = [(); 2].map(|()| lan.host());
    let servers = [(); 2].map(|()| Rig::default());
    let content = noise(22, 4 * MIB);
    let other = site_on(&lan, &servers[0], b"other", &[]);
    let site = site_on(&lan, &servers[1], &content, &[]);
    holder.mount(&site.source(&[])).read("file");
    site.origin.go_down();
    let _host = holder.mount(&other.source(args!["--lan", "--listen=:7380", "--cache-dir=other"]));
    let _guest = holder.mount(&site.source(args!["--lan", "--listen=:7380"]));
    assert_same(&reader.mount(&site.source(args!["--lan"])).read("file"), &content);
}

#[test]
fn reads_are_right_while_a_third_of_the_peers_are_corrupt_stalled_or_killed() {
    let lan = Lan::default();
    let server = Rig::default();
    let content = noise(2, 72 * MIB);
    let hosts: Vec<_> = (0..12).map(|_| lan.host()).collect();
    let site = site_on(&lan, &server, &content, &[]);
    let holders = mount_all(&hosts[..9], &site, args!["--lan"]);
    read_together(&holders, &content, || ());
    drop(holders);

    // A mount checks what it serves, so one with a spoiled cache claims blocks and then has none.
    let mut packs = tree::files(&hosts[0].path(".cache"));
    packs.retain(|path| path.extension() == Some("pack".as_ref()));
    for pack in &packs {
        let mut bytes = fs::read(pack).unwrap();
        for byte in bytes.iter_mut().skip(100_000).step_by(50_000) {
            *byte ^= 1;
        }
        fs::write(pack, bytes).unwrap();
    }
    let mounts = mount_all(&hosts, &site, args!["--lan"]);
    let [stalled, killed] = [1, 2].map(|host| mounts[host].pid());
    let before = site.origin.bytes();
    read_together(&mounts[9..], &content, || {
        eventually(|| mounts[9].bytes_from("peers") > 4 * MIB);
        rig::signal(stalled, Signal::STOP);
        rig::process::kill_for_good(killed);
    });
    rig::signal(stalled, Signal::CONT);
    let from_origin = site.origin.bytes() - before;
    assert!(from_origin < content.len() / 4, "{from_origin}");
}

#[test]
fn readers_finish_when_those_who_claimed_their_blocks_stall_or_die() {
    let lan = Lan::default();
    let server = Rig::default();
    let content = noise(3, 72 * MIB);
    let hosts: Vec<_> = (0..6).map(|_| lan.host()).collect();
    let site = site_on(&lan, &server, &content, &[]);
    let mounts = mount_all(&hosts, &site, args!["--lan"]);
    let [stalled, killed] = [0, 1].map(|host| mounts[host].pid());
    let mut doomed = [0, 1].map(|host| {
        hosts[host]
            .program("cmp")
            .arg(mounts[host].path.join("file"))
            .arg(&site.file)
            .spawn()
            .unwrap()
    });
    read_together(&mounts[2..], &content, || {
        eventually(|| site.origin.bytes() > 8 * MIB);
        rig::signal(stalled, Signal::STOP);
        rig::process::kill_for_good(killed);
    });
    rig::signal(stalled, Signal::CONT);
    assert!(doomed[0].wait().unwrap().success());
    doomed[1].wait().unwrap();
}

#[test]
fn a_new_host_mounts_by_its_root_while_the_origin_is_down_over_either_family() {
    for has_ipv4 in [true, false] {
        let lan = Lan::default();
        let server = Rig::default();
        lan.has_ipv4.set(has_ipv4);
        let hosts = [lan.host(), lan.host()];
        tree::make_awkward(&server.dir("www"));
        let site = site_on(&lan, &server, &noise(4, MIB), &[]);
        let first = hosts[0].mount(&site.source(args!["--lan"]));
        tree::assert_equal(&first.path, &server.path("www"));
        site.origin.go_down();

        let second = hosts[1].mount(&site.source(args!["--lan", "--interface=eth0"]));
        tree::assert_equal(&second.path, &server.path("www"));
        let peers = second.status()["peers"].clone();
        assert_eq!(peers.as_array().unwrap().len(), 1, "{peers}");
        assert!(has_ipv4 || peers[0]["address"].as_str().unwrap().starts_with("[fe80::2%"));
    }
}

/// Takes the discovery port on the switch, as another program might.
fn bind_discovery_port(lan: &Lan) -> UdpSocket {
    let socket = lan.switch.enter(|| Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap());
    socket.set_reuse_address(true).unwrap();
    socket.bind(&"0.0.0.0:3702".parse::<SocketAddr>().unwrap().into()).unwrap();
    socket.join_multicast_v4(&[239, 255, 255, 250].into(), &Lan::SWITCH.parse().unwrap()).unwrap();
    socket.into()
}

/// Answers every standard Probe of the type `kind`, and names the holder at 10.77.0.1:80.
fn answer_probes(socket: UdpSocket, kind: &'static str) {
    let recorded = crate::vector("branchcache/accepted-probematch-v1-seg0.xml");
    let template = fs::read_to_string(recorded).unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let probe = String::from_utf8_lossy(&buffer[..len]);
            if element_text(&probe, "<wsd:Types") != Some(&format!("PeerDist:{kind}")) {
                continue;
            }
            let Some(ids) = element_text(&probe, "<wsd:Scopes") else { continue };
            assert!(!probe.contains("vouchfs"));
            // 1.0 repeats the ids, and 2.0 sets both bits for each segment.
            let held = if kind == "PeerDistData" { ids } else { "////////" };
            let probe_id = element_text(&probe, "<wsa:MessageID").unwrap();
            let reply = template
                .replace("urn:uuid:e0e29973-dd7e-527f-d8f2-a4105f5d4416", probe_id)
                .replace("491B217DBEE2B5F12CA79B015E06F4BBE64F9745BAD7867AEF17DE59927EDCE9", held)
                .replace("PeerDistData</wsd:Types>", &format!("{kind}</wsd:Types>"))
                .replace("10.77.0.1:8081", "192.0.2.1:80 10.77.0.1:80");
            socket.send_to(reply.as_bytes(), from).unwrap();
        }
    });
}

/// The text of the first element that opens with `start`.
fn element_text<'a>(xml: &'a str, start: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(start)?;
    let (_attributes, rest) = rest.split_once('>')?;
    let (text, _) = rest.split_once('<')?;
    Some(text)
}

#[test]
fn a_standard_peer_is_found_by_either_probe_and_shares_the_port() {
    for (format, kind) in [("pccrc1", "PeerDistData"), ("pccrc2", "PeerDistDataV2")] {
        let lan = Lan::default();
        let content = noise(5, 24 * MIB);
        let machine = lan.switch.rig();
        let site = site_on(&lan, &machine, &content, args!["--format", format]);
        let holder = machine.mount(&site.source(args!["--listen=10.77.0.1:80"]));
        holder.read("file");

        // Another program has the port first, and answers every standard Probe for that holder.
        answer_probes(bind_discovery_port(&lan), kind);

        // No read waits for the first reply to a Probe, so an origin on loopback would outrun it.
        site.origin.misbehave(|_| Some(Fault::Delay(Duration::from_millis(100))));
        let before = site.origin.bytes();
        let mount = machine.mount(&site.source(args!["--lan", "--cache-dir=other"]));
        assert_same(&mount.read("file"), &content);
        let from_origin = site.origin.bytes() - before;
        assert!(from_origin < 2 * MIB, "{from_origin}");
        assert_eq!(mount.status()["peers"].as_array().unwrap().len(), 1);
    }
}

#[test]
fn a_name_with_many_addresses_gives_the_peers_and_is_resolved_again() {
    let lan = Lan::default();
    let server = Rig::default();
    let content = noise(6, 40 * MIB);
    let site = site_on(&lan, &server, &content, &[]);
    let names = server.write("hosts", "10.77.0.2 peers\n10.77.0.3 peers\n");
    let hosts = [(); 4].map(|()| lan.host());
    // Each host has a mount namespace for its own /etc/hosts, so its mount is reached with `nsenter`.
    let with_names = r#"mount --bind "$1" /etc/hosts && shift && exec "$@""#;
    let command = |host: &Rig, words: &[&OsStr]| {
        let mut command = host.program("unshare");
        command
            .args(["--mount", "sh", "-c", with_names, "sh"])
            .arg(&names)
            .arg(rig::BINARY)
            .args(words);
        command.args(site.source(args!["--listen=:4000", "--peer=peers:4000"]));
        command
    };
    let points = hosts.each_ref().map(Rig::mountpoint);
    let mut daemons: Vec<_> = (0..4)
        .map(|i| command(&hosts[i], args!["mount", "-f"]).arg(&points[i]).spawn().unwrap())
        .collect();
    fs::write(&names, (2..6).map(|n| format!("10.77.0.{n} peers\n")).collect::<String>()).unwrap();

    let inside = |i: usize, words: &[&OsStr]| {
        let pid = daemons[i].id().to_string();
        rig::run(Command::new("nsenter").args(["--mount", "-t", &pid]).args(words))
    };
    let is_complete = |i: usize| {
        let output = inside(i, args![rig::BINARY, "status", points[i], "--json"]).stdout;
        let status: serde_json::Value = serde_json::from_slice(&output).unwrap_or_default();
        let Some(peers) = status["peers"].as_array() else { return false };
        let has_resolved_again = status["uptime_seconds"].as_u64() > Some(11);
        let are_healthy = peers.iter().all(|peer| peer["dropped_for_seconds"] == 0);
        has_resolved_again && peers.len() == 3 && are_healthy
    };
    eventually(|| (0..4).all(is_complete));
    let compare = |i: usize| inside(i, args!["cmp", points[i].join("file"), site.file]).code;
    let codes = std::thread::scope(|scope| {
        let readers = [0, 1, 2, 3].map(|i| scope.spawn(move || compare(i)));
        readers.map(|reader| reader.join().unwrap())
    });
    for daemon in &mut daemons {
        rig::signal(daemon.id(), Signal::TERM);
        daemon.wait().unwrap();
    }
    assert_eq!(codes, [Some(0); 4]);
    assert!(site.origin.bytes() < content.len() * 5 / 4, "{}", site.origin.bytes());
}

#[test]
fn a_hosted_cache_verifies_what_version_1_offers_bring() {
    // The types of 1.0 offers, and the two responses.
    const INITIAL_OFFER: u8 = 1;
    const SEGMENT_INFO: u8 = 2;
    const OK: &str = "\0\0\0\x01\0";
    const INTERESTED: &str = "\0\0\0\x01\x01";

    let rig = Rig::default();
    let content = noise(7, 200_000);
    make_certificates(&rig);
    let site = rig.site(&content, &[]);
    rig.publish(&site.file, args!["-o", "file.ci"]);
    let id = peer::segment_id(&rig.run(args!["inspect", "file.ci", "--json"]).json(), 0);
    let tls = args![
        "--listen=127.0.0.1:0",
        "--tls-listen=127.0.0.1:0",
        "--tls-cert=cert.pem",
        "--tls-key=key.pem"
    ];
    let mut cache = rig.serve(&[args!["cache"], tls].concat());
    let secure = cache.more.next().unwrap().unwrap();
    let offer = |kind: u8, port: u16, rest: &[u8]| {
        rig.write(
            "offer",
            [&[0, 1, 0, kind, 0, 0, 0, 0][..], &port.to_be_bytes(), &[0; 6], rest].concat(),
        );
        shell(
            &rig,
            r#"curl -sf --cacert ca.pem --data-binary @offer "$1C574AC30-5794-4AEE-B1BB-6651C5315029""#,
            args![secure],
        )
    };

    let holder = rig.mount(&site.source(args!["--listen=127.0.0.1:0"]));
    holder.read("file");
    let liar = Relay::changing(&holder.address(), peer::corrupt);
    assert_eq!(offer(INITIAL_OFFER, liar.port(), &id), INTERESTED);
    let tag_and_descriptor = [vec![0; 16], fs::read(rig.path("file.ci")).unwrap()].concat();
    assert_eq!(offer(SEGMENT_INFO, liar.port(), &tag_and_descriptor), OK);
    eventually(|| offer(INITIAL_OFFER, liar.port(), &id) == OK);
    let block = peer::post(cache.address(), peer::RETRIEVAL, &peer::get_block(&id, 0, 1)).body;
    assert_eq!(peer::word(&block, peer::BLOCK_LEN_AT), 0);

    rig.write("www/second", noise(8, 200_000));
    let root = rig.publish(&rig.path("www"), &[]);
    let port = secure.trim_end_matches('/').rsplit(':').next().unwrap();
    let address = cache.address();
    let source = args![site.origin.url, "--root", root, "--hosted-cache", address];
    let offering = args!["--listen=127.0.0.1:0", "--hosted-cache-tls-port", port];
    let offerer = Rig::default();
    let ca = rig.path("ca.pem");
    let trust = args!["--ca-cert", ca];
    offerer.run(&[args!["get"], source, offering, trust, args!["copy"]].concat()).ok();
    site.origin.go_down();
    let reader = Rig::default();
    tree::assert_equal(&reader.mount(source).path, &rig.path("www"));
    let verified: u64 = tree::files(&rig.path(".cache/vouchfs/hosted-verified"))
        .iter()
        .map(|file| file.metadata().unwrap().blocks() * 512)
        .sum();
    assert!(verified > 400_000);
}

#[test]
fn the_origin_serves_curl_and_mounts_over_tls() {
    let rig = Rig::default();
    make_certificates(&rig);
    rig.write("www/file", "0123456789");
    let server = rig.serve(args![
        "origin",
        "www",
        "--listen=127.0.0.1:0",
        "--tls-cert=cert.pem",
        "--tls-key=key.pem"
    ]);
    let url = format!("{}file", server.url);
    assert_eq!(shell(&rig, r#"curl -sf --cacert ca.pem -r 2-4 "$1""#, args![url]), "234");
    let mut cat = rig.command(args!["cat", url]);
    cat.env("SSL_CERT_FILE", rig.path("ca.pem"));
    assert_eq!(rig::run(&mut cat).ok(), b"0123456789");
    rig.run(args!["serve", "origin", "www", "--tls-cert=cert.pem", "--tls-key=ca-key.pem"])
        .fails(1, "ca-key.pem");
}

#[test]
fn a_mount_outlasts_a_flood_of_probes() {
    let lan = Lan::default();
    let server = Rig::default();
    let content = noise(8, MIB);
    let site = site_on(&lan, &server, &content, &[]);
    let mut hosts = [lan.host(), lan.host()];
    hosts[0].launcher.extend(Rig::capped(600).launcher);
    let holder = hosts[0].mount(&site.source(args!["--lan"]));
    holder.read("file");
    site.origin.go_down();

    let probe = fs::read(crate::vector("branchcache/ipxe-probe-v1-seg0.xml")).unwrap();
    let socket = lan.switch.enter(|| UdpSocket::bind((Lan::SWITCH, 0)).unwrap());
    for number in 0..200_000 {
        let junk = noise(number, 100);
        socket.send_to(if number % 2 == 0 { &probe } else { &junk }, "10.77.0.2:3702").unwrap();
    }
    assert_same(&hosts[1].mount(&site.source(args!["--lan"])).read("file"), &content);
}
