//! The netrc file, in which curl and others look up the login for a host.
//!
//! It is read as bytes, since a password is sent as it was saved, whatever its code page.

/// One entry. A field that the file leaves out is empty, as is the host of the `default` entry.
#[derive(Default, PartialEq)]
pub(super) struct Machine {
    pub(super) host: Vec<u8>,
    pub(super) login: Vec<u8>,
    pub(super) password: Vec<u8>,
}

/// The keywords that a value follows.
#[derive(Clone, Copy)]
enum Field {
    Host,
    Login,
    Password,
    Account,
}

/// Returns the entries in the order of the file. Words that are not understood are skipped.
pub(super) fn parse(text: &[u8]) -> Vec<Machine> {
    let mut machines: Vec<Machine> = Vec::new();
    // A value may stand on the line after its keyword.
    let mut awaited = None;
    let mut is_in_macro = false;
    for line in text.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii) {
        is_in_macro &= !line.is_empty();
        if is_in_macro || line.starts_with(b"#") {
            continue;
        }
        for word in split_line(line) {
            if let Some(field) = awaited.take() {
                if let Some(machine) = machines.last_mut() {
                    machine.set(field, word);
                }
                continue;
            }
            match &word.to_ascii_lowercase()[..] {
                [b'#', ..] => break,
                b"macdef" => {
                    is_in_macro = true;
                    break;
                }
                b"default" => machines.push(Machine::default()),
                b"machine" => {
                    machines.push(Machine::default());
                    awaited = Some(Field::Host);
                }
                b"login" => awaited = Some(Field::Login),
                b"password" => awaited = Some(Field::Password),
                b"account" => awaited = Some(Field::Account),
                _ => {}
            }
        }
    }
    machines
}

impl Machine {
    fn set(&mut self, field: Field, value: Vec<u8>) {
        match field {
            Field::Host => self.host = value,
            Field::Login => self.login = value,
            Field::Password => self.password = value,
            Field::Account => {}
        }
    }
}

/// Splits at white space, except within double quotes.
fn split_line(line: &[u8]) -> Vec<Vec<u8>> {
    let mut words = Vec::new();
    let mut bytes = line.iter().copied();
    while let Some(first) = bytes.find(|byte| !byte.is_ascii_whitespace()) {
        if first == b'"' {
            words.push(quoted_word(&mut bytes));
        } else {
            let mut word = vec![first];
            word.extend(bytes.by_ref().take_while(|byte| !byte.is_ascii_whitespace()));
            words.push(word);
        }
    }
    words
}

/// Reads up to the closing quote.
fn quoted_word(bytes: &mut impl Iterator<Item = u8>) -> Vec<u8> {
    let mut word = Vec::new();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => break,
            b'\\' => word.extend(bytes.next().map(unescape)),
            _ => word.push(byte),
        }
    }
    word
}

fn unescape(byte: u8) -> u8 {
    match byte {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        other => other,
    }
}
