//! Runs the table in `docs/reference/trust.md`, so that the page and the code cannot differ.

use super::*;
use crate::format::index::samples::{public_key, sign, signed_head, tree_root};
use crate::source::Location;

const PAGE: &str = include_str!("../../../../docs/reference/trust.md");
const TABLE_HEADING: &str = "| Options | The root | Result |";
const NOW: u64 = 1000;
const TRUSTED: u8 = 1;
const WITHDRAWN: u8 = 2;
const FLOOR: u64 = 5;
const SWARM: &str = "ppspp:00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff";

/// One offer of a root, as a row of the table describes it.
struct Case {
    address: &'static str,
    author: Author,
    root: Root,
    channel: Channel,
    head: Option<Head>,
}

impl Case {
    fn new(address: &'static str, channel: Channel) -> Self {
        Self { address, author: Author::User, root: tree_root("stated"), channel, head: None }
    }

    fn head(head: Head, channel: Channel) -> Self {
        Self { root: head.root, head: Some(head), ..Self::new("http://h/t/", channel) }
    }

    fn root(self, root: Root) -> Self {
        Self { root, ..self }
    }

    fn listed_by_server(self) -> Self {
        Self { author: Author::Server, ..self }
    }
}

fn revision(number: u64) -> Head {
    signed_head("tools", number, &[TRUSTED])
}

fn expired(number: u64) -> Head {
    let Head { root, signed } = revision(number);
    let mut signed = signed.unwrap();
    signed.expires = Some(NOW);
    sign(root, signed, &[TRUSTED])
}

fn cases(description: &str) -> Vec<Case> {
    use Channel::{LastWhole, LocalFile, Plain, Remembered, Stated, Tls};
    let swarm: Root = SWARM.parse().unwrap();
    let live: Root = tree_root("key").to_string().replace("tree", "live").parse().unwrap();
    let every_way = |head: Head| [LocalFile, Tls, Plain].map(|way| Case::head(head.clone(), way));
    match description {
        "Is the one given" => {
            [Stated, Plain].map(|channel| Case::new("http://h/t/", channel)).into()
        }
        "Is another" => vec![Case::new("https://h/t/", Tls).root(tree_root("other"))],
        "Stands in a `tswift:` address" => vec![Case::new("tswift:/", Stated).root(swarm)],
        "Is the key in the address of a live stream" => {
            vec![Case::new("tswift:/", Stated).root(live)]
        }
        "Is in a local file" => vec![Case::new("/srv/t", LocalFile)],
        "Came over HTTPS at every step" => vec![Case::new("https://h/t/", Tls)],
        "Came over plain HTTP at some step, or from a forwarder" => {
            ["http://h/t/", "https://h/t/", "ccnx:/t"].map(|at| Case::new(at, Plain)).into()
        }
        "Came over HTTPS before, and the source is unreachable" => {
            vec![Case::new("https://h/t/", Remembered)]
        }
        "Came over plain HTTP before, and the source is unreachable" => {
            vec![Case::new("http://h/t/", Remembered), Case::new("http://h/a.toml", Remembered)]
        }
        "Is in a signed head, at or above the floor" => {
            [every_way(revision(FLOOR)), every_way(revision(FLOOR + 1))]
                .into_iter()
                .flatten()
                .collect()
        }
        "Is in a head that is unsigned" => every_way(Head::unsigned(tree_root("any"))).into(),
        "Is in a head that no trusted key has signed" => {
            let forged = Head { root: tree_root("forged"), ..revision(FLOOR + 1) };
            let withdrawn = signed_head("tools", FLOOR + 1, &[WITHDRAWN]);
            vec![
                Case::head(forged, Tls),
                Case::head(withdrawn, Tls),
                Case::head(signed_head("tools", 1, &[WITHDRAWN]), LastWhole),
            ]
        }
        "Is in a head of another tree than this source had, or than `--tree` names" => {
            every_way(signed_head("other", FLOOR + 1, &[TRUSTED])).into()
        }
        "Is in a head below the floor" => {
            vec![Case::head(revision(FLOOR - 1), Tls), Case::head(revision(FLOOR - 1), Remembered)]
        }
        "Differs from the root that its revision had before" => {
            let signed = revision(FLOOR).signed.unwrap();
            every_way(sign(tree_root("fork"), signed, &[TRUSTED])).into()
        }
        "Is in a head that has expired" => every_way(expired(FLOOR + 1)).into(),
        "Is in the head at the floor, and the source has no valid one to give" => {
            vec![Case::head(revision(FLOOR), Remembered), Case::head(expired(FLOOR), Remembered)]
        }
        "Is in a mount's last whole revision, and the newest cannot be loaded" => {
            vec![Case::head(revision(1), LastWhole), Case::head(expired(1), LastWhole)]
        }
        "Is that of a descriptor, or of a FLIC file without a valid RSA signature" => {
            vec![Case::new("https://h/a.ci", Tls), Case::new("https://h/a.link", Remembered)]
        }
        "Is that of a hash tree file" => vec![Case::new("https://h/a.ppspp", Tls).root(swarm)],
        "Is that of a list, which came over HTTPS" => vec![Case::new("https://h/a.toml", Tls)],
        "Is that of a list, which came over plain HTTP" => {
            vec![Case::new("http://h/a.toml", Plain), Case::new("http://h/a.toml", Remembered)]
        }
        "Is stated by a list that is pinned or local" => vec![Case::new("http://h/t/", Stated)],
        "Is stated by any other list" => vec![
            Case::new("http://h/t/", Stated).listed_by_server(),
            Case::new("tswift:/", Stated).root(swarm).listed_by_server(),
        ],
        _ => panic!("the test does not know the row \"{description}\""),
    }
}

fn result_of(options: &str, case: &Case) -> String {
    let mut spec = SourceSpec::at(Location::parse(case.address.as_ref()).unwrap());
    spec.author = case.author;
    match options {
        "None" => {}
        "`--root`" => spec.root = Some(tree_root("stated")),
        "`--trust`" => spec.trusted = vec![public_key(TRUSTED)],
        "`--trust-origin`" => spec.trust_origin = true,
        _ => panic!("the test does not know the options \"{options}\""),
    }
    // Of these, only the first binds.
    let highest = [
        expired(FLOOR),
        signed_head("tools", 1 << 62, &[WITHDRAWN]),
        signed_head("data", FLOOR + 9, &[TRUSTED]),
    ];
    let history = History { tree: Some("tools"), highest: &highest, now: NOW };
    let signature = match &case.head {
        Some(head) => Signature::Head(head, &history),
        None => Signature::None,
    };
    match decide(&spec, &Offer { root: case.root, channel: case.channel, signature }) {
        Ok(trust) => serde_json::to_string(&trust).unwrap().replace('"', "`"),
        Err(refusal) => {
            let error = crate::content::OpenError::Refused(String::new(), refusal);
            let code = if error.is_verification_failure() {
                3
            } else if error.is_usage() {
                2
            } else {
                1
            };
            format!("Refused, exit {code}")
        }
    }
}

#[test]
fn every_row_of_the_documented_table_holds() {
    let (_, table) = PAGE.split_once(TABLE_HEADING).unwrap();
    let rows: Vec<&str> = table.lines().skip(2).take_while(|line| line.starts_with('|')).collect();
    assert!(rows.len() > 20);
    for row in rows {
        let cells: Vec<&str> = row.split('|').map(str::trim).collect();
        let ["", options, description, expected, ""] = cells[..] else { panic!("{row}") };
        for case in cases(description) {
            assert_eq!(result_of(options, &case), expected, "{row} by {:?}", case.channel);
        }
    }
}
