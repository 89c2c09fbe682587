//! Lends our connections to AWS's crates, so that STS and SSO get the user's proxy and authorities.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use aws_smithy_runtime_api::client::http::{
    HttpConnector, HttpConnectorFuture, SharedHttpClient, SharedHttpConnector, http_client_fn,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_smithy_types::body::SdkBody;
use bytes::Bytes;
use url::{Host, Url};

use crate::format::MIB;
use crate::source::http::{Connections, Request};
use crate::source::turn::Turn;

/// For a request that AWS's crates set no limit on.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_LEN: u64 = MIB;
/// These name a service on the machine itself.
const LOCAL_SERVICES: [&str; 2] =
    ["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_EC2_METADATA_SERVICE_ENDPOINT"];
/// Amazon's IPv6 addresses for those services start like this.
const LOCAL_PREFIX: [u16; 2] = [0xfd00, 0xec2];

/// Our connections, as AWS's crates use them.
#[derive(Clone)]
pub(super) struct SdkClient {
    connections: Arc<Connections>,
    has_met_outage: Arc<AtomicBool>,
}

#[derive(Clone)]
struct Connector {
    client: SdkClient,
    timeout: Duration,
}

impl SdkClient {
    pub(super) fn over(connections: Arc<Connections>) -> Self {
        Self { connections, has_met_outage: Arc::default() }
    }

    pub(super) fn shared(&self) -> SharedHttpClient {
        let client = self.clone();
        http_client_fn(move |settings, _| {
            let connecting = settings.connect_timeout().unwrap_or_default();
            let timeout =
                settings.read_timeout().map_or(DEFAULT_TIMEOUT, |read| connecting.max(read));
            SharedHttpConnector::new(Connector { client: client.clone(), timeout })
        })
    }

    /// Whether its last request got no answer. AWS's crates do not always pass that on.
    pub(super) fn has_met_outage(&self) -> bool {
        self.has_met_outage.load(Relaxed)
    }
}

impl HttpConnector for Connector {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let this = self.clone();
        HttpConnectorFuture::new(async move {
            let answer = tokio::time::timeout(this.timeout, this.send(request)).await;
            let answer = answer.unwrap_or_else(|late| Err(ConnectorError::timeout(late.into())));
            this.client.has_met_outage.store(answer.is_err(), Relaxed);
            answer
        })
    }
}

impl Connector {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, ConnectorError> {
        let (head, body) = request.try_into_http1x().map_err(unusable)?.into_parts();
        let url: Url = head.uri.to_string().parse().map_err(unusable)?;
        let request = Request {
            method: head.method,
            is_direct: is_local_service(&url),
            url,
            headers: head.headers,
            body: Bytes::copy_from_slice(body.bytes().unwrap_or_default()).into(),
        };
        let failed = |error: crate::source::SourceError| ConnectorError::io(error.into());
        let mut response =
            self.client.connections.send(&request, &Turn::default()).await.map_err(failed)?;
        let body = response.read(MAX_ANSWER_LEN).await.map_err(failed)?;
        let mut answer = hyper::Response::new(SdkBody::from(body));
        *answer.status_mut() = response.status;
        *answer.headers_mut() = response.headers;
        answer.try_into().map_err(unusable)
    }
}

impl fmt::Debug for Connector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connector").finish_non_exhaustive()
    }
}

fn unusable(error: impl std::error::Error + Send + Sync + 'static) -> ConnectorError {
    ConnectorError::other(error.into(), None)
}

/// A proxy would ask its own machine's service, and would see the keys.
fn is_local_service(url: &Url) -> bool {
    let is_named = |variable| {
        let named = std::env::var(variable).ok().and_then(|named| Url::parse(&named).ok());
        named.is_some_and(|named| named.origin() == url.origin())
    };
    match url.host() {
        Some(Host::Ipv4(address)) if address.is_link_local() => true,
        Some(Host::Ipv6(address)) if address.segments().starts_with(&LOCAL_PREFIX) => true,
        _ => LOCAL_SERVICES.into_iter().any(is_named),
    }
}
