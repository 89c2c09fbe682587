//! What reading a tree costs, with bundles of its files and with only its listings grouped.

use std::ffi::OsStr;
use std::fs;

use crate::args;
use crate::rig::bundled::{
    Traffic, source_name, source_text, stored, text, total_len, write_sources,
};
use crate::rig::{self, BLOCK, Fault, KIB, MIB, Mount, Rig, Site, assert_same, noise, tree};

fn read_sources(mount: &Mount, numbers: impl IntoIterator<Item = u64>) {
    for number in numbers {
        assert_same(&mount.read(&source_name(number)), &source_text(number));
    }
}

fn bundled(rig: &Rig, options: &[&OsStr]) -> Site {
    rig.site(b"a file", &[args!["--bundle"], options].concat())
}

#[test]
fn every_format_reads_whole_from_its_bundles_alone() {
    for options in [
        args!["--format=pccrc1", "--hash=sha512"],
        args!["--format=pccrc2"],
        args!["--snapshot"],
        args!["--format=flic"],
        args!["--format=flic", "--name=ndn:/a", "--schema=segmented"],
    ] {
        let rig = Rig::default();
        write_sources(&rig, 200);
        let is_flic = options[0] == "--format=flic";
        rig.write("www/large", text(1, if is_flic { 100 * KIB } else { 3 * MIB + 5 }));
        let site = bundled(&rig, options);
        let traffic = Traffic::of(&site.origin, || {
            tree::assert_equal(&rig.mount(&site.source(&[])).path, &rig.path("www"));
        });
        assert_eq!((traffic.count_plain(), traffic.count_in("objects")), (0, 1), "{options:?}");
        assert!(traffic.paths.len() < 40, "{options:?}: {}", traffic.paths.len());
    }
}

#[test]
fn awkward_names_modes_and_sizes_read_whole_with_bundles() {
    for format in ["--format=pccrc1", "--format=pccrc2", "--format=flic"] {
        let rig = Rig::default();
        tree::make_awkward(&rig.path("www"));
        let site = bundled(&rig, args![format]);
        let mount = rig.mount(&site.source(&[]));
        tree::assert_equal(&mount.path, &rig.path("www"));
        assert!(!mount.log().contains("bundle"), "{}", mount.log());
    }
}

#[test]
fn a_mount_get_and_pin_each_fetch_a_tree_once_compressed_and_in_few_requests() {
    let rig = Rig::default();
    let plain_len = write_sources(&rig, 2000);
    let site = bundled(&rig, &[]);
    let stored_len = total_len(&stored(&rig, "bundles")) + total_len(&stored(&rig, "groups"));
    assert!(stored_len < plain_len / 3);
    let works: [&dyn Fn(); 3] = [
        &|| read_sources(&rig.mount(&site.source(args!["--cache-dir=a"])), 0..2000),
        &|| {
            let source = site.source(args!["--cache-dir=b", "copy"]);
            rig.run(&[args!["get"], &source].concat()).ok();
            tree::assert_equal(&rig.path("copy"), &rig.path("www"));
        },
        &|| {
            let mount = rig.mount(&site.source(args!["--cache-dir=c"]));
            rig.run(args!["pin", mount.path]).ok();
        },
    ];
    for (number, work) in works.into_iter().enumerate() {
        let traffic = Traffic::of(&site.origin, work);
        assert_eq!(traffic.count_plain(), 0, "{number}");
        assert!(traffic.paths.len() <= 100, "{number}: {}", traffic.paths.len());
        assert!(traffic.bytes < stored_len * 11 / 10, "{number}: {}", traffic.bytes);
    }
    site.origin.go_down();
    for cache in ["--cache-dir=a", "--cache-dir=c"] {
        read_sources(&rig.mount(&site.source(args![cache])), 0..2000);
    }
}

#[test]
fn one_small_file_or_one_random_read_is_one_request_of_few_bytes() {
    let rig = Rig::default();
    write_sources(&rig, 1000);
    let large = text(0, 24 * MIB);
    rig.write("www/large", &large);
    let site = bundled(&rig, &[]);
    let mount = rig.mount(&site.source(&[]));
    mount.path.join(source_name(700)).metadata().unwrap();
    mount.read_at("large", 0, 1).unwrap();
    // The guesses at listings end first.
    std::thread::sleep(std::time::Duration::from_millis(300));

    let traffic = Traffic::of(&site.origin, || read_sources(&mount, [700]));
    assert_eq!((traffic.paths.len(), traffic.count_in("bundles")), (1, 1));
    assert!(traffic.bytes < 40 * KIB, "{}", traffic.bytes);
    for block in [200, 31, 350, 120, 290, 77] {
        let at = block * BLOCK + 8192;
        let read =
            || assert_same(&mount.read_at("large", at, 4096).unwrap(), &large[at..at + 4096]);
        let traffic = Traffic::of(&site.origin, read);
        assert_eq!((traffic.paths.len(), traffic.count_in("bundles")), (1, 1));
        assert!(traffic.bytes < BLOCK / 2, "{}", traffic.bytes);
    }

    let source = site.source(args!["--cache-size=0"]);
    let cat = || drop(rig.run(&[args!["cat"], &source, args![source_name(5)]].concat()).ok());
    let traffic = Traffic::of(&site.origin, cat);
    assert!(traffic.count_in("bundles") == 1 && traffic.bytes < 160 * KIB, "{}", traffic.bytes);
}

