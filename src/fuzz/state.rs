//! What publishers and clients keep between runs, apart from indexes and the cache.

use super::{Parser, Seeds, accepted, keep, literals};
use crate::cache::fuzz as cache;
use crate::format::state::{Patterns, PinnedRevision, SignedSource, UploadState};
use crate::publish::fuzz as publish;

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: signed_source, seeds: || with_head(SIGNED_SOURCE) },
    Parser { feed: pinned_revision, seeds: || with_head(PINNED) },
    Parser { feed: upload_state, seeds: || vec![body_of(&UploadState::default().encode())] },
    Parser { feed: stored_patterns, seeds: || literals(&[r#"["*.o","!a"]"#]) },
    Parser { feed: |head| UploadState::named_by(head).map(keep), seeds: || with_hash(NAMING) },
    Parser { feed: cache::pinned_paths, seeds: || literals(&["a/b\0c\0"]) },
    Parser { feed: publish::history, seeds: || with_hash(HISTORY) },
    Parser { feed: publish::last_revision, seeds: || literals(&[LAST_REVISION]) },
    Parser { feed: publish::memo, seeds: || literals(&[MEMO]) },
    Parser { feed: publish::acl, seeds: || literals(&[ACL]) },
    Parser { feed: publish::patterns, seeds: || literals(&["*.o\n!/a/**/[b-c]?\n\\#d/"]) },
];

const SIGNED_SOURCE: &str = r#"{"usual_tree":"t","spellings":[{"key":"k","tree":"t"}],
    "trees":{"t":{"highest":{"id":HEAD},"opened":HEAD,"mounted":null}}}"#;
const PINNED: &str = r#"{"source":"s","head":HEAD,"entries":{"k":HEAD},"opened_at":1,"seal":"00"}"#;
const HEAD: &str = r#"{"root":"tree:HASH","signed":null}"#;
const NAMING: &str = "[upload]\nstate = \"HASH\"\n";
const HISTORY: &str = "vouchfs history 1\ntree:HASH\nflic:HASH\ncount 2\n";
const LAST_REVISION: &str = "vouchfs last-revision 1\n7\nsigned\ntools\n";
const MEMO: &str = "vouchfs memo 1\naaaaaaaaaaaaaaaabbbbbbbbbbbbbbbb";
/// Version 2, with entries for the owner, for user 7 and for others.
const ACL: &str = "\x02\0\0\0\x01\0\x07\0\0\0\0\0\x02\0\x05\0\x07\0\0\0\x20\0\0\0\0\0\0\0";

fn with_hash(text: &str) -> Seeds {
    vec![text.replace("HASH", &"0f".repeat(32)).into()]
}

fn with_head(text: &str) -> Seeds {
    with_hash(&text.replace("HEAD", HEAD))
}

fn body_of(file: &[u8]) -> Vec<u8> {
    file.splitn(2, |byte| *byte == b'\n').last().unwrap_or_default().to_vec()
}

/// A file with the right checksum, since a wrong one would keep every input from the reader of its body.
fn file_of(kind: &str, body: &[u8]) -> Vec<u8> {
    [format!("vouchfs {kind} 1 {:08x}\n", crc32fast::hash(body)).as_bytes(), body].concat()
}

fn signed_source(body: &[u8]) -> Option<()> {
    let mut source = accepted(SignedSource::parse(&file_of("revisions", body)))?;
    keep(source.highest());
    source.bind("other", "t");
    assert_eq!(SignedSource::parse(&source.encode()), Ok(source));
    Some(())
}

fn pinned_revision(body: &[u8]) -> Option<()> {
    let revision = accepted(PinnedRevision::parse(&file_of("pinned", body)))?;
    assert_eq!(PinnedRevision::parse(&revision.encode()), Ok(revision));
    Some(())
}

fn upload_state(body: &[u8]) -> Option<()> {
    let state = accepted(UploadState::parse(&file_of("upload", body)))?;
    assert_eq!(UploadState::parse(&state.encode()), Ok(state));
    Some(())
}

fn stored_patterns(body: &[u8]) -> Option<()> {
    accepted(Patterns::parse(&file_of("exclude", body))).map(keep)
}
