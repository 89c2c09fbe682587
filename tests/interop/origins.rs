//! Certificates and keys that OpenSSL made, on nginx and in signed heads.

use crate::rig::lan::Lan;
use crate::rig::nginx::Nginx;
use crate::rig::{self, Rig};
use crate::{args, make_certificates, shell};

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
fn a_client_certificate_is_renewed_under_a_mount() {
    let rig = Rig::default();
    make_certificates(&rig);
    let site = rig.site(b"content", &[]);
    let [www, ca, cert, key] = ["www", "ca.pem", "cert.pem", "key.pem"].map(|name| rig.path(name));
    let server = format!(
        "ssl; root {www:?}; ssl_certificate {cert:?}; ssl_certificate_key {key:?};
         ssl_client_certificate {ca:?}; ssl_verify_client on;
         location = /file {{ if ($ssl_client_s_dn != CN=renewed) {{ return 403; }} }}"
    );
    let nginx = Nginx::start(&rig, &server);
    let issue = |name: &str| {
        let script = r#"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
            -subj "/CN=$1" -keyout own.pem -out own.pem -CA ca.pem -CAkey ca-key.pem"#;
        shell(&rig, script, args![name]);
    };
    issue("first");
    let source = nginx.url.replace("http:", "https:");
    let mount =
        rig.mount(args![source, "--root", site.root, "--ca-cert=ca.pem", "--client-cert=own.pem"]);
    mount.assert_eio("file", 0);
    issue("renewed");
    assert_eq!(mount.read("file"), b"content");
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
