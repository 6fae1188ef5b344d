//! What becomes of a call.

use fastrand::Rng;

pub const TIMEOUT: u64 = 250;
/// No message arrives later than this.
pub const LONGEST_DELAY: u64 = 3000;

/// One copy of a call reaching the store.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub delay: u64,
    /// Whether the caller gets this copy's reply.
    pub is_answered: bool,
    /// Whether only some entries of a batch are applied, as when one node of a cluster is down.
    pub is_partial: bool,
}

/// The copies of a call that arrive. If none is answered, the caller times out.
pub fn arrivals(random: &mut Rng, fault_percent: u8) -> Vec<Arrival> {
    let answered = Arrival {
        delay: random.u64(1..10),
        is_answered: true,
        is_partial: false,
    };
    let unanswered = Arrival {
        is_answered: false,
        ..answered
    };
    let late = Arrival {
        delay: random.u64(10..LONGEST_DELAY),
        ..unanswered
    };
    if random.u8(..100) >= fault_percent {
        return vec![answered];
    }
    match random.u8(..6) {
        0 => vec![],
        1 => vec![unanswered],
        2 => vec![late],
        3 => vec![Arrival {
            is_partial: true,
            ..unanswered
        }],
        4 => vec![answered, late],
        _ => vec![
            unanswered,
            Arrival {
                delay: answered.delay + 20,
                ..answered
            },
        ],
    }
}
