//! Who may read what `publish` writes, as far as modes show. `tests/interop/copies.rs` has other users.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use crate::args;
use crate::rig::{MIB, Rig, eventually, tree};

/// The ways to publish a tree that copy its bytes.
const COPYING: [&str; 5] = [
    "--snapshot",
    "--snapshot --format=pccrc2",
    "--format=flic --chunk-size=1000",
    "--format=flic --chunk-size=1000 --schema=prefix",
    "--format=flic --chunk-size=1000 --name=ndn:/a --schema=segmented",
];
const CLOSED_WARNING: &str = "is closed to some users";

/// A publisher with a tree in `www`.
struct Publisher {
    rig: Rig,
    options: &'static str,
}

impl Publisher {
    fn new(options: &'static str) -> Self {
        let mut publisher = Self { rig: Rig::default(), options };
        publisher.set_umask("022");
        publisher.rig.dir("www");
        publisher.chmod("www", 0o755);
        publisher
    }

    fn set_umask(&mut self, umask: &str) {
        let script = format!("umask {umask} && exec \"$@\"");
        self.rig.launcher = vec!["sh".into(), "-c".into(), script, "sh".into()];
    }

    /// Writes a file that repeats `word`, and is several FLIC objects long.
    fn write(&self, name: &str, word: &str, mode: u32) {
        let path = self.rig.write(name, word.repeat(1000));
        set_mode(path.parent().unwrap(), 0o755);
        set_mode(&path, mode);
    }

    fn chmod(&self, name: &str, mode: u32) {
        set_mode(&self.rig.path(name), mode);
    }

    /// Returns the warnings.
    #[track_caller]
    fn run(&self, words: &str) -> String {
        let outcome = crate::rig::run(self.rig.command(args!["publish"]).args(words.split(' ')));
        assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
        outcome
            .stderr
            .lines()
            .filter(|line| line.contains("warning"))
            .collect::<Vec<_>>()
            .join("\n")
    }

    #[track_caller]
    fn publish(&self) -> String {
        self.run(&format!("www {}", self.options))
    }

    #[track_caller]
    fn assert_copies(&self, word: &str, mode: u32) {
        self.assert_copies_in("www/_vouchfs", word, mode);
    }

    /// There are files in `folder` that hold `word`, and each has `mode`.
    #[track_caller]
    fn assert_copies_in(&self, folder: &str, word: &str, mode: u32) {
        let copies = files_holding(&self.rig.path(folder), word);
        assert!(!copies.is_empty(), "{}: no copy of {word}", self.options);
        for copy in copies {
            assert_eq!(mode_of(&copy), mode, "{}: {word} in {copy:?}", self.options);
        }
    }

    /// Leaves the index as release 0.1.0 did: every copy open, no count of roots and no `last-revision`.
    fn imitate_first_release(&self) {
        let _ = fs::remove_file(self.rig.path("www/_vouchfs/last-revision"));
        let history = fs::read_to_string(self.rig.path("www/_vouchfs/history")).unwrap();
        self.rig.write("www/_vouchfs/history", history.split("count").next().unwrap());
        for file in tree::files(&self.rig.path("www/_vouchfs")) {
            set_mode(&file, 0o644);
        }
    }
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn mode_of(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o777
}

fn files_holding(folder: &Path, word: &str) -> Vec<PathBuf> {
    let mut files = tree::files(folder);
    files.retain(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).contains(word));
    files
}

#[test]
fn no_copy_is_more_readable_than_its_file() {
    for site in COPYING.map(Publisher::new) {
        site.write("www/a", "PUBLIC", 0o644);
        site.write("www/b", "OWNER", 0o600);
        site.write("www/c", "GROUP", 0o640);
        site.write("www/d", "ALLBUTGROUP", 0o604);
        site.write("www/e/f/g", "BELOW", 0o644);
        site.chmod("www/e", 0o700);
        let warnings = site.publish();
        site.assert_copies("PUBLIC", 0o644);
        site.assert_copies("OWNER", 0o600);
        site.assert_copies("GROUPGROUP", 0o640);
        site.assert_copies("ALLBUT", 0o600);
        site.assert_copies("BELOW", 0o600);
        assert_eq!(warnings.matches(CLOSED_WARNING).count(), 4, "{warnings}");
        assert_eq!(site.rig.run(args!["cat", "www", "b"]).text(), "OWNER".repeat(1000));
    }
}

