//! Publishes a file as FLIC objects, with a few mebibytes of it in memory at a time.

mod builder;
mod digests;
mod manifests;
mod names;
mod neighbours;

use std::fs::{File, Metadata};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rayon::prelude::*;

use super::access::{self, Access, Audience, Readers};
use super::copies::{Audiences, CopyKey};
use super::scan::Area;
use super::store::{FlicFolder, IndexFolder, Store};
use super::{Input, PublishError, read_error, while_unchanged};
use crate::format::flic::{Form, Wrapping};
use crate::format::icn::{self, Dialect, IcnName, Link, ObjectKind, Template};
use crate::format::index::Head;
use crate::format::{Name, NameError, Root};
use crate::verify::keys::SigningKey;
use crate::verify::{Algorithm, Digest, RunningHash};
use builder::{Builder, Child};
pub(super) use manifests::{ManifestReader, Step};
use names::Names;
use neighbours::ClosedFile;

/// How much of the file is in memory at a time, and how much of that one core takes.
const STRIDE: usize = 8 << 20;
const OBJECTS_PER_TASK: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum SchemaChoice {
    /// Nameless objects, asked for by hash
    Hash,
    /// One name for all manifests and one for all data
    Prefix,
    /// A numbered name for each object, which Cefore needs
    Segmented,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Sizes {
    /// For every pointer, so that a read goes straight to its place
    Pointer,
    /// For every manifest, as ccnpy does
    Node,
    /// None; a reader must fetch the whole file to learn its length
    None,
}

/// How manifests are encrypted.
pub(crate) struct Encryption {
    pub(crate) wrapping: Wrapping,
    pub(crate) is_ccm: bool,
    pub(crate) kdf: Option<Algorithm>,
}

/// What the user chose about the objects to write.
pub(crate) struct FlicOptions {
    pub(crate) name: IcnName,
    pub(crate) schema: SchemaChoice,
    pub(crate) form: Form,
    /// The most bytes of a whole packet.
    pub(crate) packet_len: usize,
    pub(crate) sizes: Sizes,
    pub(crate) has_group_digests: bool,
    /// With none, nameless objects are asked for under `name`.
    pub(crate) locators: Vec<IcnName>,
    /// The ProtocolFlags of the name constructors.
    pub(crate) flags: Option<Arc<[u8]>>,
    pub(crate) signer: Option<SigningKey>,
    /// How long after it is written the root expires.
    pub(crate) lifetime: Option<Duration>,
    pub(crate) encryption: Option<Encryption>,
}

impl FlicOptions {
    /// Differs for options that give a file other objects, but for the name.
    pub(super) fn stamp(&self) -> Digest {
        let Self { schema, form, packet_len, sizes, has_group_digests, flags, encryption, .. } =
            self;
        let mut text =
            format!("{schema:?} {form:?} {packet_len} {sizes:?} {has_group_digests} {flags:?}");
        for locator in &self.locators {
            text += &format!(" {locator}");
        }
        if let Some(Encryption { wrapping, is_ccm, kdf }) = encryption {
            let key = match wrapping {
                Wrapping::Shared(key) => {
                    format!("{:?}", (key.number, &key.key, key.salt, &key.kdf_salt))
                }
                Wrapping::For(recipient) => {
                    format!("{} {:?}", recipient.key.id().to_hex(), recipient.link)
                }
            };
            text += &format!(" {is_ccm} {kdf:?} {key}");
        }
        Algorithm::Sha256.hash(text.as_bytes())
    }
}

/// A root whose content comes before that of the file.
pub(crate) struct Earlier {
    pub(crate) digest: Digest,
    pub(crate) len: u64,
    pub(crate) name: Option<IcnName>,
    /// The id of the key that has signed it.
    pub(crate) key_id: Option<Digest>,
}

/// Writes files as FLIC objects.
pub(crate) struct FlicJob<'a> {
    pub(crate) options: &'a FlicOptions,
    pub(crate) on_progress: &'a (dyn Fn(u64) + Sync),
}

/// Where objects go, and where it is noted who may read them.
pub(super) struct Destination<'a> {
    pub(super) folder: &'a FlicFolder,
    pub(super) access: &'a Access,
    pub(super) audiences: &'a Audiences,
}

