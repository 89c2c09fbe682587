//! What mount(8), libfuse's helper and container runtimes pass. Each test has its own mount table.

use crate::rig::{BINARY, Rig};
use crate::{args, shell};

/// The binary is installed, and the system's folders are the test's own.
const SYSTEM: &str = r#"mkdir -p m upper/sbin work own/cache own/lib own/log
    mount -t overlay none /usr -o "lowerdir=/usr,upperdir=$PWD/upper,workdir=$PWD/work"
    ln -s "$1" /usr/bin/vouchfs && ln -s "$1" /usr/sbin/mount.vouchfs
    mount --bind own /var && mount -t tmpfs none /run
    trap 'umount -lq m || true' EXIT
    url=$2 root=$3
"#;

fn run_as_system(script: &str) -> String {
    let mut rig = Rig::default();
    std::os::unix::fs::symlink("file", rig.dir("www").join("link")).unwrap();
    let site = rig.site(b"content\n", &[]);
    rig.launcher = vec!["unshare".into(), "--mount".into()];
    shell(&rig, &format!("{SYSTEM}{script}"), args![BINARY, site.origin.url, site.root])
}

#[test]
fn mount_takes_both_types_and_its_own_options_and_mounts_all_twice() {
    let script = r#"mount -t fuse.vouchfs "$url" m -o "root=$root" && cat m/link && umount m
        mount -t vouchfs "$url" m -o "root=$root,nosymfollow"
        cat m/link 2> /dev/null || readlink m/link
        umount m
        echo "$url?token=1 $PWD/m vouchfs root=$root 0 0" > fstab
        mount --all --fstab fstab && mount --all --fstab fstab
        grep -c " $PWD/m " /proc/self/mountinfo
        mount -t vouchfs "${url}other/" m -o "root=$root" 2> /dev/null || echo "exit $?""#;
    assert_eq!(run_as_system(script), "content\nfile\n1\nexit 32\n");
}

#[test]
fn a_device_that_another_program_has_mounted_is_served_across_a_kill() {
    let script = r#"exec 3<> /dev/fuse
        mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 other m
        vouchfs mount "$url" --root "$root" /dev/fd/3 -f 2> /dev/null &
        exec 3<&-
        readlink m/link
        sleep 1
        kill -KILL $(< "/proc/$!/task/$!/children")
        cat m/file && umount m && wait $!
        vouchfs mount "$url" --root "$root" /dev/fd/7 7< /dev/null 2>&1 || true"#;
    let refusal = "vouchfs: the mountpoint /dev/fd/7 is not an open /dev/fuse";
    assert_eq!(run_as_system(script), format!("file\ncontent\n{refusal}\n"));
}

#[test]
fn the_reason_for_a_failed_system_mount_is_in_its_log() {
    let script = r#"for options in colour=red "root=$root,timeout=1s"; do
            mount -t vouchfs "${url}nothing/" m -o "$options" 2> /dev/null || echo "exit $?"
        done
        grep -c 'ERROR.*\(colour\|nothing\)' /var/lib/vouchfs/mount.log"#;
    assert_eq!(run_as_system(script), "exit 1\nexit 32\n2\n");
}

#[test]
fn the_cache_commands_of_root_mention_the_cache_of_the_system() {
    let script = r#"mentions() { "$@" 2>&1 > /dev/null | grep -c -- '--cache-dir /var/cache/vouchfs$' || true; }
        mentions vouchfs cache status
        mount -t vouchfs "$url" m -o "root=$root" && cat m/file && vouchfs unmount m
        mentions vouchfs cache status && mentions vouchfs cache clear && mentions vouchfs doctor
        mentions vouchfs cache status --cache-dir /var/cache/vouchfs
        vouchfs cache status 2> /dev/null | grep -c "$HOME/.cache/vouchfs""#;
    assert_eq!(run_as_system(script), "0\ncontent\n1\n1\n1\n0\n1\n");
}

#[test]
fn a_record_is_saved_by_an_unmount_while_a_bind_mount_lives_on() {
    let script = r#"vouchfs mount "$url" --root "$root" m --record record
        mkdir bound && mount --bind m bound && cat m/file && vouchfs unmount m
        grep -c file record; umount bound"#;
    assert_eq!(run_as_system(script), "content\n1\n");
}
