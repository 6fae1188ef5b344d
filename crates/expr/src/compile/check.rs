//! The type checker, which also lowers syntax to a program's tree.
//!
//! This file has its state, literals and macros; `attributes`, `operators` and `functions` the rest.

use super::parse::{Form, Syntax};
use super::types::Type;
use super::{Problem, Role, Span};
use crate::node::{Node, Op};
use crate::{Kind, Value};

/// A lowered expression and its type.
pub(super) struct Typed {
    pub node: Node,
    pub ty: Type,
}

pub(super) struct Checker<'a> {
    pub source: &'a str,
    /// Costs see other variables than every other role, and may mix numbers.
    pub is_cost: bool,
    /// The variables of the enclosing macros, innermost last.
    pub locals: Vec<(&'a str, Type)>,
    pub problems: Vec<Problem>,
    pub extensions: Vec<Problem>,
}

impl Typed {
    pub fn constant(value: Value) -> Self {
        Self {
            ty: Type::Plain(value.kind()),
            node: Node::Constant(value),
        }
    }

    pub fn call(op: Op, operands: impl IntoIterator<Item = Typed>, ty: Type) -> Self {
        let operands = operands.into_iter().map(|operand| operand.node).collect();
        Self {
            node: Node::Call(op, operands),
            ty,
        }
    }
}

impl<'a> Checker<'a> {
    pub fn new(source: &'a str, role: Option<Role>) -> Self {
        Self {
            source,
            is_cost: role == Some(Role::Cost),
            locals: Vec::new(),
            problems: Vec::new(),
            extensions: Vec::new(),
        }
    }

    /// Records a problem, and gives a stand-in that fits anywhere so that checking can go on.
    pub fn refuse(&mut self, problem: Problem) -> Typed {
        self.problems.push(problem);
        Typed {
            node: Node::Constant(Value::Null),
            ty: Type::Dyn,
        }
    }

    pub fn check(&mut self, syntax: &Syntax<'a>) -> Typed {
        let span = syntax.span.clone();
        if let Some(path) = self.path(syntax) {
            return self.attribute(&path, span);
        }
        match &syntax.form {
            Form::Literal(value) => Typed::constant(value.clone()),
            Form::Oversized => {
                let problem = Problem::new("this number does not fit in an int", span);
                self.refuse(
                    problem
                        .help("a uint, written with `u` at the end, reaches 18446744073709551615"),
                )
            }
            Form::Name(name) => match self
                .locals
                .iter()
                .rev()
                .enumerate()
                .find(|(_, (local, _))| local == name)
            {
                Some((index, (_, ty))) => Typed {
                    node: Node::Local(index),
                    ty: ty.clone(),
                },
                None => self.attribute(name, span),
            },
            Form::Select(operand, field) => self.select(Op::Index, operand, field),
            Form::Call(name, receiver, arguments) => {
                self.call(name, receiver.as_deref(), arguments, span)
            }
            Form::Operator(symbol, operands) => self.operator(symbol, operands, span),
            Form::List(elements) => {
                let elements: Vec<_> = elements.iter().map(|element| self.check(element)).collect();
                let ty = Type::list(self.common_type(elements.iter()));
                Typed::call(Op::List, elements, ty)
            }
            Form::Map(entries) => self.map(entries),
        }
    }

    /// Checks an expression that must be a bool.
    pub fn condition(&mut self, syntax: &Syntax<'a>) -> Typed {
        let typed = self.check(syntax);
        if typed.ty.may_be(Kind::Bool) {
            return typed;
        }
        self.refuse(Problem::new(
            format!("expected a bool, but this has type {}", typed.ty),
            syntax.span.clone(),
        ))
    }

    fn common_type<'t>(&self, elements: impl Iterator<Item = &'t Typed>) -> Type {
        let types = elements.map(|element| element.ty.clone());
        types
            .reduce(|a, b| a.unify(&b, self.is_cost).unwrap_or(Type::Dyn))
            .unwrap_or(Type::Dyn)
    }

    fn map(&mut self, entries: &[(Syntax<'a>, Syntax<'a>)]) -> Typed {
        let mut items: Vec<Typed> = Vec::new();
        for (key_syntax, value) in entries {
            let (key, span) = (self.check(key_syntax), key_syntax.span.clone());
            if ![Kind::String, Kind::Int, Kind::Uint, Kind::Bool]
                .iter()
                .any(|kind| key.ty.may_be(*kind))
            {
                self.refuse(Problem::new(
                    format!(
                        "a map's key must be a string, int, uint or bool, not {}",
                        key.ty
                    ),
                    span,
                ));
            } else if matches!(key_syntax.form, Form::Literal(_))
                && items.iter().step_by(2).any(|other| other.node == key.node)
            {
                self.refuse(Problem::new("this key is already in the map", span));
            }
            items.extend([key, self.check(value)]);
        }
        let ty = Type::map(
            self.common_type(items.iter().step_by(2)),
            self.common_type(items.iter().skip(1).step_by(2)),
        );
        Typed::call(Op::Map, items, ty)
    }

    /// Checks `range.name(variable, ...)`, where `op` is a macro.
    pub fn comprehension(
        &mut self,
        op: Op,
        name: &str,
        range: &Syntax<'a>,
        arguments: &[Syntax<'a>],
        span: Span,
    ) -> Typed {
        let (variable, body) = match arguments {
            [
                Syntax {
                    form: Form::Name(variable),
                    ..
                },
                body @ ..,
            ] if op.arity().contains(&arguments.len()) => (*variable, body),
            _ => {
                let problem = Problem::new(
                    format!("`{name}` takes one variable and an expression"),
                    span,
                );
                return self
                    .refuse(problem.help(format!("as in `groups.{name}(g, g == \"gold\")`")));
            }
        };
        let mut operands = vec![self.check(range)];
        let element = match operands.first().map(|range| &range.ty) {
            Some(Type::List(element) | Type::Map(element, _)) => (**element).clone(),
            Some(Type::Dyn) | None => Type::Dyn,
            Some(other) => {
                let problem = Problem::new(
                    format!("`{name}` needs a list or a map, but this has type {other}"),
                    range.span.clone(),
                );
                self.refuse(problem.help("`split(\",\")` makes a list of a string"))
                    .ty
            }
        };
        self.locals.push((variable, element.clone()));
        let mut ty = if op == Op::Filter {
            Type::list(element)
        } else {
            Type::BOOL
        };
        for (index, syntax) in body.iter().enumerate() {
            if op == Op::Transform && index + 1 == body.len() {
                let element = self.check(syntax);
                ty = Type::list(element.ty.clone());
                operands.push(element);
            } else {
                operands.push(self.condition(syntax));
            }
        }
        self.locals.pop();
        Typed::call(op, operands, ty)
    }
}
