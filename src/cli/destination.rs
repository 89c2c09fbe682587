//! The options with which `publish` and `prune` reach a server or a bucket.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use super::Failure;
use super::network::NetworkArgs;
use super::source::parse_location;
use super::values::parse_timeout;
use crate::source::{Bucket, Location, LocationError};

#[derive(clap::Args)]
pub(super) struct RemoteArgs {
    #[command(flatten)]
    pub(super) network: NetworkArgs,

    /// How long a server may go without progress
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_timeout, help_heading = "Origins")]
    pub(super) timeout: Duration,
}

/// A place that can be written to.
pub(super) enum Destination {
    Folder(PathBuf),
    Bucket(Bucket),
}

impl RemoteArgs {
    /// `what` names the argument in an error.
    pub(super) fn destination(&self, what: &str, text: &OsStr) -> Result<Destination, Failure> {
        let unsuited = || {
            Failure::usage(format_args!(
                "{what} has to be a folder or s3://BUCKET/PREFIX; name the server of a bucket with --s3-endpoint"
            ))
        };
        let location = match Location::parse(text) {
            Err(LocationError::Scheme(_)) => return Err(unsuited()),
            _ => parse_location(what, text)?,
        };
        match location {
            Location::Local(path) if text.as_encoded_bytes().starts_with(b"file:") => {
                Ok(Destination::Folder(path))
            }
            Location::Local(_) if is_like_url(text) => Err(unsuited()),
            Location::Local(_) => Ok(Destination::Folder(text.into())),
            location => {
                let bucket = Bucket::at(&location, self.network.client()?, self.timeout);
                bucket.map(Destination::Bucket).ok_or_else(unsuited)
            }
        }
    }
}

/// Whether a path that is to be written starts as a URL does, even with a slash too few.
pub(super) fn is_like_url(path: &OsStr) -> bool {
    let path = path.as_encoded_bytes().to_ascii_lowercase();
    ["s3:/", "http:/", "https:/"].iter().any(|start| path.starts_with(start.as_bytes()))
}
