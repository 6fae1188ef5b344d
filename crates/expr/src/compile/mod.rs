//! CEL source to a [`Program`], on the host.
//!
//! The source is cut into tokens (`lex`), held to the grammar and the size limits (`grammar`),
//! parsed by `cel-parser` (`parse`), typed and lowered (`check`) and written out (`write`).

mod attributes;
mod check;
mod functions;
mod grammar;
mod lex;
mod literal;
mod operators;
mod parse;
mod signatures;
mod token;
mod types;
mod write;

use std::ops::Range;

use check::{Checker, Typed};
use types::Type;

use crate::{Input, Kind, Program};

type Span = Range<usize>;

/// What an expression is for, which decides what it may read and what it must give.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// A number from the cost variables.
    Cost,
    /// A bool from the request.
    Predicate,
    /// A counter's key from the request.
    Counter,
    /// A whole number from the request: how much to hold.
    HoldAmount,
    /// A duration from the request: how long to hold.
    HoldTtl,
}

/// A fault in an expression, or a use of non-strict CEL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// What is wrong.
    pub message: String,
    /// How to put it right.
    pub help: Option<String>,
    /// Where, in bytes of the source, on character boundaries.
    pub span: Option<Range<usize>>,
}

/// A program and how it departs from strict CEL.
#[derive(Clone, Debug, PartialEq)]
pub struct Compiled {
    /// What the plan stores and the module runs.
    pub program: Program,
    /// Each use of non-strict CEL, which `--strict` refuses.
    pub extensions: Vec<Problem>,
}

/// Compiles an expression, or says all that is wrong with it.
pub fn compile(source: &str, role: Role) -> Result<Compiled, Vec<Problem>> {
    let compiled = translate(source, Some(role))?;
    if compiled.program.inputs().is_empty() {
        let (program, nothing) = (&compiled.program, &|_: &Input| None);
        let failure = match role {
            Role::Cost | Role::HoldAmount => program.cost(nothing).err(),
            Role::Predicate => program.test(nothing).err(),
            Role::Counter => program.key(nothing).err(),
            Role::HoldTtl => program.milliseconds(nothing).err(),
        };
        if let Some(error) = failure {
            return Err(vec![Problem::new(
                format!("this expression always fails: {error}"),
                0..source.len(),
            )]);
        }
    }
    Ok(compiled)
}

/// Compiles strict CEL over the request, with a result of any type, for [`Program::evaluate`].
pub fn compile_any(source: &str) -> Result<Program, Vec<Problem>> {
    translate(source, None).map(|compiled| compiled.program)
}

fn translate(source: &str, role: Option<Role>) -> Result<Compiled, Vec<Problem>> {
    let syntax = parse::parse(source).map_err(|problem| vec![problem])?;
    let mut checker = Checker::new(source, role);
    let Typed { node, ty } = checker.check(&syntax);
    if let Some(role) = role {
        check_result(&mut checker, role, &ty, syntax.span.clone());
    }
    if !checker.problems.is_empty() {
        return Err(checker.problems);
    }
    match write::stored(&node).parse() {
        Ok(program) => Ok(Compiled {
            program,
            extensions: checker.extensions,
        }),
        Err(error) => Err(vec![Problem::new(
            format!("the expression is too large ({error})"),
            syntax.span,
        )]),
    }
}

fn check_result(checker: &mut Checker<'_>, role: Role, ty: &Type, span: Span) {
    let is_whole = ty.may_be(Kind::Int) || ty.may_be(Kind::Uint);
    let (fits, wanted, help) = match role {
        Role::Cost => (
            is_whole || ty.is_numeric(),
            "a cost must be a number",
            "for example `input_tokens + output_tokens * 3u`",
        ),
        Role::Predicate => (
            ty.may_be(Kind::Bool),
            "a predicate must be a bool",
            "compare it with something, as in `... == \"gold\"`",
        ),
        Role::Counter => (
            !matches!(
                ty.kind(),
                Some(Kind::List | Kind::Map | Kind::Null | Kind::Type)
            ),
            "a counter must be a string, a number or a bool",
            "pick one field or element, as in `auth.identity.userid`",
        ),
        Role::HoldAmount => (
            is_whole,
            "an amount must be a uint or an int",
            "convert it with `uint(...)`",
        ),
        Role::HoldTtl => (
            ty.may_be(Kind::Duration),
            "a ttl must be a duration",
            "for example `duration(\"30s\")`",
        ),
    };
    if !fits {
        checker
            .problems
            .push(Problem::new(format!("{wanted}, but this has type {ty}"), span).help(help));
    } else if role == Role::Cost && !is_whole && checker.extensions.is_empty() {
        let problem = Problem::new(
            "a cost that may be a double, rounded to the nearest whole, is an extension",
            span,
        );
        checker
            .extensions
            .push(problem.help("wrap it in `uint(...)`, which drops the fraction"));
    }
}

impl Problem {
    fn new(message: impl Into<String>, span: Span) -> Self {
        Self {
            message: message.into(),
            help: None,
            span: Some(span),
        }
    }

    fn help(self, help: impl Into<String>) -> Self {
        Self {
            help: Some(help.into()),
            ..self
        }
    }

    /// Helps with the known name nearest to `name`, or with `otherwise` if none is near.
    fn suggest<'a>(
        self,
        name: &str,
        known: impl Iterator<Item = &'a str>,
        otherwise: impl Into<String>,
    ) -> Self {
        // No known name is long, and the distance takes time in proportion to the length.
        let name = name.chars().take(64).collect::<String>().to_lowercase();
        let nearest = known
            .map(|known| (strsim::osa_distance(&name, &known.to_lowercase()), known))
            .min();
        let last_part = name.rsplit('.').next().unwrap_or_default();
        match nearest {
            Some((distance, known)) if distance <= (last_part.len() / 3).max(1) => {
                self.help(format!("did you mean `{known}`?"))
            }
            _ => self.help(otherwise),
        }
    }
}

/// User text for a message: in backticks, on one line, and short.
fn quoted(text: &str) -> String {
    const LONGEST: usize = 60;
    let mut shown = String::new();
    for c in text.chars().take(LONGEST) {
        match c {
            '"' | '\'' | '\\' => shown.push(c),
            _ => shown.extend(c.escape_debug()),
        }
    }
    let more = if text.chars().nth(LONGEST).is_some() {
        "..."
    } else {
        ""
    };
    format!("`{shown}{more}`")
}
