//! Starting with bad options, and stopping.

use std::{net::TcpListener, thread};

use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::rig::*;

#[test]
fn bad_options_exit_with_2_and_name_the_cause() {
    let (own, other) = (Authority::new(), Authority::new());
    // The gRPC port is taken, so that a server that wrongly got that far would bind nothing.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = listener.local_addr().unwrap().to_string();
    let url = format!("redis://{taken}");
    let cases: [(&[&str], &str); 13] = [
        (&[], "cannot listen on"),
        (&["--admin=0.0.0.0:0"], "needs a bearer token"),
        (&["--admin=[::]:0"], "needs a bearer token"),
        (&["--admin-token-file=/dev/null"], "/dev/null is empty"),
        (&["--admin-token-file=/nowhere"], "cannot read /nowhere"),
        (
            &["--redis=http://user:hunter2@127.0.0.1"],
            "URL 1 is not of the form",
        ),
        (
            &["--redis", &url, "--redis-username=me"],
            "needs a password",
        ),
        (&["--redis", &url, "--redis-ca", &own.ca], "need rediss://"),
        (&["--redis", &url, "--redis-prefix={a}"], "letters, digits"),
        (
            &["--redis", &url, "--redis-timeout=0s"],
            "between 1ms and 60s",
        ),
        (&["--sentinel-master=main"], "--redis <URL>"),
        (
            &["--tls-cert", &own.key, "--tls-key", &own.key],
            "holds no PEM certificate",
        ),
        (
            &["--tls-cert", &own.cert, "--tls-key", &other.key],
            "cannot use --tls-cert",
        ),
    ];
    for (arguments, cause) in cases {
        let output = program(arguments)
            .args(["--listen", &taken])
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{arguments:?}: {said}");
        assert!(
            said.contains(cause) && !said.contains("hunter2"),
            "{arguments:?}: {said}"
        );
    }
}

#[test]
fn help_does_not_print_a_password_from_the_environment() {
    let output = program(&["--help"])
        .env("QUOTA_SERVICE_REDIS", "redis://:hunter2@127.0.0.1")
        .output()
        .unwrap();
    let help = String::from_utf8_lossy(&output.stdout);
    assert!(help.contains("QUOTA_SERVICE_REDIS") && !help.contains("hunter2"));
}

#[test]
fn sigterm_lets_calls_in_flight_finish() {
    let redis = Redis::start("");
    let mut service = Service::start(&[
        "--redis",
        &redis.url(),
        "--redis-timeout=60s",
        "--shutdown-timeout=1h",
    ]);
    let (proxy, alice) = (service.proxy(), counter(1, "alice"));
    // An open Watch stream must not hold up the exit.
    let mut health = HealthClient::new(proxy.channel.clone());
    let _watch = block_on(health.watch(HealthCheckRequest::default())).unwrap();
    redis.process.signal("STOP");
    thread::scope(|scope| {
        let call = scope.spawn(|| proxy.settle(&[update(&alice, stamp(), 5)]));
        wait_for("the call to be in flight", || {
            service.metric("calls_in_flight") == 1
        });
        service.process.signal("TERM");
        wait_for("the service to stop being ready", || !service.is_ready());
        redis.process.signal("CONT");
        call.join().unwrap().unwrap();
    });
    assert!(service.process.wait().success());
    let (_, spend) =
        Service::on(&redis.url()).get(&format!("/v1/spend?policy={POLICY}&tenant=alice"));
    assert_eq!(spend["counters"][0]["used"], 5);
}

#[test]
fn while_draining_it_serves_but_is_not_healthy_and_a_second_signal_ends_it() {
    let mut service = Service::start(&["--drain=1h"]);
    service.process.signal("TERM");
    wait_for("the drain", || {
        !service.is_ready() && !service.proxy().is_serving("").unwrap()
    });
    assert!(service.proxy().admits(&[]));
    service.process.signal("INT");
    assert!(service.process.wait().success());
}

#[test]
fn a_call_that_hangs_does_not_outlast_the_shutdown_timeout() {
    let redis = Redis::start("");
    let mut service = Service::start(&[
        "--redis",
        &redis.url(),
        "--redis-timeout=60s",
        "--shutdown-timeout=100ms",
    ]);
    let proxy = service.proxy();
    redis.process.signal("STOP");
    let call = thread::spawn(move || proxy.settle(&batch(&tenants(1), 5)));
    wait_for("the call to be in flight", || {
        service.metric("calls_in_flight") == 1
    });
    service.process.signal("TERM");
    assert!(service.process.wait().success());
    assert!(
        service
            .process
            .output()
            .contains("after --shutdown-timeout")
    );
    call.join().unwrap().unwrap_err();
}