#[test]
fn the_published_folder_counts_if_the_index_lies_outside_it() {
    for site in COPYING.map(Publisher::new) {
        site.write("www/a", "WORD", 0o644);
        site.chmod("www", 0o700);
        assert_eq!(site.publish(), "");
        site.assert_copies("WORD", 0o644);
        assert!(site.run(&format!("www -o index {}", site.options)).contains(CLOSED_WARNING));
        site.assert_copies_in("index", "WORD", 0o600);
    }
}

#[test]
fn bytes_that_an_open_file_has_too_stay_readable() {
    for site in COPYING[..3].iter().copied().map(Publisher::new) {
        site.write("www/a", "FIRST", 0o600);
        site.write("www/z", "SECOND", 0o600);
        site.write("www/closed/link", "LINKED", 0o644);
        site.chmod("www/closed", 0o700);
        site.publish();
        site.write("www/m", "FIRST", 0o644);
        site.write("www/n", "SECOND", 0o644);
        fs::hard_link(site.rig.path("www/closed/link"), site.rig.path("www/link")).unwrap();
        site.publish();
        for word in ["FIRST", "SECOND", "LINKED"] {
            site.assert_copies(word, 0o644);
        }
        for name in ["www/m", "www/n", "www/link"] {
            fs::remove_file(site.rig.path(name)).unwrap();
        }
        site.publish();
        for word in ["FIRST", "SECOND", "LINKED"] {
            site.assert_copies(word, 0o600);
        }
    }
}

#[test]
fn copies_follow_a_file_that_is_closed_opened_moved_or_deleted() {
    for site in COPYING.map(Publisher::new) {
        site.write("www/edited", "OLDTEXT", 0o644);
        site.write("www/reopened", "REOPENED", 0o600);
        site.write("www/deleted", "DELETED", 0o644);
        site.write("www/deleted-closed", "GONE", 0o600);
        site.write("www/moved", "MOVED", 0o644);
        site.write("www/replaced", "FORMERLY", 0o644);
        site.publish();
        site.write("www/edited", "NEWTEXT...", 0o600);
        site.write("www/replaced", "LATELY", 0o644);
        site.chmod("www/reopened", 0o644);
        fs::remove_file(site.rig.path("www/deleted")).unwrap();
        fs::remove_file(site.rig.path("www/deleted-closed")).unwrap();
        assert!(site.publish().contains("prune --keep 1"));
        fs::rename(site.rig.path("www/moved"), site.rig.dir("www/closed").join("moved")).unwrap();
        site.chmod("www/closed", 0o700);
        site.publish();
        for word in ["OLDTEXT", "NEWTEXT", "GONE", "MOVED"] {
            site.assert_copies(word, 0o600);
        }
        // Mounts of the older revision still need the last two.
        for word in ["REOPENED", "LATELY", "DELETED", "FORMERLY"] {
            site.assert_copies(word, 0o644);
        }

        site.chmod("www/reopened", 0o600);
        site.run("www");
        site.assert_copies("REOPENED", 0o600);
        site.assert_copies("LATELY", 0o644);
    }
}

