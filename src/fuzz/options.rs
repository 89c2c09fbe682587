//! The values of options, on a command line and in fstab.

use super::{Parser, literals};
use crate::cli::fuzz as cli;

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: cli::option_value, seeds: || literals(VALUES) },
    Parser { feed: cli::mount_options, seeds: || literals(MOUNT_OPTIONS) },
];

const VALUES: &[&str] = &[
    "cache-size= 10 GiB",
    "chunk-size=8192",
    "gid=0",
    "limit-rate=1.5M",
    "listen=[::1]:80",
    "log-level=Debug",
    "peer=a.example:80",
    "range=1000-4999",
    "subdir=a/b",
    "timeout=1m 30s",
    "uid=root",
    "umask=022",
    "window=64M",
];
const MOUNT_OPTIONS: &[&str] = &["allow_other,origin=\"http://a.example/b,c\",Lan=no,timeout=5"];
