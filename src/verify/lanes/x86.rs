//! SHA-256 and SHA-512 compression across AVX2 and AVX-512 lanes (FIPS 180-4, section 6).
//!
//! The rounds are written once, in `kernel!`. Each kernel's module supplies the vector operations.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::constants::ROUNDS;
use super::{Kernel, State, Word};

/// The SHA-256 kernels that this processor can run, best first, each with its break-even.
pub(super) fn sha256_kernels() -> Vec<Kernel<u32>> {
    let kernels = if is_x86_feature_detected!("sha") {
        // The SHA extensions hash one message about as fast as ten AVX-512 lanes. They beat all
        // eight lanes of AVX2, so that kernel gets a break-even which it cannot reach.
        [avx512_sha256::kernel(11), super::sha_ni::kernel(), avx2_sha256::kernel(9)]
    } else {
        [avx512_sha256::kernel(2), None, avx2_sha256::kernel(3)]
    };
    kernels.into_iter().flatten().collect()
}

/// The same for SHA-512, which the SHA extensions do not speed up.
pub(super) fn sha512_kernels() -> Vec<Kernel<u64>> {
    [avx512_sha512::kernel(3), avx2_sha512::kernel(3)].into_iter().flatten().collect()
}

/// The rotations of Σ0, Σ1, σ0 and σ1. The last number of each σ is a shift.
const SHA256_ROTATIONS: [[u32; 3]; 4] = [[2, 13, 22], [6, 11, 25], [7, 18, 3], [17, 19, 10]];
const SHA512_ROTATIONS: [[u32; 3]; 4] = [[28, 34, 39], [14, 18, 41], [1, 8, 7], [19, 61, 6]];

/// A byte shuffle that reverses each word of `width` bytes.
const fn byte_swap(width: usize) -> [u8; 64] {
    let mut order = [0; 64];
    let mut i = 0;
    while i < 64 {
        order[i] = ((i % 16) ^ (width - 1)) as u8;
        i += 1;
    }
    order
}

/// Defines inlined functions that may use the instructions of `$features`.
macro_rules! ops {
    ($features:literal; $(fn $name:ident($($arg:ident: $ty:ty),*) -> $out:ty $body:block)*) => {
        $(
            #[inline]
            #[target_feature(enable = $features)]
            pub(super) fn $name($($arg: $ty),*) -> $out $body
        )*
    };
}

/// Defines a kernel from the vector type `V`, the word `W` and the operations that are in scope.
macro_rules! kernel {
    ($features:literal, $available:expr, $rotations:expr, $rounds:literal) => {
        const LANES: usize = size_of::<V>() / W::BYTES;

        pub(super) fn kernel(break_even: usize) -> Option<Kernel<W>> {
            let compress = |state: &mut State<W>, inputs: &[&[u8]]| {
                // SAFETY: this closure is handed out only if the processor has the features.
                unsafe { compress(state, inputs) }
            };
            $available.then_some(Kernel { lanes: LANES, break_even, compress })
        }

        fn load<T: Copy>(values: &[T]) -> V {
            assert!(size_of_val(values) >= size_of::<V>());
            // SAFETY: the slice is long enough, `T` is an integer, and any bits make a vector.
            unsafe { values.as_ptr().cast::<V>().read_unaligned() }
        }

        fn store(words: &mut [W], vector: V) {
            assert!(words.len() >= LANES);
            // SAFETY: the slice is long enough, and any bits make a word.
            unsafe { words.as_mut_ptr().cast::<V>().write_unaligned(vector) }
        }

        #[target_feature(enable = $features)]
        fn compress(state: &mut State<W>, inputs: &[&[u8]]) {
            const T: [[u32; 3]; 4] = $rotations;
            let big = |x, [a, b, c]: [u32; 3]| xor3(rotate(x, a), rotate(x, b), rotate(x, c));
            let small = |x, [a, b, c]: [u32; 3]| xor3(rotate(x, a), rotate(x, b), shift(x, c));
            let swap = load(&const { byte_swap(W::BYTES) });
            let inputs = &inputs[..LANES];

            let mut sum = [splat(0); 8];
            for (vector, row) in sum.iter_mut().zip(state.iter()) {
                *vector = load(row);
            }
            for block in 0..inputs[0].len() / W::BLOCK {
                // Each input gives a row of words; transposing makes each vector one word of all.
                let mut w = [splat(0); 16];
                for tile in 0..16 / LANES {
                    let at = block * W::BLOCK + tile * size_of::<V>();
                    let mut rows = [splat(0); LANES];
                    for lane in 0..LANES {
                        rows[lane] = shuffle(load(&inputs[lane][at..at + size_of::<V>()]), swap);
                    }
                    for _ in 0..LANES.ilog2() {
                        let before = rows;
                        for i in 0..LANES / 2 {
                            [rows[2 * i], rows[2 * i + 1]] = zip(before[i], before[i + LANES / 2]);
                        }
                    }
                    w[tile * LANES..][..LANES].copy_from_slice(&rows);
                }

                let mut s = sum;
                for first in (0..$rounds).step_by(16) {
                    sixteen_times!(i, {
                        if first > 0 {
                            let near = add(small(w[(i + 14) % 16], T[3]), w[(i + 9) % 16]);
                            w[i] = add(add(w[i], small(w[(i + 1) % 16], T[2])), near);
                        }
                        let [a, b, c, d, e, f, g, h] = s;
                        let input = add(add(h, w[i]), splat(W::from_constant(ROUNDS[first + i])));
                        let t1 = add(add(input, choose(e, f, g)), big(e, T[1]));
                        let t2 = add(big(a, T[0]), majority(a, b, c));
                        s = [add(t1, t2), a, b, c, add(d, t1), e, f, g];
                    });
                }
                for i in 0..8 {
                    sum[i] = add(sum[i], s[i]);
                }
            }
            for (row, vector) in state.iter_mut().zip(sum) {
                store(row, vector);
            }
        }
    };
}

