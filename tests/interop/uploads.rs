//! `publish --to`, `prune` and `publish URL` on MinIO and on rclone's S3 server, with rclone as the witness.
//!
//! Each test runs in a network that has only loopback, since AWS's crates have addresses of their own.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::cloud::{DEST, FILES, Job, content, in_cloud, name};
use crate::rig::crowd::together;
use crate::rig::daemon::Daemon;
use crate::rig::minio;
use crate::rig::{
    self, BINARY, KIB, MIB, Mount, Outcome, assert_same, eventually, noise, rclone, tree,
};
use crate::{args, shell};

/// Runs `work` while a program reads the mount's files without a pause. No read may fail.
fn while_reading(mount: &Mount, work: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..FILES).cycle().take_while(|_number| !is_over.load(Relaxed)) {
                let file = fs::File::open(mount.path.join(name(number))).unwrap();
                rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
                let bytes = mount.read(&name(number));
                assert_same(&bytes, &content(u64::from_le_bytes(*bytes.first_chunk().unwrap())));
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        let _stop = Stop(&is_over);
        work();
    });
}

#[test]
fn a_mount_follows_three_fresh_checkouts_and_a_changed_file_goes_with_little_else() {
    in_cloud(|cloud| {
        cloud.checkout(0, 0).publish(args!["--snapshot"]);
        let mount = cloud.mount();
        let inode = |number| mount.path.join(name(number)).metadata().unwrap().ino();
        let unchanged = inode(1);
        while_reading(&mount, || {
            for version in [2, 3] {
                let job = cloud.checkout(version, 1);
                let written = cloud.server.written_by(|| drop(job.publish(args!["--snapshot"])));
                let copies = written.keys().filter(|key| key.contains("/content/")).count();
                assert_eq!(copies, 1, "{written:?}");
                assert!(written.len() <= 10, "{written:?}");
                assert!(written.values().sum::<usize>() < 64 * KIB, "{written:?}");
                assert!(!job.rig.path(".local").exists() && !job.rig.path("out/_vouchfs").exists());
                eventually(|| mount.status()["revision"] == version);
                assert_same(&mount.read(&name(0)), &content(1000 * version));
            }
        });
        assert_eq!(inode(1), unchanged);
        assert_eq!(mount.status()["root"], cloud.checkout(3, 1).publish(args!["--snapshot"]));
        cloud.verify().ok();
    });
}

#[test]
fn a_snapshot_that_is_killed_at_any_point_fails_no_read_and_the_next_run_finishes() {
    in_cloud(|cloud| {
        let began = Instant::now();
        cloud.checkout(0, 0).publish(args!["--snapshot", "--bundle"]);
        let whole_run = began.elapsed();
        let mount = cloud.mount();
        let mut rng = fastrand::Rng::with_seed(1);
        while_reading(&mount, || {
            for version in 1..=8 {
                let job = cloud.checkout(version, FILES / 2);
                let mut command = job.command(args!["--snapshot"]);
                let mut run = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
                std::thread::sleep(whole_run.mul_f64(rng.f64()));
                run.kill().unwrap();
                run.wait().unwrap();
                cloud.verify().ok();
            }
            let root = cloud.checkout(8, FILES / 2).publish(args!["--snapshot"]);
            eventually(|| mount.status()["root"] == root);
        });
        assert_same(&mount.read(&name(3)), &content(8003));
        cloud.verify().ok();
    });
}

/// Starts a run and stops it once it has written something, so that `other` overtakes it.
fn overtake(late: &Job, options: &[&OsStr], other: impl FnOnce()) -> Outcome {
    late.rig.write("out/large", noise(1, 60 * MIB));
    let mut command = late.command(&[options, args!["-v"]].concat());
    let mut run = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = std::io::BufRead::lines(std::io::BufReader::new(run.stderr.take().unwrap()));
    log.find(|line| line.as_ref().unwrap().contains("method=POST")).unwrap().unwrap();
    rig::signal(run.id(), rustix::process::Signal::STOP);
    other();
    rig::signal(run.id(), rustix::process::Signal::CONT);
    let stderr = log.last().unwrap().unwrap();
    Outcome { code: run.wait().unwrap().code(), stdout: Vec::new(), stderr }
}

