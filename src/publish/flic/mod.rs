//! Publishes a file as FLIC objects, in memory that does not grow with the file.

mod builder;
mod names;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rayon::prelude::*;

use super::store::{ObjectFolder, Store};
use super::{PublishError, read_error, while_unchanged};
use crate::format::flic::{Form, Wrapping};
use crate::format::icn::{self, Dialect, IcnName, ObjectKind, Seal, Template};
use crate::format::index::Head;
use crate::format::{Name, Root};
use crate::verify::keys::SigningKey;
use crate::verify::{Algorithm, Digest, RunningHash};
use builder::{Builder, Child};
use names::Names;

/// How much of the file is in memory at a time, and how much of that one core takes.
const STRIDE: usize = 8 << 20;
const OBJECTS_PER_TASK: usize = 16;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum SchemaChoice {
    /// Nameless objects, asked for by hash
    Hash,
    /// One name for all manifests and one for all data
    Prefix,
    /// A numbered name for each object, which Cefore needs
    Segmented,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Sizes {
    /// For every pointer, so that a read goes straight to its place
    Pointer,
    /// For every manifest, as ccnpy does
    Node,
    /// None; a reader must fetch the whole file to learn its length
    None,
}

pub(crate) struct Encryption {
    pub(crate) wrapping: Wrapping,
    pub(crate) is_ccm: bool,
    pub(crate) kdf: Option<Algorithm>,
}

pub(crate) struct FlicOptions {
    pub(crate) name: IcnName,
    pub(crate) schema: SchemaChoice,
    pub(crate) form: Form,
    /// The most bytes of a whole packet.
    pub(crate) packet_len: usize,
    pub(crate) sizes: Sizes,
    pub(crate) signer: Option<SigningKey>,
    pub(crate) encryption: Option<Encryption>,
}

/// A root whose content comes before that of the file.
pub(crate) struct Earlier {
    pub(crate) digest: Digest,
    pub(crate) len: u64,
    pub(crate) name: Option<IcnName>,
}

pub(crate) struct FlicJob<'a> {
    pub(crate) options: &'a FlicOptions,
    pub(crate) on_progress: &'a (dyn Fn(u64) + Sync),
}

impl FlicJob<'_> {
    /// Writes a folder of objects, with link files and a head that name the new root.
    pub(crate) fn run(
        &self,
        file: &File,
        path: &Path,
        out: &Path,
        earlier: Option<&Earlier>,
    ) -> Result<Root, PublishError> {
        let (store, name) = (Store::open(out, true)?, &self.options.name);
        let (digest, _) = self.write(&store.objects(None)?, file, path, name, earlier)?;
        if name.dialect() == Dialect::Ccnx {
            let d = Dialect::Ccnx;
            let target = [name.encode(), d.tlv(3, &d.tlv(1, digest.as_bytes()))].concat();
            let link =
                Template { dialect: d, name: Some(name), kind: ObjectKind::Link, seal: Seal::None }
                    .encode(&target);
            for file in name.link_file_names().iter().flat_map(|file| Name::new(file)) {
                store.put_at(&file.into(), &icn::with_header(&link))?;
            }
        }
        store.commit(&Head::unsigned(Root::Flic(digest)))?;
        Ok(Root::Flic(digest))
    }

    /// Returns the root's hash, and the state of the file that it is true of.
    pub(super) fn write(
        &self,
        folder: &ObjectFolder,
        file: &File,
        path: &Path,
        name: &IcnName,
        earlier: Option<&Earlier>,
    ) -> Result<(Digest, std::fs::Metadata), PublishError> {
        if name.is_too_long() {
            return Err(PublishError::Name(path.to_owned(), crate::format::NameError::PathTooLong));
        }
        let names = Names::new(self.options, name, earlier);
        let payload_len = self.options.packet_len.saturating_sub(names.data_overhead());
        while_unchanged(file, path, |len| {
            let (mut builder, mut whole) =
                (Builder::new(self.options, &names, folder)?, RunningHash::new(Algorithm::Sha256));
            if payload_len == 0 {
                return Err(PublishError::PacketTooSmall(names.data_overhead() + 1));
            }
            let (stride, mut buffer) = ((STRIDE / payload_len * payload_len) as u64, Vec::new());
            // An empty file is one empty data object.
            for offset in (0..len.max(1)).step_by(stride as usize) {
                buffer.resize(stride.min(len - offset) as usize, 0);
                file.read_exact_at(&mut buffer, offset).map_err(|error| read_error(path, error))?;
                let payloads: Vec<_> =
                    if len == 0 { vec![&[][..]] } else { buffer.chunks(payload_len).collect() };
                let first = offset / payload_len as u64;
                let ((), children) = rayon::join(
                    || whole.update(&buffer),
                    || write_data(folder, &names, first, &payloads),
                );
                children?.into_iter().flatten().try_for_each(|child| builder.push(child))?;
                (self.on_progress)(buffer.len() as u64);
            }
            builder.finish(whole.finish(), earlier)
        })
    }
}

/// `first` is the number of the first payload.
fn write_data(
    folder: &ObjectFolder,
    names: &Names,
    first: u64,
    payloads: &[&[u8]],
) -> Result<Vec<Vec<Child>>, PublishError> {
    let write = |(task, payloads): (usize, &[&[u8]])| {
        let ids = first + (task * OBJECTS_PER_TASK) as u64..;
        let objects: Vec<_> =
            ids.clone().zip(payloads).map(|(id, payload)| names.encode_data(id, payload)).collect();
        let digests =
            Algorithm::Sha256.hash_batch(&Vec::from_iter(objects.iter().map(Vec::as_slice)));
        let put = |(place, id): (usize, u64)| {
            let (digest, len) = (digests[place], payloads[place].len() as u64);
            folder.put(&digest, &icn::with_header(&objects[place])).map(|()| Child {
                digest,
                len,
                id,
            })
        };
        (0..payloads.len()).zip(ids).map(put).collect()
    };
    payloads.par_chunks(OBJECTS_PER_TASK).enumerate().map(write).collect()
}
