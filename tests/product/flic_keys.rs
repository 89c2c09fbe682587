//! Signed and encrypted FLIC files: padding, expiry, digests, and where keys come from.

use std::collections::HashSet;
use std::fs;
use std::time::Duration;

use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der, PublicKeyX509Der};
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::KeyPair as _;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::{Digest, Sha256};

use crate::args;
use crate::flic::publish;
use crate::flic_network::{has, watch};
use crate::peers::LISTEN;
use crate::rig::{Origin, Rig, assert_same, noise};

/// Writes `NAME.pem` and `NAME.pub`, and returns the key's id.
fn rsa_key(rig: &Rig, name: &str) -> Vec<u8> {
    let pair = KeyPair::generate(KeySize::Rsa2048).unwrap();
    let private: Pkcs8V1Der = pair.as_der().unwrap();
    let public: PublicKeyX509Der = pair.public_key().as_der().unwrap();
    for (extension, kind, der) in
        [("pem", "PRIVATE", private.as_ref()), ("pub", "PUBLIC", public.as_ref())]
    {
        let base64 = BASE64_STANDARD.encode(der);
        let pem = format!("-----BEGIN {kind} KEY-----\n{base64}\n-----END {kind} KEY-----\n");
        rig.write(&format!("{name}.{extension}"), pem);
    }
    Sha256::digest(public.as_ref()).to_vec()
}

fn aes_table(byte: &str) -> String {
    format!("[[aes]]\nnumber = 9\nkey = '{}'\n", byte.repeat(16))
}

#[test]
fn the_encrypted_manifests_of_a_file_all_have_one_size() {
    for form in ["--form=ccnpy", "--form=draft", "--name=ndn:/file"] {
        let rig = Rig::default();
        let content = noise(1, 100_000);
        rig.write("keys", aes_table("ab"));
        publish(&rig, &content, args![form, "--keys=keys", "--encrypt=9", "--chunk-size=700"]);
        assert_same(&rig.run(args!["cat", "objects", "--keys=keys"]).ok(), &content);
        let report = rig.run(args!["inspect", "objects", "--keys=keys", "--json"]).json();
        let below_root = &report["manifests"].as_array().unwrap()[1..];
        let size = |hash: &str| rig.path("objects").join(hash).metadata().unwrap().len();
        let sizes = HashSet::<_>::from_iter(
            below_root.iter().map(|one| size(one["hash"].as_str().unwrap())),
        );
        let counts = HashSet::<_>::from_iter(below_root.iter().map(|one| one["pointers"].as_u64()));
        assert!(counts.len() > 1 && sizes.len() == 1, "{counts:?} {sizes:?}");
    }
}

#[test]
fn group_digests_hold_in_every_layout() {
    for options in [
        args!["--form=ccnpy"],
        args!["--sizes=node"],
        args!["--form=draft"],
        args!["--name=ndn:/a"],
    ] {
        let rig = Rig::default();
        let options = [options, args!["--group-digests", "--chunk-size=600"]].concat();
        let mut content = noise(2, 90_000);
        let mut root = publish(&rig, &content, &options);
        // An appended file has no digest of the whole, so all the others are checked.
        for more in [noise(3, 579), noise(4, 30_000), Vec::new()] {
            root = publish(&rig, &more, &[&options, args!["--append", root]].concat());
            let packet = fs::read(rig.path("objects").join(&root[5..])).unwrap();
            assert!(has(&packet, &Sha256::digest(&more)));
            content.extend(more);
        }
        assert_same(&rig.run(args!["cat", "objects", "--root", root]).ok(), &content);
    }
}

#[test]
fn an_expired_root_is_neither_trusted_by_its_signature_nor_served() {
    let rig = Rig::default();
    rsa_key(&rig, "signer");
    let producer = rig.serve(args!["ccnx", rig.dir("objects"), LISTEN]);
    let by_name = |origin: &str| {
        let host = Rig::default();
        host.run(args![
            "cat",
            "ccnx:/vouchfs/file",
            "--origin",
            origin,
            "--trust",
            rig.path("signer.pub")
        ])
    };
    for lifetime in ["1h", "1e19"] {
        publish(&rig, b"lasting", args!["--sign=signer.pem", "--expires", lifetime]);
        assert_eq!(by_name(&producer.url).ok(), b"lasting");
    }

    let root = publish(&rig, b"brief", args!["--sign=signer.pem", "--expires=1ms"]);
    std::thread::sleep(Duration::from_millis(2));
    by_name(&Origin::serve(&rig.path("objects")).url).fails(3, "has a root that expired at");
    by_name(&producer.url).fails(1, "no route");
    assert_eq!(rig.run(args!["cat", "objects", "--root", root]).ok(), b"brief");
}

