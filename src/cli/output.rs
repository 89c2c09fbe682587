//! Results on standard output; notes and progress on standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use indicatif::{BinaryBytes, ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;
use serde::Serialize;

use super::Failure;

/// The bar on the screen, which a note must not tear.
static BAR: Mutex<Option<indicatif::WeakProgressBar>> = Mutex::new(None);

/// Writes a line to standard output.
pub(super) fn line(text: impl Display) -> Result<(), Failure> {
    writeln!(io::stdout(), "{text}").map_err(Failure::on_stdout)
}

pub(super) fn json(value: &impl Serialize) -> Result<(), Failure> {
    line(serde_json::to_string_pretty(value).map_err(Failure::new)?)
}

/// Rows of a label and a value, with the values aligned.
pub(super) fn table(rows: &[(&str, String)]) -> Result<(), Failure> {
    let width = rows.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
    for (label, value) in rows {
        line(format_args!("{label:width$}  {value}"))?;
    }
    Ok(())
}

/// Writes a line to standard error.
pub(super) fn note(text: impl Display) {
    let write = || {
        // There is nowhere to report that standard error is closed.
        let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
    };
    match BAR.lock().as_ref().and_then(|bar| bar.upgrade()) {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

pub(super) fn size(bytes: u64) -> String {
    BinaryBytes(bytes).to_string()
}

/// A bar that counts bytes. It shows only on a terminal, and `total` is called only then.
pub(super) fn progress_bar(action: &'static str, total: impl FnOnce() -> u64) -> ProgressBar {
    let template =
        "{msg} [{wide_bar}] {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {eta}";
    bar(template, action, total)
}

/// Like [`progress_bar`], for work of unknown size.
pub(super) fn counter(action: &'static str) -> ProgressBar {
    bar("{msg} {spinner} {binary_bytes} {binary_bytes_per_sec}", action, || 0)
}

fn bar(template: &str, action: &'static str, total: impl FnOnce() -> u64) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = ProgressBar::new(0).with_style(style.progress_chars("=> ")).with_message(action);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
        bar.set_length(total());
        *BAR.lock() = Some(bar.downgrade());
    }
    bar.with_finish(ProgressFinish::AndClear)
}
