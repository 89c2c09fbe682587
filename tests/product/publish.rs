//! What `publish` and `key` make of files, trees and keys.

use std::fs::{self, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};

use crate::args;
use crate::rig::{BLOCK, MIB, Rig, assert_same, noise, tree};

#[test]
fn the_same_tree_and_secret_give_the_same_root() {
    let rig = Rig::default();
    let dir = rig.dir("tree");
    tree::make_awkward(&dir);
    let root = rig.publish(&dir, &[]);
    assert_eq!(rig.publish(&dir, &[]), root);
    assert_eq!(rig.publish(&dir, args!["-o", "elsewhere"]), root);
    let one_thread =
        crate::rig::run(rig.command(args!["publish", dir]).env("RAYON_NUM_THREADS", "1"));
    assert_eq!(one_thread.line(), root);
    assert_ne!(rig.publish(&dir, args!["--secret-file", rig.write("other", "secret")]), root);
    let secret = rig.path(".local/state/vouchfs/secret-key").metadata().unwrap();
    assert_eq!(secret.len(), 32);
    assert_eq!(secret.mode() & 0o777, 0o600);
}

#[test]
fn a_file_in_a_tree_has_the_segments_of_its_own_descriptor() {
    let rig = Rig::default();
    let file = rig.write("tree/big", noise(1, 33 * MIB));
    for format in ["pccrc1", "pccrc2"] {
        rig.publish(&rig.path("tree"), args!["--format", format]);
        rig.publish(&file, args!["--format", format, "-o", "big.ci"]);
        let in_tree = rig.run(args!["inspect", "tree", "big", "--json"]).json();
        let alone = rig.run(args!["inspect", "big.ci", "--json"]).json();
        assert!(alone["segments"].as_array().unwrap().len() > 1);
        assert_eq!(in_tree["segments"], alone["segments"]);
        assert_eq!(in_tree["format"], format);
    }
}

#[test]
fn links_are_not_followed_and_special_files_and_setuid_are_left_out() {
    let rig = Rig::default();
    rig.write("outside/private", "x");
    fs::set_permissions(rig.write("tree/su", "x"), Permissions::from_mode(0o6755)).unwrap();
    symlink("../outside", rig.path("tree/out")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, rig.path("tree/pipe"), rustix::fs::Mode::RWXU).unwrap();
    let outcome = rig.run(args!["publish", "tree"]);
    assert!(outcome.stderr.contains("warning: tree/pipe is a pipe"), "{}", outcome.stderr);
    outcome.line();
    let entries = &rig.run(args!["inspect", "tree", "--json"]).json()["entries"];
    assert_eq!(entries.as_array().unwrap().len(), 2);
    assert_eq!(entries[0]["target"], "../outside");
    assert_eq!(entries[1]["mode"], 0o755);
    rig.run(args!["cat", "tree", "out/private"]).fails(1, "leads out of the tree");
}

#[test]
fn the_secret_key_is_never_published_or_overwritten() {
    let rig = Rig::default();
    let secret = rig.write("secret", "key");
    fs::hard_link(&secret, rig.dir("tree").join("innocent")).unwrap();
    rig.run(args!["publish", "tree", "--secret-file", secret]).fails(1, "is the secret key");
    rig.run(args!["publish", "."]).fails(1, "is the secret key");
    let file = rig.write("file", "content");
    for output in [&file, &secret] {
        rig.run(args!["publish", file, "--secret-file", secret, "-o", output])
            .fails(2, "would be lost");
    }
}

#[test]
fn publishing_again_leaves_the_old_root_whole_and_a_failure_leaves_the_old_head() {
    let rig = Rig::default();
    rig.write("tree/a", "first");
    let old = rig.publish(&rig.path("tree"), &[]);
    rig.write("tree/b", "second");
    let new = rig.publish(&rig.path("tree"), &[]);
    assert_eq!(rig.run(args!["cat", "tree", "a", "--root", old]).ok(), b"first");
    rig.run(args!["cat", "tree", "b", "--root", old]).fails(1, "no such file");

    rig.dir(&format!("tree/{}", "d/".repeat(257)));
    rig.run(args!["publish", "tree"]).fails(1, "limit of 256 levels");
    assert_eq!(rig.run(args!["inspect", "tree", "--json"]).json()["root"], new);
}

