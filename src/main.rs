//! The `vouchfs` command.

fn main() -> std::process::ExitCode {
    vouchfs::run()
}
