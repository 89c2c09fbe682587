//! What a mount shows and allows, and how it starts and ends.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::process::Command;

use rustix::process::Signal;

use crate::args;
use crate::rig::{
    self, BINARY, MIB, Mount, Origin, Rig, assert_same, eventually, is_mounted, noise, tree,
};

#[test]
fn a_mount_equals_its_tree_in_every_format() {
    let rig = Rig::default();
    let dir = rig.dir("tree");
    tree::make_awkward(&dir);
    let origin = Origin::serve(&dir);
    for option in
        ["--hash=sha256", "--hash=sha384", "--hash=sha512", "--format=pccrc2", "--format=flic"]
    {
        let root = rig.publish(&dir, args![option]);
        tree::assert_equal(&rig.mount(args![origin.url, "--root", root]).path, &dir);
    }
    tree::assert_equal(&rig.mount(args![dir, "--cache-size", "0"]).path, &dir);
}

#[test]
fn an_index_kept_elsewhere_mounts_with_an_origin() {
    let rig = Rig::default();
    rig.write("files/a", "content");
    let root = rig.publish(&rig.path("files"), args!["-o", "index"]);
    assert!(!rig.path("files/_vouchfs").exists());
    let index = Origin::serve(&rig.path("index"));
    let files = Origin::serve(&rig.path("files"));
    let over_http = args![index.url, "--root", root, "--origin", files.url];
    assert_eq!(rig.mount(over_http).read("a"), b"content");
    let from_folders = args!["index", "--origin", "files", "--cache-size=0"];
    assert_eq!(rig.mount(from_folders).read("a"), b"content");
}

#[test]
fn a_large_directory_loads_in_pieces_and_lists_whole() {
    let rig = Rig::default();
    let names: Vec<_> =
        (0..6000).map(|number| format!("{number:05}-{}", "x".repeat(200))).collect();
    for name in &names {
        rig.write(&format!("www/many/{name}"), name);
    }
    let site = rig.site(b"", &[]);
    let mount = rig.mount(&site.source(&[]));
    assert_eq!(mount.read(&format!("many/{}", names[4321])), names[4321].as_bytes());
    for absent in ["0", "03000", "z"] {
        let error = mount.path.join("many").join(absent).metadata().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotFound);
    }
    assert!(site.origin.bytes() < 300_000, "{}", site.origin.bytes());

    let listed: Vec<_> =
        fs::read_dir(mount.path.join("many")).unwrap().map(Result::unwrap).collect();
    assert!(listed.iter().map(|entry| entry.file_name().into_string().unwrap()).eq(names));
    assert!(listed.iter().all(|entry| entry.ino() == entry.metadata().unwrap().ino()));
}

#[test]
fn a_list_places_several_sources_under_one_mountpoint() {
    let rig = Rig::default();
    let site = rig.site(b"remote", &[]);
    rig.write("lists/local/a", "local");
    rig.publish(&rig.path("lists/local"), &[]);
    rig.publish(&rig.write("lists/image", "single"), args!["-o", "lists/image.ci"]);
    let remote = format!(
        "[[mount]]\npath = 'a/remote'\nsource = '{}'\nroot = '{}'\n",
        site.origin.url, site.root
    );
    let list = format!(
        "{remote}[[mount]]\npath = 'a/b/local'\nsource = 'local'\n\
         [[mount]]\npath = 'disk.img'\nsource = 'image.ci'\norigin = 'image'\n"
    );
    let mount = rig.mount(args![rig.write("lists/all.toml", list)]);
    assert_eq!(
        ["a/remote/file", "a/b/local/a", "disk.img"].map(|name| mount.read(name)).concat(),
        b"remotelocalsingle"
    );

    rig.write("www/list.toml", remote);
    let url = format!("{}list.toml", site.origin.url);
    rig.run(args!["cat", url, "a/remote/file"]).fails(1, "sha256:");
    let root = rig.run(args!["inspect", "www/list.toml", "--json"]).json()["root"].clone();
    assert_eq!(
        rig.run(args!["cat", url, "a/remote/file", "--root", root.as_str().unwrap()]).ok(),
        b"remote"
    );
}

