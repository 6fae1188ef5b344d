//! A mapping with known fields.

use super::Field;
use crate::diagnostic::{closest, is_typo, listed, quoted};

/// A mapping whose keys have been checked. A null field counts as absent, as in Kubernetes.
pub(crate) struct Object<'a> {
    /// The mapping itself.
    pub field: Field<'a>,
    fields: Vec<Field<'a>>,
    /// Fields already reported as misspelt, which need no second error for being missing.
    misspelt: Vec<&'static str>,
}

impl<'a> Object<'a> {
    pub(super) fn closed(
        field: Field<'a>,
        fields: Vec<Field<'a>>,
        known: &'static [&'static str],
    ) -> Self {
        let mut object = Self::empty(field);
        for entry in fields {
            if known.contains(&entry.name) {
                object.fields.push(entry);
            } else if entry.is_null() && entry.name.bytes().all(|byte| byte.is_ascii_digit()) {
                object.unknown(
                    entry,
                    "a comma ends a value between braces; write the number before it without one",
                );
            } else if let Some(meant) = closest(entry.name, known) {
                object.misspell(entry, meant);
            } else {
                object.unknown(
                    entry,
                    format!(
                        "check its indentation; a field here is one of {}",
                        listed(known)
                    ),
                );
            }
        }
        object
    }

    pub(super) fn open(
        field: Field<'a>,
        fields: Vec<Field<'a>>,
        used: &'static [&'static str],
    ) -> Self {
        let mut object = Self::empty(field);
        for entry in fields {
            match used
                .iter()
                .find(|name| !used.contains(&entry.name) && is_typo(entry.name, name))
            {
                Some(meant) => object.misspell(entry, meant),
                None => object.fields.push(entry),
            }
        }
        object
    }

    pub fn get(&self, name: &str) -> Option<Field<'a>> {
        self.fields
            .iter()
            .copied()
            .find(|field| field.name == name && !field.is_null())
    }

    /// Whether the field is there, if only misspelt.
    pub fn mentions(&self, name: &str) -> bool {
        self.get(name).is_some() || self.misspelt.contains(&name)
    }

    pub fn require(&self, name: &str) -> Option<Field<'a>> {
        if !self.mentions(name) {
            let message = format!("{} has no `{name}`", self.field.title());
            self.field.report.error(
                self.field.key_span,
                message,
                format!("add `{name}`, or check its indentation"),
            );
        }
        self.get(name)
    }

    /// The items of an optional list.
    pub fn list(&self, name: &str) -> Vec<Field<'a>> {
        self.get(name).map(Field::items).unwrap_or_default()
    }

    /// Whether a list is absent or empty, and not for a reason that has been reported.
    pub fn lacks_items(&self, name: &str) -> bool {
        !self.mentions(name) || self.get(name).is_some_and(Field::is_empty_list)
    }

    /// An optional flag that is false by default.
    pub fn flag(&self, name: &str) -> bool {
        self.get(name).and_then(Field::flag).unwrap_or(false)
    }

    /// An optional choice, whose default is the first.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Option<T> {
        self.get(name)
            .map_or(choices.first().map(|(_, value)| *value), |field| {
                field.choice(choices)
            })
    }

    /// Every field that has not been refused.
    pub fn fields(&self) -> &[Field<'a>] {
        &self.fields
    }

    /// Refuses a field that does not belong here.
    pub fn unknown(&self, entry: Field<'a>, help: impl Into<String>) {
        entry.report.error(
            entry.key_span,
            format!(
                "unknown field {} in {}",
                quoted(entry.name),
                self.field.title()
            ),
            help,
        );
    }

    fn empty(field: Field<'a>) -> Self {
        Self {
            field,
            fields: Vec::new(),
            misspelt: Vec::new(),
        }
    }

    fn misspell(&mut self, entry: Field<'a>, meant: &'static str) {
        self.unknown(entry, format!("did you mean `{meant}`?"));
        self.misspelt.push(meant);
    }
}
