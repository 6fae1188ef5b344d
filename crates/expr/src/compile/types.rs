//! Static types.

use std::fmt;

use crate::Kind;

/// Elements nested deeper than this are `dyn`, which bounds every recursion over a type.
const MAX_DEPTH: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Type {
    /// Known only at run time. An expression with a problem has it too, to prevent further ones.
    Dyn,
    /// An int, a uint or a double. It arises only in costs.
    Number,
    /// Neither a list nor a map.
    Plain(Kind),
    List(Box<Type>),
    Map(Box<Type>, Box<Type>),
}

impl Type {
    pub const BOOL: Self = Self::Plain(Kind::Bool);
    pub const STRING: Self = Self::Plain(Kind::String);

    pub fn list(element: Self) -> Self {
        Self::List(element.bounded())
    }

    pub fn map(key: Self, value: Self) -> Self {
        Self::Map(key.bounded(), value.bounded())
    }

    fn bounded(self) -> Box<Self> {
        Box::new(if self.depth() < MAX_DEPTH {
            self
        } else {
            Self::Dyn
        })
    }

    fn depth(&self) -> usize {
        match self {
            Self::List(inner) | Self::Map(_, inner) => 1 + inner.depth(),
            _ => 0,
        }
    }

    pub fn kind(&self) -> Option<Kind> {
        match self {
            Self::Dyn | Self::Number => None,
            Self::Plain(kind) => Some(*kind),
            Self::List(_) => Some(Kind::List),
            Self::Map(..) => Some(Kind::Map),
        }
    }

    pub fn may_be(&self, kind: Kind) -> bool {
        *self == Self::Dyn || self.kind() == Some(kind)
    }

    pub fn is_numeric(&self) -> bool {
        matches!(
            self,
            Self::Number | Self::Plain(Kind::Int | Kind::Uint | Kind::Double)
        )
    }

    /// The type that covers both, if CEL lets them meet. With `mixing`, any two numbers may.
    pub fn unify(&self, other: &Self, mixing: bool) -> Option<Self> {
        match (self, other) {
            _ if self == other => Some(self.clone()),
            (Self::Dyn, _) | (_, Self::Dyn) => Some(Self::Dyn),
            (Self::List(a), Self::List(b)) => a.unify(b, mixing).map(Self::list),
            (Self::Map(a_key, a), Self::Map(b_key, b)) => {
                Some(Self::map(a_key.unify(b_key, mixing)?, a.unify(b, mixing)?))
            }
            _ => (mixing && self.is_numeric() && other.is_numeric()).then_some(Self::Number),
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dyn => f.write_str("dyn"),
            Self::Number => f.write_str("number"),
            Self::Plain(Kind::Null) => f.write_str("null"),
            Self::Plain(Kind::Duration) => f.write_str("duration"),
            Self::Plain(Kind::Timestamp) => f.write_str("timestamp"),
            Self::Plain(kind) => f.write_str(kind.name()),
            Self::List(element) => write!(f, "list({element})"),
            Self::Map(key, value) => write!(f, "map({key}, {value})"),
        }
    }
}
