//! Samples, and the table of results.

use std::fs;
use std::time::Instant;

use crate::rounds;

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

/// One figure, as measured in each round.
#[derive(Default, Clone)]
pub struct Samples {
    pub values: Vec<f64>,
    /// Those of the baseline's turns, if there is one.
    baseline: Vec<f64>,
}

impl Samples {
    pub fn of(values: Vec<f64>) -> Self {
        Self { values, baseline: Vec::new() }
    }

    pub fn add(&mut self, sample: f64) {
        if rounds::is_baseline() {
            self.baseline.push(sample);
        } else {
            self.values.push(sample);
        }
    }

    pub fn median(&self) -> f64 {
        let mut sorted = self.values.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[sorted.len() / 2]
    }

    pub fn max(&self) -> f64 {
        self.values.iter().copied().fold(0.0, f64::max)
    }

    /// The median of the rounds' own ratios, which a machine that drifts in speed disturbs least.
    pub fn quarters(&self) -> [Self; 4] {
        let len = self.values.len();
        [0, 1, 2, 3].map(|n| Self::of(self.values[n * len / 4..(n + 1) * len / 4].into()))
    }

    pub fn ratio_to(&self, other: &Self) -> f64 {
        let pairs = self.values.iter().zip(other.values.iter().cycle());
        Self::of(pairs.map(|(ours, theirs)| ours / theirs).collect()).median()
    }

    pub fn show(&self, unit: &str) -> String {
        let min = self.values.iter().copied().fold(f64::MAX, f64::min);
        let digits = usize::from(self.median() < 20.0);
        let median = format!("{:.digits$} {unit}", self.median());
        if self.values.len() > 1 {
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
    /// Missed whatever the figure, since a read has failed.
    Failed,
}

#[derive(Default)]
pub struct Report {
    rows: Vec<[String; 5]>,
    /// Each figure of ours beside the baseline's.
    baseline_rows: Vec<[String; 4]>,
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
        self.beside_baseline(work, ours, "MB/s");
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
        self.beside_baseline(work, ours, "ms");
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

    /// A row for an amount that must not grow by over a quarter, once the first quarter has warmed up.
    pub fn is_level(&mut self, what: &str, samples: &Samples, unit: &str) -> bool {
        const MAX_GROWTH: f64 = 1.25;
        let [_, second, _, last] = samples.quarters();
        let cells = [
            format!("last quarter: {}", last.show(unit)),
            format!("second quarter: {}", second.show(unit)),
        ];
        self.compare(what, cells, last.max() / second.max(), Target::AtMost(MAX_GROWTH))
            <= MAX_GROWTH
    }

    /// A row for an amount that has a limit of its own in every round.
    pub fn amount(&mut self, work: &str, ours: &Samples, beside: &str, (limit, unit): (f64, &str)) {
        self.beside_baseline(work, ours, unit);
        let verdict = verdict(ours.max(), Target::AtMost(limit), &format!(" {unit}"));
        self.row([
            work.into(),
            format!("{:.0} {unit}", ours.max()),
            beside.into(),
            String::new(),
            verdict,
        ]);
    }

    /// Adds a row to the second table, once for each kind of work.
    pub fn beside_baseline(&mut self, work: &str, ours: &Samples, unit: &str) {
        if ours.baseline.is_empty() || self.baseline_rows.iter().any(|row| row[0] == work) {
            return;
        }
        let baseline = Samples::of(ours.baseline.clone());
        let ratio = format!("{:.2}", ours.ratio_to(&baseline));
        let row = [work.into(), ours.show(unit), baseline.show(unit), ratio];
        eprintln!("Beside the baseline: {}", row.join(" | "));
        self.baseline_rows.push(row);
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
        for row in &self.rows {
            println!("| {} |", row.join(" | "));
        }
        if !self.baseline_rows.is_empty() {
            println!(
                "\n| Work | This build | Baseline | Ratio of the figures |\n|---|---|---|---|"
            );
        }
        for row in &self.baseline_rows {
            println!("| {} |", row.join(" | "));
        }
    }
}

fn verdict(value: f64, target: Target, unit: &str) -> String {
    let (sign, bound, is_met) = match target {
        Target::None => return String::new(),
        Target::Failed => return "no failed read, MISSED".into(),
        Target::AtLeast(bound) => ('≥', bound, value >= bound),
        Target::AtMost(bound) => ('≤', bound, value <= bound),
    };
    format!("{sign} {bound}{unit}, {}", if is_met { "met" } else { "MISSED" })
}
