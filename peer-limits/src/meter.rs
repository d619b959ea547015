//! Counts the memory that each thread allocates.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

/// About what the system's allocator adds to a block, which dominates for short strings.
const BLOCK_OVERHEAD_BYTES: usize = 24;

thread_local! {
    // It needs no initialiser and no destructor, so using it never allocates or fails.
    static HELD: Cell<usize> = const { Cell::new(0) };
}

/// The system's allocator, counted. An [`Allowance`](crate::Allowance) limits nothing in a program
/// that has another `#[global_allocator]`.
pub struct Meter;

/// What this thread has allocated less what it has freed. Threads free each other's blocks, so it
/// wraps, and only the difference between two readings means anything.
pub(crate) fn reading() -> usize {
    HELD.get()
}

fn count(allocated: usize, freed: usize) {
    HELD.set(HELD.get().wrapping_add(allocated).wrapping_sub(freed));
}

// SAFETY: each method hands its arguments to `System` unchanged, and returns its result.
#[allow(unsafe_code, reason = "an allocator cannot be written without it")]
unsafe impl GlobalAlloc for Meter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() + BLOCK_OVERHEAD_BYTES, 0);
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() + BLOCK_OVERHEAD_BYTES, 0);
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size, layout.size());
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(0, layout.size() + BLOCK_OVERHEAD_BYTES);
        unsafe { System.dealloc(block, layout) }
    }
}
