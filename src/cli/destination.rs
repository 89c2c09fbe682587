//! The options with which `publish` and `prune` reach a server or a bucket.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use super::Failure;
use super::network::NetworkArgs;
use super::source::parse_location;
use super::values::parse_timeout;
use crate::source::{Bucket, Location};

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
        match parse_location(what, text)? {
            Location::Local(path) if text.as_encoded_bytes().starts_with(b"file:") => {
                Ok(Destination::Folder(path))
            }
            Location::Local(_) => Ok(Destination::Folder(text.into())),
            location => match Bucket::at(&location, self.network.client()?, self.timeout) {
                Some(bucket) => Ok(Destination::Bucket(bucket)),
                None => Err(Failure::usage(format_args!(
                    "{what} has to be a folder or s3://BUCKET/PREFIX; name the server of a bucket with --s3-endpoint"
                ))),
            },
        }
    }
}