#[test]
fn publishing_again_closes_what_the_first_release_left_open() {
    for site in COPYING.map(Publisher::new) {
        site.write("www/pruned", "PRUNED", 0o600);
        site.publish();
        fs::remove_file(site.rig.path("www/pruned")).unwrap();
        site.write("www/kept", "KEPT", 0o600);
        site.write("www/replaced", "REPLACED", 0o600);
        site.write("www/dir/deleted", "DELETED", 0o644);
        site.chmod("www/dir", 0o700);
        site.write("www/public", "PUBLIC", 0o644);
        site.publish();
        let history = fs::read_to_string(site.rig.path("www/_vouchfs/history")).unwrap();
        let lines = Vec::from_iter(history.lines());
        site.rig.write("www/_vouchfs/history", format!("{}\n{}\n", lines[0], lines[2]));
        site.write("www/replaced", "HARMLESS", 0o644);
        site.write("www/public", "NEWER", 0o644);
        fs::remove_dir_all(site.rig.path("www/dir")).unwrap();
        site.publish();
        site.imitate_first_release();

        let warnings = site.publish();
        for word in ["PRUNED", "KEPT", "REPLACED", "DELETED"] {
            site.assert_copies(word, 0o600);
        }
        for word in ["PUBLIC", "NEWER", "HARMLESS"] {
            site.assert_copies(word, 0o644);
        }
        assert!(warnings.contains("that earlier runs left readable"), "{warnings}");
        assert!(!site.publish().contains("earlier runs"));
    }
}

#[test]
fn older_revisions_with_encrypted_manifests_stay_readable() {
    let site = Publisher::new("--format=flic --keys=keys.toml --encrypt=1");
    site.rig.write("keys.toml", format!("[[aes]]\nnumber = 1\nkey = '{}'", "ab".repeat(16)));
    site.write("www/open", "OLDER", 0o644);
    site.write("www/same", "SAME", 0o644);
    site.publish();
    site.write("www/open", "NEWER", 0o644);
    assert_eq!(site.publish(), "");
    site.assert_copies("OLDER", 0o644);
    // Without the key, nothing shows whose data that is.
    site.run("www --format=flic");
    site.assert_copies("OLDER", 0o600);
    let mut closed = tree::files(&site.rig.path("www/_vouchfs"));
    closed.retain(|file| mode_of(file) != 0o644);
    assert_eq!(closed.len(), 1);
}

#[test]
fn a_single_file_closes_its_objects_and_earlier_versions_but_not_its_neighbours() {
    for site in ["--name=ccnx:/a", "--name=ndn:/a"].map(Publisher::new) {
        let publish = || site.run(&format!("www/a --format=flic -o out {}", site.options));
        site.write("www/a", "EARLIER", 0o644);
        publish();
        site.write("www/b", "NEIGHBOUR", 0o644);
        let neighbour = format!("www/b --format=flic -o out {}/b", site.options);
        site.run(&neighbour);
        site.write("www/a", "LATER", 0o600);
        assert!(publish().contains(CLOSED_WARNING));
        site.assert_copies_in("out", "EARLIER", 0o600);
        site.assert_copies_in("out", "LATER", 0o600);

        site.write("www/a", "NEIGHBOUR", 0o600);
        assert!(publish().contains("stay readable"));
        site.assert_copies_in("out", "NEIGHBOUR", 0o644);
        site.chmod("www/b", 0o600);
        site.run(&neighbour);
        site.assert_copies_in("out", "NEIGHBOUR", 0o600);
        site.chmod("www/b", 0o644);
        assert_eq!(site.run(&neighbour), "");
        site.assert_copies_in("out", "NEIGHBOUR", 0o644);
    }
}

#[test]
fn a_descriptor_or_hash_tree_is_as_closed_as_its_file() {
    for site in ["--format=pccrc1", "--format=pccrc2", "--format=ppspp"].map(Publisher::new) {
        for mode in [0o644, 0o600, 0o640, 0o644] {
            site.write("www/file", "WORD", mode);
            let warnings = site.run(&format!("www/file -o out {}", site.options));
            assert_eq!(mode_of(&site.rig.path("out")), mode);
            assert_eq!(warnings.contains(CLOSED_WARNING), mode != 0o644);
        }
    }
}

#[test]
fn many_closed_files_give_few_warnings() {
    let site = Publisher::new("--snapshot");
    for number in 0..50 {
        site.write(&format!("www/{number}"), &number.to_string(), 0o600);
    }
    let warnings = site.publish();
    assert_eq!(warnings.lines().count(), 11, "{warnings}");
    assert!(warnings.contains("40 more files"), "{warnings}");
}

