//! SHA-256 compression of two messages at once with the SHA extensions of x86.
//!
//! Each round instruction waits for the one before, while the unit could begin another half way.
//! A second message fills those gaps. A third would not fit the registers.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::constants::ROUNDS;
use super::{Kernel, State, Word};

const LANES: usize = 2;

/// The state of one message as the instructions take it, with the first word in the highest place.
#[derive(Clone, Copy)]
struct Halves {
    abef: __m128i,
    cdgh: __m128i,
}

pub(super) fn kernel() -> Option<Kernel<u32>> {
    let compress = |state: &mut State<u32>, inputs: &[&[u8]]| {
        // SAFETY: this closure is handed out only if the processor has the features.
        unsafe { compress(state, inputs) }
    };
    let is_available = is_x86_feature_detected!("sha") && is_x86_feature_detected!("sse4.1");
    is_available.then_some(Kernel { lanes: LANES, break_even: LANES, compress })
}

#[target_feature(enable = "sha,sse4.1")]
fn compress(state: &mut State<u32>, inputs: &[&[u8]]) {
    let mut sums = [0, 1].map(|lane| {
        let [a, b, c, d, e, f, g, h] = super::column(state, lane);
        Halves { abef: vector([f, e, b, a]), cdgh: vector([h, g, d, c]) }
    });
    let firsts = inputs[0].as_chunks::<64>().0;
    let seconds = inputs[1].as_chunks::<64>().0;
    for (first, second) in firsts.iter().zip(seconds) {
        let mut schedules = [words_of(first), words_of(second)];
        let mut working = sums;
        sixteen_times!(group, {
            for lane in 0..LANES {
                four_rounds(&mut working[lane], &mut schedules[lane], group);
            }
        });
        for (sum, working) in sums.iter_mut().zip(working) {
            sum.abef = _mm_add_epi32(sum.abef, working.abef);
            sum.cdgh = _mm_add_epi32(sum.cdgh, working.cdgh);
        }
    }
    for (lane, sum) in sums.into_iter().enumerate() {
        let [f, e, b, a] = elements(sum.abef);
        let [h, g, d, c] = elements(sum.cdgh);
        for (row, word) in state.iter_mut().zip([a, b, c, d, e, f, g, h]) {
            row[lane] = word;
        }
    }
}

/// The rounds from `4 * group` on. `schedule` has the last 16 words of the message schedule.
#[inline]
#[target_feature(enable = "sha,sse4.1")]
fn four_rounds(state: &mut Halves, schedule: &mut [__m128i; 4], group: usize) {
    if group >= 4 {
        let [oldest, older, newer, newest] = [0, 1, 2, 3].map(|age| schedule[(group + age) % 4]);
        let partial = _mm_sha256msg1_epu32(oldest, older);
        let partial = _mm_add_epi32(partial, _mm_alignr_epi8::<4>(newest, newer));
        schedule[group % 4] = _mm_sha256msg2_epu32(partial, newest);
    }
    let constants = vector([0, 1, 2, 3].map(|round| u32::from_constant(ROUNDS[4 * group + round])));
    let input = _mm_add_epi32(schedule[group % 4], constants);
    // Two rounds turn the old ABEF into the new CDGH, so the halves change places twice.
    state.cdgh = _mm_sha256rnds2_epu32(state.cdgh, state.abef, input);
    state.abef = _mm_sha256rnds2_epu32(state.abef, state.cdgh, _mm_shuffle_epi32::<0x0e>(input));
}

/// The 16 big-endian words of a block.
#[inline]
#[target_feature(enable = "sha,sse4.1")]
fn words_of(block: &[u8; 64]) -> [__m128i; 4] {
    let swap = _mm_setr_epi8(3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12);
    // SAFETY: both types have 64 bytes, and any bits make a vector.
    let [a, b, c, d] = unsafe { std::mem::transmute::<[u8; 64], [__m128i; 4]>(*block) };
    [
        _mm_shuffle_epi8(a, swap),
        _mm_shuffle_epi8(b, swap),
        _mm_shuffle_epi8(c, swap),
        _mm_shuffle_epi8(d, swap),
    ]
}

fn vector(words: [u32; 4]) -> __m128i {
    // SAFETY: both types have 16 bytes, and any bits make a vector.
    unsafe { std::mem::transmute(words) }
}

fn elements(vector: __m128i) -> [u32; 4] {
    // SAFETY: both types have 16 bytes, and any bits make words.
    unsafe { std::mem::transmute(vector) }
}