#[test]
fn of_two_runs_at_once_one_wins_and_the_other_is_told() {
    in_cloud(|cloud| {
        for round in 0..4 {
            let jobs = [1, 2].map(|side| cloud.checkout(10 * round + side, FILES));
            let outcomes = together(&jobs, |job| job.run(args!["--snapshot"]));
            let (winners, losers): (Vec<_>, Vec<_>) =
                outcomes.into_iter().partition(|one| one.code == Some(0));
            for loser in losers {
                loser.fails(1, "another run has changed the head");
            }
            let revisions = Vec::from_iter(winners.iter().map(|one| one.stderr.lines().last()));
            assert!(revisions.len() == 1 || revisions[0] != revisions[1], "{revisions:?}");
            cloud.verify().ok();
        }
        let late = cloud.checkout(50, FILES);
        let prune = || cloud.prune("1");
        overtake(&late, args!["--snapshot"], prune).fails(1, "another run has changed the head");
        cloud.verify().ok();
    });
}

#[test]
fn files_that_a_loser_has_replaced_are_mended_by_the_next_run_of_any_checkout() {
    in_cloud(|cloud| {
        cloud.checkout(0, 0).publish(&[]);
        let winner = || drop(cloud.checkout(0, 0).publish(&[]));
        overtake(&cloud.checkout(1, 5), &[], winner).fails(1, "until you run this again");
        let written = cloud.server.written_by(winner);
        let files = written.keys().filter(|key| !key.contains("_vouchfs")).count();
        assert_eq!(files, 5, "{written:?}");
        cloud.verify().ok();
    });
}

#[test]
fn an_awkward_tree_arrives_in_every_format_with_the_headers_for_a_cdn() {
    in_cloud(|cloud| {
        let rig = cloud.server.client();
        tree::make_awkward(&rig.dir("www"));
        rig.write("www/large.json", noise(2, 21 * MIB));
        let publish = |prefix: &str, options: &[&OsStr]| {
            let dest = format!("s3://bucket/{prefix}");
            rig.run(&[args!["publish", "www", "--to", dest, "--include-private"], options].concat())
        };
        publish("refused", &[]).fails(1, "UTF-8");
        assert!(cloud.server.objects().is_empty());
        let cases =
            [("a b+é", "--format=pccrc1"), ("two", "--format=pccrc2"), ("flic", "--format=flic")];
        for (prefix, format) in cases {
            let snapshot = if prefix == "flic" { args![] } else { args!["--snapshot"] };
            let root = publish(prefix, &[args![format, "--bundle"], snapshot].concat()).line();
            let url = format!("s3://bucket/{prefix}/");
            let source = args![url, "--root", root];
            rig.run(args!["prune", url, "--keep=1"]).ok();
            tree::assert_equal(
                &rig.mount(&[source, args!["--cache-size=0"]].concat()).path,
                &rig.path("www"),
            );
            rig.run(&[args!["verify"], source].concat()).ok();
        }

        let job = cloud.checkout(0, 0);
        job.rig.write("out/large.json", noise(2, 21 * MIB));
        job.rig.write("out/a+b %41?#é.css", "odd");
        job.publish(&[]);
        assert_same(&cloud.server.get("tools/large.json"), &noise(2, 21 * MIB));
        assert_eq!(cloud.server.get("tools/a+b %41?#é.css"), b"odd");
        let labels = cloud.server.labels("tools/large.json");
        assert_eq!(labels["content-type"], "application/json");
        assert_eq!(labels["cache-control"], "max-age=3600, no-transform");
        assert_eq!(
            cloud.server.labels("tools/_vouchfs/head")["cache-control"],
            "no-cache, no-transform"
        );
        let object = cloud
            .server
            .objects()
            .into_keys()
            .find(|key| key.starts_with("tools/_vouchfs/objects"));
        let control = cloud.server.labels(&object.unwrap())["cache-control"].take();
        assert!(control.as_str().unwrap().contains("immutable"));
        assert!(
            cloud
                .server
                .written_by(|| drop(job.publish(&[])))
                .keys()
                .all(|key| key.contains("_vouchfs"))
        );
    });
}

