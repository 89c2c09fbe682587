//! Joins the targets in `src/fuzz` of the main crate to libFuzzer.

/// Defines a fuzzer that writes its seeds into its corpus before libFuzzer reads that.
#[macro_export]
macro_rules! target {
    ($name:literal) => {
        libfuzzer_sys::fuzz_target!(
            init: {
                let corpus = concat!(env!("CARGO_MANIFEST_DIR"), "/corpus/", $name);
                vouchfs::fuzz::write_seeds($name, corpus.as_ref()).expect("cannot write the seeds");
            },
            |input: &[u8]| vouchfs::fuzz::run($name, input)
        );
    };
}
