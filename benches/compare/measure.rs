//! Timed reads that check their bytes, and the table of results.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;
use std::time::Instant;

use crate::rig::{KIB, MIB, noise};

/// Contenders take turns this many times, and the median counts.
pub const ROUNDS: usize = 7;
/// What `cat` and `cp` read at a time.
const READ_LEN: usize = 128 * KIB;

/// The large file, known by a checksum that costs little beside any read.
pub struct Data {
    checksum: u64,
}

impl Data {
    pub const NAME: &str = "large";
    pub const LEN: usize = 1024 * MIB;

    pub fn write(path: &Path) -> Self {
        let mut file = File::create(path).unwrap();
        for seed in 0..Self::LEN / MIB {
            file.write_all(&noise(seed as u64, MIB)).unwrap();
        }
        file.sync_all().unwrap();
        Self { checksum: checksum(path) }
    }

    /// Reads the copy in `dir` from start to end, and returns MB/s.
    pub fn read(&self, dir: &Path) -> f64 {
        let start = Instant::now();
        assert_eq!(checksum(&dir.join(Self::NAME)), self.checksum, "{dir:?} gave wrong bytes");
        Self::LEN as f64 / 1e6 / start.elapsed().as_secs_f64()
    }
}

fn checksum(path: &Path) -> u64 {
    /// Those programs align their buffer to a page too.
    #[repr(align(4096))]
    struct Aligned([u8; READ_LEN]);
    let (mut file, Aligned(buffer), mut total) =
        (File::open(path).unwrap(), &mut *Box::new(Aligned([0; READ_LEN])), 0u64);
    for _ in 0..Data::LEN / READ_LEN {
        file.read_exact(buffer).unwrap();
        let sum = buffer
            .as_chunks()
            .0
            .iter()
            .map(|word| u64::from_le_bytes(*word))
            .fold(0, u64::wrapping_add);
        total = total.wrapping_mul(31).wrapping_add(sum);
    }
    assert_eq!(file.read(buffer).unwrap(), 0);
    total
}

/// Removes a contender's cache, and lets the disk settle so that the next one does not pay for it.
pub fn discard(cache: &Path) {
    fs::remove_dir_all(cache).unwrap();
    rustix::fs::syncfs(File::open(cache.parent().unwrap()).unwrap()).unwrap();
}

/// The most resident memory that a process has had, in MiB.
pub fn peak_memory(pid: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
}

#[derive(Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn add(&mut self, sample: f64) {
        self.0.push(sample);
    }

    pub fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[sorted.len() / 2]
    }

    pub fn max(&self) -> f64 {
        self.0.iter().copied().fold(0.0, f64::max)
    }

    /// The median of the rounds' own ratios, which a machine that drifts in speed disturbs least.
    pub fn ratio_to(&self, other: &Self) -> f64 {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect()).median()
    }

    pub fn show(&self, unit: &str) -> String {
        let (min, digits) = (
            self.0.iter().copied().fold(f64::MAX, f64::min),
            usize::from(self.median() < 20.0) * 2,
        );
        format!("{:.digits$} {unit} ({min:.digits$} to {:.digits$})", self.median(), self.max())
    }
}

#[derive(Default)]
pub struct Report(Vec<[String; 5]>);

impl Report {
    /// A row for two speeds, whose ratio should be at least `target`.
    pub fn speed(
        &mut self,
        work: &str,
        ours: &Samples,
        (other, theirs): (&str, &Samples),
        target: f64,
    ) {
        let ratio = ours.ratio_to(theirs);
        let beside = format!("{other}: {}", theirs.show("MB/s"));
        self.row(
            work,
            [ours.show("MB/s"), beside, format!("{ratio:.2}")],
            format!("≥ {target}"),
            ratio >= target,
        );
    }

    /// A row for peak memory, which should stay under `limit` MiB in every round.
    pub fn memory(
        &mut self,
        work: &str,
        ours: &Samples,
        (other, theirs): (&str, &Samples),
        limit: f64,
    ) {
        let cells = [
            format!("{:.0} MiB", ours.max()),
            format!("{other}: {:.0} MiB", theirs.max()),
            String::new(),
        ];
        self.row(work, cells, format!("< {limit} MiB"), ours.max() < limit);
    }

    pub fn row(
        &mut self,
        work: &str,
        [ours, beside, ratio]: [String; 3],
        target: String,
        is_met: bool,
    ) {
        let verdict = format!("{target}, {}", if is_met { "met" } else { "MISSED" });
        self.0.push([work.into(), ours, beside, ratio, verdict]);
    }

    pub fn print(&self) {
        println!("| Work | vouchfs | Beside | Ratio | Target |\n|---|---|---|---|---|");
        self.0.iter().for_each(|row| println!("| {} |", row.join(" | ")));
    }
}
