//! Settings, mount options, credentials and proxies, and what a mount reports to its operator.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::UnixDatagram;

use crate::args;
use crate::rig::{self, BINARY, Fault, KIB, Mount, Origin, Rig, assert_same, noise, peer};

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let text = format!(
        "\u{feff}Cache_Dir = 'file'\r\nroot = ' {} '\r\n[Cat]\r\ntimeout = 9\r\n",
        site.root.to_uppercase()
    );
    rig.write(
        ".config/vouchfs/vouchfs.conf",
        Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)),
    );
    for (variable, flags, expected) in
        [("", &[][..], "file"), ("env", &[], "env"), ("other", args!["--cache-dir=flag"], "flag")]
    {
        let mut command = rig.command(&[args!["cat", site.origin.url, "file"], flags].concat());
        assert_eq!(rig::run(command.env("VOUCHFS_CACHE_DIR", variable)).ok(), b"content");
        assert!(rig.path(expected).exists() && !rig.path("other").exists());
    }
}

#[test]
fn a_wrong_setting_names_its_line_and_the_nearest_key() {
    let rig = Rig::default();
    for (text, cause) in [
        (
            "\n\ncache-sise = '1G'",
            "line 3: \"cache-sise\" is unknown; did you mean \"cache-size\"?",
        ),
        ("[serve.orign]\nlisten = ':1'", "line 2: \"orign\" is unknown; did you mean \"origin\"?"),
        ("root = 'tree:secret'", "line 1: \"root\" has an unusable value"),
        ("lan = 'maybe'", "true or false"),
        ("timeout = [1, 2]", "one value"),
    ] {
        let refusal =
            rig.run(args!["cache", "status", "--config", rig.write("conf", text)]).fails(2, cause);
        assert!(!refusal.stderr.contains("secret"));
    }
    let uncommented =
        include_str!("../../packaging/vouchfs.conf").replace("\n#", "\n").replace("\n ", "\n# ");
    rig.run(args!["cache", "status", "--config", rig.write("conf", uncommented)]).ok();
}

#[test]
fn the_helper_takes_what_mount_passes() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    symlink(BINARY, rig.path("mount.vouchfs")).unwrap();
    let mount = Mount { rig: &rig, path: rig.mountpoint() };
    let options = format!(
        "rw,nofail,_netdev,x-systemd.automount,root={},cache_size=0,log-file=\"a,b\",config=/dev/null",
        site.root
    );
    let helper = |more: &[&str]| {
        rig::run(
            rig.program(rig.path("mount.vouchfs"))
                .args(args![site.origin.url, mount.path, "-o", options])
                .args(more),
        )
    };
    helper(&["-o", "allow_otter"]).fails(1, "did you mean \"allow-other\"");
    helper(&["-o", "umask=9"]).fails(1, "octal");
    helper(&["-o", &format!("root=tree:{}", "0".repeat(64))]).fails(32, "does not have the root");
    helper(&["-fsn", "-o", "unknown"]).ok();
    assert!(!rig::is_mounted(&mount.path));
    helper(&["-o", "uid=root,gid=77,umask=022,noexec"]).ok();
    let file = fs::metadata(mount.path.join("file")).unwrap();
    assert_eq!(file.uid(), 0);
    assert_eq!(file.gid(), 77);
    assert_eq!(file.mode() & 0o022, 0);
    assert_eq!(mount.read("file"), b"content");
    assert!(rig.path("a,b").exists());
    let flags = rustix::fs::statvfs(&mount.path).unwrap().f_flag;
    assert!(flags.contains(rustix::fs::StatVfsMountFlags::NOEXEC));
}

#[test]
fn mounts_and_servers_tell_systemd_when_they_are_ready() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mountpoint = rig.mountpoint();
    let systemd = UnixDatagram::bind(rig.path("notify")).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    let mount = [args!["mount", "-f"], &site.source(args![mountpoint])].concat();
    for line in [&mount[..], args!["serve", "cache", "--listen=127.0.0.1:0"]] {
        let mut process = rig
            .command(line)
            .env("NOTIFY_SOCKET", rig.path("notify"))
            .stdout(std::process::Stdio::null())
            .spawn()
            .unwrap();
        let mut message = [0; 7];
        rig::uninterrupted(|| systemd.recv(&mut message)).unwrap();
        assert_eq!(&message, b"READY=1");
        assert_eq!(rig::is_mounted(&mountpoint), line[0] == "mount");
        rig::signal(process.id(), rustix::process::Signal::TERM);
        assert!(process.wait().unwrap().success());
    }
}

