//! The FLIC vectors, and ccnpy itself in both directions.

use std::fs;

use serde_json::Value;

use crate::rig::{self, Origin, Rig, assert_same, ccnpy, noise};
use crate::{args, shell, vector};

const AES_KEY: &str = "000102030405060708090a0b0c0d0e0f";

/// Unpacks a vector into `objects`, writes its keys, and returns the content that it must give.
fn unpack(rig: &Rig, fixture: &Value) -> Vec<u8> {
    let archive = vector(&format!("flic/{}", fixture["file"].as_str().unwrap()));
    shell(rig, r#"mkdir objects && tar -C objects -xf "$1""#, args![archive]);
    let keys = &fixture["keys"];
    let mut table = String::new();
    if keys["aes_key_hex"].is_string() {
        table = format!("[[aes]]\nnumber = {}\nkey = {}\n", keys["key_num"], keys["aes_key_hex"]);
        if let Some(salt) = keys["salt_hex"].as_str() {
            table += &format!("salt = '{salt}'");
        }
    }
    if let Some(pem) = keys["wrap_private_pem"].as_str() {
        table = format!("[[rsa]]\nprivate_key = {:?}", rig.write("wrap.pem", pem));
    }
    rig.write("keys.toml", table);
    let len = fixture["content_length"].as_u64().unwrap();
    let Some(seed) = fixture["content"]["seed"].as_str() else { return vec![0; len as usize] };
    shell(rig, &format!("printf {seed} | openssl shake256 -binary -xoflen {len} > content"), &[]);
    fs::read(rig.path("content")).unwrap()
}

#[test]
fn every_vector_mounts_from_a_folder_and_over_http() {
    let index: Value =
        serde_json::from_slice(&fs::read(vector("flic/index.json")).unwrap()).unwrap();
    let fixtures = index["fixtures"].as_array().unwrap();
    assert_eq!(fixtures.len(), 11);
    for fixture in fixtures {
        let rig = Rig::default();
        let content = unpack(&rig, fixture);
        let origin = Origin::serve(&rig.path("objects"));
        let root = format!("flic:{}", fixture["root_hash"].as_str().unwrap());
        for source in ["objects", &origin.url] {
            let options = args!["--root", root, "--keys=keys.toml", "--name=f", "--cache-size=0"];
            let mount = rig.mount(&[args![source], options].concat());
            mount.assert_random_reads("f", &content);
        }
        let found = rig.run(args!["inspect", "objects", "--keys=keys.toml", "--json"]).json();
        assert_eq!(found["root"].as_str(), Some(&*root));
        assert_eq!(found["manifests"][0]["name"], fixture["root_name"]);

        if let Some(signer) = fixture["keys"]["signer_public_pem"].as_str() {
            make_keys(&rig);
            let producer = rig.serve(args!["ccnx", "objects", "--listen=127.0.0.1:0"]);
            let name = fixture["root_name"].as_str().unwrap();
            let cat = |key: &std::path::Path| {
                rig.run(args![
                    "cat",
                    name,
                    "--origin",
                    producer.url,
                    "--keys=keys.toml",
                    "--trust",
                    key
                ])
            };
            assert_same(&cat(&rig.write("signer.pub", signer)).ok(), &content);
            cat("rsa.pub".as_ref()).fails(3, &root[5..21]);
        }
    }
}

/// Writes an RSA key pair, and `own.toml` with that key and [`AES_KEY`].
fn make_keys(rig: &Rig) {
    shell(
        rig,
        "openssl genrsa -out rsa.pem 2048 && openssl pkey -in rsa.pem -pubout -out rsa.pub",
        &[],
    );
    let aes = format!("[[aes]]\nnumber = 5\nkey = '{AES_KEY}'\nsalt = '01020304'");
    rig.write("own.toml", format!("{aes}\n[[rsa]]\nprivate_key = 'rsa.pem'"));
}

/// Splits a command line, in which `KEY` stands for [`AES_KEY`].
fn words(text: &str) -> Vec<String> {
    text.replace("KEY", AES_KEY).split_whitespace().map(str::to_owned).collect()
}

#[test]
fn we_read_what_ccnpy_writes() {
    let rig = Rig::default();
    let content = noise(1, 150_000);
    rig.write("file", &content);
    make_keys(&rig);
    let option_sets = [
        "",
        "--schema Prefix -s 600 -d 4",
        "--schema Segmented --manifest-prefix ccnx:/a/m --data-prefix ccnx:/a/d",
        "--enc-key KEY --key-num 5 --salt 0x01020304",
        "--enc-key KEY --key-num 5 --aes-mode CCM --kdf HKDF-SHA384 --kdf-info x",
        "--wrap-key rsa.pem",
    ];
    for (number, options) in option_sets.into_iter().enumerate() {
        let out = rig.dir(&number.to_string());
        let mut writer = ccnpy::writer(&rig);
        writer.args(words("--name ccnx:/a/b -k rsa.pem --link file -o")).arg(&out);
        rig::run(writer.args(words(options))).ok();
        let cat = args!["cat", "ccnx:/a/b", "--origin", out, "--trust=rsa.pub", "--keys=own.toml"];
        assert_same(&rig.run(cat).ok(), &content);
    }
}

#[test]
fn ccnpy_reads_what_we_write() {
    let rig = Rig::default();
    let content = noise(2, 150_000);
    make_keys(&rig);
    let publish = |options: &str| {
        let mut command = rig.command(args!["publish", "file", "--format=flic", "-o", "out"]);
        rig::run(command.args(words(options))).line()
    };
    let read = |root: &str, options: &str| {
        rig::run(ccnpy::reader(&rig, "out", root).args(words(options))).ok()
    };
    rig.write("file", &content);
    for (ours, theirs) in [
        ("", ""),
        ("--chunk-size 1500 --sign rsa.pem", "-k rsa.pem"),
        ("--chunk-size 600 --schema prefix --sizes node", ""),
        ("--chunk-size 600 --schema segmented", ""),
        ("--chunk-size 600 --schema segmented --sizes none", ""),
        (
            "--chunk-size 900 --keys own.toml --encrypt 5",
            "--enc-key KEY --key-num 5 --salt 0x01020304",
        ),
        (
            "--keys own.toml --encrypt 5 --cipher ccm",
            "--enc-key KEY --key-num 5 --salt 0x01020304 --aes-mode CCM",
        ),
        ("--chunk-size 1500 --encrypt-for rsa.pub", "--wrap-key rsa.pem"),
        ("--chunk-size 1500 --encrypt-for rsa.pub --key-link ccnx:/key", "--wrap-key rsa.pem"),
        ("--chunk-size 1500 --group-digests --sizes node", ""),
        ("--chunk-size 1500 --sign rsa.pem --expires 1h", "-k rsa.pem"),
        ("--chunk-size 1500 --locator ccnx:/replica --protocol-flags 10000000", ""),
    ] {
        assert_same(&read(&publish(ours), theirs), &content);
    }
    let first_root = publish("");
    let appended_root = publish(&format!("--append {first_root}"));
    assert_same(&read(&appended_root, ""), &content.repeat(2));
    rig.write("file", "");
    assert_eq!(read(&publish(""), ""), b"");
}

#[test]
fn a_signature_counts_only_for_its_own_name_and_bytes() {
    let rig = Rig::default();
    make_keys(&rig);
    rig.write("file", "content");
    let root = rig.publish(
        &rig.path("file"),
        args![
            "--format=flic",
            "-o",
            "out",
            "--name=ccnx:/a",
            "--form=draft",
            "--sign=rsa.pem",
            "--encrypt-for=rsa.pub",
            "--kdf=sha256"
        ],
    );
    let cat = |name: &str| {
        rig.run(args!["cat", name, "--origin=out", "--trust=rsa.pub", "--keys=own.toml"])
    };
    assert_eq!(cat("ccnx:/a").ok(), b"content");
    rig.run(args!["cat", "out"]).fails(1, "wrapped for the RSA key");
    fs::copy(rig.path("out/~Name=a.link"), rig.path("out/~Name=b.link")).unwrap();
    cat("ccnx:/b").fails(3, "no valid signature");
    let check = r#"size=$(stat -c %s "out/$1"); tail -c 256 "out/$1" > signature
        head -c $((size - 260)) "out/$1" | tail -c +9 | openssl sha256 -verify rsa.pub -signature signature"#;
    shell(&rig, check, args![root[5..]]);
    rig.publish(&rig.path("file"), args!["--format=flic", "-o", "out", "--name=ccnx:/a"]);
    cat("ccnx:/a").fails(3, "no valid signature");
}
