//! The one model that a request names.

use std::rc::Rc;

use crate::BodyError;

/// The longest model name, in bytes.
pub(crate) const MAX_MODEL: usize = 512;

/// Collects every mention of the model, so that two that differ are noticed.
#[derive(Debug, Default)]
pub(super) enum Model {
    #[default]
    Unnamed,
    /// Named as `null`, which some servers take to mean their default.
    Null,
    Named(Rc<str>),
    Unusable(BodyError),
}

impl Model {
    /// Takes note of one mention; `None` is JSON's `null`.
    pub fn mention(&mut self, name: Option<&[u8]>) {
        let mentioned = match name.map(str::from_utf8) {
            None => Self::Null,
            // A server written in C would stop at a NUL.
            Some(Ok(name)) if name.len() <= MAX_MODEL && !name.contains('\0') => {
                Self::Named(name.into())
            }
            Some(_) => Self::Unusable(BodyError::BadModel),
        };
        self.merge(mentioned);
    }

    /// Takes note of a mention that is not a string.
    pub fn mistype(&mut self) {
        self.merge(Self::Unusable(BodyError::BadModel));
    }

    fn merge(&mut self, mentioned: Self) {
        match (&*self, &mentioned) {
            (Self::Unnamed, _) => *self = mentioned,
            (Self::Null, Self::Null) => {}
            (Self::Named(first), Self::Named(second)) if first == second => {}
            _ => *self = Self::Unusable(BodyError::ConflictingModel),
        }
    }

    pub fn name(&self) -> Option<&Rc<str>> {
        match self {
            Self::Named(name) => Some(name),
            _ => None,
        }
    }

    pub fn error(&self) -> Option<BodyError> {
        match self {
            Self::Unusable(error) => Some(*error),
            _ => None,
        }
    }
}