/// A file whose objects have been written.
pub(super) struct Written {
    pub(super) root: Digest,
    /// The state of the file that the root is true of.
    pub(super) state: Metadata,
    pub(super) audience: Audience,
}

/// Writes the objects of one pass over a file. Manifests are as closed as the data.
struct ObjectWriter<'a> {
    destination: &'a Destination<'a>,
    audience: Audience,
    written: Mutex<Vec<CopyKey>>,
}

impl ObjectWriter<'_> {
    fn put(&self, digest: &Digest, packet: &[u8]) -> Result<(), PublishError> {
        self.written.lock().push(digest.prefix());
        match self.destination.access.creation_mode(self.audience) {
            Some(mode) => self.destination.folder.put(digest, packet, mode),
            None => Ok(()),
        }
    }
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
        let store = Store::open(IndexFolder::Named(out))?;
        store.check_flic_head()?;
        let was_empty = store.is_empty();
        let name = &self.options.name;
        let folder = store.flic_folder(None)?;
        let audiences = Audiences::default();
        let destination =
            Destination { folder: &folder, access: &store.access, audiences: &audiences };
        let above = Readers::above_file(path, out);
        let above = above.map_err(|error| PublishError::Read(path.to_owned(), error))?;
        let input = Input { file, path, above: &above };
        let written = self.write(&destination, &input, name, earlier)?;
        store.access.report_file(path, written.audience);
        if written.audience != Audience::Everyone {
            let closed = ClosedFile {
                store: &store,
                manifests: &ManifestReader::new(Some(folder.folder), Some(self.options)),
                audience: written.audience,
                objects: &audiences,
                root: written.root,
                name,
                appended_to: earlier.map(|earlier| earlier.digest),
            };
            closed.reconcile()?;
        }
        // The new objects of an open file have their permissions already. Looking at each of them
        // again would add a fifth to the time, with packets of 1,500 bytes.
        if !was_empty || written.audience != Audience::Everyone {
            store.grant_copies(Area::Top, &audiences)?;
        }
        if name.dialect() == Dialect::Ccnx {
            write_links(&store, name, &written.root)?;
        }
        let root = Root::Flic(written.root);
        store.sync()?;
        store.put_synced(Head::FILE_NAME, &Head::unsigned(root).encode())?;
        access::report_closed_parent(path, &above);
        store.access.report(out);
        if written.audience == Audience::Everyone {
            access::report_closed_folder(&store.folder, out, &Readers::Everyone);
        }
        Ok(root)
    }

    /// Writes the objects of one file, whose root gets `name`.
    pub(super) fn write(
        &self,
        destination: &Destination,
        input: &Input,
        name: &IcnName,
        earlier: Option<&Earlier>,
    ) -> Result<Written, PublishError> {
        if name.is_too_long() {
            return Err(PublishError::Name(input.path.to_owned(), NameError::PathTooLong));
        }
        let ((root, writer), state) = while_unchanged(input.file, input.path, |len| {
            let audience = input.audience(destination.access)?;
            let writer = ObjectWriter { destination, audience, written: Mutex::default() };
            let root = self.write_once(&writer, input, len, name, earlier)?;
            Ok((root, writer))
        })?;
        for object in writer.written.into_inner() {
            destination.audiences.add(object, writer.audience);
        }
        Ok(Written { root, state, audience: writer.audience })
    }

    /// One pass over the first `len` bytes. Returns the hash of the root.
    fn write_once(
        &self,
        writer: &ObjectWriter,
        input: &Input,
        len: u64,
        name: &IcnName,
        earlier: Option<&Earlier>,
    ) -> Result<Digest, PublishError> {
        let is_segmented = self.options.schema == SchemaChoice::Segmented;
        let named_after = if is_segmented { Some(hash_file(input, len)?) } else { None };
        let names = &Names::new(self.options, name, earlier, named_after.as_ref());
        let payload_len = self.options.packet_len.saturating_sub(names.data_overhead());
        if payload_len == 0 {
            return Err(PublishError::PacketTooSmall(names.data_overhead() + 1));
        }
        let data_objects = len.div_ceil(payload_len as u64).max(1);
        let mut builder = Builder::new(self.options, names, writer, data_objects)?;
        let stride = STRIDE / payload_len * payload_len;
        let mut whole = RunningHash::new(Algorithm::Sha256);
        let mut buffer = Vec::new();
        // An empty file is one empty data object.
        for offset in (0..len.max(1)).step_by(stride) {
            buffer.resize((len - offset).min(stride as u64) as usize, 0);
            let read = input.file.read_exact_at(&mut buffer, offset);
            read.map_err(|error| read_error(input.path, error))?;
            // What was written to the file after it was closed must not reach an open object.
            if input.audience(writer.destination.access)? != writer.audience {
                return Err(PublishError::Changed(input.path.to_owned()));
            }
            let payloads: Vec<_> =
                if len == 0 { vec![&[][..]] } else { buffer.chunks(payload_len).collect() };
            let first_id = offset / payload_len as u64;
            let ((), children) = rayon::join(
                || whole.update(&buffer),
                || write_data(writer, names, first_id, &payloads),
            );
            for (child, payload) in children?.into_iter().zip(payloads) {
                builder.push(child, payload)?;
            }
            (self.on_progress)(buffer.len() as u64);
        }
        let content = whole.finish();
        if named_after.is_some_and(|first_pass| first_pass != content) {
            return Err(PublishError::Changed(input.path.to_owned()));
        }
        let root = builder.finish(content, earlier)?;
        // Of the roots that share a name, a producer answers with the one written last.
        writer.destination.folder.touch(&root);
        Ok(root)
    }
}