#[test]
fn bad_input_is_refused_before_anything_is_written() {
    in_cloud(|cloud| {
        let job = cloud.checkout(0, 0);
        job.publish(args!["--tree=tools"]);
        let job = cloud.checkout(1, FILES);
        job.rig.run(args!["key", "generate", "other.pem"]).ok();
        let secret = job.rig.write("out/d1/secret", "hidden");
        let written = cloud.server.written_by(|| {
            let plain = |options: &[&OsStr]| {
                job.rig.run(&[args!["publish", "out", "--to", DEST], options].concat())
            };
            plain(args!["--sign=other.pem"]).fails(1, "not signed by any of these keys");
            plain(args![]).fails(1, "is signed; pass --sign");
            job.run(args!["--tree=other"]).fails(1, "holds the tree \"tools\"");
            job.run(args!["--exclude=[ab"]).fails(2, "[ab");
            job.run(args!["--revision=1"]).fails(1, "published already");
            fs::set_permissions(&secret, Permissions::from_mode(0o640)).unwrap();
            job.run(&[]).fails(1, "out/d1/secret");
            job.rig.run(args!["publish", "out", "--to=s3://absent/x"]).fails(1, "NoSuchBucket");
        });
        assert!(written.is_empty(), "{written:?}");

        job.publish(args!["--exclude=secret", "--bundle"]);
        let next = cloud.checkout(2, 1);
        next.rig.write("out/secret", "hidden");
        assert!(next.run(&[]).stderr.contains("Bundled"));
        assert!(!cloud.server.objects().keys().any(|key| key.ends_with("secret")));

        let head = String::from_utf8(cloud.server.get("tools/_vouchfs/head")).unwrap();
        cloud.server.put("tools/_vouchfs/head", head.replace("revision = 3", "revision = 9"));
        next.run(&[]).fails(1, "was altered");
        rig::run(cloud.server.rclone().args(["deletefile", "s3:bucket/tools/_vouchfs/head"])).ok();
        next.run(&[]).fails(1, "--revision N");
        next.run(args!["--revision=4"]).fails(1, "--reset-excludes");
        next.publish(args!["--revision=4", "--tree=tools", "--reset-excludes", "--exclude=secret"]);
        cloud.verify().ok();
    });
}

#[test]
fn a_change_of_keys_sends_all_again_only_once_the_old_key_is_gone() {
    in_cloud(|cloud| {
        let root = cloud.checkout(0, 0).publish(&[]);
        let job = cloud.checkout(0, 0);
        job.rig.run(args!["key", "generate", "new.pem"]).ok();
        let with_new = |options: &[&OsStr]| {
            job.rig
                .run(&[args!["publish", "out", "--to", DEST, "--sign=new.pem"], options].concat())
        };
        let old = cloud.reader.path("key.pem");
        let both = args!["--sign", old];
        assert_eq!(with_new(both).line(), root);
        let alone = with_new(args![]);
        assert!(alone.stderr.contains("sent again"), "{}", alone.stderr);
        assert_ne!(alone.line(), root);
        job.run(&[]).fails(1, "--trust");
        job.publish(args!["--trust=new.pub.pem"]);
        cloud.verify().ok();
    });
}

#[test]
fn prune_removes_what_no_kept_revision_uses_and_nothing_of_anyone_else() {
    in_cloud(|cloud| {
        let first = cloud.checkout(0, 0);
        for name in ["gone", "taken over", "inner/file"] {
            first.rig.write(&format!("out/{name}"), "old");
        }
        first.publish(args!["--bundle"]);
        cloud.checkout(1, 3).publish(&[]);
        for key in ["tools/theirs", "tools/taken over", "tools/_vouchfs/notes", "tools-2/gone"] {
            cloud.server.put(key, "new");
        }
        let inner = cloud.server.client();
        inner.write("out/file", "old");
        inner.run(args!["publish", "out", "--to=s3://bucket/tools/inner"]).ok();
        let before = cloud.server.objects();
        cloud.prune("2");
        assert!(cloud.server.objects().contains_key("tools/gone"));
        cloud.prune("1");
        let after = cloud.server.objects();
        let removed = Vec::from_iter(before.keys().filter(|key| !after.contains_key(*key)));
        let outside_index =
            Vec::from_iter(removed.iter().filter(|key| !key.starts_with("tools/_vouchfs/")));
        assert_eq!(outside_index, [&"tools/gone"]);
        assert!(after.contains_key("tools/_vouchfs/notes"));
        for area in ["objects", "bundles", "maps", "states", "journals"] {
            assert!(removed.iter().any(|key| key.contains(area)), "{area}: {removed:?}");
        }
        cloud.verify().ok();

        let next = cloud.checkout(1, 3);
        fs::remove_file(next.rig.path("out").join(name(9))).unwrap();
        let written = cloud.server.written_by(|| drop(next.publish(&[])));
        assert!(written.keys().all(|key| key.contains("_vouchfs")), "{written:?}");
        cloud.prune("1");
        assert!(!cloud.server.objects().contains_key(&format!("tools/{}", name(9))));
    });
}

