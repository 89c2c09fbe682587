//! The options of `publish` for bundles, and what it says about them.

use crate::cli::output::{note, size};
use crate::publish::{BundleChoice, BundleReport, BundleTotals, Saving};

#[derive(clap::Args)]
pub(super) struct BundleArgs {
    /// Also write the files as compressed bundles, for fewer requests and bytes, in later runs too;
    /// these copies bypass a web server's rules for paths
    #[arg(long, overrides_with = "no_bundle")]
    bundle: bool,

    /// Remove the bundles of files, and write none in later runs
    #[arg(long, overrides_with = "bundle")]
    no_bundle: bool,
}

impl BundleArgs {
    pub(super) fn choice(&self) -> BundleChoice {
        if self.bundle {
            BundleChoice::Bundle
        } else if self.no_bundle {
            BundleChoice::NoBundle
        } else {
            BundleChoice::AsBefore
        }
    }
}

pub(super) fn report(report: &BundleReport) {
    match *report {
        BundleReport::Nothing => {}
        BundleReport::Bundled(BundleTotals { count, len, new_count }) => {
            note(format_args!("Bundled into {} (bundles: {count}, new: {new_count})", size(len)));
        }
        BundleReport::WouldSave(Saving { plain_len, bundled_len, small_files }) => {
            note(format_args!(
                "With --bundle, a client would fetch about {} in place of {}, \
                 and many files in each request (small files: {small_files})",
                size(bundled_len),
                size(plain_len)
            ));
        }
    }
}
