//! What `publish` and `prune` do with an index folder that is damaged, or is no index folder at all.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use crate::args;
use crate::rig::{self, MIB, Outcome, Rig, assert_same, noise, tree};

const HEAD: &str = "www/_vouchfs/head";
const HISTORY: &str = "www/_vouchfs/history";
const LAST_REVISION: &str = "www/_vouchfs/last-revision";

fn vouchfs(rig: &Rig, words: &str) -> Outcome {
    rig::run(rig.command(&[]).args(words.split(' ')))
}

/// A tree named "tools" in `www`, at revision 3.
fn signed_tree() -> Rig {
    let rig = Rig::default();
    vouchfs(&rig, "key generate key.pem").ok();
    for content in ["one", "two", "three"] {
        rig.write("www/file", content);
        vouchfs(&rig, "publish www --sign=key.pem --tree=tools").ok();
    }
    rig
}

#[track_caller]
fn assert_revision(rig: &Rig, revision: u64) {
    let report = vouchfs(rig, "inspect www --trust=key.pub.pem --json").json();
    assert_eq!(report["revision"], revision);
    assert_eq!(report["tree"], "tools");
}

/// Writes `content` to the file, or removes it.
fn replace(rig: &Rig, name: &str, content: Option<&str>) {
    let _ = fs::remove_file(rig.path(name));
    if let Some(content) = content {
        rig.write(name, content);
    }
}

const LOST_HEADS: [Option<&str>; 4] =
    [None, Some(""), Some("vouchfs = 1\nroot = \"tree:12"), Some("\0\0\0\0")];

#[test]
fn a_lost_head_of_a_signed_tree_is_refused_with_the_revision_to_go_on_from() {
    for head in LOST_HEADS {
        let rig = signed_tree();
        replace(&rig, HEAD, head);
        for options in ["--sign=key.pem", "--format=pccrc1", "--format=flic"] {
            vouchfs(&rig, &format!("publish www {options}")).fails(1, "--revision 4");
        }
        vouchfs(&rig, "prune www").fails(1, "\"vouchfs publish\" again");
        vouchfs(&rig, "publish www --sign=key.pem --revision=3").fails(1, "has to be higher");
        vouchfs(&rig, "publish www --sign=key.pem --revision=4").ok();
        assert_revision(&rig, 4);
    }
}

#[test]
fn a_lost_head_of_the_first_release_is_refused_since_it_may_have_been_signed() {
    for head in LOST_HEADS {
        let rig = signed_tree();
        replace(&rig, LAST_REVISION, None);
        replace(&rig, HEAD, head);
        vouchfs(&rig, "publish www").fails(1, "may have been signed");
        replace(&rig, HISTORY, None);
        vouchfs(&rig, "publish www --sign=key.pem").fails(1, "--revision N");
        vouchfs(&rig, "publish www --sign=key.pem --tree=tools --revision=9").ok();
        assert_revision(&rig, 9);
    }
}

#[test]
fn a_lost_head_of_an_unsigned_tree_is_mended() {
    let rig = Rig::default();
    rig.write("www/file", "content");
    let root = vouchfs(&rig, "publish www").line();
    for head in LOST_HEADS {
        replace(&rig, HEAD, head);
        let outcome = vouchfs(&rig, "publish www");
        assert!(outcome.stderr.contains("is written anew"), "{}", outcome.stderr);
        assert_eq!(outcome.line(), root);
    }
    rig.write(HEAD, "vouchfs = 2\n");
    vouchfs(&rig, "publish www").fails(1, "needs a newer vouchfs");
}

#[test]
fn a_revision_number_never_goes_back() {
    let rig = signed_tree();
    let third = fs::read_to_string(rig.path(HEAD)).unwrap();
    vouchfs(&rig, "publish www --sign=key.pem").ok();
    rig.write(HEAD, &third);
    vouchfs(&rig, "publish www --sign=key.pem").ok();
    assert_revision(&rig, 5);

    rig.write(LAST_REVISION, "damaged");
    vouchfs(&rig, "publish www --sign=key.pem").ok();
    assert_revision(&rig, 6);

    vouchfs(&rig, "publish www --unsigned").ok();
    vouchfs(&rig, "publish www").ok();
    assert!(!fs::read_to_string(rig.path(HEAD)).unwrap().contains("signed"));
    vouchfs(&rig, "publish www --sign=key.pem").ok();
    assert_revision(&rig, 7);
}