#[test]
fn a_narrow_umask_is_warned_of_and_mended_by_the_next_run() {
    for mut site in ["--format=pccrc1", "--snapshot", "--format=flic"].map(Publisher::new) {
        site.write("www/dir/open", "PUBLIC", 0o644);
        site.write("www/closed", "PRIVATE", 0o600);
        site.rig.write("www/large", vec![1; 3 * MIB]);
        site.chmod("www/large", 0o644);
        site.set_umask("077");
        assert!(site.publish().contains("umask"));
        let index = site.rig.path("www/_vouchfs");
        assert!(tree::files(&index).iter().all(|file| mode_of(file) == 0o600));

        site.set_umask("022");
        let warnings = site.publish();
        assert!(warnings.contains("www/_vouchfs is closed") && !warnings.contains("umask"));
        assert_eq!(mode_of(&index), 0o700);
        let mut closed = 0;
        for file in tree::files(&index) {
            closed += usize::from(mode_of(&file) != 0o644);
            let mut folders = file.ancestors().skip(1).take_while(|folder| *folder != index);
            assert!(folders.all(|folder| mode_of(folder) == 0o755), "{file:?}");
        }
        // The closed file has a copy, or a data object, a manifest and a root.
        let expected = match site.options {
            "--snapshot" => 1,
            "--format=flic" => 3,
            _ => 0,
        };
        assert_eq!(closed, expected, "{}", site.options);
    }
}

#[test]
fn a_killed_run_leaves_no_open_copy_and_the_next_removes_its_temporary_files() {
    let site = Publisher::new("--snapshot");
    site.write("www/file", "WORD", 0o644);
    site.publish();
    site.rig.write("www/large", vec![1; 64 * MIB]);
    site.chmod("www/large", 0o600);
    let temporary = || {
        let mut files = tree::files(&site.rig.path("www/_vouchfs/content"));
        files.retain(|file| file.extension() == Some("tmp".as_ref()));
        files
    };
    // The copy can be over before it is seen, and is then tried again.
    eventually(|| {
        let mut command = site.rig.command(args!["publish", "www", "--snapshot"]);
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        while temporary().is_empty() && child.try_wait().unwrap().is_none() {}
        child.kill().unwrap();
        child.wait().unwrap();
        if temporary().is_empty() {
            fs::remove_dir_all(site.rig.path("www/_vouchfs/content")).unwrap();
            site.rig.dir("www/_vouchfs/content");
        }
        !temporary().is_empty()
    });
    for file in temporary() {
        assert!(mode_of(&file) == 0o600 || file.metadata().unwrap().len() <= 4000);
    }
    let others = ["", "objects/00/", "flic/"].map(|folder| {
        site.rig.write(&format!("www/_vouchfs/{folder}.vouchfs-0123456789abcdef.tmp"), "")
    });
    site.publish();
    assert_eq!(temporary(), [] as [PathBuf; 0]);
    assert!(!others.iter().any(|file| file.exists()));
}

#[test]
fn a_file_that_was_closed_before_it_was_deleted_stays_closed() {
    for site in COPYING.map(Publisher::new) {
        site.write("www/file", "FIRST", 0o644);
        site.write("www/dir/file", "BELOW", 0o644);
        site.write("www/open", "PUBLIC", 0o644);
        site.publish();
        site.write("www/file", "SECOND", 0o644);
        site.publish();
        site.chmod("www/file", 0o600);
        site.chmod("www/dir", 0o700);
        site.publish();
        site.imitate_first_release();
        fs::remove_file(site.rig.path("www/file")).unwrap();
        fs::remove_file(site.rig.path("www/open")).unwrap();
        fs::remove_dir_all(site.rig.path("www/dir")).unwrap();
        assert!(site.publish().contains("prune --keep 1"));
        for word in ["FIRST", "SECOND", "BELOW"] {
            site.assert_copies(word, 0o600);
        }
        site.assert_copies("PUBLIC", 0o644);
    }
}

