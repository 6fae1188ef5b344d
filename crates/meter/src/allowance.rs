//! Memory that all the open streams on one thread share.
//!
//! A bound per stream is not enough where clients choose how many streams there are, and running
//! out of memory would end every request in the VM.

use std::cell::Cell;
use std::thread::LocalKey;

/// One stream's part of an allowance, given back when it is dropped.
#[derive(Debug)]
pub(crate) struct Share {
    /// The bytes of the allowance that no stream has taken.
    free: &'static LocalKey<Cell<usize>>,
    bytes: usize,
}

impl Share {
    /// An empty share.
    pub fn of(free: &'static LocalKey<Cell<usize>>) -> Self {
        Self { free, bytes: 0 }
    }

    /// Makes the share this large. Returns false, changing nothing, if too little is free.
    pub fn resize(&mut self, bytes: usize) -> bool {
        let Some(left) = (self.free.get() + self.bytes).checked_sub(bytes) else {
            return false;
        };
        self.free.set(left);
        self.bytes = bytes;
        true
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.resize(0);
    }
}