#[test]
fn credentials_reach_their_origin_and_no_other() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let other = Origin::serve(&rig.path("www"));
    let sent = |origin: &Origin| origin.requests().pop().unwrap().headers.to_ascii_lowercase();
    let cat = |options| {
        rig.run(&[args!["cat"], &site.source(args!["file", "--cache-size=0"]), options].concat())
            .ok()
    };
    rig.write(".netrc", "machine 127.0.0.1 login me password pw");
    cat(&[]);
    assert!(sent(&site.origin).contains("authorization: basic bwu6chc="));
    fs::remove_file(rig.path(".netrc")).unwrap();

    rig.write(
        "keys",
        format!(
            "[[origin]]\nurl = '{}'\nbearer = 'token'\nheaders = {{ X-Key = 'key' }}",
            site.origin.url
        ),
    );
    site.origin
        .misbehave_on_files(Fault::Answer(format!("302 Found\r\nLocation: {}file", other.url)));
    assert_eq!(cat(args!["--credentials=keys"]), b"content");
    assert!(sent(&site.origin).contains("authorization: bearer token"));
    assert!(sent(&site.origin).contains("x-key: key"));
    assert!(!sent(&other).contains("token") && !sent(&other).contains("x-key"));
}

#[test]
fn a_proxy_serves_origins_and_never_peers() {
    let rig = Rig::default();
    let content = noise(1, 200 * KIB);
    let site = rig.site(&content, &[]);
    let proxy = Origin::serve(&rig.dir("empty"));
    let cat = |options: &[&std::ffi::OsStr], no_proxy| {
        let line = [
            args!["cat"],
            &site.source(args!["file", "--cache-size=0", "--proxy", proxy.url]),
            options,
        ]
        .concat();
        rig::run(rig.command(&line).env("NO_PROXY", no_proxy))
    };
    assert_same(&cat(args!["--limit-rate=50M"], "127.0.0.1").ok(), &content);
    assert_same(&cat(args!["--no-proxy=127.0.0.1"], "").ok(), &content);
    assert!(proxy.requests().is_empty());
    cat(&[], "").fails(1, "");
    assert!(proxy.requests()[0].path.starts_with(&site.origin.url));
    let holder = rig.mount(&site.source(args!["--listen=127.0.0.1:0"]));
    holder.read("file");
    let address = holder.address();
    let through_peer = [
        args!["cat"],
        &site.source(args!["file", "--cache-size=0", "--proxy", proxy.url, "--peer", address]),
    ]
    .concat();
    assert_same(&rig.run(&through_peer).ok(), &content);
}

#[test]
fn status_and_metrics_say_whether_a_mount_is_healthy_and_what_it_saved() {
    let rig = Rig::default();
    let content = noise(1, 4096 * KIB);
    let site = rig.site(&content, &[]);
    rig.mount(&site.source(&[])).read_at("file", 0, 1).unwrap();
    let mount = rig.mount(&site.source(args!["--metrics=127.0.0.1:0"]));
    mount.read_at("file", 0, 1).unwrap();
    let log = mount.log();
    let (_, url) = log.split_once("serving http://").unwrap();
    let (address, _) = url.split_once('/').unwrap();
    let metrics = || String::from_utf8(peer::get(address, "/metrics", &[]).body).unwrap();
    let text = rig.run(args!["status", mount.path]).text();
    assert!(text.starts_with("Health"), "{text}");
    assert!(text.contains(" healthy\n"), "{text}");
    assert!(text.contains("100% of the origin"), "{text}");
    assert!(metrics().contains(&format!(
        "vouchfs_fetched_bytes_total{{source=\"cache\"}} {}\n",
        mount.bytes_from("cache")
    )));
    assert!(metrics().contains("vouchfs_healthy 1\n") && !metrics().contains(&site.root[5..]));

    fs::write(&site.file, "gone").unwrap();
    mount.read_at("file", 3000 * KIB, 1).unwrap_err();
    assert!(mount.status()["healthy"] == false && metrics().contains("vouchfs_healthy 0\n"));
}

#[test]
fn the_doctor_names_each_fault_and_its_remedy() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let failures = |options: &[&std::ffi::OsStr]| {
        let outcome = rig.run(&[args!["doctor", "--cache-size=1M"], options].concat());
        let failed = String::from_iter(
            String::from_utf8_lossy(&outcome.stdout).lines().filter(|line| line.contains("FAILED")),
        );
        assert_eq!(outcome.code, Some((!failed.is_empty()).into()));
        failed
    };
    assert_eq!(failures(args![site.origin.url]), "");
    assert!(failures(args!["--cache-dir", site.file.join("cache")]).contains("--cache-dir"));
    assert!(failures(args!["--cache-size=900T"]).contains("lower --cache-size"));
    assert!(failures(args![format!("{}other/", site.origin.url)]).contains("vouchfs publish"));
    site.origin.misbehave(|_| Some(Fault::IgnoreRange));
    assert!(failures(args![site.origin.url]).contains("ignores Range"));
}
