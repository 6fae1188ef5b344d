//! Rewrites RE2 syntax for `regex-lite`.
//!
//! The two dialects read some of the same text differently (`\<`, `\s`, `{id}`, `[a&&b]`, `(?x)`),
//! so nothing is passed through unread: each construct is rewritten to mean what RE2 says, or refused.

use std::fmt::Write;

const MAX_GROUP_DEPTH: usize = 16;
const MAX_REPEAT: usize = 1000;
const MAX_WEIGHT: usize = 4096;
/// The engine counts an alternation, a sequence and a repetition for each group, and the anchors.
pub(super) const ENGINE_NESTING: u32 = 4 * (MAX_GROUP_DEPTH as u32 + 2);

const UNCLOSED_CLASS: &str = "a `[` is never closed";
/// RE2's `\s` leaves out the vertical tab.
const SPACE: &str = r"\t\n\f\r\x20";
const NOT_SPACE: &str = r"\x00-\x08\x0B\x0E-\x1F\x21-\x{10FFFF}";

type Outcome<T = ()> = Result<T, &'static str>;

/// A character, or a set of them as it is written between brackets.
enum Item {
    Char(char),
    Set(&'static str),
}

#[derive(Default)]
struct Translator<'a> {
    rest: &'a str,
    out: String,
    /// The size so far, with counted repetitions written out.
    weight: usize,
    /// The weight at the start of each open group, and whether case was ignored there.
    groups: Vec<(usize, bool)>,
    /// The weight of what a repetition here would repeat.
    repeatable: Option<usize>,
    ignores_case: bool,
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
                let (start, ignored_case) = self.groups.pop().ok_or("a `)` closes nothing")?;
                self.atom(")");
                self.repeatable = Some(self.weight - start);
                self.ignores_case = ignored_case;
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
            '.' | '^' | '$' => self.atom(c.encode_utf8(&mut [0; 4])),
            '[' => self.class()?,
            '\\' => self.escape_outside_class()?,
            _ => self.literal(c)?,
        }
        Ok(())
    }

    fn literal(&mut self, c: char) -> Outcome {
        self.atom("");
        self.range(c, c)
    }

    fn range(&mut self, low: char, high: char) -> Outcome {
        if self.ignores_case && !high.is_ascii() {
            return Err("`(?i)` is supported for ASCII only; write both cases, as in `[éÉ]`");
        }
        // Writing to a string cannot fail.
        let _ = write!(self.out, r"\x{{{:x}}}", u32::from(low));
        if low != high {
            let _ = write!(self.out, r"-\x{{{:x}}}", u32::from(high));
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
        let outer = (self.weight, self.ignores_case);
        self.repeatable = None;
        self.out.push_str("(?");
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
            self.flags();
            if self.eat(")") {
                self.out.push(')');
                return Ok(());
            }
            if !self.eat(":") {
                return Err("only the flags `i`, `m`, `s` and `U` may follow `(?`");
            }
        }
        self.out.push(':');
        self.groups.push(outer);
        if self.groups.len() > MAX_GROUP_DEPTH {
            return Err("groups are nested more than 16 deep");
        }
        Ok(())
    }

    fn flags(&mut self) {
        let mut enable = true;
        while self.rest.starts_with(['i', 'm', 's', 'U', '-']) {
            let flag = self.take().unwrap_or_default();
            match flag {
                '-' => enable = false,
                'i' => self.ignores_case = enable,
                _ => {}
            }
            self.out.push(flag);
        }
    }

    fn class(&mut self) -> Outcome {
        let opening = if self.eat("^") { "[^" } else { "[" };
        self.atom(opening);
        // The first item may be a `]`.
        loop {
            self.class_item()?;
            if self.eat("]") {
                self.out.push(']');
                return Ok(());
            }
        }
    }

    fn class_item(&mut self) -> Outcome {
        if let Some((name, rest)) = self
            .rest
            .strip_prefix("[:")
            .and_then(|rest| rest.split_once(":]"))
        {
            let known = "alnum alpha ascii blank cntrl digit graph lower print punct space upper word xdigit";
            if !known
                .split(' ')
                .any(|known| known == name.strip_prefix('^').unwrap_or(name))
            {
                return Err("a `[:name:]` class is unknown");
            }
            self.out.extend(["[:", name, ":]"]);
            self.rest = rest;
            return Ok(());
        }
        match self.class_char()? {
            Item::Set(set) => self.out.push_str(set),
            Item::Char(low) if !self.rest.starts_with("-]") && self.eat("-") => {
                match self.class_char()? {
                    Item::Char(high) if low <= high => self.range(low, high)?,
                    _ => {
                        return Err(
                            "a range in a `[...]` class does not run from a lower character to a higher",
                        );
                    }
                }
            }
            Item::Char(c) => self.range(c, c)?,
        }
        Ok(())
    }

    fn class_char(&mut self) -> Outcome<Item> {
        match self.take().ok_or(UNCLOSED_CLASS)? {
            '\\' => self.escape(),
            c => Ok(Item::Char(c)),
        }
    }

    fn escape_outside_class(&mut self) -> Outcome {
        if self.eat("Q") {
            let (quoted, rest) = self.rest.split_once(r"\E").unwrap_or((self.rest, ""));
            self.rest = rest;
            return quoted.chars().try_for_each(|c| self.literal(c));
        }
        for assertion in ["A", "z", "b", "B"] {
            if self.eat(assertion) {
                // In a group, lest the engine read a following count as `\b{start}`.
                self.atom(&[r"(?:\", assertion, ")"].concat());
                return Ok(());
            }
        }
        match self.escape()? {
            Item::Char(c) => self.literal(c)?,
            Item::Set(set) => self.atom(&["[", set, "]"].concat()),
        }
        Ok(())
    }

    fn escape(&mut self) -> Outcome<Item> {
        Ok(match self.take().ok_or("it ends in a backslash")? {
            'd' => Item::Set(r"\d"),
            'D' => Item::Set(r"\D"),
            'w' => Item::Set(r"\w"),
            'W' => Item::Set(r"\W"),
            's' => Item::Set(SPACE),
            'S' => Item::Set(NOT_SPACE),
            'a' => Item::Char('\x07'),
            'f' => Item::Char('\x0c'),
            'n' => Item::Char('\n'),
            'r' => Item::Char('\r'),
            't' => Item::Char('\t'),
            'v' => Item::Char('\x0b'),
            'x' => Item::Char(
                self.hexadecimal()
                    .ok_or(r"`\x` takes two hex digits, or a code point in braces")?,
            ),
            'p' | 'P' => {
                return Err(
                    r"Unicode classes (`\p`) are not supported; list the ranges, as in `[a-zà-ÿ]`",
                );
            }
            '0'..='9' => {
                return Err(
                    r"back-references and octal escapes are not supported; a character is `\x41`",
                );
            }
            c if c.is_ascii() && !c.is_ascii_alphabetic() => Item::Char(c),
            _ => return Err("a backslash escape is unknown or not supported"),
        })
    }

    fn hexadecimal(&mut self) -> Option<char> {
        let (digits, rest) = match self.eat("{") {
            true => self.rest.split_once('}')?,
            false => self.rest.split_at_checked(2)?,
        };
        self.rest = rest;
        let code = u32::from_str_radix(digits, 16)
            .ok()
            .filter(|_| !digits.starts_with('+'));
        char::from_u32(code?)
    }
}