#[test]
fn a_descriptor_for_a_range_mounts_as_a_file_holding_that_range() {
    let rig = Rig::default();
    let content = noise(2, 9 * BLOCK);
    let file = rig.write("file", &content);
    for format in ["pccrc1", "pccrc2"] {
        rig.publish(&file, args!["--format", format, "--range", "200000-400000", "-o", "part.ci"]);
        let mount = rig.mount(args!["part.ci", "--origin", file, "--name", "part"]);
        assert_same(&mount.read("part"), &content[200_000..=400_000]);
        for _ in ["copy", "check the copy"] {
            rig.run(args!["get", "part.ci", "copy", "--origin", file]).ok();
            assert_same(&fs::read(rig.path("copy")).unwrap(), &content[200_000..=400_000]);
        }
    }
    rig.run(args!["publish", file, "--range", "0-589824", "-o", "x"]).fails(2, "reaches past");
}

#[test]
fn a_key_survives_export_and_import() {
    let rig = Rig::default();
    let file = rig.write("file", "content");
    let root = rig.publish(&file, args!["-o", "a.ci"]);
    let clean = rig.write("clean", "pässword\n");
    rig.run(args!["key", "export", "exported", "--passphrase-file", clean]).ok();

    let notepad: Vec<u8> =
        "\u{feff}pässword \r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let other = Rig::default();
    let import = |passphrase: &[u8], more| {
        let passphrase = other.write("passphrase", passphrase);
        other.run(
            &[args!["key", "import", rig.path("exported"), "--passphrase-file", passphrase], more]
                .concat(),
        )
    };
    assert_ne!(other.publish(&file, args!["-o", "b.ci"]), root);
    import(b"wrong", &[]).fails(1, "passphrase is wrong");
    import(&notepad, &[]).fails(1, "--force");
    import(&notepad, args!["--force"]).ok();
    assert_eq!(other.publish(&file, args!["-o", "b.ci"]), root);
}

#[test]
fn links_in_the_index_folder_lead_no_write_out_of_it() {
    let rig = Rig::default();
    let victim = rig.write("outside/victim", "unharmed");
    symlink("../outside", rig.dir("tree").join("_vouchfs")).unwrap();
    rig.run(args!["publish", "tree"]).fails(1, "a link or file stands");
    fs::remove_file(rig.path("tree/_vouchfs")).unwrap();
    symlink(&victim, rig.dir("tree/_vouchfs").join("head")).unwrap();
    symlink("../../outside", rig.path("tree/_vouchfs/objects")).unwrap();
    rig.run(args!["publish", "tree"]).fails(1, "a link or file stands");
    fs::remove_file(rig.path("tree/_vouchfs/objects")).unwrap();
    rig.publish(&rig.path("tree"), &[]);
    assert_eq!(fs::read(&victim).unwrap(), b"unharmed");
    assert_eq!(tree::files(&rig.path("outside")), [victim]);
}

#[test]
fn a_file_with_holes_has_the_root_of_one_with_zeros() {
    let rig = Rig::default();
    let mut content = vec![0; 9 * MIB + 5];
    let sparse = fs::File::create(rig.dir("www").join("sparse")).unwrap();
    sparse.set_len(content.len() as u64).unwrap();
    for offset in [2 * MIB - 1, 5 * MIB] {
        content[offset] = 1;
        sparse.write_all_at(&[1], offset as u64).unwrap();
    }
    let sparse_root = rig.publish(&rig.path("www/sparse"), args!["-o", "out.ci"]);
    let dense_root = rig.publish(&rig.write("dense", &content), args!["-o", "out.ci"]);
    assert_eq!(sparse_root, dense_root);
    rig.publish(&rig.path("www"), args!["--snapshot"]);
    assert_same(&rig.run(args!["cat", "www", "sparse"]).ok(), &content);
}