fn has_avx512() -> bool {
    is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw")
}

mod avx512 {
    use super::*;
    pub(super) type V = __m512i;

    // The constants are the truth tables of the three functions.
    ops! { "avx512f,avx512bw";
        fn xor3(a: V, b: V, c: V) -> V { _mm512_ternarylogic_epi32::<0x96>(a, b, c) }
        fn choose(e: V, f: V, g: V) -> V { _mm512_ternarylogic_epi32::<0xca>(e, f, g) }
        fn majority(a: V, b: V, c: V) -> V { _mm512_ternarylogic_epi32::<0xe8>(a, b, c) }
        fn shuffle(x: V, order: V) -> V { _mm512_shuffle_epi8(x, order) }
    }
}

mod avx2 {
    use super::*;
    pub(super) type V = __m256i;

    ops! { "avx2";
        fn xor(a: V, b: V) -> V { _mm256_xor_si256(a, b) }
        fn xor3(a: V, b: V, c: V) -> V { xor(xor(a, b), c) }
        fn choose(e: V, f: V, g: V) -> V { xor(g, _mm256_and_si256(e, xor(f, g))) }
        fn majority(a: V, b: V, c: V) -> V { choose(xor(a, b), c, b) }
        fn shuffle(x: V, order: V) -> V { _mm256_shuffle_epi8(x, order) }
        fn join_halves(low: V, high: V) -> [V; 2] {
            [
                _mm256_permute2x128_si256::<0x20>(low, high),
                _mm256_permute2x128_si256::<0x31>(low, high),
            ]
        }
    }
}

mod avx512_sha256 {
    use super::{avx512::*, *};
    type W = u32;

    ops! { "avx512f,avx512bw";
        fn splat(word: W) -> V { _mm512_set1_epi32(word as i32) }
        fn add(a: V, b: V) -> V { _mm512_add_epi32(a, b) }
        fn shift(x: V, by: u32) -> V { _mm512_srlv_epi32(x, splat(by)) }
        fn rotate(x: V, by: u32) -> V { _mm512_rorv_epi32(x, splat(by)) }
        fn zip(a: V, b: V) -> [V; 2] {
            let low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            let high = add(low, splat(8));
            [_mm512_permutex2var_epi32(a, low, b), _mm512_permutex2var_epi32(a, high, b)]
        }
    }
    kernel!("avx512f,avx512bw", has_avx512(), SHA256_ROTATIONS, 64);
}

mod avx512_sha512 {
    use super::{avx512::*, *};
    type W = u64;

    ops! { "avx512f,avx512bw";
        fn splat(word: W) -> V { _mm512_set1_epi64(word as i64) }
        fn add(a: V, b: V) -> V { _mm512_add_epi64(a, b) }
        fn shift(x: V, by: u32) -> V { _mm512_srlv_epi64(x, splat(by.into())) }
        fn rotate(x: V, by: u32) -> V { _mm512_rorv_epi64(x, splat(by.into())) }
        fn zip(a: V, b: V) -> [V; 2] {
            let low = _mm512_setr_epi64(0, 8, 1, 9, 2, 10, 3, 11);
            let high = add(low, splat(4));
            [_mm512_permutex2var_epi64(a, low, b), _mm512_permutex2var_epi64(a, high, b)]
        }
    }
    kernel!("avx512f,avx512bw", has_avx512(), SHA512_ROTATIONS, 80);
}

mod avx2_sha256 {
    use super::{avx2::*, *};
    type W = u32;

    ops! { "avx2";
        fn splat(word: W) -> V { _mm256_set1_epi32(word as i32) }
        fn add(a: V, b: V) -> V { _mm256_add_epi32(a, b) }
        fn shift(x: V, by: u32) -> V { _mm256_srlv_epi32(x, splat(by)) }
        fn rotate(x: V, by: u32) -> V { xor(shift(x, by), _mm256_sllv_epi32(x, splat(32 - by))) }
        fn zip(a: V, b: V) -> [V; 2] {
            join_halves(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b))
        }
    }
    kernel!("avx2", is_x86_feature_detected!("avx2"), SHA256_ROTATIONS, 64);
}

mod avx2_sha512 {
    use super::{avx2::*, *};
    type W = u64;

    ops! { "avx2";
        fn splat(word: W) -> V { _mm256_set1_epi64x(word as i64) }
        fn add(a: V, b: V) -> V { _mm256_add_epi64(a, b) }
        fn shift(x: V, by: u32) -> V { _mm256_srlv_epi64(x, splat(by.into())) }
        fn rotate(x: V, by: u32) -> V {
            xor(shift(x, by), _mm256_sllv_epi64(x, splat((64 - by).into())))
        }
        fn zip(a: V, b: V) -> [V; 2] {
            join_halves(_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b))
        }
    }
    kernel!("avx2", is_x86_feature_detected!("avx2"), SHA512_ROTATIONS, 80);
}
