//! Passwords and tokens, read from a file or the environment and never printed.

use std::{env, fmt, fs, path::Path};

use anyhow::{Context, Result, bail};
use subtle::ConstantTimeEq;

/// A value that must stay out of logs and errors.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    /// Reads `file` if given, else the environment `variable`. `None` if neither is set.
    ///
    /// An empty secret is an error: it nearly always means a mount or a template went wrong.
    pub fn load(file: Option<&Path>, variable: &str) -> Result<Option<Self>> {
        let (text, origin) = match (file, env::var(variable)) {
            (Some(_), Ok(_)) => bail!("{variable} and its file option are both set: keep one"),
            (Some(path), Err(_)) => {
                let origin = path.display().to_string();
                let text = fs::read_to_string(path);
                (
                    text.with_context(|| format!("cannot read {origin}"))?,
                    origin,
                )
            }
            (None, Ok(text)) => (text, variable.to_owned()),
            (None, Err(env::VarError::NotPresent)) => return Ok(None),
            (None, Err(env::VarError::NotUnicode(_))) => bail!("{variable} is not UTF-8"),
        };
        let text = text.trim_end_matches(['\r', '\n']);
        if text.is_empty() {
            bail!("{origin} is empty");
        }
        Ok(Some(Self(text.to_owned())))
    }

    /// The secret itself, to hand to whoever checks it.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Compares without revealing, by timing, how much of `guess` is right.
    pub fn matches(&self, guess: &str) -> bool {
        self.0.as_bytes().ct_eq(guess.as_bytes()).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