#[test]
fn with_no_prefetch_only_the_frames_that_are_read_are_fetched() {
    let rig = Rig::default();
    let plain_len = write_sources(&rig, 1000);
    let site = bundled(&rig, &[]);
    let read = || read_sources(&rig.mount(&site.source(args!["--no-prefetch"])), 0..100);
    let traffic = Traffic::of(&site.origin, read);
    assert!(traffic.bytes < plain_len / 10 / 2, "{}", traffic.bytes);
}

#[test]
fn a_deep_path_and_a_find_take_few_requests_without_bundles_of_files() {
    let rig = Rig::default();
    write_sources(&rig, 3000);
    let deep = format!("part3/{}last", "down/".repeat(40));
    rig.write(&format!("www/{deep}"), "at the bottom");
    let site = rig.site(b"a file", &[]);
    assert!(stored(&rig, "bundles").is_empty());

    let source = site.source(args!["--cache-size=0"]);
    let cat = || {
        assert_eq!(rig.run(&[args!["cat"], &source, args![deep]].concat()).ok(), b"at the bottom")
    };
    let traffic = Traffic::of(&site.origin, cat);
    assert!(traffic.paths.len() <= 7, "{:?}", traffic.paths);

    let traffic = Traffic::of(&site.origin, || {
        let mount = rig.mount(&site.source(&[]));
        let found = rig::run(rig.program("find").args(args![mount.path, "-type", "f"])).text();
        assert_eq!(found.lines().count(), 3002);
    });
    assert!(traffic.paths.len() <= 16, "{:?}", traffic.paths);
}

#[test]
fn a_directory_of_many_pages_and_a_map_of_many_pages_read_from_bundles() {
    let rig = Rig::default();
    for number in 0..2000 {
        rig.write(&format!("www/wide/{number}"), text(number, 100));
    }
    // A frame for each block, and more of them than one page of the map has.
    let zeros = fs::File::create(rig.path("www/sparse")).unwrap();
    zeros.set_len(5000 * BLOCK as u64).unwrap();
    let site = bundled(&rig, &[]);
    assert_eq!(stored(&rig, "maps").len(), 4);
    // The first small read in each page of the map tries the plain file, and must not depend on it.
    site.origin.misbehave_on_files(Fault::answer("404 No"));
    let traffic = Traffic::of(&site.origin, || {
        let mount = rig.mount(&site.source(&[]));
        assert_eq!(mount.read("file"), b"a file");
        assert_eq!(mount.read_at("sparse", 3000 * BLOCK, 10).unwrap(), [0; 10]);
        tree::assert_equal(&mount.path.join("wide"), &rig.path("www/wide"));
    });
    assert!(traffic.count_plain() <= 3 && traffic.paths.len() < 40, "{:?}", traffic.paths);
}

#[test]
fn a_recorded_start_takes_a_few_requests_and_no_more_bytes_than_it_reads() {
    let rig = Rig::default();
    write_sources(&rig, 2000);
    let image = noise(1, 16 * MIB);
    rig.write("www/image", &image);
    let start = |mount: &Mount| {
        for step in 0..60 {
            read_sources(mount, [step * 733 % 2000]);
            let at = (step as usize * 37 % 256) * BLOCK;
            assert_same(&mount.read_at("image", at, 100).unwrap(), &image[at..at + 100]);
        }
    };
    let plain = bundled(&rig, &[]);
    start(&rig.mount(&plain.source(args!["--record=record", "--no-prefetch", "--cache-size=0"])));
    let in_tree_order = stored(&rig, "bundles");

    let site = bundled(&rig, args!["--prefetch=record"]);
    assert!(in_tree_order.iter().filter(|bundle| !bundle.exists()).count() == 0);
    let traffic = Traffic::of(&site.origin, || start(&rig.mount(&site.source(&[]))));
    assert_eq!((traffic.count_in("bundles"), traffic.count_plain()), (1, 0), "{:?}", traffic.paths);
    assert!(traffic.bytes < 60 * BLOCK + 600 * KIB, "{}", traffic.bytes);
}

