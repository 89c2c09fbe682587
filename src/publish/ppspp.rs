//! Hashes a file into a PPSPP Merkle tree.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rayon::prelude::*;

use super::{PublishError, read_error, while_unchanged};
use crate::format::{hash_tree, swarm};
use crate::verify::merkle::{Shape, Subtree, Tree, TreeHash};

/// Returns the tree, and its hash tree file.
pub(crate) fn hash_tree(
    file: &File,
    path: &Path,
    function: TreeHash,
    chunk_len: u64,
    on_progress: &(dyn Fn(u64) + Sync),
) -> Result<(Tree, Vec<u8>), PublishError> {
    let (hashed, _) = while_unchanged(file, path, |len| {
        let shape = swarm::check_shape(len, chunk_len)
            .map_err(|why| PublishError::Shape(path.to_owned(), why))?;
        PieceHasher { file, path, function, shape, on_progress }.hash_file()
    })?;
    Ok(hashed)
}

/// One pass over a file, piece by piece.
struct PieceHasher<'a> {
    file: &'a File,
    path: &'a Path,
    function: TreeHash,
    shape: Shape,
    on_progress: &'a (dyn Fn(u64) + Sync),
}

impl PieceHasher<'_> {
    fn hash_file(&self) -> Result<(Tree, Vec<u8>), PublishError> {
        let width = self.function.width();
        let last_index = self.shape.pieces(0..self.shape.len).end - 1;
        let mut piece_hashes = vec![0; last_index as usize * width];
        piece_hashes.par_chunks_mut(width).enumerate().try_for_each_init(
            Vec::new,
            |buffer, (index, hash)| -> Result<(), PublishError> {
                let piece = self.hash_piece(buffer, index as u64)?;
                hash.copy_from_slice(piece.root().as_bytes());
                Ok(())
            },
        )?;
        // The peaks can lie within the last piece, so all of its hashes are kept.
        let last = self.hash_piece(&mut Vec::new(), last_index)?;
        piece_hashes.extend_from_slice(last.root().as_bytes());
        Ok(hash_tree::encode(self.shape, &piece_hashes, &last))
    }

    fn hash_piece(&self, buffer: &mut Vec<u8>, index: u64) -> Result<Subtree, PublishError> {
        let node = self.shape.piece(index);
        let range = self.shape.bytes(node.chunks());
        buffer.resize((range.end - range.start) as usize, 0);
        self.file
            .read_exact_at(buffer, range.start)
            .map_err(|error| read_error(self.path, error))?;
        (self.on_progress)(buffer.len() as u64);
        Ok(Subtree::over(node, self.function, buffer, self.shape.chunk_len))
    }
}
