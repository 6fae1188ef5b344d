//! Memory does not grow with a body.

#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use tokenweir_meter::ResponseMeter;

use crate::exchange::{CHAT, JSON, SSE, chat, delta, plain, post, respond, send, sse, start};

const USAGE: &str = r#""usage":{"prompt_tokens":7,"completion_tokens":100000}}"#;

/// What this thread has taken from the heap.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Heap {
    live: isize,
    peak: isize,
    allocations: usize,
}

const UNTOUCHED: Heap = Heap {
    live: 0,
    peak: 0,
    allocations: 0,
};

thread_local! {
    static HEAP: Cell<Heap> = const { Cell::new(UNTOUCHED) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[allow(unsafe_code)]
// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let heap = HEAP.get();
        let live = heap.live + layout.size() as isize;
        HEAP.set(Heap {
            live,
            peak: heap.peak.max(live),
            allocations: heap.allocations + 1,
        });
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP.set(Heap {
            live: HEAP.get().live - layout.size() as isize,
            ..HEAP.get()
        });
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn heap_of(work: impl FnOnce()) -> Heap {
    HEAP.set(UNTOUCHED);
    work();
    HEAP.get()
}

#[test]
fn a_100_mb_response_takes_the_memory_of_a_small_one() {
    let (request, end) = (chat(), format!("0]}}],{USAGE}"));
    let (text, numbers) = (
        r#"word \"\u4e2d\n "#.repeat(1024),
        "-0.0123456789012,".repeat(1024),
    );
    let heap = |pieces: usize| {
        heap_of(|| {
            let (mut response, mut out) = (respond(&request, 200, &[JSON]), Vec::new());
            for (piece, times) in [
                (r#"{"choices":[{"text":""#, 1),
                (&text, pieces),
                (r#""}],"data":[{"v":["#, 1),
                (&numbers, pieces),
                (&end, 1),
            ] {
                (0..times).for_each(|_| assert!(!response.feed(piece.as_bytes(), &mut out)));
            }
            assert_eq!(response.reading(), plain(7, 100_000));
        })
    };
    assert_eq!(
        heap(100_000_000usize.div_ceil(text.len() + numbers.len())),
        heap(1)
    );
}

#[test]
fn a_100000_event_stream_takes_under_2_kib_and_allocates_nothing_per_event() {
    let mut request = start(&post(CHAT));
    send(&mut request, &[br#"{"stream":true}"#]);
    let (event, end) = (
        sse(&[&delta("word")]),
        sse(&[&format!("{{{USAGE}"), "[DONE]"]),
    );
    let heap = |events: usize| {
        heap_of(|| {
            let (mut response, mut out) = (respond(&request, 200, &[SSE]), Vec::new());
            for index in 0..events {
                let (first, second) = event.as_bytes().split_at(index % event.len());
                response.feed(first, &mut out);
                response.feed(second, &mut out);
            }
            response.feed(end.as_bytes(), &mut out);
            assert_eq!(response.reading(), plain(7, 100_000));
        })
    };
    assert_eq!(heap(100_000), heap(200));
    assert!(
        heap(200).peak as usize + size_of::<ResponseMeter>() < 2048,
        "{:?}",
        heap(200)
    );
}

#[test]
fn a_32_mb_request_takes_the_memory_of_a_small_one() {
    let (text, key) = (r#"word \"\u4e2d\n "#.repeat(1024), "k".repeat(16 * 1024));
    let heap = |pieces: usize| {
        heap_of(|| {
            let (mut request, mut out) = (start(&post(CHAT)), Vec::new());
            for (piece, times) in [
                (r#"{"prompt":""#, 1),
                (&text, pieces),
                (r#"",""#, 1),
                (&key, pieces),
                (r#"":1,"model":"m"}"#, 1),
            ] {
                (0..times).for_each(|_| assert!(!request.feed(piece.as_bytes(), &mut out)));
            }
            assert_eq!((request.model(), request.error()), (Some("m"), None));
        })
    };
    assert_eq!(heap(1024), heap(1));
}
