//! 64-bit counts in JSON that other programs may rewrite. Kubernetes and Envoy's `Struct` pass
//! numbers through doubles, so a count past 2^53 is written as a string.

use std::fmt;

use serde::{Deserializer, Serializer, de};

const EXACT_IN_A_DOUBLE: u64 = 1 << 53;

/// A whole number, or its digits as a string.
#[cfg(feature = "schema")]
#[derive(schemars::JsonSchema)]
#[schemars(untagged)]
#[expect(dead_code, reason = "only describes the format")]
pub(super) enum Count {
    Number(u64),
    Digits(#[schemars(pattern("^[0-9]+$"))] String),
}

pub(super) fn serialize<S: Serializer>(count: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    if *count <= EXACT_IN_A_DOUBLE {
        serializer.serialize_u64(*count)
    } else {
        serializer.collect_str(count)
    }
}

pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    deserializer.deserialize_any(Visitor)
}

struct Visitor;

impl de::Visitor<'_> for Visitor {
    type Value = u64;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a whole number from 0, or its digits as a string")
    }

    fn visit_u64<E: de::Error>(self, count: u64) -> Result<u64, E> {
        Ok(count)
    }

    fn visit_f64<E: de::Error>(self, count: f64) -> Result<u64, E> {
        if count.fract() == 0.0 && (0.0..=EXACT_IN_A_DOUBLE as f64).contains(&count) {
            Ok(count as u64)
        } else {
            Err(E::invalid_value(de::Unexpected::Float(count), &self))
        }
    }

    fn visit_str<E: de::Error>(self, digits: &str) -> Result<u64, E> {
        digits
            .parse()
            .map_err(|_| E::invalid_value(de::Unexpected::Str(digits), &self))
    }
}
