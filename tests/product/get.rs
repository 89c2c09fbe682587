use std::fs;
use std::os::unix::fs::symlink;

use crate::args;
use crate::rig::{Fault, MIB, Outcome, Rig, Site, assert_same, noise, tree};

fn get(rig: &Rig, site: &Site) -> Outcome {
    rig.run(&[args!["get"], &site.source(args!["copy", "--cache-size=0"])].concat())
}

#[test]
fn a_copy_equals_its_tree_and_a_second_run_mends_only_what_differs() {
    let rig = Rig::default();
    tree::make_awkward(&rig.dir("www"));
    let site = rig.site(&noise(1, MIB), &[]);
    get(&rig, &site).ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));

    rig.write("copy/file", noise(2, MIB));
    let before = site.origin.bytes();
    get(&rig, &site).ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));
    assert!(site.origin.bytes() - before < MIB + 50_000);
}

#[test]
fn a_broken_copy_resumes_and_never_shows_half_a_file() {
    for format in ["pccrc1", "pccrc2"] {
        let rig = Rig::default();
        let content = noise(3, 12 * MIB);
        rig.write("www/other", "fine");
        let site = rig.site(&content, args!["--format", format]);
        site.origin.misbehave_on_files(Fault::Corrupt(10 * MIB as u64 + 500_000));
        get(&rig, &site).fails(3, "has the wrong hash");
        assert!(!rig.path("copy/file").exists() && rig.path("copy/other").exists());

        site.origin.recover();
        let before = site.origin.bytes();
        get(&rig, &site).ok();
        assert!(site.origin.bytes() - before < 3 * MIB);
        tree::assert_equal(&rig.path("copy"), &rig.path("www"));
    }
}

#[test]
fn links_in_the_destination_lead_nowhere() {
    let rig = Rig::default();
    rig.write("www/sub/inner", "inner");
    let site = rig.site(b"content", &[]);
    let victim = rig.write("outside/victim", "unharm");
    symlink(&victim, rig.dir("copy").join("file")).unwrap();
    symlink("../outside", rig.path("copy/sub")).unwrap();
    get(&rig, &site).fails(1, "a file or link is in its place");
    fs::remove_file(rig.path("copy/sub")).unwrap();
    get(&rig, &site).ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));
    assert_eq!(
        (tree::files(&rig.path("outside")), fs::read(&victim).unwrap()),
        (vec![victim], b"unharm".to_vec())
    );
}

#[test]
fn a_single_file_goes_to_a_name_or_into_a_folder() {
    let rig = Rig::default();
    for content in [noise(4, 200_000), Vec::new()] {
        rig.publish(&rig.write("www/image", &content), args!["-o", "image.ci"]);
        for (dest, result) in [("named", "named"), ("folder/", "folder/image")] {
            rig.run(args!["get", "image.ci", dest, "--origin", "www"]).ok();
            assert_same(&fs::read(rig.path(result)).unwrap(), &content);
        }
    }
}
