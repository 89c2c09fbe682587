//! The server of the model test, with the ways in which it goes wrong.

use std::collections::BTreeSet;
use std::path::Path;

use crate::rig::origin::Request;
use crate::rig::{Fault, tree};

/// The mount that checks the pins sends this query, for which the server is always down.
pub const OFFLINE_QUERY: &str = "?offline";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Server {
    Whole,
    Down,
    WithoutHead,
    /// The half-copied mirrors: they lack what the latest revision added.
    WithoutNewObjects,
    WithoutNewFiles,
}

/// What the server's thread and the test share.
pub struct Serving {
    pub state: Server,
    /// The paths that the last publication added.
    pub new_paths: BTreeSet<String>,
}

impl Serving {
    pub fn fault_for(&self, request: &Request) -> Option<Fault> {
        let path = request.file();
        let missing = Fault::Answer("404 Not Yet".into());
        if request.path.contains(OFFLINE_QUERY) {
            return Some(Fault::HangUp);
        }
        if request.path.contains("?replay") {
            return Some(Fault::Instead("replayed-head", "Age: 1"));
        }
        let is_new = self.new_paths.contains(&path);
        match self.state {
            Server::Down => Some(Fault::HangUp),
            Server::WithoutHead if path.ends_with("/head") => Some(missing),
            Server::WithoutNewObjects if is_new => Some(missing),
            Server::WithoutNewFiles if is_new && !path.contains("/objects/") => Some(missing),
            _ => None,
        }
    }
}

/// The files of the index, but for the head, as the server's paths.
pub fn served_paths(www: &Path) -> BTreeSet<String> {
    let mut paths = BTreeSet::new();
    for file in tree::files(www) {
        let path = format!("/{}", file.strip_prefix(www).unwrap().display());
        if path.starts_with("/_vouchfs/") && !path.ends_with("/head") {
            paths.insert(path);
        }
    }
    paths
}
