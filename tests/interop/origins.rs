//! Certificates and keys that OpenSSL made, on nginx and in signed heads.

use crate::rig::daemon::Daemon;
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
fn a_certificate_of_version_1_serves_a_client_and_is_named_on_a_server() {
    let rig = Rig::default();
    make_certificates(&rig);
    let site = rig.site(b"content", &[]);
    let script = "openssl req -new -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -keyout old.key |
        openssl x509 -req -CA ca.pem -CAkey ca-key.pem -out old.pem
        openssl x509 -in old.pem -noout -text | grep -q 'Version: 1'";
    shell(&rig, script, &[]);
    let cat_from = |cert: &str, key: &str| {
        let [www, ca, cert, key] = ["www", "ca.pem", cert, key].map(|name| rig.path(name));
        let server = format!(
            "ssl; root {www:?}; ssl_certificate {cert:?}; ssl_certificate_key {key:?};
             ssl_client_certificate {ca:?}; ssl_verify_client on;"
        );
        let nginx = Nginx::start(&rig, &server);
        let url = nginx.url.replace("http:", "https:");
        let cat = args!["cat", url, "file", "--root", site.root, "--cache-size=0"];
        let own = args!["--ca-cert=ca.pem", "--client-cert=old.pem", "--client-key=old.key"];
        rig.run(&[cat, own].concat())
    };
    assert_eq!(cat_from("cert.pem", "key.pem").ok(), b"content");
    cat_from("old.pem", "old.key").fails(1, "subjectAltName");
}

#[test]
fn a_response_may_end_with_its_socket_and_certificate_variables_may_be_relative_or_empty() {
    let mut rig = Rig::default();
    make_certificates(&rig);
    rig.write("www/file", "content");
    rig.publish(&rig.path("www"), &[]);
    let port = rig::free_port();
    let script = format!(
        "import http.server, ssl
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        try: self.wfile.write(b'HTTP/1.0 200 OK\\r\\n\\r\\n' + open('www' + self.path.split('?')[0], 'rb').read())
        except OSError: self.wfile.write(b'HTTP/1.0 404 No\\r\\n\\r\\n')
server = http.server.ThreadingHTTPServer(('127.0.0.1', {port}), Handler)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain('cert.pem', 'key.pem')
server.socket = context.wrap_socket(server.socket, server_side=True)
server.serve_forever()"
    );
    let mut python = rig.program("/usr/bin/python3");
    python.args(["-c", &script]);
    let server = Daemon::start(python, format!("127.0.0.1:{port}"));
    let url = format!("https://{}/", server.address);
    let mistyped = rig::run(rig.command(args!["cat", url, "file"]).env("SSL_CERT_FILE", "ca.pm"));
    mistyped.fails(1, "$SSL_CERT_FILE names");
    rig.set_variables(&[("CURL_CA_BUNDLE", ""), ("SSL_CERT_FILE", "ca.pem")]);
    assert_eq!(rig.mount(args![url]).read("file"), b"content");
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
