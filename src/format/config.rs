//! The configuration file, as a flat list of settings. What the keys mean is left to the command
//! line.

use toml::de::{DeTable, DeValue};

use super::text::{self, TextError};

/// The largest configuration file.
pub(crate) const MAX_LEN: u64 = super::MIB;

/// One `key = value` of the file.
pub(crate) struct Setting {
    /// The tables above it, and then its own key.
    pub(crate) keys: Vec<String>,
    /// A list's items, or the one value, as they would be typed on the command line.
    pub(crate) values: Vec<String>,
    /// Counted from 1.
    pub(crate) line: usize,
}

/// The spelling in which keys are compared: letter case does not matter, and `_` is `-`.
pub(crate) fn normal_key(key: &str) -> String {
    key.trim().to_ascii_lowercase().replace('_', "-")
}

/// Returns the settings of all tables, in the order of the file.
pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Setting>, TextError> {
    let text = text::decode(bytes)?;
    let line_ends: Vec<usize> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let line_at = |offset| 1 + line_ends.partition_point(|end| *end < offset);
    let top = DeTable::parse(&text).map_err(|error| TextError::from_toml(&text, &error))?;

    let mut settings = Vec::new();
    let mut tables = vec![(Vec::new(), top.get_ref())];
    while let Some((table_keys, table)) = tables.pop() {
        for (key, value) in table {
            let mut keys = table_keys.clone();
            keys.push(normal_key(key.get_ref()));
            if let DeValue::Table(inner) = value.get_ref() {
                tables.push((keys, inner));
                continue;
            }
            let line = line_at(key.span().start);
            let Some(values) = values_of(value.get_ref()) else {
                let message = "expected text, a number, true or false, or a list of them".into();
                return Err(TextError::Toml { line, message });
            };
            settings.push(Setting { keys, values, line });
        }
    }
    settings.sort_by_key(|setting| setting.line);
    Ok(settings)
}

/// `None` unless `value` is a scalar or a list of scalars.
fn values_of(value: &DeValue) -> Option<Vec<String>> {
    match value {
        DeValue::Array(items) => items.iter().map(|item| scalar(item.get_ref())).collect(),
        single => Some(vec![scalar(single)?]),
    }
}

/// A value as text. An octal number stays octal, with a leading 0, since it is a mode or a umask.
fn scalar(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.trim().to_owned()),
        DeValue::Integer(number) if number.radix() == 8 => Some(format!("0{}", number.as_str())),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n.to_string())
        }
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        _ => None,
    }
}
