//! `vouchfs generate`: the manual pages and shell completions that follow from the `clap` definitions.

use std::io;
use std::path::{Path, PathBuf};

use clap::Command;
use clap_complete::Shell;

use super::Failure;
use super::failure::EXIT_CODES;

const DATE: &str = "2026-12-20";
const LINE_LEN: usize = 78;
const EXAMPLES: [(&str, &str); 10] = [
    ("publish", "/srv/www/tools --sign tools.pem"),
    ("mount", "https://example.org/tools/ /mnt/tools --trust tools.pub.pem"),
    ("status", "/mnt/tools"),
    ("pin", "/mnt/tools/bin"),
    ("unmount", "/mnt/tools"),
    ("cat", "https://example.org/tools/ README"),
    ("get", "https://example.org/tools/ ./tools"),
    ("inspect", "https://example.org/tools/ bin --json"),
    ("doctor", "https://example.org/tools/ --lan"),
    ("serve origin", "/srv/www --listen :8080"),
];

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
    for (dir, shell) in args
        .completions
        .iter()
        .flat_map(|dir| [Shell::Bash, Shell::Zsh, Shell::Fish].map(|shell| (dir, shell)))
    {
        clap_complete::generate_to(shell, &mut top, "vouchfs", dir)
            .map_err(Failure::at("write to", dir))?;
    }
    Ok(())
}

fn write_pages(command: &Command, dir: &Path) -> io::Result<()> {
    let (name, mut page) = (command.get_bin_name().unwrap_or("vouchfs"), Vec::new());
    let title = name.replace(' ', "-").to_uppercase();
    let man = clap_mangen::Man::new(command.clone().after_help(None))
        .title(title)
        .date(DATE)
        .source("vouchfs");
    man.render(&mut page)?;
    let mut page = String::from_utf8_lossy(&page).replace('…', "...");
    let examples = EXAMPLES.iter().map(|(command, rest)| format!("vouchfs {command} {rest}\n"));
    let examples = String::from_iter(examples.filter(|line| line.starts_with(&format!("{name} "))));
    page += &format!(".SH EXIT STATUS\n{EXIT_CODES}\n");
    if !examples.is_empty() {
        page += &format!(".SH EXAMPLES\n.nf\n{}.fi\n", examples.replace('-', "\\-"));
    }
    page += ".SH SEE ALSO\n.BR vouchfs (1),\n.BR vouchfs.conf (5),\n.BR mount.vouchfs (8)\n";
    std::fs::write(dir.join(man.get_filename()), tidy(&page))?;
    command
        .get_subcommands()
        .filter(|below| !below.is_hide_set())
        .try_for_each(|below| write_pages(below, dir))
}

/// Breaks long lines and drops idle breaks, of both of which `mandoc -Tlint` complains.
fn tidy(page: &str) -> String {
    let (mut lines, mut is_filled) = (Vec::<String>::new(), true);
    for line in page.lines().map(str::trim_end).filter(|line| !line.is_empty()) {
        let is_idle = |last: &mut String| last == ".br" && line.starts_with('.');
        lines.pop_if(is_idle);
        is_filled = (is_filled || line == ".fi") && line != ".nf";
        // The line after .TP is a heading, all of which has to stay on it.
        let may_break =
            is_filled && !line.starts_with('.') && lines.last().is_none_or(|last| last != ".TP");
        let mut rest = line;
        while let Some((place, _)) = rest
            .match_indices(' ')
            .take_while(|(place, _)| *place <= LINE_LEN)
            .filter(|(place, _)| !rest[place + 1..].starts_with(['.', '\'', ' ']))
            .last()
            && may_break
            && rest.len() > LINE_LEN
        {
            lines.push(rest[..place].trim_end().into());
            rest = &rest[place + 1..];
        }
        lines.push(rest.into());
    }
    lines.join("\n") + "\n"
}
