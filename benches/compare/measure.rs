//! Samples, and the table of results.

use std::fs;
use std::time::Instant;

/// Contenders take turns this many times, and the median counts.
pub const ROUNDS: usize = 5;
/// For work that takes long and varies little.
pub const SLOW_ROUNDS: usize = 3;

pub fn milliseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e3
}

/// The most resident memory that a process has had, in MiB.
pub fn peak_memory(pid: u32) -> f64 {
    memory(pid, "VmHWM:")
}

pub fn memory(pid: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
}

#[derive(Default, Clone)]
pub struct Samples(pub Vec<f64>);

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
        Self(
            self.0.iter().zip(other.0.iter().cycle()).map(|(ours, theirs)| ours / theirs).collect(),
        )
        .median()
    }

    pub fn show(&self, unit: &str) -> String {
        let (min, digits) =
            (self.0.iter().copied().fold(f64::MAX, f64::min), usize::from(self.median() < 20.0));
        let median = format!("{:.digits$} {unit}", self.median());
        if self.0.len() > 1 {
            format!("{median} ({min:.digits$} to {:.digits$})", self.max())
        } else {
            median
        }
    }
}

#[derive(Clone, Copy)]
pub enum Target {
    None,
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Default)]
pub struct Report {
    rows: Vec<[String; 5]>,
    /// For the chart: some work, and how many times as fast as which contender we are at it.
    pub bars: Vec<(String, String, f64)>,
}

impl Report {
    /// A row for two speeds in MB/s. Returns their ratio.
    pub fn speed(
        &mut self,
        work: &str,
        ours: &Samples,
        (other, theirs): (&str, &Samples),
        target: Target,
    ) -> f64 {
        self.compare(
            work,
            [ours.show("MB/s"), format!("{other}: {}", theirs.show("MB/s"))],
            ours.ratio_to(theirs),
            target,
        )
    }

    /// A row for two times in ms. Their ratio is again that of the speeds.
    pub fn time(
        &mut self,
        work: &str,
        ours: &Samples,
        (other, theirs): (&str, &Samples),
        target: Target,
    ) -> f64 {
        self.compare(
            work,
            [ours.show("ms"), format!("{other}: {}", theirs.show("ms"))],
            1.0 / ours.ratio_to(theirs),
            target,
        )
    }

    pub fn compare(
        &mut self,
        work: &str,
        [ours, beside]: [String; 2],
        ratio: f64,
        target: Target,
    ) -> f64 {
        self.row([work.into(), ours, beside, format!("{ratio:.2}"), verdict(ratio, target, "")]);
        ratio
    }

    /// A row for an amount that has a limit of its own in every round.
    pub fn amount(&mut self, work: &str, ours: &Samples, beside: &str, (limit, unit): (f64, &str)) {
        let verdict = verdict(ours.max(), Target::AtMost(limit), &format!(" {unit}"));
        self.row([
            work.into(),
            format!("{:.0} {unit}", ours.max()),
            beside.into(),
            String::new(),
            verdict,
        ]);
    }

    pub fn row(&mut self, mut cells: [String; 5]) {
        eprintln!("{}", cells.join(" | "));
        if self.rows.iter().any(|row| row[0] == cells[0]) {
            cells[..2].fill(String::new());
        }
        self.rows.push(cells);
    }

    pub fn print(&self) {
        println!("| Work | vouchfs | Beside | Ratio | Target |\n|---|---|---|---|---|");
        self.rows.iter().for_each(|row| println!("| {} |", row.join(" | ")));
    }
}

fn verdict(value: f64, target: Target, unit: &str) -> String {
    let (sign, bound, is_met) = match target {
        Target::None => return String::new(),
        Target::AtLeast(bound) => ('≥', bound, value >= bound),
        Target::AtMost(bound) => ('≤', bound, value <= bound),
    };
    format!("{sign} {bound}{unit}, {}", if is_met { "met" } else { "MISSED" })
}
