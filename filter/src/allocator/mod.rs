//! Keeps freed blocks by size, so that a request reuses those of the one before.
//!
//! A request makes dozens of small allocations. The system allocator still owns the heap; this only
//! spares it the repeats, which would otherwise be the largest part of the module's own cost.

#![expect(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr;

/// Every kept block has this alignment, which is that of `u128` and of SIMD values.
const ALIGN: usize = 16;

/// Sizes are rounded up to `ALIGN` as far as `FINE_UP_TO`, and to `COARSE_STEP` as far as `LARGEST`.
const FINE_UP_TO: usize = 256;
const COARSE_STEP: usize = 128;
const LARGEST: usize = 2048;
const CLASSES: usize = FINE_UP_TO / ALIGN + (LARGEST - FINE_UP_TO) / COARSE_STEP;

/// The most bytes kept of each size, so under 1 MiB in all.
const KEPT_BYTES: usize = 32 * 1024;

/// An allocator for one thread, in front of `heap`.
pub struct Recycler<A> {
    heap: A,
    lists: [List; CLASSES],
}

/// Free blocks of one size. Each starts with the address of the next.
struct List {
    first: Cell<*mut u8>,
    bytes: Cell<usize>,
}

// SAFETY: without atomics a wasm module has one thread.
#[cfg(all(target_arch = "wasm32", not(target_feature = "atomics")))]
unsafe impl<A> Sync for Recycler<A> {}

impl<A> Recycler<A> {
    pub const fn new(heap: A) -> Self {
        Self {
            heap,
            lists: [const {
                List {
                    first: Cell::new(ptr::null_mut()),
                    bytes: Cell::new(0),
                }
            }; CLASSES],
        }
    }

    /// The list for a layout, and the layout of that list's blocks.
    #[inline(always)]
    fn class(&self, layout: Layout) -> Option<(&List, Layout)> {
        let last = layout.size().wrapping_sub(1);
        let (index, size) = if last < FINE_UP_TO {
            (last / ALIGN, (last | (ALIGN - 1)) + 1)
        } else {
            let index = FINE_UP_TO / ALIGN + (last - FINE_UP_TO) / COARSE_STEP;
            (index, (last | (COARSE_STEP - 1)).wrapping_add(1))
        };
        let list = self.lists.get(index).filter(|_| layout.align() <= ALIGN)?;
        // SAFETY: `ALIGN` is a power of two, and a size that has a list is at most `LARGEST`.
        Some((list, unsafe {
            Layout::from_size_align_unchecked(size, ALIGN)
        }))
    }
}

// SAFETY: a block always goes back to `heap` with the layout that it was taken with, since `class`
// depends on the caller's layout alone. A block on a list belongs to nobody else.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Recycler<A> {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match self.class(layout) {
            Some((list, block)) if !list.first.get().is_null() => {
                let first = list.first.get();
                // SAFETY: `dealloc` wrote an address at the start of this free block.
                list.first.set(unsafe { first.cast::<*mut u8>().read() });
                list.bytes.set(list.bytes.get() - block.size());
                first
            }
            // SAFETY: neither layout is empty.
            class => unsafe { self.heap.alloc(class.map_or(layout, |(_, block)| block)) },
        }
    }

    #[inline(never)]
    unsafe fn dealloc(&self, address: *mut u8, layout: Layout) {
        match self.class(layout) {
            Some((list, block)) if list.bytes.get() + block.size() <= KEPT_BYTES => {
                let next = list.first.replace(address);
                // SAFETY: the block is ours again, and is large and aligned enough for an address.
                unsafe { address.cast::<*mut u8>().write(next) };
                list.bytes.set(list.bytes.get() + block.size());
            }
            // SAFETY: this is the layout that `alloc` gave to the heap.
            class => unsafe {
                self.heap
                    .dealloc(address, class.map_or(layout, |(_, block)| block));
            },
        }
    }

    unsafe fn realloc(&self, address: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that `size` is valid with this alignment.
        let wanted = unsafe { Layout::from_size_align_unchecked(size, layout.align()) };
        match (self.class(layout), self.class(wanted)) {
            (Some((_, old)), Some((_, new))) if old == new => address,
            // SAFETY: the heap gave this block with this very layout.
            (None, None) => unsafe { self.heap.realloc(address, layout, size) },
            // SAFETY: both blocks are live and distinct, and each has at least the bytes copied.
            _ => unsafe {
                let moved = self.alloc(wanted);
                if !moved.is_null() {
                    ptr::copy_nonoverlapping(address, moved, layout.size().min(size));
                    self.dealloc(address, layout);
                }
                moved
            },
        }
    }
}

#[cfg(all(test, not(target_arch = "wasm32")))]
mod tests;
