//! PPSPP beside libswift, at the same chunk sizes. `LIBSWIFT` names its program.

use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::data::discard;
use crate::measure::Target::AtLeast;
use crate::measure::{Report, Samples};
use crate::rig::lan::Lan;
use crate::rig::{self, MIB, assert_same, noise};
use crate::rounds::{SLOW_ROUNDS, rounds};
use crate::{Large, args};

/// libswift exits only on a whole second, which must be small beside its time.
const LEN: usize = 256 * MIB;

pub fn run(_: &Large, report: &mut Report) {
    let libswift = std::env::var_os("LIBSWIFT").expect("LIBSWIFT names a build of libswift");
    // libswift calls any address that it hears of, so it gets a network of its own.
    let (lan, content) = (Lan::default(), noise(0, LEN));
    let rig = lan.host();
    for chunk_len in ["1024", "8192"] {
        let file = rig.write(&format!("seed-{chunk_len}/file"), &content);
        let ours = rig.serve(args![
            "swarm",
            file,
            "--hash=sha1",
            "--chunk-size",
            chunk_len,
            "--listen=127.0.0.1:0"
        ]);
        let root = ours.url.split(['/', '?']).nth(3).unwrap();
        let address = format!("127.0.0.1:{chunk_len}");
        let mut seeder = rig.program(&libswift);
        let mut seeder = seeder
            .args(args!["-f", file, "-z", chunk_len, "-l", address, "-w"])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        std::thread::sleep(Duration::from_secs(10));

        let [mut we, mut they]: [Samples; 2] = Default::default();
        for _ in rounds(SLOW_ROUNDS) {
            let copy = rig.dir("out").join(root);
            let mut fetch = rig.program(&libswift);
            fetch.args(args!["-t", address, "-h", root, "-z", chunk_len, "-o", "out"]);
            for (samples, mut command) in
                [(&mut they, fetch), (&mut we, rig.command(args!["get", ours.url, copy]))]
            {
                let start = Instant::now();
                rig::run(&mut command).ok();
                samples.add(LEN as f64 / 1e6 / start.elapsed().as_secs_f64());
                assert_same(&std::fs::read(&copy).unwrap(), &content);
                discard(&rig.path("out"));
                rig.dir("out");
            }
            discard(&rig.path(".cache"));
        }
        seeder.kill().unwrap();
        seeder.wait().unwrap();
        report.speed(
            &format!("PPSPP: copy 256 MiB in chunks of {chunk_len} bytes"),
            &we,
            ("libswift", &they),
            AtLeast(3.0),
        );
    }
}
