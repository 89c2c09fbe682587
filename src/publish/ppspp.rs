//! Hashes a file into a PPSPP Merkle tree.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rayon::prelude::*;

use super::{PublishError, read_error, while_unchanged};
use crate::format::{hash_tree, swarm};
use crate::verify::merkle::{Subtree, Tree, TreeHash};

/// Returns the tree, and its hash tree file.
pub(crate) fn hash_tree(
    file: &File,
    path: &Path,
    (function, chunk_len): (TreeHash, u64),
    on_progress: &(dyn Fn(u64) + Sync),
) -> Result<(Tree, Vec<u8>), PublishError> {
    let hash = |len| {
        let shape = swarm::check_shape(len, chunk_len)
            .map_err(|why| PublishError::Shape(path.to_owned(), why))?;
        let within = |buffer: &mut Vec<u8>, index| {
            let (node, place) = (shape.piece(index), shape.bytes(shape.piece(index).chunks()));
            buffer.resize((place.end - place.start) as usize, 0);
            file.read_exact_at(buffer, place.start).map_err(|error| read_error(path, error))?;
            on_progress(buffer.len() as u64);
            Ok::<_, PublishError>(Subtree::over(node, function, buffer, shape.chunk_len))
        };
        let last = shape.pieces(0..len).end - 1;
        let mut pieces = vec![0; last as usize * function.width()];
        pieces.par_chunks_mut(function.width()).enumerate().try_for_each_init(
            Vec::new,
            |buffer, (index, out)| {
                within(buffer, index as u64)
                    .map(|piece| out.copy_from_slice(piece.root().as_bytes()))
            },
        )?;
        let last = within(&mut Vec::new(), last)?;
        pieces.extend_from_slice(last.root().as_bytes());
        Ok(hash_tree::encode(shape, &pieces, &last))
    };
    Ok(while_unchanged(file, path, hash)?.0)
}
