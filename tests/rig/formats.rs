//! One file, published in each of the ways that a plain server can carry.

use std::ffi::OsStr;

use super::{Mount, Origin, Rig};
use crate::args;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Tree,
    TreeV2,
    Descriptor,
    Flic,
    Ppspp,
}

pub struct Published {
    pub rig: Rig,
    pub origin: Origin,
    pub format: Format,
    root: String,
}

/// Runs `test` for all formats side by side, each on a thread of its name.
pub fn in_every_format(content: &[u8], test: impl Fn(&Published) + Sync) {
    use Format::*;
    std::thread::scope(|scope| {
        for format in [Tree, TreeV2, Descriptor, Flic, Ppspp] {
            let (thread, test) = (std::thread::Builder::new().name(format!("{format:?}")), &test);
            thread.spawn_scoped(scope, move || test(&Published::new(format, content))).unwrap();
        }
    });
}

impl Published {
    pub fn new(format: Format, content: &[u8]) -> Self {
        let rig = Rig::default();
        let (file, www) = (rig.write("www/file", content), rig.path("www"));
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

    pub fn mount_from(&self, mirrors: &[&str], options: &[&OsStr]) -> Mount<'_> {
        let (source, file) = match self.format {
            Format::Descriptor => ("file.ci", "file"),
            Format::Ppspp => ("file", "file"),
            _ => ("", ""),
        };
        let mut words = vec![format!("{}{source}", mirrors[0]), format!("--root={}", self.root)];
        words.extend(mirrors.iter().map(|mirror| format!("--origin={mirror}{file}")));
        self.rig.mount(&Vec::from_iter(words.iter().map(OsStr::new).chain(options.iter().copied())))
    }
}