#[test]
fn a_signed_tree_never_turns_unsigned_by_accident() {
    let rig = signed_tree();
    vouchfs(&rig, "publish www/file --format=flic -o www/_vouchfs").fails(1, "would be lost");
    vouchfs(&rig, "publish www/file -o www/_vouchfs/head").fails(2, "would be lost");
    vouchfs(&rig, "publish www --format=flic").fails(1, "is signed");
    assert_revision(&rig, 3);
    let head = fs::read_to_string(rig.path(HEAD)).unwrap();
    rig.write(HEAD, head.split("[signed]").next().unwrap());
    vouchfs(&rig, "publish www").fails(1, "--unsigned");
}

#[test]
fn a_lost_history_stops_pruning_until_publishing_has_rebuilt_it() {
    for kept_len in [None, Some(0), Some(18), Some(50), Some(18 + 70)] {
        let rig = signed_tree();
        let history = fs::read_to_string(rig.path(HISTORY)).unwrap();
        replace(&rig, HISTORY, kept_len.map(|len| &history[..len]));
        vouchfs(&rig, "prune www --keep=10").fails(1, "\"vouchfs publish\" again");
        assert!(vouchfs(&rig, "publish www --sign=key.pem").stderr.contains("rebuilt"));
        assert_eq!(fs::read_to_string(rig.path(HISTORY)).unwrap(), history);
        assert!(vouchfs(&rig, "prune www --keep=2").stderr.contains("revisions: 1"));
    }
}

#[test]
fn a_damaged_snapshot_copy_or_memo_is_mended() {
    let rig = Rig::default();
    let content = noise(1, MIB);
    rig.write("www/file", &content);
    let root = vouchfs(&rig, "publish www --snapshot").line();
    let copy = tree::files(&rig.path("www/_vouchfs/content")).remove(0);
    let memo = rig.path("www/_vouchfs/memo");
    let overwrite = |path: &Path, offset| {
        let file = File::options().write(true).open(path).unwrap();
        let time = file.metadata().unwrap().modified().unwrap();
        file.write_all_at(b"damage", offset).unwrap();
        file.set_modified(time).unwrap();
    };
    let damages: [&dyn Fn(); 5] = [
        &|| overwrite(&copy, 900_000),
        &|| fs::write(&copy, "short").unwrap(),
        &|| fs::remove_file(&copy).unwrap(),
        &|| overwrite(&memo, 20),
        &|| fs::write(&memo, "").unwrap(),
    ];
    for damage in damages {
        damage();
        assert_eq!(vouchfs(&rig, "publish www --snapshot").line(), root);
        assert_same(&fs::read(&copy).unwrap(), &content);
    }
}

#[test]
fn no_key_may_lie_in_what_is_served() {
    let rig = signed_tree();
    let inside = rig.path("www/_vouchfs/key.pem");
    fs::copy(rig.path("key.pem"), &inside).unwrap();
    for options in ["--sign=www/_vouchfs/key.pem", "--sign=www/_vouchfs/key.pem -o elsewhere"] {
        vouchfs(&rig, &format!("publish www {options}")).fails(1, "is the secret key");
    }
    fs::remove_file(&inside).unwrap();
    symlink("../../key.pem", &inside).unwrap();
    vouchfs(&rig, "publish www --sign=www/_vouchfs/key.pem").fails(1, "is the secret key");
    fs::remove_file(&inside).unwrap();
    fs::hard_link(rig.path("key.pem"), &inside).unwrap();
    vouchfs(&rig, "publish www --sign=key.pem").fails(1, "is the secret key");

    rig.write("out/secret", "key");
    vouchfs(&rig, "publish www -o out --secret-file=out/secret").fails(1, "is the secret key");
    rig.write("tree/keys.toml", format!("[[aes]]\nnumber = 1\nkey = '{}'", "ab".repeat(16)));
    for paths in ["tree", "www/file -o tree", "tree/keys.toml -o objects"] {
        let words = format!("publish {paths} --format=flic --keys=tree/keys.toml --encrypt=1");
        vouchfs(&rig, &words).fails(1, "is the secret key");
    }
}

