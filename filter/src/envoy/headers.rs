//! Fetching a header map in one block. The SDK would copy each name and each value out of it.

#![expect(unsafe_code, reason = "the SDK keeps its imports private")]

use std::ptr;

use proxy_wasm::types::MapType;
use tokenweir_plan::Headers;

#[link(wasm_import_module = "env")]
unsafe extern "C" {
    fn proxy_get_header_map_pairs(map: MapType, address: *mut *mut u8, size: *mut usize) -> u32;
}

pub fn fetch(map: MapType) -> Option<Headers> {
    let (mut address, mut size) = (ptr::null_mut(), 0);
    // SAFETY: the host writes one address and one size.
    let status = unsafe { proxy_get_header_map_pairs(map, &raw mut address, &raw mut size) };
    if status != 0 || address.is_null() {
        return None;
    }
    // SAFETY: the host has filled a block from the SDK's `malloc`, which is a boxed slice of this
    // size, and leaves it to the module.
    decode(unsafe { Vec::from_raw_parts(address, size, size) })
}

/// The number of headers, the lengths of each name and value, and then those, each ended by a zero.
fn decode(bytes: Vec<u8>) -> Option<Headers> {
    let (count, numbers) = bytes.as_chunks().0.split_first()?;
    let lengths = numbers.as_chunks().0.get(..usize::from_le_bytes(*count))?;
    let mut at = size_of_val(count) + size_of_val(lengths);
    let mut next = |length: &[u8; 4]| {
        let part = at..at.wrapping_add(usize::from_le_bytes(*length));
        at = part.end.wrapping_add(1);
        part
    };
    let fields = lengths
        .iter()
        .map(|[name, value]| (next(name), next(value)));
    let fields = fields.collect();
    Some(Headers::within(bytes, fields))
}
