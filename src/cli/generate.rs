//! `vouchfs generate`: the manual pages and shell completions that follow from the `clap` definitions.

use std::io;
use std::path::{Path, PathBuf};

use clap::Command;
use clap_complete::Shell;

use super::failure::EXIT_CODES;
use super::{Failure, help};

/// The date in each page's footer. It is fixed, so that the pages come out the same each time.
const DATE: &str = "2026-12-20";
/// `mandoc -Tlint` complains of lines that are much longer.
const LINE_LEN: usize = 78;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Write the pages of section 1 here
    #[arg(long, value_name = "DIR")]
    man: Option<PathBuf>,

    /// Write the completions for bash, zsh and fish here
    #[arg(long, value_name = "DIR")]
    completions: Option<PathBuf>,
}

pub(super) fn run(args: &Args, top: Command) -> Result<(), Failure> {
    let mut top = top.disable_help_subcommand(true);
    top.build();
    if let Some(dir) = &args.man {
        write_pages(&top, dir).map_err(Failure::at("write to", dir))?;
    }
    if let Some(dir) = &args.completions {
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            clap_complete::generate_to(shell, &mut top, "vouchfs", dir)
                .map_err(Failure::at("write to", dir))?;
        }
    }
    Ok(())
}

/// Writes the page of a command, and those of its visible subcommands.
fn write_pages(command: &Command, dir: &Path) -> io::Result<()> {
    let name = command.get_bin_name().unwrap_or("vouchfs");
    let title = name.replace(' ', "-").to_uppercase();
    let man = clap_mangen::Man::new(command.clone().after_help(None))
        .title(title)
        .date(DATE)
        .source("vouchfs");
    let mut rendered = Vec::new();
    man.render(&mut rendered)?;
    let mut page = String::from_utf8_lossy(&rendered).replace('…', "...");
    // A page shows the examples of its command and of the ones below it.
    let examples = help::examples().map(|example| example + "\n");
    let examples = String::from_iter(examples.filter(|line| line.starts_with(&format!("{name} "))));
    page += &format!(".SH EXIT STATUS\n{EXIT_CODES}\n");
    if !examples.is_empty() {
        page += &format!(".SH EXAMPLES\n.nf\n{}.fi\n", examples.replace('-', "\\-"));
    }
    page += ".SH SEE ALSO\n.BR vouchfs (1),\n.BR vouchfs.conf (5),\n.BR mount.vouchfs (8)\n";
    std::fs::write(dir.join(man.get_filename()), tidy(&page))?;
    for subcommand in command.get_subcommands() {
        if !subcommand.is_hide_set() {
            write_pages(subcommand, dir)?;
        }
    }
    Ok(())
}

/// Breaks long lines and drops idle breaks, of both of which `mandoc -Tlint` complains.
fn tidy(page: &str) -> String {
    let mut lines: Vec<&str> = Vec::new();
    // Between .nf and .fi, lines are shown as they are written.
    let mut is_filled = true;
    for line in page.lines().map(str::trim_end).filter(|line| !line.is_empty()) {
        let is_request = line.starts_with('.');
        if is_request && lines.last() == Some(&".br") {
            lines.pop();
        }
        match line {
            ".nf" => is_filled = false,
            ".fi" => is_filled = true,
            _ => {}
        }
        // The line after .TP is a heading, all of which has to stay on it.
        let may_break = is_filled && !is_request && lines.last() != Some(&".TP");
        let mut rest = line;
        while may_break
            && rest.len() > LINE_LEN
            && let Some(space) = last_break(rest)
        {
            lines.push(rest[..space].trim_end());
            rest = &rest[space + 1..];
        }
        lines.push(rest);
    }
    lines.join("\n") + "\n"
}

/// The last space within [`LINE_LEN`] at which a line can be broken.
///
/// What follows must not start with a character that has a meaning at the start of a roff line.
fn last_break(line: &str) -> Option<usize> {
    line.match_indices(' ')
        .map(|(position, _)| position)
        .take_while(|position| *position <= LINE_LEN)
        .filter(|position| !line[position + 1..].starts_with(['.', '\'', ' ']))
        .last()
}