#[test]
fn no_output_replaces_a_key_or_a_file_of_the_users() {
    let rig = signed_tree();
    for key in ["key.pem", ".local/state/vouchfs/secret-key"] {
        let before = fs::read(rig.path(key)).unwrap();
        for format in ["pccrc1", "ppspp"] {
            let words = format!("publish www/file --format={format} -o {key}");
            vouchfs(&rig, &words).fails(2, "would be lost");
        }
        assert_eq!(fs::read(rig.path(key)).unwrap(), before);
    }
    for name in ["head", "history", "memo", "last-revision"] {
        let notes = rig.write(&format!("has-{name}/{name}"), "my notes");
        vouchfs(&rig, &format!("publish www -o has-{name}")).fails(1, "would be lost");
        assert_eq!(fs::read(notes).unwrap(), b"my notes");
    }
    vouchfs(&rig, "publish www/file --format=flic -o has-head").fails(1, "would be lost");
}

#[test]
fn no_output_replaces_a_file_that_merely_begins_like_a_descriptor() {
    let rig = Rig::default();
    rig.write("file", "content");
    for other in ["\0\x01\0\0\0a font", "\0\x02more", "vouchfs hash tree notes"] {
        rig.write("out", other);
        vouchfs(&rig, "publish file -o out").fails(2, "would be lost");
    }
    rig.write("out", "");
    for options in ["--format=pccrc1", "--range=1-2", "--format=pccrc2", "--format=ppspp"].repeat(2)
    {
        vouchfs(&rig, &format!("publish file -o out {options}")).ok();
    }
}

/// Rewrites the history as release 0.1.0 does.
fn drop_count(rig: &Rig) {
    let history = fs::read_to_string(rig.path(HISTORY)).unwrap();
    rig.write(HISTORY, history.split("count").next().unwrap());
}

fn imitate_first_release(rig: &Rig) {
    drop_count(rig);
    replace(rig, LAST_REVISION, None);
}

#[test]
fn a_head_of_the_first_release_that_is_older_altered_or_cut_is_refused() {
    let rig = signed_tree();
    let third = fs::read_to_string(rig.path(HEAD)).unwrap();
    rig.write("www/file", "four");
    vouchfs(&rig, "publish www --sign=key.pem").ok();
    imitate_first_release(&rig);
    let fourth = fs::read_to_string(rig.path(HEAD)).unwrap();
    let lowered = fourth.replace("revision = 4", "revision = 1");
    for head in [&third, &lowered, fourth.split("[signed]").next().unwrap()] {
        rig.write(HEAD, head);
        vouchfs(&rig, "publish www --sign=key.pem").fails(1, "is cut, altered or older");
    }
    vouchfs(&rig, "publish www").fails(1, "is cut, altered or older");

    rig.write(HEAD, &fourth);
    vouchfs(&rig, "key generate new.pem").ok();
    vouchfs(&rig, "publish www --sign=new.pem").ok();
    assert!(fs::read_to_string(rig.path(HEAD)).unwrap().contains("revision = 5"));
}

#[test]
fn signing_asks_for_a_revision_once_the_last_one_is_unknown() {
    let losses: [&dyn Fn(&Rig); 3] = [
        &|rig| {
            imitate_first_release(rig);
            rig.write(HEAD, "");
            vouchfs(rig, "publish www --unsigned").ok();
        },
        &|rig| {
            vouchfs(rig, "publish www --unsigned").ok();
            replace(rig, LAST_REVISION, None);
            vouchfs(rig, "publish www").ok();
        },
        // Release 0.1.0 went on signing, and left `last-revision` behind.
        &|rig| {
            drop_count(rig);
            rig.write(HEAD, "");
        },
    ];
    for lose in losses {
        let rig = signed_tree();
        lose(&rig);
        vouchfs(&rig, "publish www --sign=key.pem").fails(1, "--revision N");
        vouchfs(&rig, "publish www --sign=key.pem --tree=tools --revision=9").ok();
        vouchfs(&rig, "publish www --sign=key.pem").ok();
        assert_revision(&rig, 10);
    }
}

