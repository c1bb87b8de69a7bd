//! Command lines as this system's users type them. On Windows a backslash belongs to a path, and only
//! double quotes group words.

/// The words of `line`.
pub fn split(line: &str) -> Result<Vec<String>, String> {
    if cfg!(windows) {
        split_for_windows(line)
    } else {
        shell_words::split(line).map_err(|cause| cause.to_string())
    }
}

/// A line with these `words`, for the user to type.
pub fn join(words: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let quoted: Vec<String> = words.into_iter().map(|word| quote(word.as_ref())).collect();
    quoted.join(" ")
}

/// `word` with the quotes that it needs, if any.
pub fn quote(word: &str) -> String {
    if cfg!(windows) { quote_for_windows(word) } else { shell_words::quote(word).into() }
}

fn split_for_windows(line: &str) -> Result<Vec<String>, String> {
    let mut words = Vec::new();
    let mut word: Option<String> = None;
    let mut is_quoted = false;
    let mut characters = line.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '"' if is_quoted && characters.next_if_eq(&'"').is_some() => {
                word.get_or_insert_default().push('"')
            }
            '"' => {
                is_quoted = !is_quoted;
                word.get_or_insert_default();
            }
            ' ' | '\t' if !is_quoted => words.extend(word.take()),
            _ => word.get_or_insert_default().push(character),
        }
    }
    words.extend(word);
    if is_quoted { Err("missing closing quote".into()) } else { Ok(words) }
}

fn quote_for_windows(word: &str) -> String {
    let is_plain = |character: char| character.is_alphanumeric() || r"\/:._-+=".contains(character);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word.into();
    }
    // A backslash before the closing quote would escape it.
    let inside = word.trim_end_matches('\\');
    format!("\"{}\"{}", inside.replace('"', "\"\""), &word[inside.len()..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_keeps_backslashes_and_apostrophes() {
        let words = [r"C:\将棋 エンジン\YaneuraOu", r"\\host\o'clock\nn.bin", "", r#"a="b""#, "-v"];
        let typed = r#""C:\将棋 エンジン\YaneuraOu"  \\host\o'clock\nn.bin "" "a=""b""" -v"#;
        assert_eq!(split_for_windows(typed).unwrap(), words);
        assert_eq!(split_for_windows(&words.map(quote_for_windows).join(" ")).unwrap(), words);
        assert_eq!(quote_for_windows(r"a b\"), r#""a b"\"#);
        assert!(split_for_windows(r#""C:\a b"#).is_err());
    }
}
