//! Passing the data of a body callback through a meter, in bounded memory.

use std::ops::Range;

use crate::{Host, Side};

/// The most that is copied into the VM at once. A filter in front may hand over a whole upload.
const SLICE: usize = 128 * 1024;

/// Shows `feed` the bytes at `fresh`, which are the last of the data, a slice at a time. Where it
/// returns true, what it wrote replaces the slice. Returns the data's new size.
pub fn pump(
    host: &impl Host,
    side: Side,
    fresh: Range<usize>,
    mut feed: impl FnMut(&[u8], &mut Vec<u8>) -> bool,
) -> usize {
    let mut size = fresh.end;
    let mut edited = Vec::new();
    // Envoy edits only the ends of its buffer. From the first edit on, each slice is therefore
    // taken off the front and put on the back, which leaves the whole in order.
    let mut rotating = false;
    for slice in slices(fresh.clone()) {
        let bytes = host.read_body(side, if rotating { 0 } else { slice.start }, slice.len());
        let replaced = feed(&bytes, &mut edited);
        if replaced {
            size = size
                .saturating_sub(slice.len())
                .saturating_add(edited.len());
        }
        if replaced && slice == (0..fresh.end) {
            host.replace_body_start(side, slice.len(), &edited);
        } else if replaced || rotating {
            if !rotating {
                for passed in slices(0..slice.start) {
                    rotate(
                        host,
                        side,
                        passed.len(),
                        &host.read_body(side, 0, passed.len()),
                    );
                }
                rotating = true;
            }
            rotate(
                host,
                side,
                slice.len(),
                if replaced { &edited } else { &bytes },
            );
        }
    }
    size
}

fn rotate(host: &impl Host, side: Side, length: usize, bytes: &[u8]) {
    host.replace_body_start(side, length, &[]);
    host.append_body(side, bytes);
}

fn slices(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range
        .step_by(SLICE)
        .map(move |start| start..end.min(start.saturating_add(SLICE)))
}
