//! The small commands: `cat`, `status`, `inspect` and `demo`.

use std::io::Read;
use std::process::Stdio;

use crate::args;
use crate::rig::{self, MIB, Rig, noise, tree};

#[test]
fn cat_follows_links_and_says_what_is_not_a_file() {
    let rig = Rig::default();
    rig.write("tree/sub/file", "content");
    std::os::unix::fs::symlink("../sub/./file", rig.path("tree/sub/link")).unwrap();
    std::os::unix::fs::symlink("loop", rig.path("tree/loop")).unwrap();
    rig.publish(&rig.path("tree"), &[]);
    assert_eq!(rig.run(args!["cat", "tree", "/sub//link"]).ok(), b"content");
    assert_eq!(rig.run(args!["cat", "tree/_vouchfs", "sub/file"]).ok(), b"content");
    rig.run(args!["cat", "tree"]).fails(2, "name a file");
    rig.run(args!["cat", "tree", "sub"]).fails(1, "is a directory");
    rig.run(args!["cat", "tree", "loop"]).fails(1, "too many links");
    rig.run(args!["cat", "tree", "sub/file/x"]).fails(1, "not a directory");
}

#[test]
fn cat_ends_quietly_when_its_reader_does() {
    let rig = Rig::default();
    rig.site(&noise(1, 4 * MIB), &[]);
    let mut command = rig.command(args!["cat", "www", "file"]);
    let mut cat = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    cat.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let output = cat.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(128 + libc::SIGPIPE));
    assert_eq!(output.stderr, b"");
}

#[test]
fn status_counts_what_the_origin_counts() {
    let rig = Rig::default();
    let site = rig.site(&noise(2, MIB), &[]);
    let mount = rig.mount(&site.source(&[]));
    mount.read("file");
    let status = mount.status();
    assert_eq!(status["root"], site.root);
    assert_eq!(status["bytes"]["origin"], site.origin.bytes());
    let text = rig.run(args!["status", mount.path.join("file")]).text();
    assert!(text.contains("1.00 MiB from the origin"), "{text}");
    let all = rig.run(args!["status", "--json"]).json();
    assert!(all.as_array().unwrap().iter().any(|one| one["pid"] == status["pid"]));
}

#[test]
fn inspect_shows_segment_ids_and_never_a_segment_secret() {
    let rig = Rig::default();
    rig.publish(&rig.write("file", "content"), args!["-o", "file.ci"]);
    // The first segment's secret follows the header, the segment's range and its hash of data.
    let secret = hex::encode(&std::fs::read(rig.path("file.ci")).unwrap()[66..98]);
    let report = rig.run(args!["inspect", "file.ci", "--json"]).json();
    let text = rig.run(args!["inspect", "file.ci"]).text();
    assert!(text.contains(report["segments"][0]["segment_id"].as_str().unwrap()));
    assert!(!text.contains(&secret));
    assert!(!report.to_string().contains(&secret));
}

#[test]
fn the_demo_shows_a_refusal_and_leaves_nothing_behind() {
    let rig = Rig::default();
    let scratch = rig.dir("scratch");
    let own = rig.write("own/only", "tiny");
    for dir in [&[][..], args!["own"]] {
        let text = rig::run(rig.command(args!["demo"]).args(dir).env("TMPDIR", &scratch)).text();
        assert!(text.contains("match the original"), "{text}");
        let requests = text.split_once("(requests: ").unwrap().1.split_once(')').unwrap().0;
        assert!(requests.parse::<u32>().unwrap() < 25, "{text}");
        assert!(text.contains("has the wrong hash"), "{text}");
        assert!(text.contains("from the peer and 0 B from the server"), "{text}");
        assert_eq!(std::fs::read_dir(&scratch).unwrap().count(), 0);
    }
    assert_eq!(tree::files(&rig.path("")), [own]);
}
