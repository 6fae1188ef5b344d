//! Which clock decides what a window holds.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{SystemTime, UNIX_EPOCH},
};

/// A source of milliseconds since the epoch.
#[derive(Clone, Debug)]
pub enum Clock {
    /// The clock of whatever holds the counters: Redis's, or this machine's.
    System,
    /// Virtual time. Redis still expires keys by its own clock, so this one must run ahead of it.
    Virtual(Arc<AtomicU64>),
}

impl Clock {
    /// The time as this process sees it.
    pub fn now(&self) -> u64 {
        self.virtual_now().unwrap_or_else(|| {
            let since = SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default();
            u64::try_from(since.as_millis()).unwrap_or(u64::MAX)
        })
    }

    /// The time that replaces Redis's, if any.
    pub fn virtual_now(&self) -> Option<u64> {
        match self {
            Self::System => None,
            Self::Virtual(now) => Some(now.load(Ordering::Relaxed)),
        }
    }
}
