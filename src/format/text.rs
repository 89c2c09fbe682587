//! Text and TOML files as editors really save them.

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::Escaped;

/// What is wrong with a text file, and on which line, counted from 1.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TextError {
    #[error("line {0} is not UTF-8 or UTF-16 text; save the file as UTF-8")]
    Encoding(usize),
    #[error("line {line}: {}", Escaped(message.as_bytes()))]
    Toml { line: usize, message: String },
}

impl TextError {
    /// The TOML parser's complaint about `text`, without the line that it would quote.
    pub(super) fn from_toml(text: &str, error: &toml::de::Error) -> Self {
        let offset = error.span().map_or(0, |span| span.start);
        Self::Toml {
            line: line_at(text.as_bytes(), offset),
            message: without_value(error.message()),
        }
    }
}

/// Takes the value, which may be a secret, out of `invalid type: string "…", expected a table`.
fn without_value(message: &str) -> String {
    const QUOTING: [&str; 3] = ["invalid type: ", "invalid value: ", "unknown variant "];
    if QUOTING.iter().any(|start| message.starts_with(start))
        && let Some((found, expected)) = message.rsplit_once(", expected ")
        && let Some((kind, _value)) = found.split_once(['"', '`'])
    {
        return format!("{}, expected {expected}", kind.trim_end());
    }
    message.to_owned()
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with LF.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, TextError> {
    // UTF-16 shows by its byte-order mark, or by the zero byte of an ASCII character at the start.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| TextError::Encoding(line_at(bytes, error.valid_up_to())))?
            .to_owned(),
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// For a file that is taken as bytes where it is not UTF-8.
pub(super) fn without_mark(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
}

/// Like [`decode`], and drops the spaces around each line, which pasting adds and PEM readers refuse.
pub(crate) fn decode_pem(bytes: &[u8]) -> Result<String, TextError> {
    let mut tidy = String::new();
    for line in decode(bytes)?.lines().map(str::trim) {
        if !line.is_empty() {
            tidy.push_str(line);
            tidy.push('\n');
        }
    }
    Ok(tidy)
}

/// Reads TOML whose keys may be in any letter case.
///
/// An error names the line and does not quote it, since the line may hold a secret.
pub(crate) fn from_toml<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, TextError> {
    let text = decode(bytes)?;
    let explain = |error| TextError::from_toml(&text, &error);
    let mut table = DeTable::parse(&text).map_err(explain)?;
    if let Err(DuplicateKey { offset }) = lower_keys(table.get_mut()) {
        let line = line_at(text.as_bytes(), offset);
        return Err(TextError::Toml { line, message: "duplicate key".to_owned() });
    }
    T::deserialize(toml::de::Deserializer::from(table)).map_err(explain)
}

/// A key that differs from another of its table only by case.
struct DuplicateKey {
    offset: usize,
}

/// Puts the keys of a table, and of all tables within it, in lower case.
fn lower_keys(table: &mut DeTable<'_>) -> Result<(), DuplicateKey> {
    for (key, mut value) in std::mem::take(table) {
        lower_keys_within(value.get_mut())?;
        let span = key.span();
        let key = Spanned::new(span.clone(), key.get_ref().to_ascii_lowercase().into());
        let Some(earlier) = table.get_mut(&key) else {
            table.insert(key, value);
            continue;
        };
        let (DeValue::Array(items), DeValue::Array(more)) = (earlier.get_mut(), value.get_ref())
        else {
            return Err(DuplicateKey { offset: span.start });
        };
        // `[[Mount]]` and `[[mount]]` are one array, in the order of the file.
        for item in more.iter() {
            items.push(item.clone());
        }
        items.sort_by_key(|item| item.span().start);
    }
    Ok(())
}

fn lower_keys_within(value: &mut DeValue<'_>) -> Result<(), DuplicateKey> {
    match value {
        DeValue::Table(table) => lower_keys(table),
        DeValue::Array(items) => {
            for item in items.iter_mut() {
                lower_keys_within(item.get_mut())?;
            }
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Decodes UTF-16 in the byte order of `unit`.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    let broken = |text: &str| TextError::Encoding(line_at(text.as_bytes(), text.len()));
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.map_err(|_| broken(&text))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(broken(&text)) }
}

/// The number of the line that holds the byte at `offset`.
fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_gives_the_same_text() {
        let windows = "a = \"é\"\r\n";
        let marked = format!("\u{feff}{windows}");
        let mut forms = vec![windows.as_bytes().to_vec(), marked.clone().into_bytes()];
        for text in [windows, &marked] {
            forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        }
        for form in forms {
            assert_eq!(decode(&form).unwrap(), "a = \"é\"\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert!(matches!(decode(b"a\nb\xe9\n"), Err(TextError::Encoding(2))));
    }

    #[test]
    fn a_value_of_the_wrong_type_is_not_repeated() {
        type Lists = std::collections::BTreeMap<String, Vec<String>>;
        let table = [
            (r#"a = "SECRET, expected `SECRET`""#, "string, expected a sequence"),
            ("a = [1234]", "integer, expected a string"),
            ("a = [12.34]", "floating point, expected a string"),
        ];
        for (text, complaint) in table {
            let error = from_toml::<Lists>(text.as_bytes()).unwrap_err();
            assert_eq!(error.to_string(), format!("line 1: invalid type: {complaint}"));
        }
    }
}
