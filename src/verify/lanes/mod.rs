//! Hashes many messages at once by giving each a lane of a vector register.
//!
//! One SHA-2 message is a serial chain, but independent messages are not. This file keeps the lanes
//! filled with messages of any length; the kernels only compress.

/// Unrolls a loop, so that the message schedule stays in registers.
#[cfg(target_arch = "x86_64")]
macro_rules! sixteen_times {
    ($i:ident, $body:block) => {
        sixteen_times!($i, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
    ($i:ident, $body:block, $($n:literal)*) => {
        $({ let $i: usize = $n; $body })*
    };
}

mod constants;
#[cfg(target_arch = "x86_64")]
mod sha_ni;
#[cfg(target_arch = "x86_64")]
mod x86;

use super::{Algorithm, Digest};

/// The most lanes that any kernel has.
const MAX_LANES: usize = 16;

/// The padded end of a message takes at most two blocks of SHA-512.
const MAX_TAIL_LEN: usize = 2 * 128;

/// The eight state words, each across all lanes.
type State<W> = [[W; MAX_LANES]; 8];

/// One way to compress several messages side by side.
struct Kernel<W> {
    lanes: usize,
    /// With fewer busy lanes than this, hashing the messages one by one is faster.
    break_even: usize,
    /// Takes one input per lane, all of one length, which is a whole number of SHA-2 blocks.
    compress: fn(&mut State<W>, &[&[u8]]),
}

/// The word of SHA-256 or of SHA-512.
trait Word: Copy + Default {
    const BYTES: usize;
    /// The size of the blocks that the compression function takes.
    const BLOCK: usize = 16 * Self::BYTES;

    /// Takes the upper bits of one of the 64-bit [`constants`].
    fn from_constant(constant: u64) -> Self;
    fn write_be(self, out: &mut [u8]);
    /// Compresses blocks of one message, without lanes.
    fn compress_one(state: &mut [Self; 8], blocks: &[u8]);
    /// The kernels that this processor can run, best first.
    fn kernels() -> Vec<Kernel<Self>>;
}

macro_rules! word {
    ($word:ty, $compress:ident, $kernels:ident) => {
        impl Word for $word {
            const BYTES: usize = size_of::<Self>();

            fn from_constant(constant: u64) -> Self {
                (constant >> (64 - Self::BITS)) as Self
            }

            fn write_be(self, out: &mut [u8]) {
                out.copy_from_slice(&self.to_be_bytes());
            }

            fn compress_one(state: &mut [Self; 8], blocks: &[u8]) {
                sha2::block_api::$compress(state, blocks.as_chunks().0);
            }

            fn kernels() -> Vec<Kernel<Self>> {
                #[cfg(target_arch = "x86_64")]
                return x86::$kernels();
                #[cfg(not(target_arch = "x86_64"))]
                return Vec::new();
            }
        }
    };
}

word!(u32, compress256, sha256_kernels);
word!(u64, compress512, sha512_kernels);

/// Hashes each message in lanes. Returns `None` when no kernel would beat hashing them one by one.
pub(super) fn hash_batch(algorithm: Algorithm, messages: &[&[u8]]) -> Option<Vec<Digest>> {
    if messages.len() < 2 {
        return None;
    }
    match algorithm {
        Algorithm::Sha256 => hash_with_best::<u32>(algorithm, messages),
        _ => hash_with_best::<u64>(algorithm, messages),
    }
}

fn hash_with_best<W: Word>(algorithm: Algorithm, messages: &[&[u8]]) -> Option<Vec<Digest>> {
    let is_worthwhile = |kernel: &Kernel<W>| kernel.break_even <= kernel.lanes.min(messages.len());
    let kernel = W::kernels().into_iter().find(is_worthwhile)?;
    Some(hash_with(&kernel, algorithm, messages))
}

/// What is left of one message: its whole blocks, then its padded end.
struct Lane<'a> {
    /// The index of the message in its batch.
    message: usize,
    body: &'a [u8],
    tail: [u8; MAX_TAIL_LEN],
    tail_left: std::ops::Range<usize>,
}

impl<'a> Lane<'a> {
    fn new<W: Word>(message: usize, bytes: &'a [u8]) -> Self {
        let (body, rest) = bytes.split_at(bytes.len() - bytes.len() % W::BLOCK);
        // FIPS 180-4 section 5.1: a 1 bit, zeros, and the length in bits as two words.
        let end = (rest.len() + 1 + 2 * W::BYTES).next_multiple_of(W::BLOCK);
        let mut tail = [0; MAX_TAIL_LEN];
        tail[..rest.len()].copy_from_slice(rest);
        tail[rest.len()] = 0x80;
        tail[end - 8..end].copy_from_slice(&(bytes.len() as u64 * 8).to_be_bytes());
        Self { message, body, tail, tail_left: 0..end }
    }

    /// The next contiguous blocks; empty once the message is done.
    fn input(&self) -> &[u8] {
        if self.body.is_empty() { &self.tail[self.tail_left.clone()] } else { self.body }
    }

    fn advance(&mut self, len: usize) {
        if self.body.is_empty() {
            self.tail_left.start += len;
        } else {
            self.body = &self.body[len..];
        }
    }
}

/// Runs `kernel` while enough lanes are busy, refilling each as its message ends.
fn hash_with<W: Word>(kernel: &Kernel<W>, algorithm: Algorithm, messages: &[&[u8]]) -> Vec<Digest> {
    let start = match algorithm {
        Algorithm::Sha384 => constants::START_384,
        _ => constants::START,
    };
    // The longest go first, so that the lanes run dry together.
    let mut waiting: Vec<usize> = (0..messages.len()).collect();
    waiting.sort_by_key(|&message| messages[message].len());

    let mut digests = vec![algorithm.cut(&[0; 64]); messages.len()];
    let mut state: State<W> = [[W::default(); MAX_LANES]; 8];
    let mut lanes: Vec<Lane> = Vec::with_capacity(kernel.lanes);
    loop {
        while lanes.len() < kernel.lanes
            && let Some(message) = waiting.pop()
        {
            for (row, constant) in state.iter_mut().zip(start) {
                row[lanes.len()] = W::from_constant(constant);
            }
            lanes.push(Lane::new::<W>(message, messages[message]));
        }
        if lanes.len() < kernel.break_even {
            break;
        }

        // All lanes advance by as much as the shortest input has.
        let step = lanes.iter().map(|lane| lane.input().len()).min().unwrap_or(0);
        // An idle lane repeats the last busy one, and its result is ignored.
        let inputs: [&[u8]; MAX_LANES] =
            std::array::from_fn(|i| &lanes[i.min(lanes.len() - 1)].input()[..step]);
        (kernel.compress)(&mut state, &inputs[..kernel.lanes]);

        for i in (0..lanes.len()).rev() {
            lanes[i].advance(step);
            if lanes[i].input().is_empty() {
                // The last lane moves into the gap, with its column of the state.
                let done = lanes.swap_remove(i);
                digests[done.message] = finish(algorithm, column(&state, i));
                for row in &mut state {
                    row[i] = row[lanes.len()];
                }
            }
        }
    }

    // The few that are left are faster one by one.
    for (i, lane) in lanes.iter().enumerate() {
        let mut words = column(&state, i);
        W::compress_one(&mut words, lane.body);
        W::compress_one(&mut words, &lane.tail[lane.tail_left.clone()]);
        digests[lane.message] = finish(algorithm, words);
    }
    digests
}

/// The state words of one lane.
fn column<W: Word>(state: &State<W>, lane: usize) -> [W; 8] {
    std::array::from_fn(|row| state[row][lane])
}

/// The digest that a final state stands for.
fn finish<W: Word>(algorithm: Algorithm, words: [W; 8]) -> Digest {
    let mut output = [0; 64];
    for (word, out) in words.into_iter().zip(output.chunks_exact_mut(W::BYTES)) {
        word.write_be(out);
    }
    algorithm.cut(&output)
}

#[cfg(test)]
mod tests {
    // The benchmark compiles this file too, without the test, so all that the test needs is inside
    // it.
    #[test]
    fn every_kernel_agrees_with_sha2() {
        use super::*;

        /// A kernel without vector instructions, so that every processor tests the scheduling.
        fn plain_kernel<W: Word>() -> Kernel<W> {
            let compress = |state: &mut State<W>, inputs: &[&[u8]]| {
                for (lane, input) in inputs.iter().enumerate() {
                    let mut words = column(state, lane);
                    W::compress_one(&mut words, input);
                    for (row, word) in state.iter_mut().zip(words) {
                        row[lane] = word;
                    }
                }
            };
            Kernel { lanes: 5, break_even: 2, compress }
        }

        fn agrees_with_sha2<W: Word>(algorithm: Algorithm) {
            let mut rng = fastrand::Rng::with_seed(1);
            let mut noise = vec![0; 140_000];
            rng.fill(&mut noise);
            let every_padding: Vec<&[u8]> = (0..300).map(|len| &noise[len..2 * len]).collect();
            let mut batches = vec![every_padding, noise.chunks(4096).collect()];
            for count in 0..40 {
                let limit = if count % 8 == 0 { 131_073 } else { 3000 };
                batches.push((0..count).map(|i| &noise[i..i + rng.usize(..limit)]).collect());
            }
            for kernel in W::kernels().into_iter().chain([plain_kernel()]) {
                for break_even in [1, kernel.lanes / 2, kernel.lanes] {
                    let kernel = Kernel { break_even, ..kernel };
                    for batch in &batches {
                        let expected: Vec<_> = batch.iter().map(|m| algorithm.hash(m)).collect();
                        assert_eq!(
                            hash_with(&kernel, algorithm, batch),
                            expected,
                            "{}",
                            kernel.lanes
                        );
                    }
                }
            }
        }

        agrees_with_sha2::<u32>(Algorithm::Sha256);
        for algorithm in [Algorithm::Sha384, Algorithm::Sha512, Algorithm::Sha512Cut] {
            agrees_with_sha2::<u64>(algorithm);
        }
    }
}
