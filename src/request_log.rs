//! Runs a request in its span, and logs how long it took and how it ended.

use std::fmt::Display;
use std::pin::Pin;
use std::time::{Duration, Instant};

use tracing::{Instrument, Span, debug, trace};

/// The `target` of a warning about something that costs only time. A mount stays healthy after it.
pub(crate) const HARMLESS: &str = "vouchfs::harmless";

/// An answer from memory takes less, and a fetch more. A request need not wait for its fetch: the
/// thread that it wakes may finish that before the request runs again.
const MEMORY_TIME: Duration = Duration::from_micros(50);

/// Logs at `debug` if `request` fails or has to wait, and at `trace` if it is answered from memory.
///
/// The caller pins `request`, so that its own future does not have to hold two copies of it.
pub(crate) async fn logged<T, E: Display>(
    span: &Span,
    mut request: Pin<&mut impl Future<Output = Result<T, E>>>,
) -> Result<T, E> {
    if span.is_disabled() {
        return request.await;
    }
    let began = Instant::now();
    let mut polls = 0_u64;
    let counted = std::future::poll_fn(|context| {
        polls += 1;
        request.as_mut().poll(context)
    });
    let result = counted.instrument(span.clone()).await;
    let elapsed = began.elapsed();
    let took = format_args!("{:.3}ms", elapsed.as_secs_f64() * 1000.0);
    match &result {
        Err(error) => debug!(parent: span, %took, %error, "failed"),
        Ok(_) if polls > 1 || elapsed >= MEMORY_TIME => debug!(parent: span, %took, "done"),
        Ok(_) => trace!(parent: span, %took, "done from memory"),
    }
    result
}
