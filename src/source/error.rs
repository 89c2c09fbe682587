//! The ways in which a source can fail, and which of them may pass.

use std::error::Error;
use std::io;
use std::time::Duration;

use hyper::StatusCode;
use indicatif::BinaryBytes;
use rustls::AlertDescription::{BadRecordMac, InternalError};
use rustls::CertificateError;

use crate::format::Escaped;
use crate::wire::icn::Refusal;

/// Why an origin did not deliver. Each message completes a sentence that names the source.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum SourceError {
    #[error("does not have it")]
    NotFound,
    #[error("answered {status}{}", detail.as_ref().map(|text| format!(" ({text})")).unwrap_or_default())]
    Status { status: StatusCode, retry_after: Option<Duration>, detail: Option<String> },
    #[error("answered 500 Internal Server Error for this file, and not for others")]
    RefusedName,
    #[error("needs AWS credentials: {cause}")]
    Credentials { cause: String, may_pass: bool },
    #[error("cannot be asked: {0}")]
    Proxy(String),
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    #[error("failed the TLS check: {0}")]
    Tls(String),
    #[error("sent too little for {}", humantime::format_duration(*.0))]
    Stalled(Duration),
    #[error("has a file that is shorter than the published one")]
    TooShort,
    #[error("has changed while it was read")]
    Changed,
    #[error("exceeds the limit of {}", BinaryBytes(*.0))]
    TooLong(u64),
    #[error("sent Content-Encoding \"{0}\" unasked; turn off compression for these files")]
    Encoded(String),
    #[error("sent a web page in its place; a portal or proxy on the way may want a login")]
    WebPage,
    #[error("{0}")]
    Protocol(&'static str),
    #[error("sent an answer that cannot be used: {0}")]
    Unusable(String),
    #[error("returned the Interest: {0}")]
    Returned(Refusal),
    #[error("cannot be read: {0}")]
    Local(String),
}

impl SourceError {
    /// Whether the same request may succeed a little later.
    pub(crate) fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::Stalled(_) | Self::Returned(Refusal::Congested) => true,
            Self::Status { status, .. } => matches!(status.as_u16(), 408 | 425 | 429 | 500 | 502..),
            Self::Credentials { may_pass, .. } => *may_pass,
            _ => false,
        }
    }

    /// Whether the origin itself may never have been reached, as behind a hotel's portal.
    pub(crate) fn is_interception(&self) -> bool {
        matches!(self, Self::Tls(_) | Self::WebPage | Self::Credentials { .. })
    }

    /// Whether it is about who asks, or by which way, and not about the file.
    pub(crate) fn is_about_access(&self) -> bool {
        match self {
            Self::Status { status, .. } => matches!(status.as_u16(), 401 | 407),
            _ => matches!(self, Self::Tls(_) | Self::Credentials { .. } | Self::Proxy(_)),
        }
    }

    /// How long the server asked to be left alone.
    pub(super) fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Status { retry_after, .. } => *retry_after,
            _ => None,
        }
    }

    /// Rounds to tenths of a second, so that equal failures have equal messages.
    pub(crate) fn stalled(waited: Duration) -> Self {
        Self::Stalled(Duration::from_millis((waited.as_millis() as u64 + 50) / 100 * 100))
    }

    /// Keeps the innermost cause of a failed connection. The outer ones say little.
    pub(super) fn of_network(error: impl Error + 'static) -> Self {
        let mut cause: &(dyn Error + 'static) = &error;
        while let Some(inner) = inner_error(cause) {
            cause = inner;
        }
        let text = Escaped(cause.to_string().as_bytes()).to_string();
        match cause.downcast_ref() {
            // A record was damaged on the way, or the server had a passing fault.
            None
            | Some(
                rustls::Error::DecryptError
                | rustls::Error::AlertReceived(InternalError | BadRecordMac),
            ) => Self::Unreachable(text),
            Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
                Self::Tls(format!("{text}; to trust it or its authority, pass --ca-cert"))
            }
            Some(rustls::Error::InvalidCertificate(CertificateError::Other(other)))
                if other.0.downcast_ref() == Some(&webpki::Error::UnsupportedCertVersion) =>
            {
                let remedy = "issue it again with a subjectAltName";
                Self::Tls(format!("its certificate is of X.509 version 1; {remedy}"))
            }
            Some(_) => Self::Tls(text),
        }
    }
}

/// Like `source`, which skips the error that an `io::Error` wraps.
fn inner_error<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    match error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        Some(wrapped) => Some(wrapped),
        None => error.source(),
    }
}

impl From<io::Error> for SourceError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Self::NotFound,
            _ => Self::Local(error.to_string()),
        }
    }
}
