//! Adds the settings of the configuration file and the environment to the command line.
//!
//! A setting is a long option by another name, so the `clap` definitions are its only description.

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use super::{Failure, dirs, disk, files};
use crate::format::Escaped;
use crate::format::config;

const SYSTEM_FILE: &str = "/etc/vouchfs/vouchfs.conf";
pub(super) const VARIABLE_PREFIX: &str = "VOUCHFS_";
/// Settings outside a table are options of `mount`, and reach each of these commands that has them.
const READERS: [&str; 8] = ["mount", "cat", "get", "inspect", "verify", "diff", "doctor", "cache"];
/// These also read the file. No other command does, so that a broken file keeps nobody from looking
/// at a mount or from removing it.
const OTHER_CONFIGURED: [&str; 4] = ["publish", "prune", "serve", "key"];
/// The options under this heading reach every command that has them, `publish` and `prune` too.
const NETWORK_HEADING: &str = "Origins";
/// How many characters of an unknown name are compared and shown.
const MAX_SHOWN_LEN: usize = 64;

/// A command line with the settings added.
pub(super) struct Completed {
    pub(super) line: Vec<OsString>,
    /// To be logged once the log level is known.
    pub(super) warning: Option<String>,
    /// For each variable with our prefix that means nothing, a message with the nearest that does.
    pub(super) unknown_variables: Vec<String>,
}

/// One option's words, from the file or from a variable.
struct Setting {
    /// The command that it is for, such as `serve origin`. Empty outside a table.
    table: Vec<String>,
    name: String,
    words: Vec<OsString>,
}

/// The command that a line calls, and the options that the line gives it.
struct Invocation<'a> {
    /// Its names from the top down, such as `serve origin`.
    path: Vec<String>,
    command: Command,
    matches: &'a ArgMatches,
}

/// The contents of the configuration file.
struct ConfigFile {
    path: PathBuf,
    bytes: Vec<u8>,
}

/// The outcome of looking for the configuration file.
enum Lookup {
    Found(ConfigFile),
    Missing,
    /// A disk hangs. This says which file could not be looked for.
    Hung(String),
}

/// Adds each setting for which the command line has no option of its own.
pub(super) fn complete(top: &Command, mut line: Vec<OsString>) -> Result<Completed, Failure> {
    let turned_off = resolve_switches(top, &mut line);
    let Ok(matches) = top.clone().ignore_errors(true).try_get_matches_from(&line) else {
        return Ok(Completed { line, warning: None, unknown_variables: Vec::new() });
    };
    let invocation = Invocation::of(top, &matches);

    // The weakest setting comes first.
    let mut settings = Vec::new();
    let mut warning = None;
    if invocation.is_configured() {
        match find_file(invocation.matches.get_one("config"))? {
            Lookup::Found(file) => settings = file_settings(top, &file)?,
            Lookup::Missing => {}
            Lookup::Hung(why) if invocation.states_trust() => {
                warning = Some(format!("{why}; going on without it"));
            }
            // The file may hold a root or a key, without which less would be checked.
            Lookup::Hung(why) => {
                return Err(Failure::new(format_args!(
                    "{why}; name another with --config FILE, or none with --config /dev/null"
                )));
            }
        }
    }
    settings.extend(variable_settings(top, &invocation)?);
    settings.retain(|setting| !turned_off.contains(&setting.name));
    let unknown_variables =
        if invocation.is_configured() { unknown_variables(top) } else { Vec::new() };

    let end = line.iter().position(|word| word == "--").unwrap_or(line.len());
    line.splice(end..end, invocation.words_to_add(&settings));
    Ok(Completed { line, warning, unknown_variables })
}

/// A switch of `mount` may be given a value, so that `--lan=false` undoes a setting. This leaves the line
/// with plain switches, and returns the names of those that are off.
fn resolve_switches(top: &Command, line: &mut Vec<OsString>) -> Vec<String> {
    let mut turned_off = Vec::new();
    let rest = line.split_off(line.iter().position(|word| word == "--").unwrap_or(line.len()));
    for word in std::mem::take(line) {
        let Some((name, is_on)) = switch_with_value(top, &word) else {
            line.push(word);
            continue;
        };
        let plain = OsString::from(format!("--{name}"));
        if is_on {
            line.push(plain);
        } else {
            line.retain(|earlier| *earlier != plain);
            turned_off.push(name.to_owned());
        }
    }
    line.extend(rest);
    turned_off
}

fn switch_with_value<'a>(top: &Command, word: &'a OsStr) -> Option<(&'a str, bool)> {
    let (name, value) = word.to_str()?.strip_prefix("--")?.split_once('=')?;
    let is_on = parse_switch(value.as_ref())?;
    let arg = option(top.find_subcommand("mount")?, name).ok()?;
    matches!(arg.get_action(), ArgAction::SetTrue).then_some((name, is_on))
}

