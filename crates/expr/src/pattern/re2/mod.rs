//! Rewrites RE2 syntax for `regex-lite`.
//!
//! The two dialects read some of the same text differently (`\<`, `\s`, `{id}`, `[a&&b]`, `(?x)`),
//! so nothing is passed through unread: each construct is rewritten to mean what RE2 says, or refused.

mod classes;

use std::fmt::Write;

const MAX_GROUP_DEPTH: usize = 16;
const MAX_REPEAT: usize = 1000;
const MAX_WEIGHT: usize = 4096;
/// The engine counts an alternation, a sequence and a repetition for each group, and the anchors.
pub(super) const ENGINE_NESTING: u32 = 4 * (MAX_GROUP_DEPTH as u32 + 2);

const CASE_BIT: u32 = 0x20;

type Outcome<T = ()> = Result<T, &'static str>;

/// Applied here rather than by the engine, which folds some ranges only one way.
#[derive(Clone, Copy, Default)]
struct Flags {
    ignore_case: bool,
    multi_line: bool,
    dot_matches_newline: bool,
}

#[derive(Default)]
struct Translator<'a> {
    rest: &'a str,
    out: String,
    /// The size so far, with counted repetitions written out.
    weight: usize,
    /// The weight at the start of each open group, and the flags outside it.
    groups: Vec<(usize, Flags)>,
    /// The weight of what a repetition here would repeat.
    repeatable: Option<usize>,
    flags: Flags,
}

/// The pattern in `regex-lite`'s syntax, and its weight.
pub(super) fn translate(source: &str) -> Outcome<(String, usize)> {
    let mut translator = Translator {
        rest: source,
        weight: 1,
        ..Translator::default()
    };
    while let Some(c) = translator.take() {
        translator.construct(c)?;
        if translator.weight > MAX_WEIGHT {
            return Err("it has more than 4096 parts once its repetitions are written out");
        }
    }
    if !translator.groups.is_empty() {
        return Err("a `(` is never closed");
    }
    Ok((translator.out, translator.weight))
}

impl Translator<'_> {
    fn take(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let c = chars.next();
        self.rest = chars.as_str();
        c
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let rest = self.rest.strip_prefix(prefix);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    fn atom(&mut self, text: &str) {
        self.out.push_str(text);
        self.weight += 1;
        self.repeatable = Some(1);
    }

    fn construct(&mut self, c: char) -> Outcome {
        match c {
            '(' => self.open_group()?,
            ')' => {
                let (start, flags) = self.groups.pop().ok_or("a `)` closes nothing")?;
                self.atom(")");
                self.repeatable = Some(self.weight - start);
                self.flags = flags;
            }
            '|' => {
                self.atom("|");
                self.repeatable = None;
            }
            '*' => self.repeat(0, None)?,
            '+' => self.repeat(1, None)?,
            '?' => self.repeat(0, Some(1))?,
            '{' => match self.counts() {
                Some((least, most)) => self.repeat(least, most)?,
                None => self.literal(c)?,
            },
            '.' if self.flags.dot_matches_newline => self.atom("(?s:.)"),
            '^' if self.flags.multi_line => self.atom("(?m:^)"),
            '$' if self.flags.multi_line => self.atom("(?m:$)"),
            '.' | '^' | '$' => self.atom(c.encode_utf8(&mut [0; 4])),
            '[' => self.class()?,
            '\\' => self.escape_outside_class()?,
            _ => self.literal(c)?,
        }
        Ok(())
    }

    fn literal(&mut self, c: char) -> Outcome {
        self.atom("[");
        self.range(c, c)?;
        self.out.push(']');
        Ok(())
    }

    fn range(&mut self, low: char, high: char) -> Outcome {
        let mut write = |low: u32, high: u32| {
            // Writing to a string cannot fail.
            let _ = write!(self.out, r"\x{{{low:x}}}-\x{{{high:x}}}");
        };
        write(low.into(), high.into());
        if !self.flags.ignore_case {
            return Ok(());
        }
        if !high.is_ascii() {
            return Err(
                "`(?i)` is supported for ASCII only; leave it out and write both cases, as in `[éÉ]`",
            );
        }
        for (first, last) in [(low.max('a'), high.min('z')), (low.max('A'), high.min('Z'))] {
            if first <= last {
                write(u32::from(first) ^ CASE_BIT, u32::from(last) ^ CASE_BIT);
            }
        }
        Ok(())
    }

    /// Reads `2}`, `2,}` or `2,5}`. To RE2 any other brace is an ordinary character.
    fn counts(&mut self) -> Option<(usize, Option<usize>)> {
        let number = |digits: &str| {
            let plain = digits == "0" || !digits.starts_with('0');
            (plain && !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
                .then(|| digits.parse().unwrap_or(usize::MAX))
        };
        let (inside, rest) = self.rest.split_once('}')?;
        let counts = match inside.split_once(',') {
            None => (number(inside)?, number(inside)),
            Some((least, "")) => (number(least)?, None),
            Some((least, most)) => (number(least)?, Some(number(most)?)),
        };
        self.rest = rest;
        Some(counts)
    }

    fn repeat(&mut self, least: usize, most: Option<usize>) -> Outcome {
        let weight = self.repeatable.take().ok_or(
            "a repetition (`*`, `+`, `?` or `{n}`) has nothing to repeat; any text is `.*`",
        )?;
        let copies = most.unwrap_or(least);
        if copies < least {
            return Err("a repetition's counts are in the wrong order");
        }
        if copies > MAX_REPEAT {
            return Err("a repetition count is above 1000");
        }
        self.weight += weight * copies.saturating_sub(1) + 1;
        let _ = match most {
            Some(most) => write!(self.out, "{{{least},{most}}}"),
            None => write!(self.out, "{{{least},}}"),
        };
        // Laziness changes which text matches, not whether any does.
        self.eat("?");
        Ok(())
    }

    fn open_group(&mut self) -> Outcome {
        let outer = (self.weight, self.flags);
        self.repeatable = None;
        if ["?=", "?!", "?<=", "?<!"]
            .iter()
            .any(|start| self.rest.starts_with(start))
        {
            return Err("RE2 has no look-ahead or look-behind");
        }
        if self.eat("?P<") || self.eat("?<") {
            let is_word = |name: &str| {
                name.bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
            };
            let named = self
                .rest
                .split_once('>')
                .filter(|(name, _)| !name.is_empty() && is_word(name));
            self.rest = named.ok_or("a group's name is malformed")?.1;
        } else if self.eat("?") {
            self.read_flags();
            if self.eat(")") {
                return Ok(());
            }
            if !self.eat(":") {
                return Err("only the flags `i`, `m`, `s` and `U` may follow `(?`");
            }
        }
        self.out.push_str("(?:");
        self.groups.push(outer);
        if self.groups.len() > MAX_GROUP_DEPTH {
            return Err("groups are nested more than 16 deep");
        }
        Ok(())
    }

    fn read_flags(&mut self) {
        let mut enable = true;
        loop {
            if self.eat("i") {
                self.flags.ignore_case = enable;
            } else if self.eat("m") {
                self.flags.multi_line = enable;
            } else if self.eat("s") {
                self.flags.dot_matches_newline = enable;
            } else if enable && self.eat("-") {
                enable = false;
            } else if !self.eat("U") {
                return;
            }
        }
    }
}
