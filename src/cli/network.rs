//! The options for reaching origins.

use std::path::PathBuf;
use std::sync::Arc;

use reqwest::{Certificate, Identity, NoProxy, Proxy};

use super::files;
use super::values::parse_bytes;
use super::{Failure, disk, keys};
use crate::format::credentials::{self, Credentials};
use crate::format::{Escaped, KIB};
use crate::source::{HttpClient, HttpOptions, Proxies, S3Options, Throttle};

const MIN_RATE: u64 = 32 * KIB;

#[derive(clap::Args)]
pub(super) struct NetworkArgs {
    /// The TOML file with passwords, tokens or headers for origins
    #[arg(long, value_name = "FILE", help_heading = "Origins")]
    credentials: Option<PathBuf>,

    /// The netrc file [default: $NETRC or ~/.netrc]
    #[arg(long, value_name = "FILE", help_heading = "Origins")]
    netrc: Option<PathBuf>,

    /// Trust the certificate authorities in this PEM file too
    #[arg(long, value_name = "FILE", help_heading = "Origins")]
    ca_cert: Option<PathBuf>,

    /// Show origins the certificate in this PEM file
    #[arg(long, value_name = "FILE", help_heading = "Origins")]
    client_cert: Option<PathBuf>,

    /// That certificate's private key [default: in the same file]
    #[arg(long, value_name = "FILE", requires = "client_cert", help_heading = "Origins")]
    client_key: Option<PathBuf>,

    /// The proxy for origins, or "none" [default: $http_proxy or $https_proxy]
    #[arg(long, value_name = "URL", help_heading = "Origins")]
    proxy: Option<String>,

    /// The hosts that are reached without --proxy, between commas [default: $no_proxy]
    #[arg(long, value_name = "HOSTS", requires = "proxy", help_heading = "Origins")]
    no_proxy: Option<String>,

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
    pub(super) fn client(&self) -> Result<HttpClient, Failure> {
        let http = HttpOptions {
            credentials: self.credentials()?,
            authorities: self.authorities()?,
            identity: self.identity()?,
            proxies: self.proxies()?,
            throttle: self.limit_rate.map(|rate| Arc::new(Throttle::new(rate))),
        };
        let s3 = S3Options {
            endpoint: self.s3_endpoint.clone(),
            region: self.s3_region.clone(),
            is_anonymous: self.s3_anonymous,
        };
        Ok(HttpClient::new(http, s3))
    }

    fn authorities(&self) -> Result<Vec<Certificate>, Failure> {
        let Some(path) = &self.ca_cert else { return Ok(Vec::new()) };
        match Certificate::from_pem_bundle(keys::read_pem(path)?.as_bytes()) {
            Ok(found) if !found.is_empty() => Ok(found),
            _ => Err(Failure::at("use", path)("it holds no PEM certificate")),
        }
    }

    fn identity(&self) -> Result<Option<Identity>, Failure> {
        let Some(path) = &self.client_cert else { return Ok(None) };
        let mut pem = keys::read_pem(path)?;
        if let Some(key) = &self.client_key {
            pem += &keys::read_pem(key)?;
        }
        match Identity::from_pem(pem.as_bytes()) {
            Ok(identity) => Ok(Some(identity)),
            Err(_) => Err(Failure::at("use", path)(
                "a PEM certificate and its unencrypted key are needed",
            )),
        }
    }

    /// The address is parsed here and not by `clap`, which would repeat a password in its error.
    fn proxies(&self) -> Result<Proxies, Failure> {
        let Some(url) = self.proxy.as_deref().map(str::trim) else {
            return Ok(Proxies::FromEnvironment);
        };
        if url.is_empty() || url.eq_ignore_ascii_case("none") {
            return Ok(Proxies::None);
        }
        let proxy = Proxy::all(url)
            .map_err(|_| Failure::usage("--proxy takes a URL such as http://proxy:3128"))?;
        let exceptions =
            self.no_proxy.as_deref().map_or_else(NoProxy::from_env, NoProxy::from_string);
        Ok(Proxies::Given(proxy.no_proxy(exceptions).into()))
    }

    fn credentials(&self) -> Result<Credentials, Failure> {
        let mut all = Credentials::default();
        if let Some(path) = &self.credentials {
            all.add_toml(&files::read_limited(path, credentials::MAX_LEN)?)
                .map_err(Failure::at("use", path))?;
        }
        match &self.netrc {
            Some(path) => {
                let netrc = files::read_limited(path, credentials::MAX_LEN)?;
                all.add_netrc(&netrc).map_err(Failure::at("use", path))?;
            }
            None => add_default_netrc(&mut all),
        }
        Ok(all)
    }
}

/// Nobody asked for this file, so a command goes on whatever is wrong with it.
fn add_default_netrc(all: &mut Credentials) {
    let named = std::env::var_os("NETRC").map(PathBuf::from);
    let Some(path) = named.or_else(|| Some(std::env::home_dir()?.join(".netrc"))) else { return };
    let shown = Escaped::path(&path).to_string();
    let read = move || {
        if !path.is_file() {
            return Ok(None);
        }
        files::read_limited_blocking(&path, credentials::MAX_LEN).map(Some)
    };
    let is_usable = match disk::try_at_start(read) {
        Ok(Ok(None)) => return,
        Ok(Ok(Some(netrc))) => all.add_netrc(&netrc).is_ok(),
        Ok(Err(_)) => false,
        Err(hung) => return tracing::warn!("cannot look for {shown}: {hung}; going on without it"),
    };
    if !is_usable {
        tracing::warn!("{shown} cannot be read, and is ignored");
    }
}
