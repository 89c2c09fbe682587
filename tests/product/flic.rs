//! Files published as FLIC manifests, and read from folders, web servers and producers.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::args;
use crate::peers::LISTEN;
use crate::rig::{KIB, MIB, Origin, Rig, assert_same, lossy, noise, tree};

/// Publishes `content` into the folder `objects`, and returns the root.
pub fn publish(rig: &Rig, content: &[u8], options: &[&OsStr]) -> String {
    let file = rig.write("file", content);
    rig.publish(&file, &[args!["--format=flic", "-o", "objects"], options].concat())
}

#[test]
fn every_schema_form_and_kind_of_sizes_reads_at_random() {
    let content = noise(1, 300_001);
    for schema in ["hash", "prefix", "segmented"] {
        for form in ["--form=ccnpy", "--form=draft", "--name=ndn:/test/file"] {
            for sizes in ["pointer", "node", "none"] {
                let rig = Rig::default();
                let root = publish(
                    &rig,
                    &content,
                    args!["--schema", schema, form, "--sizes", sizes, "--chunk-size=600"],
                );
                for object in tree::files(&rig.path("objects")) {
                    assert!(object.metadata().unwrap().len() <= 600);
                }
                rig.mount(args!["objects", "--root", root]).assert_random_reads("file", &content);
            }
        }
    }
}

#[test]
fn empty_tiny_and_appended_files_read_exactly() {
    for options in
        [args!["--schema=hash"], args!["--schema=segmented", "--form=draft"], args!["--sizes=none"]]
    {
        let rig = Rig::default();
        let mut content = Vec::new();
        let mut root = publish(&rig, b"", options);
        assert_eq!(rig.run(args!["cat", "objects"]).ok(), b"");
        let first = root.clone();
        for len in [1, 0, 200_000, 65_000] {
            let more = noise(len as u64, len);
            root = publish(&rig, &more, &[options, args!["--append", root]].concat());
            content.extend(more);
        }
        let producer = rig.serve(args!["ccnx", "objects", LISTEN]);
        rig.mount(args!["ccnx:/vouchfs/file", "--root", root, "--origin", producer.url])
            .assert_random_reads("file", &content);
        assert_eq!(rig.run(args!["cat", "objects", "--root", first]).ok(), b"");
    }
}

#[test]
fn a_small_read_of_a_large_file_fetches_little() {
    let rig = Rig::default();
    let file = File::create(rig.path("file")).unwrap();
    file.set_len(1024 * MIB as u64).unwrap();
    // Each part of the file gets manifests of its own, and the zeros between share their objects.
    for n in 0..1024 {
        file.write_all_at(&noise(n, 8), n * MIB as u64).unwrap();
    }
    let root = rig.publish(&rig.path("file"), args!["--format=flic", "-o", "objects"]);
    let origin = Origin::serve(&rig.path("objects"));
    let mount = rig.mount(args![origin.url, "--root", root]);
    assert!(mount.read_at("file", 512 * MIB, 4 * KIB).unwrap().starts_with(&noise(512, 8)));
    assert!(origin.bytes() < 200 * KIB, "{}", origin.bytes());
}

#[test]
fn sizes_that_cost_a_full_fetch_are_learned_once_and_not_taken_from_a_stranger() {
    let rig = Rig::default();
    let content = noise(2, MIB);
    let root = publish(&rig, &content, args!["--sizes=none", "--chunk-size=1500"]);
    let origin = Origin::serve(&rig.path("objects"));
    let inspect_fetches_all = || {
        let outcome = rig.run(args!["inspect", origin.url, "--root", root]);
        let is_measured = outcome.stderr.contains("costs a full fetch");
        assert!(outcome.text().contains(&format!("{MIB} bytes")));
        is_measured
    };
    assert!(inspect_fetches_all());
    assert!(!inspect_fetches_all());
    assert!(tree::files(&rig.path(".cache")).len() < 8);
    // With another key, the size in the cache is no longer this user's own record.
    rig.write(".local/state/vouchfs/note-key", [0; 32]);
    assert!(inspect_fetches_all());
}

#[test]
fn a_root_is_found_by_name_and_accepted_only_as_any_other_is() {
    let rig = Rig::default();
    let root = publish(&rig, b"content", args!["--name=ccnx:/example.org/a%20b"]);
    let origin = Origin::serve(&rig.path("objects"));
    let link = format!("{}~Name=example.org~Name=a%20b.link", origin.url);
    for source in
        [args![origin.url], args![link], args!["ccnx:/example.org/a%20b", "--origin", origin.url]]
    {
        rig.run(&[args!["cat"], source].concat()).fails(1, &root);
        assert_eq!(rig.run(&[args!["cat", "--trust-origin"], source].concat()).ok(), b"content");
    }
    rig.run(args!["cat", origin.url, "--root", format!("flic:{}", "ab".repeat(32))])
        .fails(3, &root);
    // From here on, the folder has only the objects, each named by its 64 digits.
    let remove_all_but_objects = || {
        for file in tree::files(&rig.path("objects")) {
            if file.file_name().unwrap().len() != 64 {
                fs::remove_file(file).unwrap();
            }
        }
    };
    remove_all_but_objects();
    assert_eq!(rig.mount(args!["objects"]).read("a b"), b"content");
    publish(&rig, b"other", &[]);
    for name in ["head", "~Name=vouchfs~Name=file.link"] {
        assert!(rig.path("objects").join(name).exists());
    }
    remove_all_but_objects();
    rig.run(args!["cat", "objects"]).fails(1, "holds 2 FLIC roots");
}

