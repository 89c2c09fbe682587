//! What other users can find in the folders that `publish` writes.

use crate::rig::{BINARY, Rig};
use crate::{args, shell};

/// Makes files that each repeat their own name, and defines `finds USER GROUP FOLDER`, which prints
/// the names that such a user can read there. The folder gives new files to group 7002, and to user
/// 7003 by a default ACL.
const FILES: &str = r#"umask 022 && chmod 755 . && mkdir www out
    make() { mkdir -p "$(dirname "www/$1")"; for _ in {1..300}; do echo "word-${1##*/}"; done > "www/$1"; }
    make open
    make mode && chmod 600 www/mode
    make owner && chown 7004 www/owner && chmod 600 www/owner
    make group && chgrp 7001 www/group && chmod 640 www/group
    make notgroup && chgrp 7002 www/notgroup && chmod 604 www/notgroup
    make acldeny && setfacl -m u:7003:- www/acldeny
    make aclmask && chgrp 7002 www/aclmask && chmod 600 www/aclmask && setfacl -m g:7001:r www/aclmask
    make d1/dirmode && chmod 700 www/d1
    make d2/dirgroup && chgrp 7001 www/d2 && chmod 750 www/d2
    make d3/diracl && setfacl -m u:7003:- www/d3
    setfacl -m "$(seq -s, -f u:%g:r 8000 8040)" www/open
    chgrp 7002 www out && chmod g+s www out && setfacl -d -m u:7003:rx www out
    finds() {
        { setpriv --reuid "$1" --regid "$2" --clear-groups grep -rashoE 'word-[a-z]+$' "$3" || true; } |
            sort -u | cut -c6- | xargs
    }
    everyone_finds() { finds 7003 7002 "$1"; finds 7005 7001 "$1"; finds 7004 7004 "$1"; }
    "#;
/// What the three users of `everyone_finds` find among copies.
const FOUND: &str = "open\naclmask dirgroup group open\nopen owner\n";

const TREE_FORMATS: [&str; 4] = [
    "--snapshot",
    "--snapshot --format=pccrc2",
    "--format=flic",
    "--format=flic --name=ndn:/a --schema=segmented",
];

fn run(script: &str, options: &str) -> String {
    shell(&Rig::default(), &[FILES, script].concat(), args![BINARY, options])
}

#[test]
fn a_second_user_finds_no_byte_of_a_closed_file_in_a_tree() {
    let script = r#""$1" publish www $2 > /dev/null && "$1" publish www -o out $2 > /dev/null
        finds 7003 7002 www && everyone_finds www/_vouchfs && everyone_finds out"#;
    for options in TREE_FORMATS {
        assert_eq!(run(script, options), format!("open\n{FOUND}{FOUND}"), "{options}");
    }
    for options in ["--format=pccrc1", "--format=pccrc2"] {
        assert_eq!(run(script, options), "open\n\n\n\n\n\n\n", "{options}");
    }
}

#[test]
fn a_second_user_who_unpacks_all_bundles_finds_no_byte_of_a_closed_file() {
    // `zstd` unpacks what that user can read, and copies whatever is not compressed.
    let script = r#"finds() {
            { setpriv --reuid "$1" --regid "$2" --clear-groups \
                find "$3" -type f -readable -exec zstd -dcf {} + 2> /dev/null || true; } |
                { grep -aoE 'word-[a-z]+$' || true; } | sort -u | cut -c6- | xargs
        }
        # Closed files get bundles from this size on.
        for file in $(find www -type f); do yes "word-${file##*/}" | head -n 40000 >> "$file" || true; done
        "$1" publish www --bundle $2 > /dev/null && "$1" publish www --bundle -o out $2 > /dev/null
        everyone_finds www/_vouchfs && everyone_finds out/bundles
        chmod 600 www/open www/group && "$1" publish www $2 > /dev/null
        everyone_finds www/_vouchfs"#;
    for options in ["--format=pccrc1", "--format=pccrc2", "--snapshot"] {
        let after_closing = "\naclmask dirgroup\nowner\n";
        assert_eq!(run(script, options), format!("{FOUND}{FOUND}{after_closing}"), "{options}");
    }
}