#[test]
fn a_client_that_holds_the_last_revision_fetches_about_what_changed() {
    let rig = Rig::default();
    write_sources(&rig, 3000);
    let mut site = bundled(&rig, &[]);
    read_sources(&rig.mount(&site.source(&[])), 0..3000);
    for (changed, most) in [(1500..1501, 128 * KIB), (700..760, 256 * KIB)] {
        for number in changed.clone() {
            rig.write(&format!("www/{}", source_name(number)), source_text(number + 5000));
        }
        let before = stored(&rig, "bundles");
        site.root = rig.publish(&rig.path("www"), &[]);
        let new_count = stored(&rig, "bundles").iter().filter(|new| !before.contains(new)).count();
        assert!(before.len() >= 4 && (1..=2).contains(&new_count), "{new_count}");
        let traffic = Traffic::of(&site.origin, || {
            tree::assert_equal(&rig.mount(&site.source(&[])).path, &rig.path("www"));
        });
        assert!(traffic.bytes < most, "{changed:?}: {}", traffic.bytes);
    }
}

#[test]
fn peers_get_the_blocks_that_came_out_of_bundles() {
    let rig = Rig::default();
    write_sources(&rig, 100);
    let site = bundled(&rig, &[]);
    let first = rig.mount(&site.source(args!["--listen=127.0.0.1:0"]));
    read_sources(&first, 0..100);
    let second = rig.mount(&site.source(args!["--peer", first.address(), "--cache-dir=other"]));
    read_sources(&second, 0..100);
    assert_eq!(second.bytes_from("origin"), 0);
}

#[test]
fn a_server_without_ranges_sends_each_bundle_about_once_and_leaves_the_mount_healthy() {
    let rig = Rig::default();
    write_sources(&rig, 2000);
    let site = bundled(&rig, &[]);
    site.origin.misbehave_always(Fault::IgnoreRange);
    let mount = rig.mount(&site.source(&[]));
    read_sources(&mount, (0..2000).map(|step| step * 733 % 2000));
    let stored_len = total_len(&stored(&rig, "bundles")) + total_len(&stored(&rig, "groups"));
    assert!(mount.bytes_from("origin") < stored_len * 3 / 2, "{}", mount.bytes_from("origin"));
    assert_eq!(mount.status()["healthy"], true);
}

#[test]
fn bundles_are_found_beside_an_index_that_lies_apart_from_its_files() {
    let rig = Rig::default();
    write_sources(&rig, 100);
    let root = rig.publish(&rig.path("www"), args!["--bundle", "-o", "index"]);
    let [index, files] = ["index", "www"].map(|dir| rig::Origin::serve(&rig.path(dir)));
    let traffic = Traffic::of(&files, || {
        let mount = rig.mount(args![index.url, "--root", root, "--origin", files.url]);
        read_sources(&mount, 0..100);
        assert!(!mount.log().contains("bundle"), "{}", mount.log());
    });
    assert_eq!(traffic.count_plain(), 0);
}

#[test]
fn after_an_update_the_directories_that_stayed_read_from_the_new_bundles() {
    let rig = Rig::default();
    write_sources(&rig, 200);
    rig.run(args!["key", "generate", "key.pem"]).ok();
    let site = bundled(&rig, args!["--sign=key.pem", "--snapshot"]);
    let mount = rig.mount(args![site.origin.url, "--trust=key.pub.pem", "--refresh=100ms"]);
    rig::run(rig.program("find").arg(&mount.path)).ok();
    let mut open = fs::File::open(mount.path.join("file")).unwrap();

    rig.write("www/file", "another file");
    let root = rig.publish(&rig.path("www"), args!["--sign=key.pem", "--snapshot"]);
    rig::eventually(|| mount.status()["root"] == root);
    assert_eq!(std::io::read_to_string(&mut open).unwrap(), "a file");
    rig.run(args!["prune", "www", "--keep=1"]).ok();
    let traffic = Traffic::of(&site.origin, || read_sources(&mount, 0..200));
    assert_eq!(traffic.count_plain(), 0);
    assert!(!mount.log().contains("bundle"), "{}", mount.log());
}

#[test]
fn one_small_file_from_a_server_without_ranges_takes_no_bundle() {
    let rig = Rig::default();
    write_sources(&rig, 500);
    let site = bundled(&rig, &[]);
    site.origin.misbehave_always(Fault::IgnoreRange);
    let traffic = Traffic::of(&site.origin, || read_sources(&rig.mount(&site.source(&[])), [400]));
    assert_eq!((traffic.count_in("bundles"), traffic.count_plain()), (0, 1));
}
