//! Text and TOML files as editors really save them.

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::Escaped;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TextError {
    #[error("line {0} is not UTF-8 or UTF-16 text; save the file as UTF-8")]
    Encoding(usize),
    #[error("line {line}: {}", Escaped(message.as_bytes()))]
    Toml { line: usize, message: String },
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with LF.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| TextError::Encoding(line_at(bytes, error.valid_up_to())))?
            .to_owned(),
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Also drops the spaces around each line, which pasting adds and PEM readers refuse.
pub(crate) fn decode_pem(bytes: &[u8]) -> Result<String, TextError> {
    Ok(decode(bytes)?
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, "\n"])
        .collect())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    let broken = |text: &str| TextError::Encoding(line_at(text.as_bytes(), text.len()));
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.map_err(|_| broken(&text))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(broken(&text)) }
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Reads TOML whose keys may be in any letter case.
///
/// An error names the line and does not quote it, since the line may hold a secret.
pub(crate) fn from_toml<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, TextError> {
    let text = decode(bytes)?;
    let at = |offset, message: &str| TextError::Toml {
        line: line_at(text.as_bytes(), offset),
        message: message.to_owned(),
    };
    let explain =
        |error: toml::de::Error| at(error.span().map_or(0, |span| span.start), error.message());
    let mut table = DeTable::parse(&text).map_err(explain)?;
    lower_keys(table.get_mut()).map_err(|offset| at(offset, "duplicate key"))?;
    T::deserialize(toml::de::Deserializer::from(table)).map_err(explain)
}

/// Fails with the offset of a key that differs from another only by case.
fn lower_keys(table: &mut DeTable<'_>) -> Result<(), usize> {
    for (key, mut value) in std::mem::take(table) {
        lower_keys_within(value.get_mut())?;
        let span = key.span();
        let key = Spanned::new(span.clone(), key.get_ref().to_ascii_lowercase().into());
        match (table.get_mut(&key).map(Spanned::get_mut), value.get_mut()) {
            (None, _) => drop(table.insert(key, value)),
            // `[[Mount]]` and `[[mount]]` are one array, in the order of the file.
            (Some(DeValue::Array(earlier)), DeValue::Array(more)) => {
                more.iter().for_each(|item| earlier.push(item.clone()));
                earlier.sort_by_key(|item| item.span().start);
            }
            _ => return Err(span.start),
        }
    }
    Ok(())
}

fn lower_keys_within(value: &mut DeValue<'_>) -> Result<(), usize> {
    match value {
        DeValue::Table(table) => lower_keys(table),
        DeValue::Array(items) => items.iter_mut().try_for_each(|v| lower_keys_within(v.get_mut())),
        _ => Ok(()),
    }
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
}
