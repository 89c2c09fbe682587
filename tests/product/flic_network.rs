//! What FLIC files put into Interests and packets, as a forwarder sees it.

use std::collections::HashMap;
use std::fs;
use std::net::UdpSocket;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::args;
use crate::flic::publish;
use crate::peers::LISTEN;
use crate::rig::{Rig, assert_same, lossy, noise, tree, uninterrupted};

pub type Packets = Arc<Mutex<Vec<Vec<u8>>>>;

/// A relay to `target`, and the datagrams that have passed it in either direction.
pub fn watch(target: &str) -> (String, Packets) {
    let packets = Packets::default();
    let seen = packets.clone();
    let relay = lossy::relay(target, move |packet| {
        seen.lock().unwrap().push(packet.clone());
        vec![packet]
    });
    (format!("udp://{relay}"), packets)
}

pub fn has(packet: &[u8], part: &[u8]) -> bool {
    packet.windows(part.len()).any(|window| window == part)
}

#[test]
fn a_segmented_name_stands_for_one_object_across_publications() {
    let rig = Rig::default();
    let [a, b] = [1, 2].map(|seed| noise(seed, 20_000));
    let producer = rig.serve(args!["ccnx", rig.dir("objects"), LISTEN]);
    let mut roots = Vec::new();
    for (content, chunk_size) in [(&a, "1500"), (&b, "1500"), (&a, "1400"), (&a, "1500")] {
        let root = publish(&rig, content, args!["--schema=segmented", "--chunk-size", chunk_size]);
        let origin = format!("{}?cefore", producer.url);
        let source = args!["ccnx:/vouchfs/file", "--root", root, "--origin", origin];
        assert_same(&rig.run(&[args!["cat", "--cache-size=0"], source].concat()).ok(), content);
        roots.push(root);
        // The producer searches its folder for new names once in a second.
        std::thread::sleep(Duration::from_millis(1100));
    }
    assert_eq!(roots[0], roots[3]);

    let mut objects_by_name = HashMap::<_, usize>::new();
    for file in tree::files(&rig.path("objects")) {
        let hash = file.file_name().unwrap().to_str().unwrap();
        if hash.len() == 64 && !roots.iter().any(|root| root.ends_with(hash)) {
            // The Name follows the fixed header and the head of the Content Object.
            let packet = fs::read(&file).unwrap();
            let len = usize::from(u16::from_be_bytes([packet[14], packet[15]]));
            *objects_by_name.entry(packet[16..][..len].to_vec()).or_default() += 1;
        }
    }
    assert!(objects_by_name.len() > 40);
    assert!(objects_by_name.values().all(|count| *count == 1));
}

#[test]
fn protocol_flags_and_locators_reach_each_interest_below_the_root() {
    for (scheme, schema, flags) in [
        ("ccnx", "hash", "1000 0002 abcd"),
        ("ndn", "hash", "22012a"),
        ("ndn", "segmented", "22012a"),
    ] {
        let rig = Rig::default();
        let content = noise(3, 30_000);
        let name = format!("{scheme}:/file");
        let locator = format!("{scheme}:/replica");
        let naming = args!["--name", name, "--schema", schema, "--locator", locator];
        let root = publish(
            &rig,
            &content,
            &[naming, args!["--protocol-flags", flags, "--chunk-size=1500"]].concat(),
        );
        let producer = rig.serve(args![scheme, "objects", LISTEN]);
        let (origin, packets) = watch(producer.address());
        assert_same(
            &rig.run(args!["cat", name, "--root", root, "--origin", origin]).ok(),
            &content,
        );

        let root_hash = hex::decode(&root[5..]).unwrap();
        let is_interest = |packet: &[u8]| packet.starts_with(&[1, 0]) || packet[0] == 5;
        let mut interests = packets.lock().unwrap().clone();
        interests.retain(|packet| is_interest(packet) && !has(packet, &root_hash));
        assert!(interests.len() > 20);
        let flags = hex::decode(flags.replace(' ', "")).unwrap();
        assert!(
            interests
                .iter()
                .all(|interest| interest.ends_with(&flags) && has(interest, b"replica"))
        );
    }
    let rig = Rig::default();
    rig.write("file", "x");
    for (option, cause) in [
        ("--protocol-flags=0003 0000", "type 3"),
        ("--protocol-flags=1000", "whole TLVs"),
        ("--locator=ndn:/a", "scheme of --name"),
    ] {
        rig.run(args!["publish", "file", "--format=flic", "-o", "out", option]).fails(2, cause);
    }
    for flags in ["2200", "220100", "120100"] {
        let ndn = args!["--format=flic", "--name=ndn:/a", "--protocol-flags", flags];
        rig.run(&[args!["publish", "file", "-o", "out"], ndn].concat()).fails(2, "this field");
    }
}

#[test]
fn ndn_packets_cross_a_small_mtu_in_fragments() {
    let rig = Rig::default();
    let content = noise(4, 100_000);
    let root = publish(&rig, &content, args!["--name=ndn:/file"]);
    let producer = rig.serve(args!["ndn", "objects", LISTEN, "--mtu=1420"]);
    let (origin, packets) = watch(&lossy::unreliable(producer.address()));
    assert_same(
        &rig.run(args!["cat", "ndn:/file", "--root", root, "--origin", origin]).ok(),
        &content,
    );
    assert!(packets.lock().unwrap().iter().all(|packet| packet.len() <= 1420));
}

#[test]
fn an_answer_with_a_pit_token_stays_within_8800_bytes() {
    let rig = Rig::default();
    publish(&rig, &noise(5, 20_000), args!["--name=ndn:/file"]);
    let objects = tree::files(&rig.path("objects"));
    let full = objects.iter().find(|file| file.metadata().unwrap().len() == 8800).unwrap();
    let digest = hex::decode(full.file_name().unwrap().as_encoded_bytes()).unwrap();
    // A link packet with a token of 6 bytes, around an Interest whose name is an implicit digest.
    let request =
        [&[100, 48, 98, 6][..], b"token!", &[80, 38, 5, 36, 7, 34, 1, 32], &digest].concat();

    let producer = rig.serve(args!["ndn", "objects", LISTEN]);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    socket.send_to(&request, producer.address()).unwrap();
    let mut buffer = vec![0; 65_536];
    let len = uninterrupted(|| socket.recv(&mut buffer)).unwrap();
    assert!(len <= 8800 && has(&buffer[..len], b"token!"));
    let len = uninterrupted(|| socket.recv(&mut buffer)).unwrap();
    assert!(buffer[..len].ends_with(&fs::read(full).unwrap()[8790..]));
}

#[test]
fn packets_that_cannot_cross_udp_get_a_warning() {
    let rig = Rig::default();
    rig.write("file", "x");
    let warns = |size: &str| {
        let outcome =
            rig.run(args!["publish", "file", "--format=flic", "-o", "out", "--chunk-size", size]);
        assert_eq!(outcome.code, Some(0));
        outcome.stderr.contains("do not fit UDP")
    };
    assert_eq!([warns("65507"), warns("65535")], [false, true]);
}