#[test]
fn pruning_is_refused_while_the_head_is_not_the_newest() {
    // With the same root, only the number shows that the head is old.
    for options in ["--format=pccrc1", "--format=pccrc2"] {
        let rig = signed_tree();
        let third = fs::read(rig.path(HEAD)).unwrap();
        vouchfs(&rig, &format!("publish www --sign=key.pem {options}")).ok();
        rig.write(HEAD, third);
        vouchfs(&rig, "prune www --keep=1").fails(1, "is not the newest");
        vouchfs(&rig, "publish www --sign=key.pem").ok();
        vouchfs(&rig, "prune www --keep=1").ok();
    }
}

#[test]
fn pruning_is_refused_while_the_history_lacks_a_line() {
    let rig = signed_tree();
    let history = fs::read_to_string(rig.path(HISTORY)).unwrap();
    let second = format!("{}\n", history.lines().nth(2).unwrap());
    rig.write(HISTORY, history.replace(&second, ""));
    vouchfs(&rig, "prune www --keep=10").fails(1, "\"vouchfs publish\" again");
}

/// The first byte of a file, mapped for writing.
struct MappedByte(*mut u8);

impl MappedByte {
    fn of(path: &Path) -> Self {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: this asks for a new mapping, which nothing else in the process refers to.
        let start = unsafe {
            libc::mmap(std::ptr::null_mut(), 1, protection, libc::MAP_SHARED, file.as_raw_fd(), 0)
        };
        assert_ne!(start, libc::MAP_FAILED);
        Self(start.cast())
    }

    fn set(&self, byte: u8) {
        // SAFETY: the mapping is never removed, and its file is not truncated.
        unsafe { self.0.write_volatile(byte) }
    }
}

#[test]
fn rehash_notices_a_change_that_left_the_times_alone() {
    let rig = Rig::default();
    let tmpfs = tempfile::tempdir_in("/dev/shm").unwrap();
    fs::write(tmpfs.path().join("file"), "0").unwrap();
    let byte = MappedByte::of(&tmpfs.path().join("file"));
    byte.set(b'1');
    rig.publish(tmpfs.path(), args!["--snapshot"]);
    byte.set(b'2');
    rig.publish(tmpfs.path(), args!["--snapshot", "--rehash"]);
    assert_eq!(rig.run(args!["cat", tmpfs.path(), "file"]).ok(), b"2");
}

#[test]
fn a_change_through_a_dirty_mapping_is_noticed_with_the_index_on_another_filesystem() {
    let rig = Rig::default();
    let disk = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let index = tempfile::tempdir_in("/dev/shm").unwrap();
    fs::write(disk.path().join("file"), "0").unwrap();
    let byte = MappedByte::of(&disk.path().join("file"));
    byte.set(b'1');
    let first = rig.publish(disk.path(), args!["-o", index.path()]);
    byte.set(b'2');
    assert_ne!(rig.publish(disk.path(), args!["-o", index.path()]), first);
}

#[test]
fn publishing_a_large_directory_again_fits_the_memory_of_the_first_time() {
    let mut rig = Rig::default();
    // The walk's one thread has a stack of 64 MiB, and the listing is 80 MB.
    rig.launcher = vec!["prlimit".into(), format!("--data={}", 112 * MIB)];
    let link = rig.dir("www").join("link");
    symlink("x".repeat(4000), &link).unwrap();
    for number in 0..20_000 {
        fs::hard_link(&link, rig.path(format!("www/{number}"))).unwrap();
    }
    let publish = || rig::run(rig.command(args!["publish", "www"]).env("RAYON_NUM_THREADS", "1"));
    let first = publish().line();
    assert_eq!(publish().line(), first);
    rig.run(args!["prune", "www"]).ok();
}
