//! Unsent charges, left in shared data by a plan that is being replaced for the next one to send.
//! Shared data outlives a config reload, even one that replaces the VM.

use tokenweir_ledger::local::CREATE;

use crate::Host;

/// Another worker's write always wins a race, so a few tries are enough.
const TRIES: usize = 64;

/// Adds to what is parked under `key`, and says whether that worked.
pub fn park(host: &impl Host, key: &str, charges: &[u8]) -> bool {
    let Ok(length) = u32::try_from(charges.len()) else {
        return false;
    };
    (0..TRIES).any(|_| {
        let (parked, cas) = host.get(key).unwrap_or((Vec::new(), CREATE));
        host.set(
            key,
            &[&parked[..], &length.to_le_bytes(), charges].concat(),
            cas,
        )
    })
}

/// Takes all that is parked under `key`, unless another worker does first.
pub fn collect(host: &impl Host, key: &str, mut adopt: impl FnMut(&[u8])) {
    let Some((parked, _)) = host
        .get(key)
        .filter(|(parked, cas)| !parked.is_empty() && host.set(key, &[], *cas))
    else {
        return;
    };
    let mut rest = parked.as_slice();
    while let Some((length, tail)) = rest.split_first_chunk() {
        let Some((charges, tail)) = tail.split_at_checked(u32::from_le_bytes(*length) as usize)
        else {
            return;
        };
        adopt(charges);
        rest = tail;
    }
}
