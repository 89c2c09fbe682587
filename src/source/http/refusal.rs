//! What an answer other than the file means.

use std::time::{Duration, SystemTime};

use hyper::StatusCode;
use hyper::header;
use tokio::time::timeout;

use super::message::Response;
use crate::format::KIB;
use crate::source::SourceError;
use crate::source::s3::ErrorDocument;

/// A connection can be reused only after its response was read, which is worth it for a small page.
const MAX_PAGE_LEN: u64 = 16 * KIB;
const PAGE_WAIT: Duration = Duration::from_millis(5);
/// An object store names the cause in the body, so that is worth a longer wait.
const DOCUMENT_WAIT: Duration = Duration::from_secs(1);

/// An error status, with all that the server has said about it.
pub(super) struct Refused {
    pub(super) status: StatusCode,
    pub(super) document: Option<ErrorDocument>,
    /// That of the response.
    pub(super) company: Option<usize>,
    retry_after: Option<Duration>,
}

impl Refused {
    pub(super) async fn read(mut response: Response, is_bucket: bool) -> Self {
        let is_xml = response.header(header::CONTENT_TYPE).is_some_and(|kind| kind.contains("xml"));
        let wait = if is_bucket || is_xml { DOCUMENT_WAIT } else { PAGE_WAIT };
        let body = timeout(wait, response.read(MAX_PAGE_LEN)).await.ok().and_then(Result::ok);
        let date = response.header(header::DATE);
        Self {
            status: response.status,
            document: body.and_then(|body| ErrorDocument::parse(&body)),
            company: response.company,
            retry_after: response.header(header::RETRY_AFTER).and_then(|text| wait_of(text, date)),
        }
    }

    pub(super) fn into_error(self, is_bucket: bool) -> SourceError {
        let Self { status, document, retry_after, .. } = self;
        let detail = match (status, document) {
            (StatusCode::RANGE_NOT_SATISFIABLE, _) => return SourceError::TooShort,
            (_, Some(document)) if document.is_timeout() => {
                return SourceError::Unreachable("the server found the request too slow".into());
            }
            (_, Some(document)) if document.is_missing_bucket() => {
                Some(document.explain(is_bucket))
            }
            (StatusCode::NOT_FOUND | StatusCode::GONE, _) => return SourceError::NotFound,
            (_, Some(document)) => Some(document.explain(is_bucket)),
            (StatusCode::PROXY_AUTHENTICATION_REQUIRED, None) => {
                Some("check the user and password in the URL of the proxy".into())
            }
            (_, None) => None,
        };
        SourceError::Status { status, retry_after, detail }
    }
}

/// `Retry-After` is either seconds or a date. A date counts from the server's own, as its clock
/// may differ from ours.
pub(in crate::source) fn wait_of(retry_after: &str, date: Option<&str>) -> Option<Duration> {
    if let Ok(seconds) = retry_after.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let now = date.and_then(|date| httpdate::parse_http_date(date).ok());
    let until = httpdate::parse_http_date(retry_after).ok()?;
    until.duration_since(now.unwrap_or_else(SystemTime::now)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_to_wait_for_counts_from_the_clock_of_the_server() {
        let until = "Fri, 01 Jan 2100 00:00:02 GMT";
        let seconds = |date| wait_of(until, date).map(|wait| wait.as_secs());
        assert_eq!(seconds(Some("Fri, 01 Jan 2100 00:00:00 GMT")), Some(2));
        assert_eq!(seconds(Some("Fri, 01 Jan 2100 00:00:03 GMT")), None);
        assert!(seconds(None) > Some(3600));
        assert_eq!(wait_of("7", None), Some(Duration::from_secs(7)));
    }
}
