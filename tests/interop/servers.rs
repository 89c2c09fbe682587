//! Stock nginx as the origin, and ordinary programs as the readers.

use std::path::PathBuf;
use std::process::Command;

use crate::rig::nginx::Nginx;
use crate::rig::{self, KIB, MIB, Rig, tree};
use crate::{args, make_certificates, shell};

#[test]
fn the_rust_toolchain_mounts_from_nginx_and_runs() {
    let rig = Rig::default();
    let toolchain =
        PathBuf::from(rig::run(Command::new("rustc").args(["--print", "sysroot"])).line());
    let root = rig.publish(&toolchain, args!["-o", "index"]);
    let server =
        format!("; root {toolchain:?}; location /_vouchfs/ {{ alias {:?}; }}", rig.path("index/"));
    let nginx = Nginx::start(&rig, &server);
    let mount = rig.mount(args![nginx.url, "--root", root]);

    let largest = tree::files(&toolchain)
        .into_iter()
        .max_by_key(|file| file.metadata().unwrap().len())
        .unwrap();
    let name = largest.strip_prefix(&toolchain).unwrap().to_str().unwrap();
    mount.read_at(name, 50 * MIB, 4 * KIB).unwrap();
    assert!((64 * KIB..MIB).contains(&nginx.bytes()), "{}", nginx.bytes());

    rig.write("hello.rs", "fn main() { println!(\"hello\"); }");
    let script = r#""$1/bin/rustc" hello.rs && ./hello && "$1/bin/rustc" --print sysroot"#;
    assert_eq!(
        shell(&rig, script, args![mount.path]),
        format!("hello\n{}\n", mount.path.display())
    );
    shell(&rig, r#"diff -r "$1" "$2""#, args![mount.path, toolchain]);
}

#[test]
fn ordinary_programs_see_the_published_tree() {
    let rig = Rig::default();
    tree::make_awkward(&rig.dir("www"));
    let root = rig.publish(&rig.path("www"), &[]);
    let nginx = Nginx::start(&rig, &format!("; root {:?};", rig.path("www")));
    let mount = rig.mount(args![nginx.url, "--root", root]);
    let script = r#"ls -lR "$1" > /dev/null
        df "$1" | grep -q 127.0.0.1
        list() { (cd "$1" && find . -mindepth 1 -path ./_vouchfs -prune -o -printf '%p %y %m %T@ %l\0' | sort -z); }
        cmp <(list "$1") <(list www)
        diff -r --no-dereference -x _vouchfs "$1" www
        rsync -a --modify-window=-1 "$1/" by-rsync
        cp -a "$1" by-cp
        mkdir by-tar && tar -C "$1" --format=posix -c . | tar -C by-tar -xp 2> /dev/null
        python3 -c 'import mmap, sys
file = open(sys.argv[1] + "/head", "rb")
assert mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)[:] == open("www/head", "rb").read()' "$1""#;
    shell(&rig, script, args![mount.path]);
    for copy in ["by-rsync", "by-cp", "by-tar"] {
        tree::assert_equal(&rig.path(copy), &rig.path("www"));
    }
}

#[test]
fn https_is_trusted_only_with_a_known_ca_and_no_step_over_plain_http() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    make_certificates(&rig);
    let [cert, key, www] = ["cert.pem", "key.pem", "www"].map(|name| rig.path(name));
    let server = format!(
        "ssl; ssl_certificate {cert:?}; ssl_certificate_key {key:?}; root {www:?}; rewrite ^/plain/(.*) {}$1;",
        site.origin.url
    );
    let nginx = Nginx::start(&rig, &server);
    let url = nginx.url.replace("http:", "https:");
    let cat = |url: &str| {
        rig::run(rig.command(args!["cat", url, "file"]).env("SSL_CERT_FILE", rig.path("ca.pem")))
    };

    rig.run(args!["cat", url, "file"]).fails(1, "failed the TLS check");
    cat(&format!("{url}plain/")).fails(1, "--trust-origin");
    let online = cat(&url);
    assert!(online.stderr.contains(&format!("--root {}", site.root)));
    assert_eq!(online.ok(), b"content");

    drop(nginx);
    let offline = cat(&url);
    assert!(offline.stderr.contains("using the root that it last gave"));
    assert_eq!(offline.ok(), b"content");
}
