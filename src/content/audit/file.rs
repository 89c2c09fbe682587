//! Reads a file of a tree from each mirror, front to back, and compares it with its descriptors.

use std::sync::Arc;

use bytes::Bytes;

use super::tree::TreeAudit;
use super::{AuditError, Flaw};
use crate::content::ContentError;
use crate::content::objects::{Object, label};
use crate::format::TreePath;
use crate::format::index::{self, Content, Part, Parts};
use crate::format::pccrc::Descriptor;
use crate::source::{Checked, Download, Origin};
use crate::verify::Digest;

/// With all files that are read at once, so many blocks of each fit the memory.
const BATCH_BLOCKS: usize = 8;

/// The file as one mirror sends it.
struct Served<'a> {
    mirror: &'a Origin,
    download: Download<'a>,
    /// What has arrived past the blocks that were compared.
    unread: Bytes,
    position: u64,
    flaw: Option<Flaw>,
    /// The offset, hash and length of a block that was right, and is not the first.
    later_block: Option<(u64, Digest, usize)>,
}

impl TreeAudit<'_> {
    pub(super) async fn file(
        &self,
        path: &TreePath,
        len: u64,
        content: &Content,
    ) -> Result<(), AuditError> {
        self.audit.findings.lock().files += 1;
        let id = content.id().prefix();
        if self.good_copies.borrow().contains(&id) {
            (self.audit.on_progress)(super::Progress::Checked(len));
            return Ok(());
        }
        let stored_at =
            if self.is_snapshot() { index::content_path(content) } else { path.clone() };
        let mut copies = Vec::new();
        for mirror in self.file_mirrors() {
            let download =
                mirror.download(stored_at.clone(), Checked::ByCaller, self.audit.fetcher.timeout());
            copies.push(Served::new(mirror, download, 0));
        }
        let is_described = match content {
            Content::Descriptor(bytes) => {
                self.compare(&Descriptor::decode(bytes, || label(path))?, &mut copies).await;
                true
            }
            Content::Parts(parts) => self.compare_parts(path, len, parts, &mut copies).await?,
            Content::Empty => true,
            _ => return Err(ContentError::UnknownFormat(path.to_string()).into()),
        };
        let mut is_right = is_described;
        let has_later_block = copies.iter().any(|copy| copy.later_block.is_some());
        let tries_range = has_later_block && !self.has_tried_range.replace(true);
        for mut copy in copies {
            if is_described && copy.flaw.is_none() {
                copy.flaw = copy.expect_end().await.err();
            }
            if tries_range && copy.flaw.is_none() {
                copy.download.pause();
                copy.flaw = self.try_range(&copy, &stored_at).await.err();
            }
            let Some(flaw) = copy.explain() else { continue };
            is_right = false;
            let mut shown = self.shown(path).to_string();
            if self.is_snapshot() {
                self.audit.record(shown, copy.mirror, flaw.clone())?;
                shown = format!("{}/{stored_at}", index::FOLDER);
            }
            self.audit.record(shown, copy.mirror, flaw)?;
        }
        if is_right && self.is_snapshot() {
            self.good_copies.borrow_mut().insert(id);
        }
        Ok(())
    }

    async fn try_range(&self, whole: &Served<'_>, path: &TreePath) -> Result<(), Flaw> {
        let Some((offset, hash, len)) = whole.later_block else { return Ok(()) };
        let download =
            whole.mirror.download(path.clone(), Checked::ByCaller, self.audit.fetcher.timeout());
        let mut part = Served::new(whole.mirror, download.starting_at(offset), offset);
        match part.compare(&[(hash, len)]).await {
            Ok(_) => Ok(()),
            Err(Flaw::Bytes(_)) => Err(Flaw::Bytes(
                "it is right as a whole, but the server sends wrong bytes for a range".into(),
            )),
            Err(flaw) => Err(flaw),
        }
    }

    /// False if a part is nowhere to be had, so that the rest of the file cannot be compared.
    async fn compare_parts(
        &self,
        path: &TreePath,
        len: u64,
        top: &Parts,
        copies: &mut [Served<'_>],
    ) -> Result<bool, AuditError> {
        let mut parts: Vec<Part> = top.as_slice().iter().rev().copied().collect();
        let mut is_described = true;
        while let Some(part) = parts.pop() {
            // The object may need the connection.
            for copy in copies.iter_mut() {
                copy.download.pause();
            }
            if part.height > 0 {
                match self.load::<Parts>(&part.object, path, None).await? {
                    Some(lower) if nests(&lower, &part) => {
                        parts.extend(lower.as_slice().iter().rev())
                    }
                    Some(_) => return Err(AuditError::Overfull),
                    None => is_described = false,
                }
                continue;
            }
            let position = (part.len == len).then_some(0);
            let descriptor: Option<Arc<Descriptor>> =
                self.load(&part.object, path, position).await?;
            match descriptor {
                Some(descriptor) if is_described => self.compare(&descriptor, copies).await,
                _ => is_described = false,
            }
        }
        Ok(is_described)
    }

    async fn compare(&self, descriptor: &Descriptor, copies: &mut [Served<'_>]) {
        let mut blocks = Vec::new();
        for (_, segment) in descriptor.segments() {
            for index in 0..segment.block_count() {
                let range = segment.block_range(index);
                blocks.extend(
                    segment
                        .block_hash(index)
                        .map(|hash| (hash, (range.end - range.start) as usize)),
                );
            }
        }
        self.known.borrow_mut().add_blocks(blocks.iter().map(|(hash, _)| hash));
        for copy in copies {
            for batch in blocks.chunks(BATCH_BLOCKS) {
                if copy.flaw.is_some() {
                    break;
                }
                match copy.compare(batch).await {
                    Ok(len) => self.audit.count(len),
                    Err(flaw) => copy.flaw = Some(flaw),
                }
            }
        }
    }
}

fn nests(lower: &Parts, part: &Part) -> bool {
    lower.len() == part.len && lower.as_slice().iter().all(|below| below.height < part.height)
}

impl<'a> Served<'a> {
    fn new(mirror: &'a Origin, download: Download<'a>, position: u64) -> Self {
        Self { mirror, download, unread: Bytes::new(), position, flaw: None, later_block: None }
    }

    /// Each block is a hash and a length. Returns their sum.
    async fn compare(&mut self, blocks: &[(Digest, usize)]) -> Result<u64, Flaw> {
        let len = blocks.iter().map(|(_, len)| len).sum();
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            if self.unread.is_empty() {
                let end = self.position + bytes.len() as u64;
                let too_short =
                    || Flaw::Bytes(format!("it ends after {end} bytes, and is too short"));
                self.unread = self.download.next().await?.ok_or_else(too_short)?;
            }
            bytes
                .extend_from_slice(&self.unread.split_to(self.unread.len().min(len - bytes.len())));
        }
        let mut rest = &bytes[..];
        let pieces = Vec::from_iter(blocks.iter().filter_map(|(_, len)| rest.split_off(..*len)));
        let hashes = blocks[0].0.algorithm().hash_batch(&pieces);
        for (found, (expected, len)) in hashes.iter().zip(blocks) {
            if found != expected {
                return Err(Flaw::Bytes(format!(
                    "the block at byte {} has the wrong hash",
                    self.position
                )));
            }
            if self.position > 0 {
                self.later_block.get_or_insert((self.position, *expected, *len));
            }
            self.position += *len as u64;
        }
        Ok(len as u64)
    }

    async fn expect_end(&mut self) -> Result<(), Flaw> {
        if self.unread.is_empty() && self.download.next().await?.is_none() {
            return Ok(());
        }
        Err(Flaw::Bytes(format!("it is longer than its {} bytes", self.position)))
    }

    fn explain(&mut self) -> Option<Flaw> {
        match (self.flaw.take()?, self.download.likely_cause()) {
            (Flaw::Bytes(what), Some(cause)) => {
                Some(Flaw::Bytes(format!("{what}; perhaps the server {cause}")))
            }
            (flaw, _) => Some(flaw),
        }
    }
}