#[test]
fn every_version_of_a_file_is_closed_when_it_moves_to_a_closed_place() {
    for site in COPYING.map(Publisher::new) {
        site.write("www/edited", "UNEDITED", 0o644);
        site.write("www/rotated", "FIRST", 0o644);
        site.publish();
        site.write("www/rotated", "SECOND", 0o644);
        site.publish();
        fs::remove_file(site.rig.path("www/edited")).unwrap();
        site.write("www/closed/edited", "CHANGED", 0o644);
        fs::rename(site.rig.path("www/rotated"), site.rig.path("www/closed/rotated")).unwrap();
        site.write("www/rotated", "THIRD", 0o644);
        site.chmod("www/closed", 0o700);
        site.publish();
        for word in ["UNEDITED", "CHANGED", "FIRST", "SECOND"] {
            site.assert_copies(word, 0o600);
        }
        site.assert_copies("THIRD", 0o644);
    }
}

#[test]
fn a_closed_file_of_the_same_size_and_time_does_not_close_an_open_one() {
    for site in COPYING.map(Publisher::new) {
        site.write("www/open", "PUBLIC", 0o644);
        site.write("www/closed", "SECRET", 0o600);
        for name in ["www/open", "www/closed"] {
            let file = fs::File::open(site.rig.path(name)).unwrap();
            file.set_modified(std::time::UNIX_EPOCH).unwrap();
        }
        site.publish();
        site.write("www/open", "NEWER", 0o644);
        site.publish();
        site.assert_copies("PUBLIC", 0o644);
    }
}

#[test]
fn copies_that_another_run_wrote_into_the_tree_or_its_index_are_warned_of() {
    let cases = [
        ("www/dir --snapshot", "www", "www/dir/_vouchfs holds copies"),
        ("www/dir/a --format=flic -o www/out", "www --format=flic", "www/out holds copies"),
        ("www --format=flic", "www -o out", "www/_vouchfs holds copies"),
        ("www/dir/a --format=flic -o out", "www -o out", "objects of single files"),
    ];
    for (first, second, warning) in cases {
        let site = Publisher::new("");
        site.write("www/dir/a", "WORD", 0o644);
        assert_eq!(site.run(first), "");
        let warnings = site.run(second);
        assert!(warnings.contains(warning), "{first}: {warnings}");
    }
}

#[test]
fn a_renamed_single_file_is_told_the_name_that_closes_its_bytes() {
    for site in ["--schema=hash", "--schema=prefix"].map(Publisher::new) {
        let publish = |words| site.run(&format!("{words} --format=flic -o out {}", site.options));
        site.write("www/old", "SECRET", 0o644);
        publish("www/old");
        fs::rename(site.rig.path("www/old"), site.rig.path("www/new")).unwrap();
        site.chmod("www/new", 0o600);
        let warnings = publish("www/new");
        assert!(warnings.contains("have them too: ccnx:/vouchfs/old;"), "{warnings}");
        assert!(!publish("www/new --name=ccnx:/vouchfs/old").contains("stay readable"));
        site.assert_copies_in("out", "SECRET", 0o600);
    }
}

#[test]
fn an_appended_file_is_told_how_to_close_the_parts_before_it() {
    let site = Publisher::new("");
    site.write("www/a", "FIRST", 0o644);
    let words = args!["publish", "www/a", "--format=flic", "-o", "out", "--name=ccnx:/log"];
    let root = site.rig.run(words).line();
    site.write("www/b", "SECOND", 0o600);
    let publish = "www/b --format=flic -o out --name=ccnx:/log";
    let warnings = site.run(&format!("{publish} --append={root}"));
    assert!(warnings.contains("--name ccnx:/log and without --append"), "{warnings}");
    site.assert_copies_in("out", "FIRST", 0o644);
    assert!(site.run(publish).contains("are closed with it"));
    site.assert_copies_in("out", "FIRST", 0o600);
}

#[test]
fn a_closed_folder_that_closes_what_is_written_outside_it_is_named() {
    let site = Publisher::new("");
    site.write("www/a", "WORD", 0o644);
    site.chmod("www", 0o700);
    for words in ["www --snapshot -o index", "www/a -o a.ci", "www/a --format=flic -o objects"] {
        let warnings = site.run(words);
        assert!(warnings.contains("www\" and publish again"), "{warnings}");
    }
}
