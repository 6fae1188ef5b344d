//! The types that each function and arithmetic operator takes and gives.

use super::types::Type;
use crate::Kind::{self, Bool, Bytes, Double, Duration, Int, List, Map, String, Timestamp, Uint};
use crate::node::Op;

/// Operands, a method's receiver first, and the result. Here every list is a list of strings.
type Signature = (&'static [Kind], Kind);

pub(super) fn of(op: Op) -> &'static [Signature] {
    match op {
        Op::Add => &[
            (&[Int, Int], Int),
            (&[Uint, Uint], Uint),
            (&[Double, Double], Double),
            (&[String, String], String),
            (&[Bytes, Bytes], Bytes),
            (&[Duration, Duration], Duration),
            (&[Timestamp, Duration], Timestamp),
            (&[Duration, Timestamp], Timestamp),
        ],
        Op::Subtract => &[
            (&[Int, Int], Int),
            (&[Uint, Uint], Uint),
            (&[Double, Double], Double),
            (&[Duration, Duration], Duration),
            (&[Timestamp, Duration], Timestamp),
            (&[Timestamp, Timestamp], Duration),
        ],
        Op::Multiply | Op::Divide => &[
            (&[Int, Int], Int),
            (&[Uint, Uint], Uint),
            (&[Double, Double], Double),
        ],
        Op::Remainder => &[(&[Int, Int], Int), (&[Uint, Uint], Uint)],

        Op::Size => &[
            (&[String], Int),
            (&[Bytes], Int),
            (&[List], Int),
            (&[Map], Int),
        ],
        Op::Bool => &[(&[Bool], Bool), (&[String], Bool)],
        Op::Int => &[
            (&[Int], Int),
            (&[Uint], Int),
            (&[Double], Int),
            (&[String], Int),
            (&[Timestamp], Int),
        ],
        Op::Uint => &[
            (&[Int], Uint),
            (&[Uint], Uint),
            (&[Double], Uint),
            (&[String], Uint),
        ],
        Op::Double => &[
            (&[Int], Double),
            (&[Uint], Double),
            (&[Double], Double),
            (&[String], Double),
        ],
        Op::String => &[
            (&[Bool], String),
            (&[Int], String),
            (&[Uint], String),
            (&[Double], String),
            (&[String], String),
            (&[Bytes], String),
            (&[Duration], String),
            (&[Timestamp], String),
        ],
        Op::Bytes => &[(&[Bytes], Bytes), (&[String], Bytes)],
        Op::Duration => &[(&[Duration], Duration), (&[String], Duration)],
        Op::Timestamp => &[
            (&[Timestamp], Timestamp),
            (&[String], Timestamp),
            (&[Int], Timestamp),
        ],

        Op::Contains | Op::StartsWith | Op::EndsWith => &[(&[String, String], Bool)],
        Op::CharAt => &[(&[String, Int], String)],
        Op::IndexOf | Op::LastIndexOf => &[(&[String, String], Int), (&[String, String, Int], Int)],
        Op::LowerAscii | Op::UpperAscii | Op::Trim | Op::Reverse | Op::Quote => {
            &[(&[String], String)]
        }
        Op::Replace => &[
            (&[String, String, String], String),
            (&[String, String, String, Int], String),
        ],
        Op::Split => &[(&[String, String], List), (&[String, String, Int], List)],
        Op::Substring => &[(&[String, Int], String), (&[String, Int, Int], String)],
        Op::Join => &[(&[List], String), (&[List, String], String)],

        Op::Hours | Op::Minutes | Op::Seconds => &[
            (&[Timestamp], Int),
            (&[Timestamp, String], Int),
            (&[Duration], Int),
        ],
        _ if takes_zone(op) => &[(&[Timestamp], Int), (&[Timestamp, String], Int)],
        _ => &[],
    }
}

/// Whether a second operand is a time zone.
pub(super) fn takes_zone(op: Op) -> bool {
    op.name().starts_with("get")
}

/// The type of the result, if any signature fits.
pub(super) fn resolve(op: Op, operands: &[&Type]) -> Option<Type> {
    let is_conversion = matches!(op, Op::Int | Op::Uint | Op::Double | Op::String);
    let fits = |(ty, kind): (&&Type, &Kind)| match ty {
        Type::Number => is_conversion,
        Type::List(element) if op == Op::Join => *kind == List && element.may_be(String),
        _ => ty.may_be(*kind),
    };
    let fitting = of(op).iter().filter(|(kinds, _)| {
        kinds.len() == operands.len() && operands.iter().zip(*kinds).all(fits)
    });
    let results = fitting.map(|(_, result)| match result {
        List => Type::list(Type::STRING),
        _ => Type::Plain(*result),
    });
    results.reduce(|a, b| if a == b { a } else { Type::Dyn })
}
