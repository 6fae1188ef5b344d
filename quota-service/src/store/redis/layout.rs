//! The names of the keys. They are a stored format: a change needs a new [`VERSION`].

use redis::{Cmd, cluster_routing::Slot};

use crate::store::Path;

/// Covers the keys' names and their contents.
const VERSION: u32 = 1;
/// A counter's keys: the counter itself, its marks, its holds' amounts and their expiries.
pub const SUFFIXES: [&str; 4] = ["", "m", "h", "x"];

/// The keys under one prefix.
#[derive(Clone)]
pub struct Layout {
    root: String,
}

/// A counter's main key. Its path is a hash tag, so that all its keys are in one Cluster slot
/// while counters spread over all of them.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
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

    /// Matches the main keys of the counters whose paths start with `prefix`.
    pub fn pattern(&self, prefix: &str) -> String {
        format!("{}{{{prefix}*}}", self.root)
    }

    /// The inverse of [`Layout::counter`].
    pub fn path(&self, key: &str) -> Option<Path> {
        Path::from_text(
            key.strip_prefix(&self.root)?
                .strip_prefix('{')?
                .strip_suffix('}')?,
        )
    }

    pub fn catalog(&self) -> String {
        format!("{}limits", self.root)
    }

    pub fn probe(&self) -> String {
        format!("{}probe", self.root)
    }
}

impl Key {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn slot(&self) -> Slot {
        Slot::for_key(&self.0)
    }

    /// Appends all of the counter's keys.
    pub fn append_to(&self, command: &mut Cmd) {
        let mut key = self.0.clone();
        for suffix in SUFFIXES {
            key.replace_range(self.0.len().., suffix);
            command.arg(&key);
        }
    }
}
