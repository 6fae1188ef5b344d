//! Hash maps and random numbers from the client's seed.
//!
//! On wasm32 the standard library has no source of randomness, so its maps could be flooded with
//! tenants chosen to collide. Seeding them also makes a simulation repeat exactly.

use std::collections::HashMap;
use std::hash::BuildHasher;

use siphasher::sip::SipHasher13;

pub(super) type Map<K, V> = HashMap<K, V, Key>;

#[derive(Clone, Copy)]
pub(super) struct Key(pub u128);

impl Key {
    pub fn map<K, V>(self) -> Map<K, V> {
        HashMap::with_hasher(self)
    }

    /// The `index`th number of the stream named `stream`.
    pub fn random(self, stream: u8, index: u64) -> u64 {
        self.hash_one((stream, index))
    }
}

impl BuildHasher for Key {
    type Hasher = SipHasher13;

    fn build_hasher(&self) -> SipHasher13 {
        SipHasher13::new_with_key(&self.0.to_le_bytes())
    }
}
