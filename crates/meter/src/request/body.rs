//! A request body in either format, after any decompression.

use super::cap::Cap;
use super::document::Document;
use super::force::Force;
use super::model::Model;
use super::multipart::Multipart;
use super::{Options, RequestHead};
use crate::BodyError;
use crate::header::{essence, parameter};
use crate::json::pointer::Picker;

/// Anything not declared as a form is read as JSON, because many servers do so whatever the
/// content type says.
#[derive(Debug)]
pub(super) enum Body {
    Json(Box<Document>),
    Form(Box<Multipart>),
    /// There is nothing that can be read.
    Unread,
}

impl Body {
    pub fn new(
        head: &RequestHead<'_>,
        options: &Options,
        force_usage: bool,
    ) -> Result<Self, BodyError> {
        let content_type = head.content_type.unwrap_or_default();
        let json = || {
            Self::Json(Box::new(Document::new(
                force_usage,
                Picker::new(&options.body_pointers),
            )))
        };
        if content_type == "application/json" {
            return Ok(json());
        }
        if essence(content_type).eq_ignore_ascii_case("multipart/form-data") {
            return Ok(Self::Form(Box::new(Multipart::new(content_type)?)));
        }
        // In UTF-7 or Shift JIS, a server would find quotes and backslashes in other places.
        let extends_ascii = |charset: &str| {
            ["utf-8", "utf8", "us-ascii", "iso-8859-1"]
                .iter()
                .any(|known| known.eq_ignore_ascii_case(charset))
        };
        if !parameter(content_type, "charset")
            .is_ok_and(|charset| charset.is_none_or(extends_ascii))
        {
            return Err(BodyError::UnsupportedCharset);
        }
        Ok(json())
    }

    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), BodyError> {
        match self {
            Self::Json(document) => document.feed(bytes),
            Self::Form(form) => form.feed(bytes),
            Self::Unread => Ok(()),
        }
    }

    pub fn is_complete(&self) -> bool {
        match self {
            Self::Json(document) => document.is_complete(),
            Self::Form(form) => form.is_complete(),
            Self::Unread => false,
        }
    }

    pub fn model(&self) -> Option<&Model> {
        match self {
            Self::Json(document) => Some(&document.fields.model),
            Self::Form(form) => Some(&form.model),
            Self::Unread => None,
        }
    }

    pub fn weight(&self) -> u64 {
        match self {
            Self::Json(document) => document.weight(),
            Self::Form(form) => form.weight(),
            Self::Unread => 0,
        }
    }

    pub fn document(&self) -> Option<&Document> {
        match self {
            Self::Json(document) => Some(document),
            _ => None,
        }
    }

    pub fn cap(&self) -> Cap {
        self.document()
            .map(|document| document.fields.cap)
            .unwrap_or_default()
    }

    pub fn force(&mut self) -> Option<&mut Force> {
        match self {
            Self::Json(document) => document.fields.force.as_mut(),
            _ => None,
        }
    }
}
