//! Other users, `fusermount3`, and machines that lack something. Each runs in a mount namespace.

use crate::rig::{BINARY, Rig, free_port};
use crate::{args, shell};

/// A machine on which each command sees mounts of its own, which end with it.
fn in_own_mount_namespace() -> Rig {
    let mut rig = Rig::default();
    rig.launcher = vec!["unshare".into(), "--mount".into()];
    rig
}

#[test]
fn an_ordinary_user_mounts_reads_and_unmounts() {
    let rig = in_own_mount_namespace();
    rig.write("www/file", "content\n");
    // Distributions give /dev/fuse mode 0666; build machines may not.
    let script = r#"mkdir dev m && mount -t tmpfs none dev && mknod -m 666 dev/fuse c 10 229
        mount --bind dev/fuse /dev/fuse
        cp "$1" vouchfs && chown -R nobody . && chmod 755 .
        user() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
        user ./vouchfs publish www > /dev/null
        user ./vouchfs mount www m
        trap 'umount -l m 2> /dev/null || true' EXIT
        user cat m/file
        user stat -c %U m/file
        ./vouchfs status m | grep -c '^Root'
        user ./vouchfs unmount m
        user ./vouchfs mount www m
        kill "$(./vouchfs status m | sed -n 's/.*(process \([0-9]*\),.*/\1/p')"
        timeout 30 sh -c 'while grep -q " $PWD/m " /proc/self/mountinfo; do sleep 0.1; done'
        ls -A m | wc -l"#;
    assert_eq!(shell(&rig, script, args![BINARY]), "content\nnobody\n1\n0\n");
}

#[test]
fn other_users_read_only_what_the_modes_allow() {
    let rig = in_own_mount_namespace();
    let script = r#"mkdir www m && echo open > www/open && echo closed > www/closed && chmod 600 www/closed
        chmod 755 . && "$1" publish www > /dev/null && "$1" mount www m --allow-other
        trap '"$1" unmount m' EXIT
        setpriv --reuid nobody --regid nogroup --clear-groups cat m/open m/closed 2>&1 || true"#;
    assert_eq!(shell(&rig, script, args![BINARY]), "open\ncat: m/closed: Permission denied\n");
}

#[test]
fn another_user_cannot_share_a_port() {
    let rig = in_own_mount_namespace();
    rig.write("www/file", "content\n");
    let script = r#"mkdir m && cp "$1" vouchfs && chmod 755 . && ./vouchfs publish www > /dev/null
        ./vouchfs mount www m --listen "$2"
        trap './vouchfs unmount m' EXIT
        ./vouchfs cat www file --listen "$2"
        setpriv --reuid nobody --regid nogroup --clear-groups \
            ./vouchfs cat www file --cache-size 0 --listen "$2" 2>&1 || echo "exit $?""#;
    let output = shell(&rig, script, args![BINARY, format!("127.0.0.1:{}", free_port())]);
    assert!(output.starts_with("content\n"), "{output}");
    assert!(output.contains("Address already in use"), "{output}");
    assert!(output.ends_with("\nexit 1\n"), "{output}");
}

#[test]
fn a_missing_fuse_device_is_named() {
    let rig = in_own_mount_namespace();
    let script =
        r#"mkdir m && mount -t tmpfs none /dev && { "$1" mount . m 2>&1 || echo "exit $?"; }"#;
    let output = shell(&rig, script, args![BINARY]);
    assert!(output.starts_with("vouchfs: /dev/fuse is missing"), "{output}");
    assert!(output.ends_with("\nexit 1\n"), "{output}");
}

#[test]
fn a_daemon_logs_to_the_journal_if_there_is_one_and_else_to_a_file() {
    let rig = in_own_mount_namespace();
    rig.write("www/file", "content");
    let journal =
        std::os::unix::net::UnixDatagram::bind(rig.dir("journal").join("socket")).unwrap();
    let script = r#"mount -t tmpfs none /run && mkdir -p m /run/systemd/journal && "$1" publish www > /dev/null
        where() { "$1" mount www m && "$1" status m | sed -n 's/^Log *//p' && "$1" unmount m; }
        grep -c mounted "$(where "$1")"
        mount --bind journal /run/systemd/journal && where "$1""#;
    assert_eq!(shell(&rig, script, args![BINARY]), "1\nthe journal (journalctl -t vouchfs)\n");
    journal.set_nonblocking(true).unwrap();
    let mut datagram = [0; 4096];
    let mut mount_entries = 0;
    while let Ok(len) = journal.recv(&mut datagram) {
        let entry = String::from_utf8_lossy(&datagram[..len]);
        if entry.contains("mounted") && entry.contains("vouchfs") {
            mount_entries += 1;
        }
    }
    assert_eq!(mount_entries, 1);
}
