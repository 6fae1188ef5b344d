//! The tree that a program is made of.

use std::ops::RangeInclusive;

use crate::{Input, Pattern, Value};

/// One step of a program.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Node {
    Constant(Value),
    Input(Input),
    /// The variable of an enclosing macro; 0 is the innermost.
    Local(usize),
    /// Whether the pattern occurs anywhere in a string.
    Matches(Pattern, Box<Node>),
    Call(Op, Vec<Node>),
}

const MANY: usize = usize::MAX;

macro_rules! operations {
    ($($(#[$doc:meta])* $op:ident $name:literal $arity:expr,)*) => {
        /// An operation. A method's receiver is its first operand.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Op { $($(#[$doc])* $op,)* }

        /// The names are part of the stored format: add to them, never change them.
        static OPERATIONS: &[(Op, &str, RangeInclusive<usize>)] = &[$((Op::$op, $name, $arity),)*];
    };
}

operations! {
    And "and" 2..=MANY,
    Or "or" 2..=MANY,
    Not "not" 1..=1,
    If "if" 3..=3,
    /// The first operand or, if that is missing, the second.
    Else "else" 2..=2,
    /// Whether the operand is not missing.
    Present "present" 1..=1,
    List "list" 0..=MANY,
    /// Keys and values in turn.
    Map "map" 0..=MANY,

    All "all" 2..=2,
    Exists "exists" 2..=2,
    ExistsOne "exists_one" 2..=2,
    Filter "filter" 2..=2,
    /// The `map` macro: a range, perhaps a condition, and the new element.
    Transform "transform" 2..=3,

    Equal "eq" 2..=2,
    NotEqual "ne" 2..=2,
    Less "lt" 2..=2,
    LessOrEqual "le" 2..=2,
    Greater "gt" 2..=2,
    GreaterOrEqual "ge" 2..=2,
    In "in" 2..=2,
    Index "at" 2..=2,
    Has "has" 2..=2,
    Size "size" 1..=1,

    Negate "neg" 1..=1,
    Add "add" 2..=2,
    Subtract "sub" 2..=2,
    Multiply "mul" 2..=2,
    Divide "div" 2..=2,
    Remainder "rem" 2..=2,
    MixedAdd "xadd" 2..=2,
    MixedSubtract "xsub" 2..=2,
    MixedMultiply "xmul" 2..=2,
    MixedDivide "xdiv" 2..=2,
    MixedRemainder "xrem" 2..=2,

    Bool "bool" 1..=1,
    Int "int" 1..=1,
    Uint "uint" 1..=1,
    Double "double" 1..=1,
    String "string" 1..=1,
    Bytes "bytes" 1..=1,
    Duration "duration" 1..=1,
    Timestamp "timestamp" 1..=1,
    Type "type" 1..=1,

    Contains "contains" 2..=2,
    StartsWith "startsWith" 2..=2,
    EndsWith "endsWith" 2..=2,
    CharAt "charAt" 2..=2,
    IndexOf "indexOf" 2..=3,
    LastIndexOf "lastIndexOf" 2..=3,
    LowerAscii "lowerAscii" 1..=1,
    UpperAscii "upperAscii" 1..=1,
    Trim "trim" 1..=1,
    Reverse "reverse" 1..=1,
    Quote "quote" 1..=1,
    Replace "replace" 3..=4,
    Split "split" 2..=3,
    Substring "substring" 2..=3,
    Join "join" 1..=2,

    // The second operand of these is a time zone, in seconds east of UTC.
    FullYear "getFullYear" 1..=2,
    Month "getMonth" 1..=2,
    Date "getDate" 1..=2,
    DayOfMonth "getDayOfMonth" 1..=2,
    DayOfWeek "getDayOfWeek" 1..=2,
    DayOfYear "getDayOfYear" 1..=2,
    Hours "getHours" 1..=2,
    Minutes "getMinutes" 1..=2,
    Seconds "getSeconds" 1..=2,
    Milliseconds "getMilliseconds" 1..=2,
}

impl Op {
    pub(crate) fn named(name: &str) -> Option<Self> {
        let entry = OPERATIONS.iter().find(|(_, known, _)| *known == name);
        entry.map(|(op, ..)| *op)
    }

    #[cfg(feature = "compile")]
    pub(crate) fn name(self) -> &'static str {
        OPERATIONS
            .get(self as usize)
            .map_or("", |(_, name, _)| name)
    }

    /// How many operands it may have.
    pub(crate) fn arity(self) -> RangeInclusive<usize> {
        let entry = OPERATIONS.get(self as usize);
        entry.map_or(0..=0, |(.., arity)| arity.clone())
    }

    /// Whether its operands after the first see a new variable.
    pub(crate) fn is_macro(self) -> bool {
        matches!(
            self,
            Self::All | Self::Exists | Self::ExistsOne | Self::Filter | Self::Transform
        )
    }
}
