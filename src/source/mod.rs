//! The places that have bytes. Nothing that comes from here has been verified.

mod error;
mod health;
mod http;
mod local;
mod location;
mod origin;

pub(crate) use error::SourceError;
pub(crate) use http::HttpClient;
pub(crate) use location::{Location, LocationError};
pub(crate) use origin::{Download, Freshness, Origin, Received};
