//! The netrc file, in which curl and others look up the login for a host.

/// One entry. A field that the file leaves out is empty, as is the host of the `default` entry.
#[derive(Default)]
pub(super) struct Machine {
    pub(super) host: String,
    pub(super) login: String,
    pub(super) password: String,
}

/// Returns the entries in the order of the file. Words that are not understood are skipped.
pub(super) fn parse(text: &str) -> Vec<Machine> {
    let mut machines = Vec::new();
    let mut words = words(text).into_iter();
    while let Some(word) = words.next() {
        let keyword = word.to_ascii_lowercase();
        if keyword == "machine" || keyword == "default" {
            machines.push(Machine::default());
        }
        if !matches!(keyword.as_str(), "machine" | "login" | "password" | "account") {
            continue;
        }
        let Some(value) = words.next() else { break };
        let Some(machine) = machines.last_mut() else { continue };
        match keyword.as_str() {
            "machine" => machine.host = value,
            "login" => machine.login = value,
            "password" => machine.password = value,
            _ => {}
        }
    }
    machines
}

/// The words outside comments and macros. A macro runs from `macdef` to the next empty line.
fn words(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut is_in_macro = false;
    for line in text.lines().map(str::trim) {
        if line.starts_with("macdef ") {
            is_in_macro = true;
        } else if line.is_empty() {
            is_in_macro = false;
        } else if !is_in_macro && !line.starts_with('#') {
            words.extend(split_line(line));
        }
    }
    words
}

/// Splits at white space, except within double quotes.
fn split_line(line: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut chars = line.chars();
    while let Some(first) = chars.find(|c| !c.is_whitespace()) {
        if first == '"' {
            words.push(quoted_word(&mut chars));
        } else {
            let mut word = String::from(first);
            word.extend(chars.by_ref().take_while(|c| !c.is_whitespace()));
            words.push(word);
        }
    }
    words
}

/// Reads up to the closing quote. A backslash keeps the next character.
fn quoted_word(chars: &mut std::str::Chars) -> String {
    let mut word = String::new();
    while let Some(c) = chars.next() {
        match c {
            '"' => break,
            '\\' => word.extend(chars.next()),
            _ => word.push(c),
        }
    }
    word
}
