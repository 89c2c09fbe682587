use std::ffi::OsStr;
use std::fs::{self, File};

use crate::args;
use crate::peers::LISTEN;
use crate::rig::{KIB, MIB, Origin, Rig, assert_same, lossy, noise, tree};

/// Publishes `content` into the folder `objects`.
fn publish(rig: &Rig, content: &[u8], options: &[&OsStr]) -> String {
    rig.publish(
        &rig.write("file", content),
        &[args!["--format=flic", "-o", "objects"], options].concat(),
    )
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
                assert!(
                    tree::files(&rig.path("objects")).iter().all(|file| file
                        .metadata()
                        .unwrap()
                        .len()
                        <= 600)
                );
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
        let (rig, mut content) = (Rig::default(), Vec::new());
        let mut root = publish(&rig, b"", options);
        assert_eq!(rig.run(args!["cat", "objects"]).ok(), b"");
        let first = root.clone();
        for len in [1, 0, 200_000, 65_000] {
            root = publish(
                &rig,
                &noise(len as u64, len),
                &[options, args!["--append", root]].concat(),
            );
            content.extend(noise(len as u64, len));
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
    (0..1024).for_each(|n| {
        std::os::unix::fs::FileExt::write_all_at(&file, &noise(n, 8), n * MIB as u64).unwrap()
    });
    let root = rig.publish(&rig.path("file"), args!["--format=flic", "-o", "objects"]);
    let origin = Origin::serve(&rig.path("objects"));
    let mount = rig.mount(args![origin.url, "--root", root]);
    assert!(mount.read_at("file", 512 * MIB, 4 * KIB).unwrap().starts_with(&noise(512, 8)));
    assert!(origin.bytes() < 200 * KIB, "{}", origin.bytes());
}

#[test]
fn sizes_that_cost_a_full_fetch_are_learned_once_and_not_taken_from_a_stranger() {
    let (rig, content) = (Rig::default(), noise(2, MIB));
    let root = publish(&rig, &content, args!["--sizes=none", "--chunk-size=1500"]);
    let origin = Origin::serve(&rig.path("objects"));
    let measure = || {
        let outcome = rig.run(args!["inspect", origin.url, "--root", root]);
        let is_measured = outcome.stderr.contains("costs a full fetch");
        assert!(outcome.text().contains(&format!("{MIB} bytes")));
        is_measured
    };
    assert_eq!([measure(), measure()], [true, false]);
    assert!(tree::files(&rig.path(".cache")).len() < 8);
    rig.write(".local/state/vouchfs/note-key", [0; 32]);
    assert!(measure());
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
    for file in tree::files(&rig.path("objects"))
        .iter()
        .filter(|file| file.file_name().unwrap().len() != 64)
    {
        fs::remove_file(file).unwrap();
    }
    assert_eq!(rig.mount(args!["objects"]).read("a b"), b"content");
    publish(&rig, b"other", &[]);
    ["head", "~Name=vouchfs~Name=file.link"]
        .into_iter()
        .for_each(|name| fs::remove_file(rig.path("objects").join(name)).unwrap());
    tree::files(&rig.path("objects"))
        .iter()
        .filter(|file| file.to_str().unwrap().contains("link_"))
        .for_each(|f| fs::remove_file(f).unwrap());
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
    let (rig, content) = (Rig::default(), noise(4, 50_000));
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
        assert!(
            rig.run(args!["cat", "objects"])
                .fails(1, "AES key number 9")
                .stderr
                .contains(&root[5..21])
        );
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
        let (rig, name) = (Rig::default(), format!("{scheme}:/test/file"));
        let root =
            publish(&rig, &content, args!["--name", name, "--schema", schema, "--chunk-size=1500"]);
        let producer = rig.serve(args![scheme, "objects", LISTEN]);
        let cat = |source: &[&OsStr]| rig.run(&[args!["cat", "--cache-size=0"], source].concat());
        let unreliable = format!("{scheme}://{}/test/file", lossy::unreliable(producer.address()));
        assert_same(&cat(args![unreliable, "--root", root]).ok(), &content);
        assert_same(
            &cat(args![name, "--origin", producer.url.replace("udp", "tcp"), "--trust-origin"])
                .ok(),
            &content,
        );
        cat(args![format!("{name}-2"), "--origin", producer.url])
            .fails(1, "returned the Interest: no route");
    }
}

#[test]
fn in_cefore_mode_no_interest_has_a_hash_and_a_wrong_answer_is_still_caught() {
    let (rig, content) = (Rig::default(), noise(6, 100_000));
    let root = publish(&rig, &content, args!["--schema=segmented", "--chunk-size=1500"]);
    let producer = rig.serve(args!["ccnx", "objects", LISTEN]);
    let has_hash = |packet: &[u8]| {
        packet[1] == 0 && packet.windows(8).any(|w| w == [0, 3, 0, 36, 0, 1, 0, 32])
    };
    let like_cefore = lossy::relay(producer.address(), move |packet| {
        Vec::from_iter((!has_hash(&packet)).then_some(packet))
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
        packet.iter_mut().skip(1400).for_each(|byte| *byte ^= 1);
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
    assert_eq!(
        [&manifests[0]["name"], &manifests[1]["size"]],
        [&serde_json::json!("ccnx:/vouchfs/www/file"), &MIB.into()]
    );
}
