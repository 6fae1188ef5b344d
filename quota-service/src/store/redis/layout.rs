//! The names of the keys. They are a stored format: a change to one needs a new [`VERSION`].

use tokenweir_ledger::Tenant;

use crate::store::{Path, Shelf};

/// Covers the keys' names and their contents.
const VERSION: u32 = 1;

/// Every call names a counter's own key, its marks, its holds' amounts and their expiries.
pub const OWN: [&str; 4] = ["", "m", "h", "x"];
/// Ends the key of a counter's standing limit. It has a key of its own because the first release
/// rewrites the counter's string without whatever it does not know.
pub const LIMIT: &str = "l";
/// Ends the key of a counter's charge-once keys.
pub const ONCE: &str = "o";

/// The keys under one prefix.
#[derive(Clone)]
pub struct Layout {
    root: String,
}

/// A counter's main key. Its path is a hash tag, so that all its keys are in one Cluster slot
/// while counters spread over all of them.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key(String);

impl Layout {
    pub fn new(prefix: &str) -> Self {
        Self {
            root: format!("{prefix}:{VERSION}:"),
        }
    }

    pub fn counter(&self, path: &Path) -> Key {
        Key([&self.root, "{", path.as_str(), "}"].concat())
    }

    /// Matches the main keys and standing limits of the counters whose paths start with `prefix`.
    pub fn counters_pattern(&self, prefix: &str) -> String {
        format!("{}*[}}{LIMIT}]", self.start_of(prefix))
    }

    /// What the keys of the counters whose paths start with `prefix` start with.
    pub fn start_of(&self, prefix: &str) -> String {
        format!("{}{{{prefix}", self.root)
    }

    /// Matches the history of the counters whose paths start with `prefix`.
    pub fn history_pattern(&self, prefix: &str) -> String {
        self.start_of(prefix) + "*}d*"
    }

    /// The counter that a key belongs to, and the key's suffix.
    pub fn split<'a>(&self, key: &'a [u8]) -> Option<(Path, &'a str)> {
        let key = str::from_utf8(key).ok()?.strip_prefix(&self.root)?;
        let (path, suffix) = key.strip_prefix('{')?.split_once('}')?;
        Some((Path::from_text(path)?, suffix))
    }

    /// The limits, as the first release lists them.
    pub fn catalog(&self) -> String {
        format!("{}limits", self.root)
    }

    /// What later releases know of the limits besides.
    pub fn details(&self) -> String {
        format!("{}details", self.root)
    }

    pub fn shelf(&self, shelf: Shelf) -> String {
        format!("{}shelf:{}", self.root, shelf.name())
    }

    pub fn flag(&self, name: &str) -> String {
        format!("{}flag:{name}", self.root)
    }

    /// One of a series of keys, never written, by which a command is led to some shard.
    pub fn anchor(&self, number: u32) -> Key {
        Key(format!("{}{{probe-{number}}}", self.root))
    }

    /// A key that is written and deleted to learn what an endpoint is.
    pub fn witness(&self, number: u64) -> String {
        format!("{}witness-{number:x}", self.root)
    }
}

impl Key {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Another of the counter's keys.
    pub fn with(&self, suffix: &str) -> String {
        [&self.0, suffix].concat()
    }

    /// The key of the counter's history in a month, counted from 1970.
    pub fn history(&self, month: u32) -> String {
        format!("{}d{month}", self.0)
    }
}

/// The tenant and the suffix of a key that begins with what [`Layout::start_of`] gave for a limit.
pub fn tenant_after<'a>(start: &str, key: &'a [u8]) -> Option<(Tenant, &'a str)> {
    let rest = str::from_utf8(key.strip_prefix(start.as_bytes())?).ok()?;
    let (tenant, suffix) = rest.split_once('}')?;
    Some((Tenant::from_text(tenant)?, suffix))
}

/// The inverse of [`Key::history`], for the suffix alone.
pub fn month_of_suffix(suffix: &str) -> Option<u32> {
    suffix.strip_prefix('d')?.parse().ok()
}