#[test]
fn a_second_user_finds_no_byte_of_a_closed_single_file() {
    let script = r#"for file in $(find www -type f); do
            "$1" publish "$file" --format=flic -o out --name="$2/$file" > /dev/null
        done
        everyone_finds out"#;
    for scheme in ["ccnx:", "ndn:"] {
        assert_eq!(run(script, scheme), FOUND, "{scheme}");
    }
}

#[test]
fn a_second_user_cannot_read_the_hashes_of_a_closed_single_file() {
    let script = r#"for file in $(find www -type f); do
            "$1" publish "$file" $2 -o "out/${file##*/}" > /dev/null
        done
        setpriv --reuid 7003 --regid 7002 --clear-groups find out -type f -readable"#;
    for options in ["--format=ppspp", "--format=pccrc1", "--format=pccrc2"] {
        assert_eq!(run(script, options), "out/open\n", "{options}");
    }
}

#[test]
fn publishing_again_closes_copies_that_have_the_wrong_group_or_an_inherited_acl() {
    let script = r#""$1" publish www $2 > /dev/null
        rm -f www/_vouchfs/last-revision
        find www/_vouchfs -type f -exec chown 0:7002 {} + -exec setfacl -m u:7003:r,g::r,m::r {} +
        finds 7003 7002 www/_vouchfs | wc -w
        echo changed >> www/group
        "$1" publish www $2 > /dev/null
        everyone_finds www/_vouchfs"#;
    for options in TREE_FORMATS {
        assert_eq!(run(script, options), format!("10\n{FOUND}"), "{options}");
    }
}

#[test]
fn a_publisher_outside_the_files_group_keeps_the_copy_private_and_warns() {
    let script = r#"cp "$1" vouchfs && mkdir home && chown 7006 home && mv www/group home/
        chown 7006 home/group
        HOME=$PWD/home setpriv --reuid 7006 --regid 7002 --clear-groups \
            ./vouchfs publish home/group --format=flic -o home/out 2>&1 | grep -c 'less readable'
        finds 7003 7002 home/out"#;
    assert_eq!(run(script, ""), "1\n\n");
}

#[test]
fn those_whom_an_acl_lets_read_a_file_can_read_its_copy() {
    let script = r#"make site/page && make site/secret && chmod 600 www/site/secret
        chmod 750 www/site && chmod 640 www/site/page
        setfacl -m u:7010:rx,g:7011:rx www/site www/site/page && setfacl -m u:7012:r www/site/page
        for _ in 1 2; do "$1" publish www -o out $2 > /dev/null; done
        finds 7010 7010 out; finds 7013 7011 out; finds 7012 7012 out
        setfacl -x u:7010 www/site && "$1" publish www -o out $2 > /dev/null
        finds 7010 7010 out; finds 7013 7011 out"#;
    for options in TREE_FORMATS {
        let found = run(script, options);
        assert_eq!(found, "open page\nopen page\nopen\nopen\nopen page\n", "{options}");
    }
}

#[test]
fn a_copy_that_is_opened_gets_the_owner_and_readers_of_a_new_file() {
    let script = r#"setfacl -d -m o::- out && "$1" publish www -o out $2 > /dev/null
        chmod 644 www/owner www/group && "$1" publish www -o out $2 > /dev/null
        finds 7003 7003 out; finds 7005 7002 out; find out -user 7004 | wc -l
        chmod 600 www/owner && "$1" publish www $2 > /dev/null
        chmod 644 www/owner && "$1" publish www $2 > /dev/null
        find www/_vouchfs -user 7004 | wc -l"#;
    for options in TREE_FORMATS {
        assert_eq!(run(script, options), "group open owner\ngroup open owner\n0\n0\n", "{options}");
    }
}

#[test]
fn pruning_after_a_killed_run_keeps_the_revisions_that_were_published() {
    let script = r#"first=$("$1" publish www --snapshot)
        echo second > www/open && "$1" publish www --snapshot > /dev/null
        echo third > www/open
        strace -f -o /dev/null -e inject=syncfs:signal=KILL "$1" publish www --snapshot || echo killed
        "$1" prune www --keep 2
        "$1" cat www open --root "$first" | sort -u"#;
    assert_eq!(run(script, ""), "killed\nword-open\n");
}
