//! Origins that want credentials: an S3 server, and nginx with client certificates.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::process::Stdio;

use crate::rig::lan::Lan;
use crate::rig::nginx::Nginx;
use crate::rig::{self, Rig, Server, eventually, rclone, tree};
use crate::{args, make_certificates, shell};

#[test]
fn a_bucket_mounts_with_each_kind_of_local_credentials() {
    // In a network of its own, no search for credentials can reach a cloud's metadata service.
    let lan = Lan::default();
    let rig = lan.switch.rig();
    rig.write("s3/bucket/a b/d/x+y %41?é", rig::noise(1, 3 << 20));
    let root = rig.publish(&rig.path("s3/bucket/a b"), &[]);
    let serve =
        ["serve", "s3", "s3", "--quiet", "--addr=127.0.0.1:9000", "--auth-key=KEYID,SECRET"];
    let mut process =
        rig.program(rclone::program()).args(serve).stdout(Stdio::piped()).spawn().unwrap();
    let more = BufReader::new(process.stdout.take().unwrap()).lines();
    let server = Server { url: "http://127.0.0.1:9000".into(), more, process };
    eventually(|| lan.switch.enter(|| TcpStream::connect(server.address()).is_ok()));

    let source = args!["s3://bucket/a b", "--root", root, "--cache-size=0"];
    let cat = |options: &[&str], variables: &[(&str, &str)]| {
        let mut command = rig.command(&[args!["cat"], source, args!["d/x+y %41?é"]].concat());
        command.args(options).env("AWS_EC2_METADATA_DISABLED", "true");
        command.envs(variables.iter().copied());
        rig::run(&mut command)
    };
    let endpoint = ("AWS_ENDPOINT_URL", &*server.url);
    let id = ("AWS_ACCESS_KEY_ID", "KEYID");
    assert_eq!(cat(&[], &[endpoint, id, ("AWS_SECRET_ACCESS_KEY", "SECRET")]).ok().len(), 3 << 20);
    cat(&[], &[endpoint, id, ("AWS_SECRET_ACCESS_KEY", "wrong")]).fails(1, "403");
    cat(&["--s3-endpoint", &server.url], &[]).fails(1, "--s3-anonymous");
    cat(&["--s3-anonymous"], &[endpoint]).fails(1, "answered 4");

    rig.write(
        "keys.json",
        r#"{"Version": 1, "AccessKeyId": "KEYID", "SecretAccessKey": "SECRET"}"#,
    );
    let profiles = format!(
        "[default]\nregion = eu-west-1\nendpoint_url = {}\n[profile p]\ncredential_process = cat keys.json",
        server.url
    );
    rig.write(".aws/config", profiles);
    cat(&[], &[endpoint, ("AWS_PROFILE", "p")]).ok();
    rig.write(
        ".aws/credentials",
        "[default]\naws_access_key_id = KEYID\naws_secret_access_key = SECRET\n",
    );
    tree::assert_equal(&rig.mount(source).path.join("d"), &rig.path("s3/bucket/a b/d"));
}

#[test]
fn a_private_authority_and_a_client_certificate_open_an_origin() {
    let rig = Rig::default();
    make_certificates(&rig);
    rig.write("www/file", "content");
    rig.publish(&rig.path("www"), &[]);
    let [www, ca, cert, key] = ["www", "ca.pem", "cert.pem", "key.pem"].map(|name| rig.path(name));
    let tls = format!(
        "ssl_certificate {cert:?}; ssl_certificate_key {key:?}; ssl_client_certificate {ca:?}; ssl_verify_client on;"
    );
    let nginx = Nginx::start(&rig, &format!("ssl; root {www:?}; {tls}"));
    let url = format!("https://127.0.0.1:{}/", nginx.port);
    let cat =
        |options: &[&std::ffi::OsStr]| rig.run(&[args!["cat", url, "file"], options].concat());
    cat(&[]).fails(1, "--ca-cert");
    cat(args!["--ca-cert=ca.pem"]).fails(1, "400");
    cat(args!["--ca-cert=key.pem"]).fails(1, "no PEM certificate");
    assert_eq!(
        cat(args!["--ca-cert=ca.pem", "--client-cert=cert.pem", "--client-key=key.pem"]).ok(),
        b"content"
    );
}

#[test]
fn keys_from_openssl_sign_heads_that_openssl_verifies() {
    let rig = Rig::default();
    rig.write("www/file", "content");
    let script = r#"openssl genpkey -algorithm ed25519 -out key.pem; openssl pkey -in key.pem -pubout -out pub.pem
        root=$("$1" publish www --sign key.pem); "$1" cat www file --trust pub.pem
        printf 'vouchfs head 1\nwww\n1\n%s\n%s\nnever\n' "$root" "$(sed -n 's/^time = //p' www/_vouchfs/head)" > signed
        grep ^signatures www/_vouchfs/head | cut -d'"' -f2 | base64 -d > signature
        openssl pkeyutl -verify -rawin -pubin -inkey pub.pem -in signed -sigfile signature
        "$1" key generate own.pem; openssl pkey -in own.pem -pubout | cmp - own.pub.pem"#;
    assert_eq!(shell(&rig, script, args![rig::BINARY]), "contentSignature Verified Successfully\n");
}

#[test]
fn the_doctor_tries_multicast() {
    let lan = Lan::default();
    let verdict = || lan.switch.rig().run(args!["doctor", "--lan", "--cache-size=0"]);
    assert!(verdict().text().contains("came back"));
    lan.switch.ip("link set br0 multicast off");
    assert!(String::from_utf8(verdict().stdout).unwrap().contains("--peer"));
}
