//! Replays what a real iPXE sent, and compares our answers with those that it accepted.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use crate::rig::lan::Lan;
use crate::rig::peer::{self, BLOCK_INDEX_AT, BLOCK_LEN_AT, CIPHERTEXT_AT, RETRIEVAL, Relay, word};
use crate::rig::{Mount, Rig, assert_same, uninterrupted};
use crate::{args, shell, vector};

/// A file among the BranchCache vectors.
fn recorded(name: &str) -> Vec<u8> {
    fs::read(vector(&format!("branchcache/{name}"))).unwrap()
}

/// Mounts the picture that the vectors are about, by its descriptor of version `v1` or `v2`.
fn mount_picture<'a>(rig: &'a Rig, version: &str, options: &[&std::ffi::OsStr]) -> Mount<'a> {
    let descriptor = vector(&format!("branchcache/iis-85.{version}.ci"));
    rig.mount(&[args![descriptor, "--origin", vector("branchcache/iis-85.png")], options].concat())
}

#[test]
fn the_origin_answers_ipxe_as_windows_does() {
    let rig = Rig::default();
    let picture = recorded("iis-85.png");
    rig.write("www/iis-85.png", &picture);
    let secret = vector("branchcache/server-secret-key.bin");
    let server = rig.serve(args!["origin", "www", "--listen=127.0.0.1:0", "--secret-file", secret]);
    let replay = |name| peer::send(server.address(), &recorded(name));

    let encoded = replay("ipxe-get.http");
    assert_eq!(encoded.body, recorded("iis-85.v1.ci"));
    let headers = ["content-encoding", "x-p2p-peerdist"].map(|name| encoded.header(name));
    assert_eq!(headers, [Some("peerdist"), Some("Version=1.1, ContentLength=99710")]);
    for (name, status, body) in [
        ("ipxe-get-missing-data.http", "206", &picture[65_536..]),
        ("ipxe-san-get-range.http", "206", &picture[32_768..34_816]),
        ("ipxe-san-head.http", "200", &[]),
    ] {
        let response = replay(name);
        assert_eq!((response.subject(), response.header("content-encoding")), (status, None));
        assert_eq!(response.header("etag"), encoded.header("etag"));
        assert_same(&response.body, body);
    }
    assert_eq!(replay("ipxe-san-head.http").header("content-length"), Some("99710"));
}

#[test]
fn a_mount_gives_ipxe_blocks_that_openssl_decrypts() {
    let picture = recorded("iis-85.png");
    for (version, name, plaintext) in
        [("v1", "v1-seg0-blk1", &picture[65_536..]), ("v2", "v2-seg0", &picture[..39_390])]
    {
        let rig = Rig::default();
        let mount = mount_picture(&rig, version, args!["--listen=127.0.0.1:0"]);
        let address = mount.address();
        let request = recorded(&format!("ipxe-getblks-{name}.bin"));
        if version == "v2" {
            let missing = peer::post(&address, RETRIEVAL, &request).body;
            assert_eq!(missing, recorded("accepted-blk-missing-v2-seg0.bin"));
        }
        mount.read("iis-85.png");
        let accepted = recorded(&format!("accepted-blk-{name}.bin"));
        let ours = match version {
            "v1" => peer::send(&address, &recorded("ipxe-getblks-v1-seg0-blk1.http")).body,
            _ => peer::post(&address, RETRIEVAL, &request).body,
        };
        assert_eq!(ours[..CIPHERTEXT_AT], accepted[..CIPHERTEXT_AT]);
        assert_eq!(ours.len(), accepted.len());

        let expected: serde_json::Value =
            serde_json::from_slice(&recorded(&format!("iis-85.{version}.expected.json"))).unwrap();
        let kp = expected["segments"][0]["kp"].as_str().unwrap();
        for (cipher, bits) in [(1, 128), (2, 192), (3, 256)] {
            // The last byte of the header names the cipher.
            let mut request = request.clone();
            request[15] = cipher;
            let block = peer::post(&address, RETRIEVAL, &request).body;
            let len = word(&block, BLOCK_LEN_AT) as usize;
            rig.write("sealed", &block[CIPHERTEXT_AT..][..len]);
            let iv = hex::encode(&block[block.len() - 16..]);
            let key = &kp[..bits / 4];
            let decrypt =
                format!("openssl aes-{bits}-cbc -d -K {key} -iv {iv} -in sealed -out plain");
            shell(&rig, &decrypt, &[]);
            assert_same(&fs::read(rig.path("plain")).unwrap(), plaintext);
        }
    }
}

