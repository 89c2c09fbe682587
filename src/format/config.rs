//! The configuration file, as a flat list of settings. What the keys mean is left to the command line.

use toml::de::{DeTable, DeValue};

use super::text::{self, TextError};

pub(crate) const MAX_LEN: u64 = super::MIB;

pub(crate) struct Setting {
    /// The tables above it, and then its own key.
    pub(crate) keys: Vec<String>,
    pub(crate) values: Vec<String>,
    pub(crate) line: usize,
}

/// Letter case does not matter, and `_` is `-`.
pub(crate) fn normal_key(key: &str) -> String {
    key.trim().to_ascii_lowercase().replace('_', "-")
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Setting>, TextError> {
    let text = text::decode(bytes)?;
    let starts = Vec::from_iter(text.match_indices('\n').map(|(at, _)| at));
    let line_at = |offset| 1 + starts.partition_point(|start| *start < offset);
    let at =
        |offset, message: &str| TextError::Toml { line: line_at(offset), message: message.into() };
    let top = DeTable::parse(&text)
        .map_err(|e| at(e.span().map_or(0, |span| span.start), e.message()))?;
    let (mut tables, mut settings) = (vec![(Vec::new(), top.get_ref())], Vec::new());
    while let Some((above, table)) = tables.pop() {
        for (key, value) in table {
            let (keys, offset) =
                ([above.clone(), vec![normal_key(key.get_ref())]].concat(), key.span().start);
            let values = match value.get_ref() {
                DeValue::Table(below) => {
                    tables.push((keys, below));
                    continue;
                }
                DeValue::Array(items) => items.iter().map(|item| scalar(item.get_ref())).collect(),
                one => scalar(one).map(|value| vec![value]),
            };
            let values = values.ok_or_else(|| {
                at(offset, "expected text, a number, true or false, or a list of them")
            })?;
            settings.push(Setting { keys, values, line: line_at(offset) });
        }
    }
    settings.sort_by_key(|setting| setting.line);
    Ok(settings)
}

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
