//! `--exclude` beside git, with the same patterns in a `.gitignore`.

use std::collections::BTreeSet;

use crate::rig::{self, Rig, tree};
use crate::{args, shell};

const PATHS: [&str; 14] = [
    "a.log",
    "keep.log",
    "build/x",
    "src/build",
    "src/a.o",
    "src/deep/a.o",
    "doc/a.txt",
    "doc/sub/a.txt",
    "#hash",
    "!bang",
    "sp ace",
    "Case",
    "é.o",
    "x/doc/a.txt",
];

#[test]
fn patterns_leave_out_what_git_leaves_out() {
    let cases: [&[&str]; 9] = [
        &["*.log", "!keep.log"],
        &["build/"],
        &["/build", "src/*.o"],
        &["doc/*.txt"],
        &["doc/**", "!doc/a.txt"],
        &["src", "!src/a.o"],
        &["**/a.*", "case"],
        &["\\#hash", "\\!bang", "sp ace  "],
        &["[a-k]*.l?g", "é.*", "x/**/a.txt"],
    ];
    for patterns in cases {
        let rig = Rig::default();
        for path in PATHS {
            rig.write(&format!("www/{path}"), "x");
        }
        rig.write("patterns", patterns.join("\n"));
        let list = "git init -q repo && git -C www --git-dir ../repo/.git --work-tree . ls-files -z -o -X ../patterns";
        let by_git = shell(&rig, list, &[]);

        let mut publish = rig.command(args!["publish", "www", "--to", "dest"]);
        rig::run(publish.args(patterns.iter().map(|pattern| format!("--exclude={pattern}")))).ok();
        let dest = rig.path("dest");
        let files = tree::files(&dest);
        let ours = files.iter().map(|path| path.strip_prefix(&dest).unwrap().to_str().unwrap());
        let ours = BTreeSet::from_iter(ours.filter(|path| !path.starts_with("_vouchfs")));
        assert_eq!(ours, by_git.split_terminator('\0').collect(), "{patterns:?}");
        assert!(ours.len() < PATHS.len());
    }
}
