#![expect(clippy::unwrap_used, reason = "tests may panic")]

use std::alloc::System;
use std::cell::RefCell;
use std::collections::HashMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// Knows each block's layout, and frees what is left when it goes.
#[derive(Default)]
struct Heap(RefCell<HashMap<*mut u8, Layout>>);

// SAFETY: it passes everything on to `System`.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise is passed on.
        let address = unsafe { System.alloc(layout) };
        self.0.borrow_mut().insert(address, layout);
        address
    }

    unsafe fn dealloc(&self, address: *mut u8, layout: Layout) {
        assert_eq!(self.0.borrow_mut().remove(&address), Some(layout));
        // SAFETY: the line above shows that it is live and has this layout.
        unsafe { System.dealloc(address, layout) }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        for (address, layout) in self.0.take() {
            // SAFETY: it is live and has this layout.
            unsafe { System.dealloc(address, layout) }
        }
    }
}

impl Heap {
    fn bytes(&self) -> usize {
        self.0.borrow().values().map(Layout::size).sum()
    }
}

/// A live block, filled with one byte.
struct Block(*mut u8, Layout, u8);

impl Block {
    fn fill(heap: &Heap, address: *mut u8, layout: Layout, byte: u8) -> Self {
        assert!(heap.0.borrow().get(&address).unwrap().size() >= layout.size());
        assert!(address.addr().is_multiple_of(layout.align()));
        // SAFETY: the heap has just confirmed the size.
        unsafe { address.write_bytes(byte, layout.size()) };
        Self(address, layout, byte)
    }

    fn assert_intact(&self, size: usize) {
        // SAFETY: callers pass at most the size that was filled.
        let bytes = unsafe { std::slice::from_raw_parts(self.0, size) };
        assert!(bytes.iter().all(|byte| *byte == self.2));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn blocks_never_overlap_and_keep_their_bytes_when_resized(
        steps in prop::collection::vec(
            (0..3, prop_oneof![1..40_usize, 250..260_usize, 2040..2056_usize, 1..5000_usize], 0..7_u32, any::<u8>()),
            300,
        ),
    ) {
        let recycler = Recycler::new(Heap::default());
        let mut live: Vec<Block> = Vec::new();
        for (action, size, align, byte) in steps {
            if action == 0 || live.is_empty() {
                let layout = Layout::from_size_align(size, 1_usize << align).unwrap();
                // SAFETY: the size is not zero.
                live.push(Block::fill(&recycler.heap, unsafe { recycler.alloc(layout) }, layout, byte));
                continue;
            }
            let mut block = live.swap_remove(usize::from(byte) % live.len());
            block.assert_intact(block.1.size());
            if action == 1 {
                // SAFETY: the block is live and has this layout.
                unsafe { recycler.dealloc(block.0, block.1) };
            } else {
                // SAFETY: as above, and the size is not zero.
                block.0 = unsafe { recycler.realloc(block.0, block.1, size) };
                block.assert_intact(size.min(block.1.size()));
                let layout = Layout::from_size_align(size, block.1.align()).unwrap();
                live.push(Block::fill(&recycler.heap, block.0, layout, byte));
            }
        }
        live.iter().for_each(|block| block.assert_intact(block.1.size()));
    }
}

#[test]
fn freed_blocks_are_reused_and_under_a_mebibyte_of_them_is_kept() {
    let recycler = Recycler::new(Heap::default());
    let churn = |size, count| {
        let layout = Layout::from_size_align(size, 1).unwrap();
        // SAFETY: the size is not zero, and each block is freed once with its layout.
        unsafe {
            let blocks: Vec<_> = (0..count).map(|_| recycler.alloc(layout)).collect();
            let peak = recycler.heap.bytes();
            (blocks.into_iter()).for_each(|block| recycler.dealloc(block, layout));
            peak
        }
    };
    for size in (1..3 * LARGEST).step_by(ALIGN) {
        churn(size, 3 * KEPT_BYTES / size.max(ALIGN));
    }
    let kept = recycler.heap.bytes();
    assert!(kept < 1 << 20, "{kept}");
    assert!((1..=LARGEST).all(|size| churn(size, 16) == kept));
}
