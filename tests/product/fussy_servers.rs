//! Servers that refuse or rewrite a file because of its name.

use crate::args;
use crate::rig::{Fault, Rig, Site};

const FUSSY: [&str; 3] = [".htaccess", "Inter.var.woff2", "page.php"];

/// Treats three names as Apache with PHP does.
fn fussy_site(rig: &Rig, options: &[&std::ffi::OsStr]) -> Site {
    for name in FUSSY {
        rig.write(&format!("www/{name}"), format!("the text of {name}"));
    }
    let site = rig.site(b"content", options);
    site.origin.misbehave(|request| match request.file().as_str() {
        "/.htaccess" => Some(Fault::answer("403 Forbidden")),
        "/Inter.var.woff2" => Some(Fault::answer("500 Internal Server Error")),
        "/page.php" => Some(Fault::Page("Content-Type: text/html", "what the script printed")),
        _ => None,
    });
    site
}

#[test]
fn a_name_that_the_server_refuses_fails_at_once_with_its_remedy() {
    let rig = Rig::default();
    let site = fussy_site(&rig, &[]);
    for name in FUSSY {
        // Waiting for the fault to pass would take longer than a test may.
        let mut cat = rig.program("timeout");
        cat.args(["20", crate::rig::BINARY, "cat"]).args(site.source(args![name, "--timeout=1h"]));
        crate::rig::run(&mut cat).fails(1, name).fails(1, "--snapshot");
    }

    let rig = Rig::default();
    let site = fussy_site(&rig, args!["--snapshot"]);
    let mount = rig.mount(&site.source(&[]));
    for name in FUSSY {
        assert_eq!(mount.read(name), format!("the text of {name}").as_bytes());
    }
}

#[test]
fn a_server_that_fails_for_every_name_is_waited_for() {
    let rig = Rig::default();
    rig.write("www/a.txt", "text");
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(args!["--no-prefetch"]));
    mount.path.join("a.txt").metadata().unwrap();
    let mut faults = std::iter::repeat_n(Fault::answer("500 Internal Server Error"), 10);
    site.origin.misbehave(move |_| faults.next());
    assert_eq!(mount.read("a.txt"), b"text");
}

#[test]
fn the_doctor_names_the_files_that_a_server_refuses() {
    let rig = Rig::default();
    let site = fussy_site(&rig, &[]);
    let doctor = rig.run(args!["doctor", site.origin.url, "--cache-size=0"]);
    let report = String::from_utf8(doctor.stdout).unwrap();
    assert_eq!(doctor.code, Some(1), "{report}");
    for word in FUSSY.iter().chain(&["--snapshot"]) {
        assert!(report.contains(word), "{word}: {report}");
    }
    site.origin.recover();
    rig.run(args!["doctor", site.origin.url, "--cache-size=0"]).ok();
}

#[test]
fn a_host_that_drops_the_index_folder_gets_advice_that_works() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    site.origin
        .misbehave(|request| request.file().contains("/_").then(|| Fault::answer("404 Not Found")));
    let cat = |url: &str| rig.run(args!["cat", url, "file", "--trust-origin"]);
    cat(&site.origin.url).fails(1, ".nojekyll").fails(1, "--snapshot -o index");

    rig.write("source/file", "content");
    rig.publish(&rig.path("source"), args!["--snapshot", "-o", "www/index"]);
    assert_eq!(cat(&format!("{}index/", site.origin.url)).ok(), b"content");
}
