//! Turns a `tracing` event, with its fields and spans, into one line of text.

use std::collections::BTreeMap;
use std::fmt;
use std::time::SystemTime;

use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata};
use tracing_subscriber::Registry;
use tracing_subscriber::layer::Context;

use crate::format::{Escaped, shorten_hashes};

/// The length of a SHA-1 hash, the shortest root. A file may be named by its root, so any field may
/// hold one. A message that offers a root for pinning is printed, and does not pass through here.
const MIN_ROOT_DIGITS: usize = 40;

/// One event, as text without control characters or whole hashes.
#[derive(Clone)]
pub(super) struct Line {
    pub(super) time: SystemTime,
    pub(super) level: Level,
    /// Where in the code it is from.
    pub(super) metadata: Option<&'static Metadata<'static>>,
    /// Each span as `name{field=value}: `, outermost first.
    pub(super) spans: String,
    /// The message, followed by the other fields.
    pub(super) message: String,
}

impl Line {
    pub(super) fn of(event: &Event<'_>, context: &Context<'_, Registry>) -> Self {
        let mut spans = String::new();
        for span in context.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
            spans += span.name();
            if let Some(fields) = span.extensions().get::<Fields>()
                && !fields.0.is_empty()
            {
                spans += &format!("{{{}}}", fields.text());
            }
            spans += ": ";
        }
        let mut fields = Fields::default();
        event.record(&mut fields);
        Self {
            time: SystemTime::now(),
            level: *event.metadata().level(),
            metadata: Some(event.metadata()),
            spans,
            message: fields.text(),
        }
    }

    pub(super) fn error(message: &str) -> Self {
        let message = fit_for_log(message);
        Self {
            time: SystemTime::now(),
            level: Level::ERROR,
            metadata: None,
            spans: String::new(),
            message,
        }
    }

    /// Roughly the memory that it takes.
    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + self.spans.len() + self.message.len()
    }
}

fn fit_for_log(text: &str) -> String {
    shorten_hashes(&Escaped(text.as_bytes()).to_string(), MIN_ROOT_DIGITS)
}

/// The fields of an event or span as text, by their index, so that one recorded late keeps its place.
#[derive(Default)]
pub(super) struct Fields(BTreeMap<usize, String>);

impl Fields {
    fn text(&self) -> String {
        Vec::from_iter(self.0.values().map(String::as_str)).join(" ")
    }
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        let value = fit_for_log(value);
        let text = match field.name() {
            "message" => value,
            name => format!("{name}={value}"),
        };
        self.0.insert(field.index(), text);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