/// The SHA-256 of the first `len` bytes.
fn hash_file(input: &Input, len: u64) -> Result<Digest, PublishError> {
    let mut hash = RunningHash::new(Algorithm::Sha256);
    let mut buffer = Vec::new();
    for offset in (0..len).step_by(STRIDE) {
        buffer.resize((len - offset).min(STRIDE as u64) as usize, 0);
        input
            .file
            .read_exact_at(&mut buffer, offset)
            .map_err(|error| read_error(input.path, error))?;
        hash.update(&buffer);
    }
    Ok(hash.finish())
}

/// Writes a data object for each payload, on all cores.
fn write_data(
    writer: &ObjectWriter,
    names: &Names,
    first_id: u64,
    payloads: &[&[u8]],
) -> Result<Vec<Child>, PublishError> {
    let batches: Vec<_> = payloads
        .par_chunks(OBJECTS_PER_TASK)
        .enumerate()
        .map(|(number, batch)| {
            write_batch(writer, names, first_id + (number * OBJECTS_PER_TASK) as u64, batch)
        })
        .collect::<Result<_, _>>()?;
    Ok(batches.concat())
}

fn write_batch(
    writer: &ObjectWriter,
    names: &Names,
    first_id: u64,
    payloads: &[&[u8]],
) -> Result<Vec<Child>, PublishError> {
    let objects: Vec<_> =
        (first_id..).zip(payloads).map(|(id, payload)| names.encode_data(id, payload)).collect();
    let digests = Algorithm::Sha256.hash_batch(&Vec::from_iter(objects.iter().map(Vec::as_slice)));
    let mut children = Vec::with_capacity(payloads.len());
    for (index, digest) in digests.into_iter().enumerate() {
        writer.put(&digest, &icn::with_header(&objects[index]))?;
        let len = payloads[index].len() as u64;
        children.push(Child { digest, len, id: first_id + index as u64, content: None });
    }
    Ok(children)
}

/// Writes the files by which ccnpy and we find a root from its name.
fn write_links(store: &Store, name: &IcnName, root: &Digest) -> Result<(), PublishError> {
    let target = Link { digest: Some(*root), ..Link::to(name.clone()) };
    let template = Template::plain(Dialect::Ccnx, Some(name), ObjectKind::Link);
    let link = icn::with_header(&template.encode(&target.encode()));
    for file in name.link_file_names().iter().flat_map(|file| Name::new(file)) {
        store.put_at(&file.into(), &link)?;
    }
    Ok(())
}