#[test]
fn a_key_number_that_is_bound_to_a_publisher_opens_only_what_that_one_has_signed() {
    let rig = Rig::default();
    let content = noise(5, 20_000);
    let mut bound = String::new();
    for (name, byte) in [("one", "ab"), ("two", "cd")] {
        rsa_key(&rig, name);
        bound += &format!("{}publisher = '{name}.pub'\n", aes_table(byte));
    }
    rig.write("bound", bound);
    rig.write("stolen", aes_table("ab"));
    let cat = |options: &[&std::ffi::OsStr]| {
        let root =
            publish(&rig, &content, &[options, args!["--encrypt=9", "--chunk-size=1500"]].concat());
        rig.run(args!["cat", "objects", "--root", root, "--keys=bound"])
    };
    for signer in ["--sign=one.pem", "--sign=two.pem"] {
        assert_same(&cat(args!["--keys=bound", signer]).ok(), &content);
    }
    cat(args!["--keys=stolen"]).fails(1, "only for a publisher who has not signed it");
    cat(args!["--keys=stolen", "--sign=two.pem"]).fails(1, "does not decrypt");
    rig.run(args![
        "publish",
        "file",
        "--format=flic",
        "-o",
        "objects",
        "--keys=bound",
        "--encrypt=9"
    ])
    .fails(1, "is bound to a publisher");
}

#[test]
fn a_key_link_leads_a_member_to_the_key_of_the_group() {
    for scheme in ["ccnx", "ndn"] {
        let rig = Rig::default();
        for name in ["group", "member"] {
            rsa_key(&rig, name);
        }
        rig.write("member.toml", "[[rsa]]\nprivate_key = 'member.pem'");
        let content = noise(6, 20_000);
        let [name, link] = ["file", "keys/group"].map(|path| format!("{scheme}:/{path}"));
        let for_group = args!["--name", name, "--encrypt-for=group.pub", "--key-link", link];
        let root = publish(&rig, &content, for_group);
        let cat = |options: &[&std::ffi::OsStr]| {
            let producer = rig.serve(args![scheme, "objects", LISTEN]);
            rig.run(
                &[args!["cat", name, "--root", root, "--origin", producer.url], options].concat(),
            )
        };
        cat(args!["--keys=member.toml"]).fails(1, &format!("its link {link} failed"));

        let for_member = args!["--name", link, "--encrypt-for=member.pub"];
        publish(&rig, &fs::read(rig.path("member.pem")).unwrap(), for_member);
        cat(args!["--keys=member.toml"]).fails(1, "something other than that private key");

        publish(&rig, &fs::read(rig.path("group.pem")).unwrap(), for_member);
        assert_same(&cat(args!["--keys=member.toml"]).ok(), &content);
        cat(&[]).fails(1, "give that private key with --keys");
    }
}

#[test]
fn the_link_to_an_earlier_signed_root_restricts_its_interest_to_that_key() {
    let rig = Rig::default();
    let key_id = rsa_key(&rig, "signer");
    let first = publish(&rig, b"first ", args!["--form=draft", "--sign=signer.pem"]);
    let root = publish(&rig, b"second", args!["--form=draft", "--append", first]);
    let producer = rig.serve(args!["ccnx", "objects", LISTEN]);
    let (origin, packets) = watch(producer.address());
    let cat = rig.run(args!["cat", "ccnx:/vouchfs/file", "--root", root, "--origin", origin]);
    assert_eq!(cat.ok(), b"first second");

    // A KeyIdRestriction and a ContentObjectHashRestriction, each around a SHA-256.
    let head = |kind| [0, kind, 0, 36, 0, 1, 0, 32];
    let restrictions =
        [&head(2), &key_id[..], &head(3), &hex::decode(&first[5..]).unwrap()].concat();
    assert!(
        packets
            .lock()
            .unwrap()
            .iter()
            .any(|packet| packet[1] == 0 && packet.ends_with(&restrictions))
    );
}

#[test]
fn the_data_below_encrypted_manifests_has_no_name_that_can_be_guessed() {
    let rig = Rig::default();
    rig.write("keys", aes_table("ab"));
    let options = args!["--schema=prefix", "--keys=keys", "--encrypt=9"];
    let data_objects = || {
        let objects = fs::read_dir(rig.path("objects")).unwrap();
        objects
            .filter(|object| has(&fs::read(object.as_ref().unwrap().path()).unwrap(), b"secret"))
            .count()
    };
    for count in [1, 2] {
        publish(&rig, b"secret", options);
        assert_eq!(data_objects(), count);
    }
    assert_eq!(rig.run(args!["cat", "objects", "--keys=keys"]).ok(), b"secret");
}