#[test]
fn a_tree_that_was_published_in_place_and_copied_is_followed() {
    in_cloud(|cloud| {
        let first = cloud.checkout(0, 0);
        let secret = cloud.reader.write("secret", "key");
        let key = cloud.reader.path("key.pem");
        first.rig.publish(
            &first.rig.path("out"),
            args!["--sign", key, "--secret-file", secret, "--exclude=*.o"],
        );
        for filter in ["- /_vouchfs/head", "+ **"] {
            let mut copy = cloud.server.rclone();
            rig::run(
                copy.args(["copy", "--filter", filter])
                    .arg(first.rig.path("out"))
                    .arg("s3:bucket/tools"),
            )
            .ok();
        }
        let next = cloud.checkout(1, 1);
        next.rig.write("out/a.o", "left out");
        let written =
            cloud.server.written_by(|| drop(next.publish(args!["--secret-file", secret])));
        let files = Vec::from_iter(written.keys().filter(|key| !key.contains("_vouchfs")));
        assert_eq!(files, [&format!("tools/{}", name(0))]);
        assert_eq!(cloud.mount().status()["revision"], 2);
    });
}

#[test]
fn a_prefix_that_someone_else_filled_is_described_and_mounted() {
    in_cloud(|cloud| {
        let rig = cloud.server.client();
        for number in 0..1100 {
            rig.write(&format!("data/{}", name(number)), number.to_string());
        }
        rig.write("data/a+b %41?é", noise(1, 5 * MIB));
        rig.write("data/d1-x", "");
        rig.write("data/skip.tmp", "x");
        let mut copy = cloud.server.rclone();
        rig::run(
            copy.args(["copy", "--transfers=16"]).arg(rig.path("data")).arg("s3:bucket/my data"),
        )
        .ok();
        let source = "s3://bucket/my data/";
        let outcome = rig.run(args!["publish", source, "-o", "index", "--exclude=*.tmp"]);
        assert!(outcome.stderr.contains("only for what the server sent"));
        let root = outcome.line();
        fs::remove_file(rig.path("data/skip.tmp")).unwrap();
        let mount = rig.mount(args!["index", "--origin", source]);
        rig::run(Command::new("diff").arg("-r").args([&mount.path, &rig.path("data")])).ok();

        let again = rig.run(args!["publish", source, "-o", "index", "-v"]);
        assert!(!again.stderr.contains("response"), "{}", again.stderr);
        assert_eq!(again.line(), root);
        rig.run(args!["publish", "s3://bucket/none/", "-o", "other"])
            .fails(1, "no key starts with");
        let file =
            rig.run(args!["publish", "s3://bucket/my data/a+b %41?é", "-o", "file.ci"]).line();
        assert_eq!(file, rig.publish(&rig.path("data/a+b %41?é"), args!["-o", "local.ci"]));
    });
}

#[test]
fn a_second_server_takes_revisions_parts_and_a_prune() {
    in_cloud(|cloud| {
        let mut job = cloud.checkout(0, 0);
        job.rig.dir("s3/bucket");
        let address = format!("127.0.0.1:{}", rig::free_port());
        let mut serve = job.rig.program(rclone::program());
        serve.args([
            "serve",
            "s3",
            "s3",
            "--quiet",
            "--auth-key=KEYID,SECRETKEY",
            "--addr",
            &address,
        ]);
        let server = Daemon::start(serve, address);
        minio::connect(&mut job.rig, &server.url());
        job.rig.write("out/large +%41", noise(1, 17 * MIB));
        job.publish(&[]);
        assert_same(
            &fs::read(job.rig.path("s3/bucket/tools/large +%41")).unwrap(),
            &noise(1, 17 * MIB),
        );
        fs::remove_file(job.rig.path("out/large +%41")).unwrap();
        let root = job.publish(&[]);
        job.rig.run(args!["prune", DEST, "--keep=1"]).ok();
        assert!(!job.rig.path("s3/bucket/tools/large +%41").exists());
        job.rig.run(args!["verify", DEST, "--root", root]).ok();
    });
}

#[test]
fn the_commands_of_the_guide_work() {
    let guide =
        include_str!("../../docs/guides/buckets.md").split("\n## Reference").next().unwrap();
    let commands = Vec::from_iter(guide.lines().filter_map(|line| Some(line.split_once("$ ")?.1)));
    assert!(commands.len() >= 6);
    in_cloud(|cloud| {
        let rig = cloud.server.client();
        rig.write("dist/bin/hello", "Hello\n");
        rig.write("dist/build.log", "left out");
        let script = format!(
            "PATH=$(dirname \"$1\"):$PATH; trap 'vouchfs unmount tools 2> /dev/null || true' EXIT\n{}\nls tools",
            commands.join("\n")
        );
        assert!(shell(&rig, &script, args![BINARY]).ends_with("Hello\nbin\n"));
    });
}
