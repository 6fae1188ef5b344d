//! Which of a limit's counters a request uses.

use tokenweir_expr::Input;
use tokenweir_ledger::Tenant;

use crate::request::View;
use crate::{KeyPart, Source};

/// The request's tenant under a key, and whether an expression failed for some reason other than
/// a missing attribute. Either way that part is anonymous, so a failure gains the client nothing.
pub(crate) fn of(key: &[KeyPart], view: &View<'_>) -> (Tenant, bool) {
    let mut tenant = Tenant::default();
    let mut failed = false;
    for part in key {
        let mut push = |value: Option<&[u8]>| match value.filter(|value| !value.is_empty()) {
            Some(value) if part.is_secret() => tenant.push_secret(value),
            value => tenant.push(value),
        };
        match part {
            KeyPart::Text(source) => push(view.text(source).as_deref()),
            KeyPart::Expression(program) => {
                let value = program.key(view);
                failed |= value.as_ref().is_err_and(|error| !error.is_missing());
                push(value.as_ref().ok().map(|value| value.as_bytes()));
            }
        }
    }
    (tenant, failed)
}

impl KeyPart {
    /// Tenants appear in usage records and in the store, where a credential must not.
    fn is_secret(&self) -> bool {
        match self {
            Self::Text(Source::Header(name) | Source::Query(name)) => names_a_credential(name),
            Self::Text(_) => false,
            Self::Expression(program) => program.inputs().iter().any(|input| match input {
                Input::Header(name) => names_a_credential(name),
                Input::Headers | Input::RequestPath | Input::RequestQuery => true,
                _ => false,
            }),
        }
    }
}

/// Part of a counter's identity: changing the list would reset the counters that it affects.
fn names_a_credential(name: &str) -> bool {
    const ENDINGS: [&str; 6] = [
        "authorization",
        "cookie",
        "key",
        "password",
        "secret",
        "token",
    ];
    let name = name.as_bytes();
    ENDINGS.iter().any(|ending| {
        let tail = name
            .len()
            .checked_sub(ending.len())
            .and_then(|start| name.get(start..));
        tail.is_some_and(|tail| tail.eq_ignore_ascii_case(ending.as_bytes()))
    })
}