#[test]
fn a_mount_reads_a_block_that_ipxe_accepted() {
    let rig = Rig::default();
    let reader = Rig::default();
    let holder = mount_picture(&rig, "v1", args!["--listen=127.0.0.1:0"]);
    holder.read("iis-85.png");
    let substitute = |body: &mut Vec<u8>| {
        if word(body, BLOCK_INDEX_AT) == 1 {
            *body = recorded("accepted-blk-v1-seg0-blk1.bin");
        }
    };
    let relay = Relay::changing(&holder.address(), substitute);
    let mount = mount_picture(&reader, "v1", args!["--peer", relay.address]);
    assert_same(&mount.read("iis-85.png"), &recorded("iis-85.png"));
    assert_eq!(mount.bytes_from("peers"), 99_710);
}

/// The text between two literal tags, which is how iPXE reads a reply.
fn between<'a>(text: &'a str, tag: &str) -> &'a str {
    let (_, rest) = text.split_once(&format!("<{tag}>")).unwrap();
    let (inside, _) = rest.split_once(&format!("</{tag}>")).unwrap();
    inside
}

#[test]
fn a_mount_answers_the_probes_of_ipxe_in_the_form_that_it_accepted() {
    let lan = Lan::default();
    let host = lan.host();
    let mounts = ["v1", "v2"]
        .map(|version| mount_picture(&host, version, args!["--lan", "--cache-dir", version]));
    let socket = lan.switch.enter(|| UdpSocket::bind((Lan::SWITCH, 0)).unwrap());
    socket2::SockRef::from(&socket).set_multicast_if_v4(&Lan::SWITCH.parse().unwrap()).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let send =
        |probe: &[u8]| socket.send_to(probe, (Ipv4Addr::new(239, 255, 255, 250), 3702)).unwrap();
    let reply_to = |probe: &[u8]| {
        send(probe);
        let mut buffer = [0; 4096];
        let len = uninterrupted(|| socket.recv(&mut buffer)).unwrap();
        String::from_utf8(buffer[..len].to_vec()).unwrap()
    };
    for mount in &mounts {
        mount.read("iis-85.png");
    }
    let probe = String::from_utf8(recorded("ipxe-probe-v1-seg0.xml")).unwrap();
    // These get no reply, so the first reply is to the Probe after them.
    for ignored in [
        probe.replace("491B", "0000"),
        probe.replace("PeerDist:PeerDistData", "wsd:Device"),
        "<".into(),
    ] {
        send(ignored.replace("e0e29973", "00000000").as_bytes());
    }

    let ours = reply_to(probe.as_bytes());
    let mut accepted = String::from_utf8(recorded("accepted-probematch-v1-seg0.xml")).unwrap();
    for tag in ["wsa:MessageID", "wsa:Address", "wsd:XAddrs"] {
        accepted = accepted.replace(between(&accepted, tag), between(&ours, tag));
    }
    let without_sequence = |text: &str| {
        let (before, rest) = text.split_once("<wsd:AppSequence").unwrap();
        let (_, after) = rest.split_once("/>").unwrap();
        [before, after].concat()
    };
    assert_eq!(without_sequence(&ours), without_sequence(&accepted));
    assert_eq!(between(&ours, "wsd:XAddrs"), mounts[0].address().replace("[::]", "10.77.0.2"));

    let ours = reply_to(&recorded("ipxe-probe-v2-seg0.xml"));
    assert_eq!(&between(&ours, "wsd:Scopes")[..8], "3371BBEA");
    assert_eq!(between(&ours, "PeerDist:BlockCount"), "00000001");
}
