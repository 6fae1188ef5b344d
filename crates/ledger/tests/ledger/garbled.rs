//! Bytes that make no sense never panic, and never lose a charge without counting it.

use proptest::prelude::*;
use tokenweir_ledger::local::Table;
use tokenweir_ledger::remote::{Client, Protocol};
use tokenweir_ledger::{Admit, StoreError};
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use crate::fixtures::{START, check, hourly, request, seeded, settlement};
use crate::memory_service::Service;
use crate::shared_data::Data;

const PROTOCOLS: [Protocol; 3] = [
    Protocol::QuotaService,
    Protocol::EnvoyRatelimit,
    Protocol::Limitador,
];

/// OK, with one status: OK, a limit of 100 a minute, 70 left, 30 seconds to go.
const RATELIMIT_REPLY: &[u8] =
    b"\x08\x01\x12\x0e\x08\x01\x12\x04\x08\x64\x10\x02\x18\x46\x22\x02\x08\x1e";

fn admit() -> Admit {
    request(1, &[check(&hourly(1), 100, 1, 5)])
}

fn client(protocol: Protocol) -> Client {
    Client::new(protocol, "test", &[hourly(1).limit], 10, 1)
}

type Damage = Vec<(usize, Option<u8>)>;

/// Bytes to overwrite, or places to cut at.
fn damage() -> impl Strategy<Value = Damage> {
    prop::collection::vec(
        (0..1000_usize, prop::option::weighted(0.9, any::<u8>())),
        0..4,
    )
}

fn damaged(mut bytes: Vec<u8>, damage: &Damage) -> Vec<u8> {
    for &(at, byte) in damage {
        let at = at % bytes.len().max(1);
        match (bytes.get_mut(at), byte) {
            (Some(old), Some(new)) => *old = new,
            _ => bytes.truncate(at),
        }
    }
    bytes
}

fn replies() -> impl Strategy<Value = Vec<u8>> {
    let quota = Service::default().call(
        &client(Protocol::QuotaService).admit(&admit(), START),
        START,
    );
    let noise = prop::collection::vec(any::<u8>(), 0..40);
    (
        prop_oneof![Just(quota), Just(RATELIMIT_REPLY.to_vec()), noise],
        damage(),
    )
        .prop_map(|(bytes, damage)| damaged(bytes, &damage))
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 2000, ..seeded() })]

    #[test]
    fn any_reply_gives_a_whole_verdict_or_an_error(reply in replies()) {
        for protocol in PROTOCOLS {
            let (mut client, admit) = (client(protocol), admit());
            client.admit(&admit, START);
            match client.verdict(&admit, Ok(&reply), START) {
                Ok(verdict) => {
                    prop_assert_eq!(verdict.standings.len(), 1);
                    client.urgency(&admit, &verdict, START, &settlement(&admit, u64::MAX), START);
                }
                Err(error) => prop_assert!(matches!(error, StoreError::BadReply | StoreError::UnknownLimit)),
            }
            client.settle_later(settlement(&admit, 1), START);
            while let Some((ticket, _)) = client.poll(START + 100) {
                client.reply(ticket, Ok(&reply), START + 100);
            }
            let events = client.take_events();
            prop_assert!(events.failures.is_empty() || events.dropped + client.queued() > 0 || protocol == Protocol::Limitador);
        }
    }

    #[test]
    fn a_damaged_hand_over_leaves_the_client_working(damage in damage()) {
        let (mut old, mut new) = (client(Protocol::QuotaService), client(Protocol::QuotaService));
        old.settle_now(settlement(&admit(), 1), START);
        old.settle_later(settlement(&admit(), 1), START);
        new.adopt(&damaged(old.hand_over().unwrap(), &damage), START);
        let mut service = Service::default();
        while let Some((ticket, call)) = new.poll(START + 100) {
            new.reply(ticket, Ok(&service.call(&call, START)), START + 100);
        }
        prop_assert_eq!(new.queued(), 0);
    }

    #[test]
    fn damaged_shared_data_leaves_the_table_counting(damage in damage()) {
        let data = Data::default();
        let table = Table::open(&data, u32::MAX, 1);
        table.admit(&data, &admit(), START).unwrap();
        for (value, _) in data.0.lock().unwrap().values.values_mut() {
            *value = damaged(std::mem::take(value), &damage);
        }
        table.settle(&data, &settlement(&admit(), 100), START).unwrap();
        prop_assert!(!table.admit(&data, &admit(), START).unwrap().admitted);
    }
}

#[test]
fn an_empty_reply_is_no_verdict() {
    for protocol in PROTOCOLS {
        assert_eq!(
            client(protocol).verdict(&admit(), Ok(&[]), START),
            Err(StoreError::BadReply)
        );
    }
}
