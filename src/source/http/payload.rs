//! The body of a request, which shows whether it is moving.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

const FRAME_LEN: usize = 64 * 1024;

/// What is left to send.
#[derive(Clone, Default)]
pub(in crate::source) struct Payload {
    bytes: Bytes,
    pulse: Option<Pulse>,
}

/// When any of several requests that share a link last got on.
#[derive(Clone)]
pub(in crate::source) struct Pulse(Arc<Mutex<Instant>>);

impl Payload {
    pub(in crate::source) fn with_pulse(bytes: Bytes, pulse: Pulse) -> Self {
        Self { bytes, pulse: Some(pulse) }
    }

    pub(in crate::source) fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl From<Bytes> for Payload {
    fn from(bytes: Bytes) -> Self {
        Self { bytes, pulse: None }
    }
}

impl Body for Payload {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        if self.bytes.is_empty() {
            return Poll::Ready(None);
        }
        if let Some(pulse) = &self.pulse {
            pulse.beat();
        }
        let len = self.bytes.len().min(FRAME_LEN);
        Poll::Ready(Some(Ok(Frame::data(self.bytes.split_to(len)))))
    }

    fn is_end_stream(&self) -> bool {
        self.bytes.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.bytes.len() as u64)
    }
}

impl Pulse {
    pub(in crate::source) fn new() -> Self {
        Self(Arc::new(Instant::now().into()))
    }

    pub(in crate::source) fn beat(&self) {
        *self.0.lock() = Instant::now();
    }

    pub(in crate::source) fn last(&self) -> Instant {
        *self.0.lock()
    }
}
