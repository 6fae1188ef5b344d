//! Quoting what the user wrote, and guessing what was meant.

const MAX_QUOTED_CHARS: usize = 80;
const MAX_LISTED: usize = 12;
/// Suggestions are a courtesy: they must not make a large, wrong input quadratic.
const MAX_CANDIDATES: usize = 256;

/// User text for a message: short, on one line, and with invisible characters shown.
pub(crate) fn quoted(text: &str) -> String {
    let mut shown = String::from("`");
    for character in text.chars().take(MAX_QUOTED_CHARS) {
        match character {
            '"' | '\'' | '\\' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    if text.chars().nth(MAX_QUOTED_CHARS).is_some() {
        shown.push_str("...");
    }
    shown + "`"
}

/// "`a`, `b` or `c`".
pub(crate) fn listed<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    let mut names: Vec<_> = names
        .into_iter()
        .take(MAX_LISTED + 1)
        .map(|name| quoted(name.as_ref()))
        .collect();
    if let Some(more) = names.get_mut(MAX_LISTED) {
        *more = "others".into();
    }
    match names.split_last() {
        Some((last, [])) => last.clone(),
        Some((last, rest)) => format!("{} or {last}", rest.join(", ")),
        None => "nothing".into(),
    }
}

/// The candidate that `written` most likely stands for.
pub(crate) fn closest<T: AsRef<str>>(
    written: &str,
    candidates: impl IntoIterator<Item = T>,
) -> Option<T> {
    let written = fold(written);
    let scored = candidates
        .into_iter()
        .take(MAX_CANDIDATES)
        .filter_map(|candidate| {
            let folded = fold(candidate.as_ref());
            let distance = distance(&written, &folded);
            let is_part = written.len().min(folded.len()) >= 4
                && (folded.contains(&written) || written.contains(&folded));
            (distance <= (folded.len() / 3).max(1) || is_part).then_some((distance, candidate))
        });
    scored
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// Whether `written` is so near to `name` that it can hardly be a word of its own.
pub(crate) fn is_typo(written: &str, name: &str) -> bool {
    let name = fold(name);
    distance(&fold(written), &name) <= if name.len() < 8 { 1 } else { 2 }
}

/// A "did you mean" where a candidate is close, else `otherwise`.
pub(crate) fn or_did_you_mean<T: AsRef<str>>(
    written: &str,
    candidates: impl IntoIterator<Item = T>,
    otherwise: impl Into<String>,
) -> String {
    match closest(written, candidates) {
        Some(meant) => format!("did you mean {}?", quoted(meant.as_ref())),
        None => otherwise.into(),
    }
}

fn fold(text: &str) -> String {
    text.chars()
        .take(256)
        .filter(|character| !matches!(character, '_' | '-' | ' '))
        .flat_map(char::to_lowercase)
        .collect()
}

fn distance(a: &str, b: &str) -> usize {
    strsim::osa_distance(a, b)
}
