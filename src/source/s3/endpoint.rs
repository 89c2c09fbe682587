//! The HTTP address of a bucket, and of a key in it.

use aws_sdk_sts::config::endpoint::{DefaultResolver, Params, ResolveEndpoint};
use percent_encoding::{percent_decode_str, percent_encode};
use url::Url;

use super::settings::{Addressing, Settings};
use crate::source::SourceError;
use crate::source::location::ESCAPED;

const UNUSABLE: SourceError = SourceError::Protocol("has an unusable S3 endpoint or region");

/// Where the keys of a bucket lie.
pub(super) struct Endpoint {
    base: Url,
    /// The service has this host and all below it.
    domain: String,
}

/// Whether `text` is safe to put in a host name as a region.
pub(super) fn is_region(text: &str) -> bool {
    (1..64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

pub(super) async fn resolve(
    settings: &Settings,
    bucket: &str,
    region: &str,
) -> Result<Endpoint, SourceError> {
    if !is_region(region) {
        return Err(UNUSABLE);
    }
    let Addressing { is_virtual, use_fips, use_dual_stack, use_accelerate } = settings.addressing;
    if let Some(service) = &settings.endpoint {
        let domain = service.host_str().ok_or(UNUSABLE)?.to_owned();
        let is_virtual = is_virtual == Some(true) && service.domain().is_some();
        return Ok(Endpoint { base: base_of(service, bucket, is_virtual)?, domain });
    }
    let domain = partition_domain(region).await.ok_or(UNUSABLE)?;
    let dual_stack = if use_dual_stack { ".dualstack" } else { "" };
    let host = if use_accelerate && !use_fips {
        format!("s3-accelerate{dual_stack}.{domain}")
    } else {
        format!("s3{}{dual_stack}.{region}.{domain}", if use_fips { "-fips" } else { "" })
    };
    let service = format!("https://{host}").parse().map_err(|_| UNUSABLE)?;
    Ok(Endpoint { base: base_of(&service, bucket, is_virtual != Some(false))?, domain })
}

/// The domain of the partition that a region is in, such as `amazonaws.com.cn`.
///
/// The rules of every AWS service have the table of partitions, and those of STS are at hand.
async fn partition_domain(region: &str) -> Option<String> {
    let params = Params::builder().region(region).use_global_endpoint(false).build().ok()?;
    let resolver = DefaultResolver::new();
    let endpoint = resolver.resolve_endpoint(&params).await.ok()?;
    Some(endpoint.url().strip_prefix(&format!("https://sts.{region}."))?.to_owned())
}

fn base_of(service: &Url, bucket: &str, is_virtual: bool) -> Result<Url, SourceError> {
    let mut base = service.clone();
    let prefix = service.path().trim_end_matches('/');
    if is_virtual && is_host_label(bucket) {
        let host = format!("{bucket}.{}", service.host_str().unwrap_or_default());
        base.set_host(Some(&host)).map_err(|_| UNUSABLE)?;
    } else {
        base.set_path(&format!("{prefix}/{bucket}"));
    }
    Ok(base)
}

/// No certificate covers a bucket's name with a dot in it, and a host name has no capitals.
fn is_host_label(bucket: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    (3..64).contains(&bucket.len()) && bucket.bytes().all(is_allowed)
}

impl Endpoint {
    /// `address` is an `s3:` URL. Amazon reads a bare `+` as a space, and signs the path with
    /// every reserved character encoded, so it is sent that way.
    pub(super) fn url_of(&self, address: &Url) -> Url {
        let mut encoded = self.base.path().trim_end_matches('/').to_owned();
        for name in address.path().split('/').skip(1) {
            encoded.push('/');
            encoded.extend(percent_encode(&Vec::from_iter(percent_decode_str(name)), ESCAPED));
        }
        let mut url = self.base.clone();
        url.set_path(&encoded);
        if address.query().is_some() {
            url.set_query(address.query());
        }
        url
    }

    /// Whether `url` is of the same service, and as secure.
    pub(super) fn covers(&self, url: &Url) -> bool {
        let before = url.host_str().and_then(|host| host.strip_suffix(&self.domain));
        before.is_some_and(|before| before.is_empty() || before.ends_with('.'))
            && (url.scheme() == "https" || self.base.scheme() == "http")
    }
}
