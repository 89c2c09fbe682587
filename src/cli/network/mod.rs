//! The options for reaching origins.

mod secrets;

use std::sync::Arc;

use super::Failure;
use super::values::parse_bytes;
use crate::format::KIB;
use crate::format::proxy::Proxy;
use crate::source::{
    DEFAULT_MAX_CONNECTIONS, HttpClient, HttpOptions, Proxies, S3Options, Throttle,
};

const MAX_CONNECTIONS: i64 = 1024;
const MIN_RATE: u64 = 32 * KIB;

#[derive(clap::Args)]
pub(super) struct NetworkArgs {
    #[command(flatten)]
    secrets: secrets::SecretArgs,

    /// The HTTP or SOCKS proxy for origins, or "none" [default: $http_proxy, $https_proxy or $all_proxy]
    #[arg(long, value_name = "URL", help_heading = "Origins")]
    proxy: Option<String>,

    /// The hosts that are reached without a proxy, between commas [default: $no_proxy]
    #[arg(long, value_name = "HOSTS", help_heading = "Origins")]
    no_proxy: Option<String>,

    /// The most connections to one origin
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX_CONNECTIONS, value_parser = clap::value_parser!(u16).range(1..=MAX_CONNECTIONS), help_heading = "Origins")]
    max_connections: u16,

    /// The most bytes to take from HTTP and S3 origins each second, as in 5M
    #[arg(long, value_name = "RATE", value_parser = parse_rate, help_heading = "Origins")]
    limit_rate: Option<u64>,

    /// The server for s3: addresses [default: $AWS_ENDPOINT_URL, the AWS profile's, or Amazon's]
    #[arg(long, value_name = "URL", help_heading = "Origins")]
    s3_endpoint: Option<url::Url>,

    /// The bucket's region [default: $AWS_REGION, or the AWS profile's]
    #[arg(long, value_name = "NAME", help_heading = "Origins")]
    s3_region: Option<String>,

    /// Send no AWS credentials, for a public bucket
    #[arg(long, help_heading = "Origins")]
    s3_anonymous: bool,
}

fn parse_rate(text: &str) -> Result<u64, &'static str> {
    match parse_bytes(text.trim().trim_end_matches("/s")) {
        Some(rate) if rate >= MIN_RATE => Ok(rate),
        _ => Err("expected a rate from 32K, such as 5M"),
    }
}

impl NetworkArgs {
    pub(super) fn is_rate_limited(&self) -> bool {
        self.limit_rate.is_some()
    }

    /// Reads the files that the options name.
    pub(super) fn client(&self) -> Result<Arc<HttpClient>, Failure> {
        let http = HttpOptions {
            secrets: self.secrets.store()?,
            proxies: self.proxies()?,
            max_connections: self.max_connections,
            throttle: self.limit_rate.map(|rate| Arc::new(Throttle::new(rate))),
        };
        let s3 = S3Options {
            endpoint: self.s3_endpoint.clone(),
            region: self.s3_region.clone(),
            is_anonymous: self.s3_anonymous,
        };
        Ok(Arc::new(HttpClient::new(http, s3)))
    }

    /// The address is parsed here and not by `clap`, which would repeat a password in its error.
    fn proxies(&self) -> Result<Proxies, Failure> {
        let proxy = match self.proxy.as_deref().map(str::trim) {
            None => None,
            Some(url) if url.is_empty() || url.eq_ignore_ascii_case("none") => {
                return Ok(Proxies::default());
            }
            Some(url) => Some(
                Proxy::parse(url)
                    .map_err(|error| Failure::usage(format_args!("--proxy {error}")))?,
            ),
        };
        Ok(Proxies::new(proxy, self.no_proxy.as_deref()))
    }
}