#[test]
fn a_changed_or_missing_object_is_named() {
    let rig = Rig::default();
    publish(&rig, &noise(3, 200_000), &[]);
    let data = tree::files(&rig.path("objects"))
        .into_iter()
        .find(|file| file.metadata().unwrap().len() == 65_000)
        .unwrap();
    let object = format!("object {}", &data.file_name().unwrap().to_str().unwrap()[..16]);
    let mut bytes = fs::read(&data).unwrap();
    bytes[999] ^= 1;
    fs::write(&data, bytes).unwrap();
    assert!(rig.run(args!["cat", "objects"]).fails(3, &object).stderr.contains("wrong hash"));
    fs::remove_file(&data).unwrap();
    rig.run(args!["get", "objects", "copy"]).fails(1, &object);
}

#[test]
fn encrypted_manifests_open_only_with_their_key() {
    let rig = Rig::default();
    let content = noise(4, 50_000);
    let keys = |name, key: &str| {
        rig.write(
            name,
            format!("[[aes]]\nnumber = 9\nkey = '{}'\nsalt = '01020304'", key.repeat(16)),
        )
    };
    for options in [
        args!["--cipher=gcm"],
        args!["--cipher=ccm", "--form=draft", "--kdf=sha512"],
        args!["--name=ndn:/a"],
    ] {
        let root = publish(
            &rig,
            &content,
            &[args!["--keys", keys("right", "ab"), "--encrypt=9", "--chunk-size=700"], options]
                .concat(),
        );
        assert_same(&rig.run(args!["cat", "objects", "--keys=right"]).ok(), &content);
        let without_key = rig.run(args!["cat", "objects"]).fails(1, "AES key number 9");
        assert!(without_key.stderr.contains(&root[5..21]));
        rig.run(args!["cat", "objects", "--keys", keys("wrong", "cd")])
            .fails(1, "key number 9 does not decrypt");
    }
}

#[test]
fn a_producer_serves_over_tcp_and_over_udp_that_loses_and_repeats() {
    let content = noise(5, 400_000);
    for (scheme, schema) in [
        ("ccnx", "hash"),
        ("ccnx", "prefix"),
        ("ccnx", "segmented"),
        ("ndn", "hash"),
        ("ndn", "segmented"),
    ] {
        let rig = Rig::default();
        let name = format!("{scheme}:/test/file");
        let root =
            publish(&rig, &content, args!["--name", name, "--schema", schema, "--chunk-size=1500"]);
        let producer = rig.serve(args![scheme, "objects", LISTEN]);
        let cat = |source: &[&OsStr]| rig.run(&[args!["cat", "--cache-size=0"], source].concat());
        let unreliable = format!("{scheme}://{}/test/file", lossy::unreliable(producer.address()));
        assert_same(&cat(args![unreliable, "--root", root]).ok(), &content);
        let tcp = producer.url.replace("udp", "tcp");
        assert_same(&cat(args![name, "--origin", tcp, "--trust-origin"]).ok(), &content);
        cat(args![format!("{name}-2"), "--origin", producer.url])
            .fails(1, "returned the Interest: no route");
    }
}

#[test]
fn in_cefore_mode_no_interest_has_a_hash_and_a_wrong_answer_is_still_caught() {
    let rig = Rig::default();
    let content = noise(6, 100_000);
    let root = publish(&rig, &content, args!["--schema=segmented", "--chunk-size=1500"]);
    let producer = rig.serve(args!["ccnx", "objects", LISTEN]);
    let is_interest_with_hash = |packet: &[u8]| {
        // The type and length of a hash restriction, and of the SHA-256 hash inside it.
        let restriction = [0, 3, 0, 36, 0, 1, 0, 32];
        let is_interest = packet[1] == 0;
        is_interest && packet.windows(8).any(|window| window == restriction)
    };
    let like_cefore = lossy::relay(producer.address(), move |packet| {
        if is_interest_with_hash(&packet) { Vec::new() } else { vec![packet] }
    });
    let cat = |origin: String| {
        rig.run(args![
            "cat",
            "ccnx:/vouchfs/file",
            "--root",
            root,
            "--origin",
            origin,
            "--cache-size=0",
            "--timeout=2s"
        ])
    };
    assert_same(&cat(format!("udp://{like_cefore}?cefore")).ok(), &content);
    cat(format!("udp://{like_cefore}")).fails(1, "sent too little");
    let lying = lossy::relay(producer.address(), |mut packet| {
        for byte in packet.iter_mut().skip(1400) {
            *byte ^= 1;
        }
        vec![packet]
    });
    cat(format!("udp://{lying}?cefore")).fails(3, "wrong hash");
}

#[test]
fn a_tree_takes_its_flic_objects_from_a_producer_and_get_resumes() {
    let rig = Rig::default();
    tree::make_awkward(&rig.dir("www"));
    let site = rig.site(&noise(7, MIB), args!["--format=flic"]);
    let producer = rig.serve(args!["ccnx", "www", LISTEN]);
    for _ in ["copy", "check the copy"] {
        rig.run(&[args!["get"], &site.source(args!["copy", "--origin", producer.url])].concat())
            .ok();
        tree::assert_equal(&rig.path("copy"), &rig.path("www"));
    }
    assert!(site.origin.requests().iter().all(|request| !request.path.contains("/flic/")));
    let manifests = &rig.run(args!["inspect", "www", "file", "--json"]).json()["manifests"];
    assert_eq!(manifests[0]["name"], "ccnx:/vouchfs/www/file");
    assert_eq!(manifests[1]["size"], MIB);
}
