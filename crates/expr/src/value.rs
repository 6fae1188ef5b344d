//! The values that programs compute with.

use std::rc::Rc;

/// A CEL value. Cloning never allocates.
///
/// `==` compares representations, so `Int(1)` differs from `Uint(1)`; CEL's own equality is wider.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// `null`.
    Null,
    /// `bool`.
    Bool(bool),
    /// `int`.
    Int(i64),
    /// `uint`.
    Uint(u64),
    /// `double`.
    Double(f64),
    /// `string`.
    String(Rc<str>),
    /// `bytes`.
    Bytes(Rc<[u8]>),
    /// `list`.
    List(Rc<[Value]>),
    /// `map`, as its entries. Where a key repeats, the first counts.
    Map(Rc<[(Value, Value)]>),
    /// A duration in nanoseconds.
    Duration(i64),
    /// A timestamp: seconds since the epoch, and nanoseconds into that second.
    Timestamp(i64, u32),
    /// What `type(x)` gives.
    Type(Kind),
}

/// The type of a [`Value`], without the types of its elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each is named after its variant of `Value`")]
pub enum Kind {
    Null,
    Bool,
    Int,
    Uint,
    Double,
    String,
    Bytes,
    List,
    Map,
    Duration,
    Timestamp,
    Type,
}

impl Value {
    /// Converts JSON. A number written as a whole is an `int` (or a `uint`, if only that fits).
    pub fn from_json(json: &serde_json::Value) -> Value {
        use serde_json::Value as Json;
        match json {
            Json::Null => Self::Null,
            Json::Bool(value) => Self::Bool(*value),
            Json::Number(number) => (number.as_i64().map(Self::Int))
                .or_else(|| number.as_u64().map(Self::Uint))
                .or_else(|| number.as_f64().map(Self::Double))
                .unwrap_or(Self::Null),
            Json::String(text) => text.as_str().into(),
            Json::Array(items) => Self::List(items.iter().map(Self::from_json).collect()),
            Json::Object(fields) => Self::Map(
                fields
                    .iter()
                    .map(|(name, value)| (name.as_str().into(), Self::from_json(value)))
                    .collect(),
            ),
        }
    }

    /// The entry of a map under a string key.
    pub fn field(&self, name: &str) -> Option<&Value> {
        let Self::Map(entries) = self else {
            return None;
        };
        let entry = entries.iter().find(|(key, _)| key.as_str() == Some(name));
        entry.map(|(_, value)| value)
    }

    /// The text of a string.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::String(text) => Some(text),
            _ => None,
        }
    }

    /// The value's type.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Null => Kind::Null,
            Self::Bool(_) => Kind::Bool,
            Self::Int(_) => Kind::Int,
            Self::Uint(_) => Kind::Uint,
            Self::Double(_) => Kind::Double,
            Self::String(_) => Kind::String,
            Self::Bytes(_) => Kind::Bytes,
            Self::List(_) => Kind::List,
            Self::Map(_) => Kind::Map,
            Self::Duration(_) => Kind::Duration,
            Self::Timestamp(..) => Kind::Timestamp,
            Self::Type(_) => Kind::Type,
        }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::String(text.into())
    }
}

impl Kind {
    /// The name that CEL gives the type.
    pub fn name(self) -> &'static str {
        match self {
            Self::Null => "null_type",
            Self::Bool => "bool",
            Self::Int => "int",
            Self::Uint => "uint",
            Self::Double => "double",
            Self::String => "string",
            Self::Bytes => "bytes",
            Self::List => "list",
            Self::Map => "map",
            Self::Duration => "google.protobuf.Duration",
            Self::Timestamp => "google.protobuf.Timestamp",
            Self::Type => "type",
        }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        use Kind::*;
        let all = [
            Null, Bool, Int, Uint, Double, String, Bytes, List, Map, Duration, Timestamp, Type,
        ];
        all.into_iter().find(|kind| kind.name() == name)
    }
}
