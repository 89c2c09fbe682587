//! Adds the settings of the configuration file and the environment to the command line.
//!
//! A setting is a long option by another name, so the `clap` definitions are its only description.

use std::error::Error;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command};

use super::files;
use super::{Failure, dirs};
use crate::format::Escaped;
use crate::format::config::{self, Setting};

const SYSTEM_FILE: &str = "/etc/vouchfs/vouchfs.conf";
pub(super) const VARIABLE_PREFIX: &str = "VOUCHFS_";
/// Settings outside a table are options of the first of these, and reach each that has them.
const READERS: [&str; 7] = ["mount", "cat", "get", "inspect", "diff", "doctor", "cache"];

fn options(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    command
        .get_arguments()
        .filter_map(|arg| Some((arg.get_long()?, arg)))
        .filter(|(name, _)| *name != "config")
}

/// The long option of this name, or a message with the nearest one.
pub(super) fn option<'a>(command: &'a Command, name: &str) -> Result<&'a Arg, String> {
    let found = options(command).find(|(known, _)| *known == name);
    found.map(|(_, arg)| arg).ok_or_else(|| unknown(name, options(command).map(|(name, _)| name)))
}

fn unknown<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> String {
    let start = String::from_iter(name.chars().take(64));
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
    let words = match (arg.get_action(), values) {
        (ArgAction::SetTrue, [value]) => {
            match &*value.to_string_lossy().trim().to_ascii_lowercase() {
                "true" | "yes" | "on" | "1" => vec![format!("--{name}").into()],
                "false" | "no" | "off" | "0" => Vec::new(),
                _ => return Err(format!("\"{name}\" takes true or false")),
            }
        }
        (ArgAction::Append, _) | (_, [_]) => values
            .iter()
            .map(|value| [format!("--{name}=").as_ref(), &**value].into_iter().collect())
            .collect(),
        _ => return Err(format!("\"{name}\" takes one value")),
    };
    match command.clone().no_binary_name(true).try_get_matches_from(&words) {
        Err(error)
            if matches!(error.kind(), ErrorKind::ValueValidation | ErrorKind::InvalidValue) =>
        {
            let choices = Vec::from_iter(
                arg.get_possible_values().iter().map(|value| value.get_name().to_owned()),
            );
            let why = error.source().map_or(
                format!(
                    "expected {}",
                    if choices.is_empty() { "a value".into() } else { choices.join(" or ") }
                ),
                ToString::to_string,
            );
            Err(format!("\"{name}\" has an unusable value: {why}"))
        }
        _ => Ok(words),
    }
}

/// One option's words, and the commands that it is for. With none, it is for all readers.
struct Choice {
    commands: Vec<String>,
    name: String,
    words: Vec<OsString>,
}

fn choose(
    top: &Command,
    commands: &[String],
    name: &str,
    values: &[OsString],
) -> Result<Choice, String> {
    let below = |command: &Command, name: &str| {
        command
            .find_subcommand(name)
            .cloned()
            .ok_or_else(|| unknown(name, command.get_subcommands().map(Command::get_name)))
    };
    let command = match commands {
        [] => below(top, READERS[0])?,
        _ => commands.iter().try_fold(top.clone(), |command, name| below(&command, name))?,
    };
    let words = words(&command, option(&command, name)?, values)?;
    Ok(Choice { commands: commands.into(), name: name.into(), words })
}

/// The weakest comes first.
fn choices(top: &Command, given: Option<PathBuf>) -> Result<Vec<Choice>, Failure> {
    let own = dirs::config().map(|dir| dir.join("vouchfs.conf"));
    let named = given.or_else(|| std::env::var_os("VOUCHFS_CONFIG").map(PathBuf::from));
    let mut choices = Vec::new();
    if let Some(path) =
        named.or_else(|| own.into_iter().chain([SYSTEM_FILE.into()]).find(|path| path.exists()))
    {
        let refuse = |why: String| Failure::usage(format_args!("{}: {why}", Escaped::path(&path)));
        let settings = config::parse(&files::read_limited(&path, config::MAX_LEN)?)
            .map_err(|error| refuse(error.to_string()))?;
        for Setting { keys, values, line } in settings {
            let (values, Some((name, commands))) =
                (Vec::from_iter(values.into_iter().map(OsString::from)), keys.split_last())
            else {
                continue;
            };
            choices.push(
                choose(top, commands, name, &values)
                    .map_err(|why| refuse(format!("line {line}: {why}")))?,
            );
        }
        choices.sort_by_key(|choice| choice.commands.len());
    }
    for (name, arg) in top.find_subcommand(READERS[0]).into_iter().flat_map(options) {
        let variable = format!("{VARIABLE_PREFIX}{}", name.to_ascii_uppercase().replace('-', "_"));
        let Some(value) = std::env::var_os(&variable).filter(|value| !value.is_empty()) else {
            continue;
        };
        let values = match (arg.get_action(), value.to_str()) {
            (ArgAction::Append, Some(text)) => {
                text.split_whitespace().map(OsString::from).collect()
            }
            _ => vec![value],
        };
        choices.push(
            choose(top, &[], name, &values)
                .map_err(|why| Failure::usage(format_args!("{variable}: {why}")))?,
        );
    }
    Ok(choices)
}

/// Adds each setting for which the command line has no option of its own.
pub(super) fn complete(top: &Command, mut line: Vec<OsString>) -> Result<Vec<OsString>, Failure> {
    let Ok(matches) = top.clone().ignore_errors(true).try_get_matches_from(&line) else {
        return Ok(line);
    };
    let (mut command, mut matches, mut path) = (top, &matches, Vec::new());
    while let Some((name, below)) = matches.subcommand()
        && let Some(found) = command.find_subcommand(name)
    {
        (command, matches) = (found, below);
        path.push(name.to_owned());
    }
    // A broken file must not keep anyone from looking at a mount, or from removing it.
    let is_reader = path.first().is_some_and(|name| READERS.contains(&&**name));
    if !is_reader
        && !path.first().is_some_and(|name| ["publish", "prune", "serve", "key"].contains(&&**name))
    {
        return Ok(line);
    }
    let choices = choices(top, matches.get_one("config").cloned())?;
    let mut added = Vec::new();
    for (name, _) in options(command).filter(|(_, arg)| {
        matches.value_source(arg.get_id().as_str()) != Some(ValueSource::CommandLine)
    }) {
        let applies = |choice: &&Choice| {
            choice.name == name
                && (choice.commands == path || (is_reader && choice.commands.is_empty()))
        };
        added.extend(
            choices.iter().rfind(applies).into_iter().flat_map(|choice| choice.words.clone()),
        );
    }
    let end = line.iter().position(|word| word == "--").unwrap_or(line.len());
    line.splice(end..end, added);
    Ok(line)
}
