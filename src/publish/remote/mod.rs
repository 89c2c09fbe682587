//! Describes what someone else's server has, by reading it once and keeping no copy.

mod cutter;
mod prefix;

use std::time::Duration;

use tokio::runtime::Handle;

use super::{Hasher, PublishError, min_descriptor_len};
use crate::format::TreePath;
use crate::format::pccrc::{self, Descriptor, Segment};
use crate::source::{Checked, Download, Origin, SourceError};
use cutter::StreamCutter;
pub(crate) use prefix::PrefixJob;

/// A file or folder on a server, and how it is hashed.
#[derive(Clone, Copy)]
pub(crate) struct RemoteSource<'a> {
    pub(crate) origin: &'a Origin,
    pub(crate) runtime: &'a Handle,
    pub(crate) timeout: Duration,
    pub(crate) hasher: Hasher<'a>,
}

impl<'a> RemoteSource<'a> {
    /// Describes the file at the origin's own address. `on_len` is told of its size, if the server states it.
    pub(crate) fn describe(&self, on_len: impl Fn(u64)) -> Result<Descriptor, PublishError> {
        let path = TreePath::default();
        let algorithm = self.hasher.secret.algorithm();
        let too_large = || PublishError::TooLarge(self.origin.location().to_string().into());
        let check = |download: &Download| {
            let len = download.len().inspect(|len| on_len(*len)).unwrap_or(0);
            if min_descriptor_len(len, algorithm) > pccrc::MAX_LEN {
                return Err(too_large());
            }
            self.check_labels(download)
        };
        let mut segments = Vec::new();
        let mut encoded_len = pccrc::MAX_HEADER_LEN;
        let download = self.cut(&path, check, |segment| {
            encoded_len += segment.encoded_len() as u64;
            segments.push(segment);
            if encoded_len > pccrc::MAX_LEN { Err(too_large()) } else { Ok(()) }
        })?;
        self.runtime.block_on(download.confirm()).map_err(self.error_at(&path))?;
        Ok(Descriptor::whole(algorithm, segments))
    }

    /// Gives `sink` the segments of a file. `check` sees the download once the server has answered.
    fn cut(
        &self,
        path: &TreePath,
        check: impl FnOnce(&Download) -> Result<(), PublishError>,
        mut sink: impl FnMut(Segment) -> Result<(), PublishError>,
    ) -> Result<Download<'a>, PublishError> {
        let mut download = self.origin.download(path.clone(), Checked::ByVersion, self.timeout);
        let mut cutter = StreamCutter::new(self.hasher.secret);
        let mut next = self.runtime.block_on(download.next()).map_err(self.error_at(path))?;
        check(&download)?;
        while let Some(bytes) = next {
            (self.hasher.on_progress)(bytes.len() as u64);
            for segment in cutter.push(&bytes) {
                sink(segment)?;
            }
            next = self.runtime.block_on(download.next()).map_err(self.error_at(path))?;
        }
        for segment in cutter.finish() {
            sink(segment)?;
        }
        Ok(download)
    }

    /// No hash would show that a login page or a compressed stream has come in the file's place.
    fn check_labels(&self, download: &Download) -> Result<(), PublishError> {
        let name = self.origin.location().name().map(|name| name.to_string()).unwrap_or_default();
        let extension = name.rsplit_once('.').map(|(_, last)| last.to_ascii_lowercase());
        let fitting: &[&str] = match download.likely_cause() {
            None => return Ok(()),
            Some(SourceError::WebPage) => &["html", "htm", "xhtml", "shtml"],
            Some(_) => &["gz", "tgz", "svgz", "z", "br", "zst"],
        };
        match download.likely_cause() {
            Some(cause) if !extension.is_some_and(|extension| fitting.contains(&&*extension)) => {
                Err(self.error_at(&TreePath::default())(cause))
            }
            _ => Ok(()),
        }
    }

    fn error_at(&self, path: &TreePath) -> impl Fn(SourceError) -> PublishError {
        move |error| {
            let place = self.origin.location().join(path).to_string();
            match error {
                SourceError::Changed => PublishError::Changed(place.into()),
                other => PublishError::Source(place, other),
            }
        }
    }
}
