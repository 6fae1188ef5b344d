//! A busy worker's admits on a gRPC stream.

use serde_json::{Value, json};
use tokenweir::Side;

use crate::rig::{ASK, Rig, limit};

fn rig(on_failure: &str, changes: Value) -> Rig {
    let store = json!({"quota_service": {"timeout_ms": 200}});
    let settings = json!({"store": store, "on_failure": on_failure});
    Rig::new(settings, &[limit(900, changes)])
}

fn piped(rig: &Rig) -> usize {
    rig.envoy.piped.borrow().len()
}

/// Sends a request whose admit gets no answer.
fn ask_unanswered(rig: &mut Rig) {
    rig.open(&[], false);
    rig.data(Side::Request, ASK, true);
    assert!(!rig.envoy.request.borrow().is_whole());
}

fn end_stream(rig: &Rig, stream: u32) {
    (rig.envoy).as_worker(|| rig.worker.on_stream_close(&rig.envoy, stream));
    assert!(!rig.envoy.streams.borrow().contains_key(&stream));
}

#[test]
fn piped_admits_get_the_same_verdicts() {
    let mut rig = rig("deny", json!({}));
    rig.start_piping();
    let statuses = [(); 4].map(|()| {
        let status = rig.spend(300);
        rig.wait(150);
        status
    });
    assert_eq!(statuses, [200, 200, 200, 429]);
    assert_eq!((piped(&rig), rig.served), (4, 900));
}

#[test]
fn a_quiet_worker_opens_no_stream() {
    let mut rig = rig("deny", json!({}));
    for _ in 0..60 {
        assert_eq!(rig.spend(1), 200);
        rig.wait(100);
    }
    assert!(rig.envoy.streams.borrow().is_empty());
}

#[test]
fn nothing_is_sent_before_the_greeting_and_a_service_without_the_method_is_left_alone() {
    let mut rig = rig("deny", json!({}));
    let stream = rig.get_busy().unwrap();
    assert_eq!(rig.spend(1), 200);
    end_stream(&rig, stream);
    assert_eq!(rig.get_busy(), None);
    assert_eq!(piped(&rig), 0);
    assert_eq!(rig.envoy.stat("store_failures;cause=bad_reply"), 0);
    rig.wait(10_000);
    assert!(rig.get_busy().is_some());
}

#[test]
fn an_admit_that_gets_no_answer_times_out_and_ends_its_stream() {
    let mut rig = rig("deny", json!({}));
    let stream = rig.start_piping();
    ask_unanswered(&mut rig);
    rig.tick(175);
    assert_eq!(rig.status(), None);
    rig.tick(25);
    assert_eq!(rig.status(), Some(503));
    assert_eq!(rig.envoy.stat("store_failures;cause=timeout"), 1);
    assert!(!rig.envoy.streams.borrow()[&stream]);
    // The late answer changes nothing, and a service that never ends its side is not waited for.
    rig.serve();
    rig.end();
    rig.wait(6000);
    assert!(rig.envoy.streams.borrow().is_empty());
}

#[test]
fn a_broken_stream_fails_its_admits_at_once_and_they_are_still_charged() {
    let mut rig = rig("allow", json!({"request_cost": {"number": 7}}));
    let stream = rig.start_piping();
    rig.wait(200);
    let before = rig.served;
    ask_unanswered(&mut rig);
    rig.envoy.calls.take();
    end_stream(&rig, stream);
    assert!(rig.envoy.request.borrow().is_whole());
    assert_eq!(rig.envoy.stat("store_failures;cause=unavailable"), 1);
    rig.respond("200", &crate::rig::answer(300));
    rig.end();
    rig.wait(2000);
    assert_eq!(rig.served - before, 307);
}

#[test]
fn a_stream_is_replaced_each_second_and_its_last_answers_still_count() {
    let mut rig = rig("deny", json!({}));
    let first = rig.start_piping();
    rig.wait(975);
    ask_unanswered(&mut rig);
    rig.tick(25);
    assert!(!rig.envoy.streams.borrow()[&first]);
    rig.serve();
    assert!(rig.envoy.request.borrow().is_whole());
    rig.respond("500", "{}");
    rig.end();
    assert_ne!(rig.start_piping(), first);
}

#[test]
fn a_worker_that_retires_leaves_no_stream() {
    let mut rig = rig("deny", json!({}));
    rig.start_piping();
    rig.reload();
    assert!(rig.envoy.streams.borrow().is_empty());
}
