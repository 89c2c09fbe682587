//! The texts that say what and where: roots, locations, swarm URLs, names and paths.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Component;

use super::{Parser, Seeds, accepted, keep, literals, show};
use crate::format::swarm::SwarmUrl;
use crate::format::{Name, Root, TreePath};
use crate::source::Location;

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: root, seeds: roots },
    Parser { feed: location, seeds: locations },
    Parser { feed: swarm_url, seeds: swarm_urls },
    Parser { feed: path, seeds: || literals(&["a", "/a/./b//\u{e9}\n/"]) },
];

fn root(bytes: &[u8]) -> Option<()> {
    let root: Root = accepted(str::from_utf8(bytes).ok()?.parse())?;
    assert_eq!(root.to_string().parse().ok(), Some(root));
    if let Root::Swarm(swarm) = root
        && let Some(shape) = swarm.shape
    {
        assert_eq!(shape.bytes(shape.piece_chunks(shape.pieces(0..shape.len))), 0..shape.len);
    }
    Some(())
}

fn roots() -> Seeds {
    let hex = "0f".repeat(32);
    let plain = ["tree", "sha256", "flic", "ppspp", "live"].map(|kind| format!("{kind}:{hex}"));
    plain.into_iter().chain([format!("ppspp:sha256:{hex}:7162:1024")]).map(Into::into).collect()
}

/// The first line is a location, and the second a reference in a list that was found there.
fn location(bytes: &[u8]) -> Option<()> {
    let mut lines = bytes.splitn(2, |byte| *byte == b'\n');
    let base = accepted(Location::parse(OsStr::from_bytes(lines.next()?)))?;
    let reference = lines.next().unwrap_or_default();
    let resolved = str::from_utf8(reference).ok().and_then(|text| accepted(base.resolve(text)));
    if let Some(resolved) = &resolved {
        assert!(base.as_local().is_some() || resolved.as_local().is_none());
    }
    let joined = TreePath::parse(reference).ok().map(|path| base.join(&path));
    let derived = [Some(base.parent()), base.forwarder(), resolved, joined];
    for location in derived.iter().flatten().chain([&base]) {
        keep(location.name());
        keep(location.icn_name());
        keep(location.is_secure());
        keep(location.expose());
        show(location);
    }
    Some(())
}

fn locations() -> Seeds {
    literals(&[
        "https://u:p@a.example:8/x/list.toml?q=1\n../b%20c/",
        "s3://bucket/key\ns3://other/key",
        "/srv/list.toml\nfile:///srv/a",
        "ccnx://a.example:9695/a/ChunkId=1\nb",
        "ndn:/a/seg=1",
        "tswift://a.example:1/abcd",
        "udp://[fd00::1]:9",
        "unix:///a.sock",
    ])
}

fn swarm_url(bytes: &[u8]) -> Option<()> {
    let url = accepted(SwarmUrl::parse(&str::from_utf8(bytes).ok()?.parse().ok()?))?;
    assert!(!url.id.is_empty() && url.chunk_len > 0);
    Some(())
}

fn swarm_urls() -> Seeds {
    let id = "ab".repeat(20);
    let query = "cs=8192&hf=0&cl=9&cp=1&ca=2";
    literals(&[&format!("tswift:/{id}$8192"), &format!("tswift://a.example:1/{id}/f?{query}")])
}

fn path(bytes: &[u8]) -> Option<()> {
    if let Some(name) = accepted(Name::new(bytes)) {
        show(name);
    }
    let path = accepted(TreePath::parse(bytes))?;
    assert!(path.as_path().components().all(|part| matches!(part, Component::Normal(_))));
    let rejoined = path.names().try_fold(TreePath::default(), |path, name| path.join(&name));
    assert_eq!(rejoined.ok().as_ref(), Some(&path));
    assert!(!path.to_string().contains(char::is_control));
    Some(())
}
