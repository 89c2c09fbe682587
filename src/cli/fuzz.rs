//! Gives any bytes to the readers of option values.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::LazyLock;

use clap::{Arg, Command, CommandFactory};

use super::{Cli, config, helper};

/// Each option that takes a value, by its name, as a command that takes nothing but that value.
static OPTIONS: LazyLock<Vec<(String, Command)>> = LazyLock::new(|| {
    let mut options = Vec::new();
    let mut commands = vec![Cli::command()];
    while let Some(command) = commands.pop() {
        for arg in command.get_arguments().filter(|arg| arg.get_action().takes_values()) {
            let Some(name) = arg.get_long() else { continue };
            let value = Arg::new("value").value_parser(arg.get_value_parser().clone());
            options.push((name.to_owned(), Command::new("vouchfs").arg(value)));
        }
        commands.extend(command.get_subcommands().cloned());
    }
    options
});

/// `NAME=VALUE`. It counts as accepted if an option of that name, in any command, takes the value.
pub(crate) fn option_value(bytes: &[u8]) -> Option<()> {
    let mut halves = bytes.splitn(2, |byte| *byte == b'=');
    let name = halves.next()?;
    let line = [OsStr::new("vouchfs"), OsStr::new("--"), OsStr::from_bytes(halves.next()?)];
    let mut accepted = None;
    for (_, command) in OPTIONS.iter().filter(|(known, _)| known.as_bytes() == name) {
        accepted = command.clone().try_get_matches_from(line).ok().map(drop).or(accepted);
    }
    accepted
}

/// The options of a line in fstab.
pub(crate) fn mount_options(bytes: &[u8]) -> Option<()> {
    static MOUNT: LazyLock<Command> = LazyLock::new(|| config::mount_command(&Cli::command()));
    for option in helper::split(OsStr::from_bytes(bytes)) {
        let arg = config::option(&MOUNT, &option.name).ok()?;
        let value = option.value.unwrap_or_else(|| OsString::from("true"));
        config::words(&MOUNT, arg, &[value]).ok()?;
    }
    Some(())
}
