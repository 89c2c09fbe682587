//! Runs the commands of `docs/tutorial.md`, and checks the output that the page shows.

use crate::args;
use crate::rig::{self, BINARY, Mount, Rig};

const PAGE: &str = include_str!("../../docs/tutorial.md");

/// A command of the page, and the lines that the page shows below it.
struct Step<'a> {
    command: &'a str,
    shown: Vec<&'a str>,
}

fn steps_of(page: &str) -> Vec<Step<'_>> {
    let mut steps: Vec<Step<'_>> = Vec::new();
    for section in page.split("```console\n").skip(1) {
        let (block, _prose) = section.split_once("```").unwrap();
        for line in block.lines() {
            match line.strip_prefix("$ ") {
                Some(command) => steps.push(Step { command, shown: Vec::new() }),
                None => steps.last_mut().unwrap().shown.push(line),
            }
        }
    }
    steps
}

/// Asserts that the output has what the page shows, in that order. `…` stands for any text.
fn assert_shown(step: &Step<'_>, output: &str) {
    let mut rest = output;
    for part in step.shown.iter().flat_map(|line| line.split('…')) {
        let Some((_skipped, after)) = rest.split_once(part) else {
            panic!("`{}` did not print \"{part}\":\n{output}", step.command);
        };
        rest = after;
    }
}

#[test]
fn the_commands_of_the_tutorial_print_what_it_shows() {
    let page = PAGE.replace(":7380", &format!(":{}", rig::free_port()));
    let steps = steps_of(&page);
    assert!(steps.len() > 20);

    let rig = Rig::default();
    let mut server: Option<rig::Server> = None;
    // These unmount if a step fails.
    let _mounts = ["a", "b"].map(|name| Mount { rig: &rig, path: rig.path(name) });
    for step in &steps {
        // The reader runs the server in a second terminal.
        if let Some(options) = step.command.strip_prefix("vouchfs serve ") {
            let options = options.replace(":8080", ":0");
            let words = Vec::from_iter(options.split(' ').map(std::ffi::OsStr::new));
            server = Some(rig.serve(&words));
            continue;
        }
        let command = match &server {
            Some(server) => step.command.replace("127.0.0.1:8080", server.address()),
            None => step.command.to_owned(),
        };
        let script = format!("PATH=$(dirname \"$1\"):$PATH; {command} 2>&1");
        let outcome = rig::run(rig.program("bash").args(args!["-c", script, "script", BINARY]));
        let output = String::from_utf8_lossy(&outcome.stdout);
        assert_eq!(outcome.code, Some(0), "`{command}`: {output}{}", outcome.stderr);
        assert_shown(step, &output);
    }
}
