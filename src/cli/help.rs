//! `-h`: one screen with a command's common options and an example. `--help` has all the rest.

use std::ffi::OsString;

use clap::error::ErrorKind;
use clap::{Arg, Command};

/// The commands that `vouchfs -h` describes. It only names the others.
const COMMON_COMMANDS: [&str; 7] =
    ["demo", "publish", "mount", "unmount", "get", "status", "doctor"];

struct Summary {
    /// Its names from the top down.
    command: &'static str,
    options: &'static [&'static str],
    /// The words after the command.
    example: &'static str,
}

const fn summary(
    command: &'static str,
    options: &'static [&'static str],
    example: &'static str,
) -> Summary {
    Summary { command, options, example }
}

const SUMMARIES: &[Summary] = &[
    summary("demo", &[], "/usr/share/doc"),
    summary(
        "publish",
        &["sign", "bundle", "exclude", "to"],
        "/srv/www/tools --bundle --sign tools.pem",
    ),
    summary(
        "mount",
        &["root", "trust", "lan", "foreground"],
        "https://example.org/tools/ /mnt/tools --trust tools.pub.pem",
    ),
    summary("unmount", &["lazy", "force"], "/mnt/tools"),
    summary("cat", &["root", "trust"], "https://example.org/tools/ README --trust tools.pub.pem"),
    summary(
        "get",
        &["root", "trust", "subdir"],
        "https://example.org/tools/ ./tools --trust tools.pub.pem",
    ),
    summary("inspect", &["root", "trust", "json"], "https://example.org/tools/ bin --json"),
    summary(
        "verify",
        &["root", "trust", "json"],
        "https://example.org/tools/ --trust tools.pub.pem",
    ),
    summary("status", &["json", "check"], "/mnt/tools"),
    summary("refresh", &[], "/mnt/tools"),
    summary("prefetch", &[], "/mnt/tools/lib"),
    summary("pin", &[], "/mnt/tools/bin"),
    summary("unpin", &[], "/mnt/tools/bin"),
    summary("diff", &["trust", "json"], "https://example.org/tools/ \"$old_root\""),
    summary("prune", &["keep"], "/srv/www/tools --keep 3"),
    summary("cache status", &["cache-dir", "json"], "--json"),
    summary("cache check", &["cache-dir", "json"], "--cache-dir /var/cache/vouchfs"),
    summary("cache clear", &["cache-dir", "json"], "--cache-dir /var/cache/vouchfs"),
    summary("cache unpin", &["cache-dir", "json"], "\"$id\""),
    summary("serve origin", &["listen", "tls-cert", "tls-key"], "/srv/www --listen :8080"),
    summary("serve cache", &["listen", "cache-dir", "cache-size"], "--listen :8080"),
    summary("serve ccnx", &["listen"], "/srv/objects"),
    summary("serve ndn", &["listen", "mtu"], "/srv/objects"),
    summary("serve swarm", &["listen", "hash"], "disk.img --listen :7000"),
    summary("serve live", &["listen", "sign", "window", "save"], "--listen :7000"),
    summary("key generate", &[], "tools.pem"),
    summary("key import", &["secret-file", "passphrase-file"], "exported.key"),
    summary("key export", &["secret-file", "passphrase-file"], "exported.key"),
    summary("doctor", &["lan", "json"], "https://example.org/tools/ --lan"),
];

/// One command line for each command.
pub(super) fn examples() -> impl Iterator<Item = String> {
    SUMMARIES.iter().map(|summary| format!("vouchfs {} {}", summary.command, summary.example))
}

/// `error` is the outcome of parsing `line`. If that is the help, and `-h` has asked, this is the short one.
pub(super) fn short_if_asked(
    error: clap::Error,
    top: fn() -> Command,
    line: &[OsString],
) -> clap::Error {
    let flag = line.iter().find(|word| *word == "-h" || *word == "--help");
    if error.kind() != ErrorKind::DisplayHelp || flag.is_none_or(|flag| flag != "-h") {
        return error;
    }
    shorten_top(top()).try_get_matches_from(line).err().unwrap_or(error)
}

fn shorten_top(top: Command) -> Command {
    let is_common = |command: &Command| COMMON_COMMANDS.contains(&command.get_name());
    let others = top.get_subcommands().filter(|other| !is_common(other) && !other.is_hide_set());
    let others = Vec::from_iter(others.map(Command::get_name)).join(", ");
    let top = shorten(top, "vouchfs");
    let footer = top.get_after_help().map(ToString::to_string).unwrap_or_default();
    top.after_help(format!("Also: {others}\n\n{footer}")).mut_subcommands(|command| {
        let is_hidden = !is_common(&command);
        command.hide(is_hidden)
    })
}

/// `name` is what the user types for the command, such as `vouchfs serve origin`.
fn shorten(command: Command, name: &str) -> Command {
    let own =
        SUMMARIES.iter().find(|summary| name.strip_prefix("vouchfs ") == Some(summary.command));
    let shown = own.map_or(&[][..], |summary| summary.options);
    let example = examples().find(|example| example.starts_with(&format!("{name} ")));
    let example = example.unwrap_or_default();
    command
        .after_help(format!("Example:\n  {example}\n\nAll options: {name} --help"))
        .disable_help_subcommand(true)
        .mut_args(|arg| {
            let is_hidden =
                arg.get_long().map_or(!arg.is_positional(), |long| !shown.contains(&long));
            shorten_arg(arg).hide(is_hidden)
        })
        .mut_subcommands(|below| {
            let name = format!("{name} {}", below.get_name());
            shorten(below, &name)
        })
}

/// Keeps the first clause of its help.
fn shorten_arg(arg: Arg) -> Arg {
    let help = arg.get_help().map(ToString::to_string).unwrap_or_default();
    let clause = help.split([';', '[']).next().unwrap_or_default().trim_end().to_owned();
    let takes_values = arg.get_action().takes_values();
    arg.help(clause).help_heading(None).hide_possible_values(takes_values)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::Cli;

    /// The words that call each command that is not hidden.
    fn calls(command: &Command, words: &[&str]) -> Vec<String> {
        let words = [words, &[command.get_name()]].concat();
        let shown = command.get_subcommands().filter(|below| !below.is_hide_set());
        shown.flat_map(|below| calls(below, &words)).chain([words.join(" ")]).collect()
    }

    #[test]
    fn each_short_help_fits_on_a_screen_and_has_an_example() {
        for call in calls(&Cli::command(), &[]) {
            let top = shorten_top(Cli::command()).term_width(80);
            let help =
                top.try_get_matches_from(call.split(' ').chain(["-h"])).unwrap_err().to_string();
            assert!(help.lines().count() <= 24, "{help}");
            assert!(help.contains(&format!("Example:\n  {call} ")), "{help}");
        }
    }

    #[test]
    fn each_example_parses_and_each_common_option_exists() {
        for (summary, example) in SUMMARIES.iter().zip(examples()) {
            let example = example.replace("\"$old_root\"", &format!("tree:{}", "0f".repeat(32)));
            let mut command = Cli::command();
            assert!(command.try_get_matches_from_mut(example.split(' ')).is_ok(), "{example}");
            let own = summary
                .command
                .split(' ')
                .fold(&command, |above, name| above.find_subcommand(name).unwrap());
            for option in summary.options {
                assert!(own.get_arguments().any(|arg| arg.get_long() == Some(option)), "{option}");
            }
        }
    }
}