#[test]
fn a_program_runs_from_a_mount_that_refuses_writes() {
    let rig = Rig::default();
    fs::copy(BINARY, rig.dir("www").join("program")).unwrap();
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(&[]));
    let version = rig::run(Command::new(mount.path.join("program")).arg("--version")).line();
    assert!(version.starts_with("vouchfs"));

    let file = mount.path.join("file");
    let new = mount.path.join("new");
    for result in [
        File::options().append(true).open(&file).map(drop),
        fs::write(&new, ""),
        fs::create_dir(&new),
        fs::remove_file(&file),
        fs::rename(&file, &new),
    ] {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    }
    let size = fs::metadata(BINARY).unwrap().len() + "content".len() as u64;
    let df = rustix::fs::statvfs(&mount.path).unwrap();
    assert_eq!(df.f_blocks, size.div_ceil(df.f_frsize));
    assert_eq!(df.f_bavail, 0);
    assert_eq!(df.f_files, 3);
}

#[test]
fn many_readers_share_one_fetch_of_each_block() {
    let rig = Rig::default();
    let content = noise(1, 40 * MIB);
    let site = rig.site(&content, &[]);
    let mount = rig.mount(&site.source(&[]));
    std::thread::scope(|scope| {
        for reader in 0..16 {
            let path = mount.path.join("file");
            let content = &content;
            scope.spawn(move || {
                let file = File::open(&path).unwrap();
                let mut rng = fastrand::Rng::with_seed(reader);
                for _ in 0..50 {
                    let at = rng.usize(..39 * MIB);
                    let mut bytes = vec![0; rng.usize(..300_000)];
                    file.read_exact_at(&mut bytes, at as u64).unwrap();
                    assert_same(&bytes, &content[at..][..bytes.len()]);
                }
                assert_same(&fs::read(path).unwrap(), content);
            });
        }
    });
    assert!(site.origin.bytes() < 40 * MIB + 30_000, "{}", site.origin.bytes());
}

#[test]
fn sigterm_unmounts_even_while_a_file_is_open() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = Mount { rig: &rig, path: rig.mountpoint() };
    let options = args![mount.path, "--foreground"];
    let mut process =
        rig.command(&[args!["mount"], &site.source(options)].concat()).spawn().unwrap();
    eventually(|| is_mounted(&mount.path));
    let _open = File::open(mount.path.join("file")).unwrap();
    rig.run(args!["unmount", mount.path]).fails(1, "is in use");
    rig::signal(process.id(), Signal::TERM);
    assert!(process.wait().unwrap().success());
    assert!(!is_mounted(&mount.path));
}

#[test]
fn a_dead_mount_is_cleared_by_unmount_and_by_the_next_mount() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(&[]));
    let again = [args!["mount"], &site.source(args![mount.path])].concat();
    let kill = || {
        rig::process::kill_for_good(mount.pid());
        eventually(|| rig.run(args!["status", mount.path]).stderr.contains("is dead"));
    };
    rig.run(&again).fails(1, "has a vouchfs mount already");
    kill();
    rig.run(&again).ok();
    assert_eq!(mount.read("file"), b"content");
    kill();
    rig.run(args!["unmount", mount.path.join("")]).ok();
    assert!(!is_mounted(&mount.path));
    rig.run(args!["unmount", mount.path]).fails(1, "is not a vouchfs mount");
}

#[test]
fn secrets_stay_out_of_the_mount_table_the_log_and_status() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let url = site.origin.url.replace("//", "//user:hunter2@") + "?token=hunter2";
    let mount = rig.mount(args![url, "--root", site.root]);
    fs::remove_file(&site.file).unwrap();
    assert_eq!(mount.read_at("file", 0, 1).unwrap_err().raw_os_error(), Some(libc::EIO));
    for sent in site.origin.requests() {
        assert!(sent.path.contains("?token=hunter2"), "{}", sent.path);
        assert!(sent.headers.contains("authorization: basic"));
    }

    let table = String::from_utf8_lossy(&fs::read("/proc/self/mountinfo").unwrap()).into_owned();
    assert!(table.contains(&format!("fuse.vouchfs {}", site.origin.url)));
    assert!(mount.log().contains("does not have it"));
    for text in [table, mount.log()] {
        assert!(!text.contains("hunter2"));
        assert!(!text.contains(&site.root[5..25]));
    }
    assert!(!mount.status().to_string().contains("hunter2"));
}
