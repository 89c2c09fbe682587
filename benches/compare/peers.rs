//! What peers cost: a read from one, and a search for them where there are none. This needs root.

use std::ffi::OsStr;

use crate::data::{Served, discard};
use crate::measure::Target::AtLeast;
use crate::measure::{Report, Samples};
use crate::rig::lan::Lan;
use crate::rig::nginx::Nginx;
use crate::rig::{MIB, Rig};
use crate::rounds::{ROUNDS, rounds};
use crate::{Large, args};

pub fn run(large: &Large, report: &mut Report) {
    let (Served { rig, root, .. }, data) = &**large;
    // Everything runs in one namespace that has an interface to multicast on, and nobody behind it.
    let lan = Lan::default();
    let (host, neighbour) = (lan.switch.rig(), lan.switch.rig());
    let (server, files) = (Rig::default(), format!("; root {:?};", rig.path("www")));
    let nginx = lan.switch.enter(|| Nginx::start(&server, &files));
    let source = args![nginx.url, "--root", root];

    let [mut origin, mut peer, mut empty_lan]: [Samples; 3] = Default::default();
    let read = |options: &[&OsStr], expected_source| {
        let mount = host.mount(&[source, options].concat());
        let speed = data.read(&mount.path);
        assert!(mount.bytes_from(expected_source) > 1000 * MIB);
        drop(mount);
        discard(&host.path(".cache"));
        speed
    };
    for _ in rounds(ROUNDS) {
        let holder = neighbour.mount(&[source, args!["--listen=127.0.0.1:0"]].concat());
        data.read(&holder.path);
        origin.add(read(&[], "origin"));
        peer.add(read(args!["--peer", holder.address()], "peers"));
        empty_lan.add(read(args!["--lan"], "origin"));
    }
    report.speed("Cold read from one peer", &peer, ("from the origin", &origin), AtLeast(0.5));
    report.speed(
        "Cold read with `--lan` on an empty LAN",
        &empty_lan,
        ("without", &origin),
        AtLeast(0.91),
    );
}
