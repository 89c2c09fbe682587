//! What a bucket keeps between runs of `publish --to`, when others change it or a run is interrupted.

use std::process::Stdio;
use std::time::Duration;

use crate::args;
use crate::cloud::{DEST, in_cloud, name};
use crate::rig::{self, KIB, noise};

#[test]
fn a_file_that_was_overwritten_is_sent_again_although_prune_has_rewritten_the_head() {
    in_cloud(|cloud| {
        let job = cloud.checkout(0, 0);
        job.publish(&[]);
        std::thread::sleep(Duration::from_millis(1100));
        job.rig.write("other", noise(9, 40 * KIB + 8));
        cloud.rclone(&job.rig, &["copyto", "other", &format!("s3:bucket/tools/{}", name(0))]);
        cloud.prune("2");
        cloud.prune("2");
        job.publish(&[]);
        cloud.verify().ok();
    });
}

#[test]
fn the_patterns_are_not_lost_with_the_first_head_nor_by_a_copy_to_a_folder() {
    in_cloud(|cloud| {
        let job = cloud.checkout(0, 0);
        job.rig.write("out/secret", "secret");
        job.publish(args!["--exclude=secret"]);
        cloud.rclone(&job.rig, &["copy", "s3:bucket/tools", "copy"]);
        let key = cloud.reader.path("key.pem");
        job.rig.run(args!["publish", "out", "--to=copy", "--sign", key]).ok();
        assert!(!job.rig.path("copy/secret").exists());

        cloud.rclone(&job.rig, &["deletefile", "s3:bucket/tools/_vouchfs/head"]);
        job.run(args!["--tree=out", "--revision=5"]).fails(1, "--reset-excludes");
    });
}

#[test]
fn a_tree_further_down_is_not_damaged() {
    in_cloud(|cloud| {
        let job = cloud.checkout(0, 0);
        job.rig.run(args!["publish", "out/d1", "--to", format!("{DEST}/d1")]).ok();
        job.run(&[]).fails(1, "holds another tree");
        job.rig.run(args!["prune", DEST]).fails(1, "nothing has been published");
    });
}

#[test]
fn an_interrupted_prune_keeps_nobody_out() {
    in_cloud(|cloud| {
        let old = cloud.checkout(0, 0);
        for number in 0..500 {
            old.rig.write(&format!("out/many/{number}"), number.to_string());
        }
        old.publish(&[]);
        let job = cloud.checkout(1, 1);
        job.publish(&[]);
        let mut prune =
            job.rig.command(args!["prune", DEST, "--keep=1", "--max-connections=1", "-v"]);
        let mut run = prune.stderr(Stdio::piped()).spawn().unwrap();
        let mut log = std::io::BufRead::lines(std::io::BufReader::new(run.stderr.take().unwrap()));
        log.find(|line| line.as_ref().unwrap().contains("method=DELETE")).unwrap().unwrap();
        rig::signal(run.id(), rustix::process::Signal::INT);
        assert!(log.last().unwrap().unwrap().contains("interrupted"));
        assert_eq!(run.wait().unwrap().code(), Some(1));
        job.publish(&[]);
        cloud.verify().ok();
    });
}