fn variable_of(option: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", option.to_ascii_uppercase().replace('-', "_"))
}

fn unknown_variables(top: &Command) -> Vec<String> {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let ours = Vec::from_iter(names.filter(|name| name.starts_with(VARIABLE_PREFIX)));
    if ours.is_empty() {
        return ours;
    }
    let mut known = Vec::from_iter(options(&mount_command(top)).map(|(name, _)| variable_of(name)));
    known.push(variable_of("config"));
    let strange = ours.iter().filter(|name| !known.contains(name));
    strange.map(|name| unknown(name, known.iter().map(String::as_str))).collect()
}

impl<'a> Invocation<'a> {
    fn of(top: &Command, mut matches: &'a ArgMatches) -> Self {
        let mut command = top;
        let mut path = Vec::new();
        while let Some((name, below)) = matches.subcommand()
            && let Some(found) = command.find_subcommand(name)
        {
            command = found;
            matches = below;
            path.push(name.to_owned());
        }
        let command = if path.is_empty() { top.clone() } else { with_globals(top, command) };
        Self { path, command, matches }
    }

    fn is_among(&self, commands: &[&str]) -> bool {
        self.path.first().is_some_and(|name| commands.contains(&name.as_str()))
    }

    fn is_configured(&self) -> bool {
        self.is_among(&READERS) || self.is_among(&OTHER_CONFIGURED)
    }

    fn is_on_line(&self, id: &str) -> bool {
        let exists = self.command.get_arguments().any(|arg| arg.get_id() == id);
        exists && self.matches.value_source(id) == Some(ValueSource::CommandLine)
    }

    fn states_trust(&self) -> bool {
        self.is_on_line("root") || self.is_on_line("trust")
    }

    /// For each option that the line lacks, the words of the strongest setting.
    fn words_to_add(&self, settings: &[Setting]) -> Vec<OsString> {
        let mut added = Vec::new();
        for (name, arg) in options(&self.command) {
            let is_set_by_verbose = name == "log-level" && self.is_on_line("verbose");
            if is_set_by_verbose || self.is_on_line(arg.get_id().as_str()) {
                continue;
            }
            let takes_general = arg.is_global_set()
                || arg.get_help_heading() == Some(NETWORK_HEADING)
                || self.is_among(&READERS);
            let applies = |setting: &&Setting| {
                let is_general = setting.table.is_empty();
                setting.name == name
                    && (setting.table == self.path || (is_general && takes_general))
            };
            if let Some(setting) = settings.iter().rfind(applies) {
                added.extend(setting.words.iter().cloned());
            }
        }
        added
    }
}

fn find_file(given: Option<&PathBuf>) -> Result<Lookup, Failure> {
    let named = given.cloned().or_else(|| std::env::var_os("VOUCHFS_CONFIG").map(PathBuf::from));
    if let Some(path) = named {
        let bytes = files::read_limited(&path, config::MAX_LEN)?;
        return Ok(Lookup::Found(ConfigFile { path, bytes }));
    }
    let own = dirs::config().map(|dir| dir.join("vouchfs.conf"));
    for path in own.into_iter().chain([SYSTEM_FILE.into()]) {
        match read_if_present(&path)? {
            Lookup::Missing => {}
            outcome => return Ok(outcome),
        }
    }
    Ok(Lookup::Missing)
}

fn read_if_present(path: &Path) -> Result<Lookup, Failure> {
    let shown = Escaped::path(path);
    let path = path.to_owned();
    let read = move || {
        if !path.exists() {
            return Ok(Lookup::Missing);
        }
        let bytes = files::read_limited_blocking(&path, config::MAX_LEN)?;
        Ok(Lookup::Found(ConfigFile { path, bytes }))
    };
    disk::try_at_start(read).unwrap_or_else(|hung| {
        Ok(Lookup::Hung(format!("cannot look for the configuration file {shown}: {hung}")))
    })
}

/// Those of a table come after the general ones, which they override.
fn file_settings(top: &Command, file: &ConfigFile) -> Result<Vec<Setting>, Failure> {
    let refuse = |why: String| Failure::usage(format_args!("{}: {why}", Escaped::path(&file.path)));
    let parsed = config::parse(&file.bytes).map_err(|error| refuse(error.to_string()))?;
    let mut settings = Vec::new();
    for config::Setting { keys, values, line } in parsed {
        let Some((name, table)) = keys.split_last() else { continue };
        let values = Vec::from_iter(values.into_iter().map(OsString::from));
        let setting = Setting::new(top, table, name, &values);
        settings.push(setting.map_err(|why| refuse(format!("line {line}: {why}")))?);
    }
    settings.sort_by_key(|setting| setting.table.len());
    Ok(settings)
}

