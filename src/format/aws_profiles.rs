//! Rewrites an AWS profile file so that AWS's crates read it as the AWS CLI does.
//!
//! The CLI lets all the settings of a profile be indented, and takes a colon for an equals sign.

/// The lines keep their numbers.
pub(crate) fn tidy(text: &str) -> String {
    let mut tidied = String::with_capacity(text.len());
    // That of the last setting. A line that is indented further belongs to its value.
    let mut setting_indent = None;
    for line in text.lines() {
        let content = line.trim_start();
        let indent = line.len() - content.len();
        if content.is_empty() || content.starts_with(['#', ';']) {
            tidied += content;
        } else if setting_indent.is_some_and(|setting| indent > setting) {
            tidied += line;
        } else if content.starts_with('[') {
            setting_indent = None;
            tidied += content;
        } else {
            setting_indent = Some(indent);
            match content.split_once(['=', ':']) {
                Some((name, value)) => tidied.extend([name, "=", value]),
                None => tidied += content,
            }
        }
        tidied.push('\n');
    }
    tidied
}

#[cfg(test)]
mod tests {
    #[test]
    fn settings_lose_their_indent_and_their_colon_and_nested_ones_stay_nested() {
        let saved = " [a]\r\n  url: http://x\r\n  # note\r\n  s3 =\r\n    style = path\r\n[b]\r\n\tkey = a:b";
        let tidied = "[a]\nurl= http://x\n# note\ns3 =\n    style = path\n[b]\nkey = a:b\n";
        assert_eq!(super::tidy(saved), tidied);
    }
}
