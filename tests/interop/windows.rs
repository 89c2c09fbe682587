//! Content Information that a Windows server made, and OpenSSL as a check on the formulas.

use std::fs;

use serde_json::Value;

use crate::rig::{Origin, Rig, assert_same, noise};
use crate::{args, shell, vector};

#[test]
fn both_windows_descriptors_mount_and_have_the_reference_ids() {
    let origin = Origin::serve(&vector("branchcache"));
    let picture = fs::read(vector("branchcache/iis-85.png")).unwrap();
    for version in ["v1", "v2"] {
        let rig = Rig::default();
        let descriptor = vector(&format!("branchcache/iis-85.{version}.ci"));
        let mount = rig.mount(args![descriptor, "--origin", format!("{}iis-85.png", origin.url)]);
        assert_same(&mount.read("iis-85.png"), &picture);

        let expected = fs::read(descriptor.with_extension("expected.json")).unwrap();
        let expected: Value = serde_json::from_slice(&expected).unwrap();
        let found = rig.run(args!["inspect", descriptor, "--json"]).json();
        let facts = |report: &Value, hash: &str| -> Vec<_> {
            let segments = report["segments"].as_array().unwrap().iter();
            segments
                .map(|s| ["offset", "length", hash, "segment_id"].map(|key| s[key].clone()))
                .collect()
        };
        assert_eq!(facts(&found, "hash_of_data"), facts(&expected, "hod"));
        assert_eq!(found["range_end"], expected["range_end"]);
    }
}

#[test]
fn publishing_with_the_windows_secret_gives_the_windows_bytes() {
    let rig = Rig::default();
    let picture = vector("branchcache/iis-85.png");
    let secret = vector("branchcache/server-secret-key.bin");
    let root = rig.publish(&picture, args!["--secret-file", secret, "-o", "ours.ci"]);
    assert_eq!(
        fs::read(rig.path("ours.ci")).unwrap(),
        fs::read(vector("branchcache/iis-85.v1.ci")).unwrap()
    );
    assert_eq!(root, format!("sha256:{}", &shell(&rig, "sha256sum ours.ci", &[])[..64]));

    // Where Windows cuts 2.0 segments is unknown, so its first segment is published as a file.
    let first = rig.write("first", &fs::read(picture).unwrap()[..39_390]);
    rig.publish(&first, args!["--secret-file", secret, "--format", "pccrc2", "-o", "ours.ci"]);
    let windows = fs::read(vector("branchcache/iis-85.v2.ci")).unwrap();
    // Byte 35 ends the length of the segment descriptions, of which one takes 68 bytes.
    let first_segment_alone = [&windows[..35], &[68], &windows[36..104]].concat();
    assert_eq!(fs::read(rig.path("ours.ci")).unwrap(), first_segment_alone);
}

#[test]
fn segment_ids_of_the_longer_hashes_match_openssl() {
    let rig = Rig::default();
    rig.write("file", noise(1, 70_000));
    rig.write("secret", "no more secrets");
    let script = r#"hex() { od -An -v -tx1 | tr -d ' \n'; }
        split -b 65536 file block-
        for block in block-*; do openssl "$1" -binary "$block"; done | openssl "$1" -binary > hod
        kp=$(openssl "$1" -binary -mac HMAC -macopt "hexkey:$(openssl "$1" -binary secret | hex)" hod | hex)
        { cat hod; printf 'MS_P2P_CACHING\0' | iconv -t UTF-16LE; } |
            openssl "$1" -binary -mac HMAC -macopt "hexkey:$kp" | hex"#;
    for hash in ["sha384", "sha512"] {
        rig.publish(
            &rig.path("file"),
            args!["--secret-file", "secret", "--hash", hash, "-o", "file.ci"],
        );
        let report = rig.run(args!["inspect", "file.ci", "--json"]).json();
        assert_eq!(report["segments"][0]["segment_id"], shell(&rig, script, args![hash]));
    }
}

#[test]
fn key_files_match_those_that_openssl_makes_by_the_specification() {
    let rig = Rig::default();
    let secret = vector("branchcache/server-secret-key.bin");
    let script = r#"printf 'pässphrase\n' > passphrase
        key=$(printf pässphrase | iconv -f UTF-8 -t UTF-16LE | sha256sum | cut -c-64)
        { openssl sha256 -binary "$1"; cat "$1"; } | openssl aes-256-cbc -K "$key" -iv "$(printf %032d 0)" > theirs"#;
    shell(&rig, script, args![secret]);
    let passphrase = "--passphrase-file";
    rig.run(args![
        "key",
        "import",
        "theirs",
        passphrase,
        "passphrase",
        "--secret-file",
        "imported"
    ])
    .ok();
    assert_eq!(fs::read(rig.path("imported")).unwrap(), fs::read(&secret).unwrap());
    rig.run(args!["key", "export", "ours", passphrase, "passphrase", "--secret-file", secret]).ok();
    assert_eq!(fs::read(rig.path("ours")).unwrap(), fs::read(rig.path("theirs")).unwrap());
}