/// Each option of `mount` is a variable. A command without settings reads only the global ones.
fn variable_settings(top: &Command, invocation: &Invocation) -> Result<Vec<Setting>, Failure> {
    let mount = mount_command(top);
    let mut settings = Vec::new();
    for (name, arg) in options(&mount) {
        let variable = variable_of(name);
        let value = std::env::var_os(&variable).unwrap_or_default();
        if value.is_empty() || !(arg.is_global_set() || invocation.is_configured()) {
            continue;
        }
        let values = match (arg.get_action(), value.to_str()) {
            (ArgAction::Append, Some(text)) => {
                text.split_whitespace().map(OsString::from).collect()
            }
            _ => vec![value],
        };
        let setting = Setting::new(top, &[], name, &values);
        settings.push(setting.map_err(|why| Failure::usage(format_args!("{variable}: {why}")))?);
    }
    Ok(settings)
}

impl Setting {
    fn new(
        top: &Command,
        table: &[String],
        name: &str,
        values: &[OsString],
    ) -> Result<Self, String> {
        let command = command_of_table(top, table)?;
        let words = words(&command, option(&command, name)?, values)?;
        Ok(Self { table: table.into(), name: name.into(), words })
    }
}

fn command_of_table(top: &Command, table: &[String]) -> Result<Command, String> {
    if table.is_empty() {
        return Ok(mount_command(top));
    }
    let mut command = top;
    for name in table {
        let known = command.get_subcommands().map(Command::get_name);
        command = command.find_subcommand(name).ok_or_else(|| unknown(name, known))?;
    }
    Ok(with_globals(top, command))
}

/// `vouchfs mount`, with all the options that it takes.
pub(super) fn mount_command(top: &Command) -> Command {
    with_globals(top, top.find_subcommand("mount").expect("there is a mount command"))
}

/// `clap` gives a command the global options only while it parses.
fn with_globals(top: &Command, command: &Command) -> Command {
    command.clone().args(top.get_arguments().filter(|arg| arg.is_global_set()).cloned())
}

/// The options that can be settings, with their long names.
fn options(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    command
        .get_arguments()
        .filter_map(|arg| Some((arg.get_long()?, arg)))
        .filter(|(name, _)| *name != "config")
}

/// The long option of this name, or a message with the nearest one.
pub(super) fn option<'a>(command: &'a Command, name: &str) -> Result<&'a Arg, String> {
    match options(command).find(|(known, _)| *known == name) {
        Some((_, arg)) => Ok(arg),
        None => Err(unknown(name, options(command).map(|(known, _)| known))),
    }
}

fn unknown<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> String {
    let start = String::from_iter(name.chars().take(MAX_SHOWN_LEN));
    let nearest = known.min_by_key(|known| strsim::damerau_levenshtein(known, &start));
    let hint = nearest.map(|nearest| format!("; did you mean \"{nearest}\"?")).unwrap_or_default();
    format!("\"{}\" is unknown{hint}", Escaped(start.as_bytes()))
}

/// The words that give an option these values. The error never repeats a value, which may be a secret.
pub(super) fn words(
    command: &Command,
    arg: &Arg,
    values: &[OsString],
) -> Result<Vec<OsString>, String> {
    let name = arg.get_long().unwrap_or_default();
    let with_value = |value: &OsString| {
        let mut word = OsString::from(format!("--{name}="));
        word.push(value);
        word
    };
    let words = match (arg.get_action(), values) {
        (ArgAction::SetTrue, [value]) => match parse_switch(value) {
            Some(true) => vec![format!("--{name}").into()],
            Some(false) => Vec::new(),
            None => return Err(format!("\"{name}\" takes true or false")),
        },
        (ArgAction::Append, _) | (_, [_]) => values.iter().map(with_value).collect(),
        _ => return Err(format!("\"{name}\" takes one value")),
    };
    // Other errors, such as a missing SOURCE, are no fault of these words.
    if let Err(error) = command.clone().no_binary_name(true).try_get_matches_from(&words)
        && matches!(error.kind(), ErrorKind::ValueValidation | ErrorKind::InvalidValue)
    {
        let why = error.source().map_or_else(|| expected_values(arg), ToString::to_string);
        return Err(format!("\"{name}\" has an unusable value: {why}"));
    }
    Ok(words)
}

fn parse_switch(value: &OsStr) -> Option<bool> {
    match value.to_string_lossy().trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

fn expected_values(arg: &Arg) -> String {
    let possible = arg.get_possible_values();
    if possible.is_empty() {
        return "expected a value".into();
    }
    let names = Vec::from_iter(possible.iter().map(|value| value.get_name()));
    format!("expected {}", names.join(" or "))
}
