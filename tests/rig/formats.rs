//! One file, published in each of the ways that a plain server can carry.

use std::ffi::OsStr;

use super::{Mount, Origin, Rig};
use crate::args;

/// A way to publish a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Tree,
    TreeV2,
    Descriptor,
    Flic,
    Ppspp,
}

/// A file in one format, with a machine to read it on and an origin that serves it.
pub struct Published {
    pub rig: Rig,
    pub origin: Origin,
    pub format: Format,
    pub root: String,
}

/// Runs `test` for all formats side by side, each on a thread of its name.
pub fn in_every_format(content: &[u8], test: impl Fn(&Published) + Sync) {
    use Format::*;
    std::thread::scope(|scope| {
        for format in [Tree, TreeV2, Descriptor, Flic, Ppspp] {
            let test = &test;
            let thread = std::thread::Builder::new().name(format!("{format:?}"));
            thread.spawn_scoped(scope, move || test(&Published::new(format, content))).unwrap();
        }
    });
}

impl Published {
    pub fn new(format: Format, content: &[u8]) -> Self {
        let rig = Rig::default();
        let file = rig.write("www/file", content);
        let www = rig.path("www");
        let root = match format {
            Format::Tree => rig.publish(&www, &[]),
            Format::TreeV2 => rig.publish(&www, args!["--format=pccrc2"]),
            Format::Descriptor => rig.publish(&file, args!["-o", "www/file.ci"]),
            Format::Flic => rig.publish(&www, args!["--format=flic"]),
            Format::Ppspp => rig.publish(&file, args!["--format=ppspp"]),
        };
        Self { origin: Origin::serve(&www), rig, format, root }
    }

    /// A mount with one entry, `file`.
    pub fn mount(&self, options: &[&OsStr]) -> Mount<'_> {
        self.mount_from(&[&self.origin.url], options)
    }

    /// The same, with these URLs as its origins. The index comes from the first.
    pub fn mount_from(&self, mirrors: &[&str], options: &[&OsStr]) -> Mount<'_> {
        let (source_name, origin_name) = match self.format {
            Format::Descriptor => ("file.ci", "file"),
            Format::Ppspp => ("file", "file"),
            _ => ("", ""),
        };
        let mut words =
            vec![format!("{}{source_name}", mirrors[0]), format!("--root={}", self.root)];
        for mirror in mirrors {
            words.push(format!("--origin={mirror}{origin_name}"));
        }
        let mut args: Vec<&OsStr> = words.iter().map(OsStr::new).collect();
        args.extend(options);
        self.rig.mount(&args)
    }
}
