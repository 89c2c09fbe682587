//! Turns `s3://bucket/key` into a signed request, with the credentials that AWS's own tools would use.

use std::collections::HashMap;
use std::time::Duration;

use aws_lc_rs::hmac;
use bytes::Bytes;
use parking_lot::Mutex;
use reqsign_aws_v4::{Credential, DefaultCredentialProvider, Profile, RequestSigner, SharedConfig};
use reqsign_core::crypto::CryptoProvider;
use reqsign_core::{
    CommandExecute, CommandOutput, Context, Error, FileRead, HttpSend, OsEnv, Signer,
};
use reqwest::header::HeaderMap;
use tokio::sync::OnceCell;
use url::Url;

use super::error::SourceError;
use crate::verify::merkle::TreeHash;

/// Off AWS, nothing answers at the address of the instance metadata.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const DEFAULT_REGION: &str = "us-east-1";
const UNUSABLE_ENDPOINT: SourceError =
    SourceError::Protocol("has an unusable S3 endpoint or region");
const NO_CREDENTIALS: SourceError = SourceError::Protocol(
    "needs AWS credentials, and none were found; for a public bucket, pass --s3-anonymous",
);

/// What the user said about S3.
#[derive(Default)]
pub(crate) struct S3Options {
    pub(crate) endpoint: Option<Url>,
    pub(crate) region: Option<String>,
    pub(crate) is_anonymous: bool,
}

/// Signs requests to buckets.
#[derive(Default)]
pub(super) struct S3 {
    options: S3Options,
    /// Loaded for the first request.
    config: OnceCell<AwsConfig>,
    /// The regions that buckets have said that they are in.
    regions: Mutex<HashMap<String, String>>,
}

/// What AWS's files and environment variables say.
struct AwsConfig {
    signer: Signer<Credential>,
    profile: Option<Profile>,
}

/// An HTTP address, and the headers that grant access to it.
pub(super) struct AuthorizedRequest {
    pub(super) target: Url,
    pub(super) credentials: HeaderMap,
    /// For S3, the region that it is signed for.
    pub(super) region: Option<String>,
}

/// Whether `text` is safe to put in a host name as a region.
pub(super) fn is_region(text: &str) -> bool {
    (1..64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

impl S3 {
    pub(super) fn new(options: S3Options) -> Self {
        Self { options, ..Self::default() }
    }

    /// Takes the region that a refusal has named for the bucket of `address`.
    pub(super) fn set_region(&self, address: &Url, region: &str) {
        self.regions.lock().insert(bucket_of(address).to_owned(), region.to_owned());
    }

    pub(super) async fn authorize(&self, address: &Url) -> Result<AuthorizedRequest, SourceError> {
        let config = self.config.get_or_init(load_config).await;
        let region = self.region_of(address, config.profile.as_ref());
        if !is_region(&region) {
            return Err(UNUSABLE_ENDPOINT);
        }
        let target = self.http_address(address, &region, config.profile.as_ref());
        let target = Url::parse(&target).map_err(|_| UNUSABLE_ENDPOINT)?;
        let request =
            hyper::Request::get(target.as_str()).body(()).map_err(|_| UNUSABLE_ENDPOINT)?;
        let (mut parts, ()) = request.into_parts();
        if !self.options.is_anonymous {
            let signer =
                config.signer.clone().with_request_signer(RequestSigner::new("s3", &region));
            match signer.sign(&mut parts, None).await {
                Ok(()) => {}
                Err(error) if error.is_retryable() => {
                    return Err(SourceError::Unreachable(error.to_string()));
                }
                Err(_) => return Err(NO_CREDENTIALS),
            }
        }
        Ok(AuthorizedRequest { target, credentials: parts.headers, region: Some(region) })
    }

    fn region_of(&self, address: &Url, profile: Option<&Profile>) -> String {
        if let Some(learned) = self.regions.lock().get(bucket_of(address)) {
            return learned.clone();
        }
        let given = self.options.region.as_deref().or(profile.and_then(Profile::region));
        given.unwrap_or(DEFAULT_REGION).to_owned()
    }

    fn http_address(&self, address: &Url, region: &str, profile: Option<&Profile>) -> String {
        let bucket = bucket_of(address);
        let key = address.path();
        let endpoint = self.options.endpoint.as_ref().map(Url::to_string);
        let endpoint = endpoint.or(std::env::var("AWS_ENDPOINT_URL_S3").ok());
        match endpoint.as_deref().or(profile.and_then(Profile::endpoint_url)) {
            Some(endpoint) => format!("{}/{bucket}{key}", endpoint.trim_end_matches('/')),
            // No certificate covers a bucket's name with a dot in it.
            None if bucket.contains('.') => {
                format!("https://s3.{region}.amazonaws.com/{bucket}{key}")
            }
            None => format!("https://{bucket}.s3.{region}.amazonaws.com{key}"),
        }
    }
}

fn bucket_of(address: &Url) -> &str {
    address.host_str().unwrap_or_default()
}

async fn load_config() -> AwsConfig {
    let context = Context::new()
        .with_env(OsEnv)
        .with_file_read(Host)
        .with_http_send(Host)
        .with_command_execute(Host)
        .with_crypto(Host);
    let profile = SharedConfig::new().load(&context).await.ok();
    let request_signer = RequestSigner::new("s3", DEFAULT_REGION);
    let signer = Signer::new(context, DefaultCredentialProvider::new(), request_signer);
    AwsConfig { signer, profile }
}

/// Gives `reqsign` the files, network, programs and hashes that it asks for.
#[derive(Debug)]
struct Host;

fn failed(error: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::unexpected(error.to_string()).with_source(error)
}

impl FileRead for Host {
    async fn file_read(&self, path: &str) -> Result<Vec<u8>, Error> {
        std::fs::read(path).map_err(failed)
    }
}

impl HttpSend for Host {
    async fn http_send(
        &self,
        request: hyper::Request<Bytes>,
    ) -> Result<hyper::Response<Bytes>, Error> {
        let builder = reqwest::Client::builder().timeout(10 * CONNECT_TIMEOUT);
        let builder = match request.uri().scheme_str() {
            Some("http") => builder.no_proxy().connect_timeout(CONNECT_TIMEOUT).tls_certs_only([]),
            _ => builder,
        };
        let client = builder.build().map_err(failed)?;
        let request = request.try_into().map_err(failed)?;
        let response = client.execute(request).await.map_err(failed)?;
        let mut answer = hyper::Response::new(Bytes::new());
        *answer.status_mut() = response.status();
        *answer.headers_mut() = response.headers().clone();
        *answer.body_mut() = response.bytes().await.map_err(failed)?;
        Ok(answer)
    }
}

impl CommandExecute for Host {
    async fn command_execute<'a>(
        &'a self,
        program: &'a str,
        args: &'a [&'a str],
    ) -> Result<CommandOutput, Error> {
        let mut command = std::process::Command::new(program);
        command.args(args);
        let output = tokio::task::spawn_blocking(move || command.output())
            .await
            .map_err(failed)?
            .map_err(failed)?;
        Ok(CommandOutput {
            status: output.status.code().unwrap_or(-1),
            stdout: output.stdout,
            stderr: output.stderr,
        })
    }
}

fn mac<const N: usize>(
    algorithm: hmac::Algorithm,
    key: &[u8],
    input: &[u8],
) -> Result<[u8; N], Error> {
    hmac::sign(&hmac::Key::new(algorithm, key), input).as_ref().try_into().map_err(failed)
}

impl CryptoProvider for Host {
    fn sha1(&self, input: &[u8]) -> Result<[u8; 20], Error> {
        TreeHash::Sha1.hash(input).as_bytes().try_into().map_err(failed)
    }

    fn sha256(&self, input: &[u8]) -> Result<[u8; 32], Error> {
        TreeHash::Sha256.hash(input).as_bytes().try_into().map_err(failed)
    }

    fn hmac_sha1(&self, key: &[u8], input: &[u8]) -> Result<[u8; 20], Error> {
        mac(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key, input)
    }

    fn hmac_sha256(&self, key: &[u8], input: &[u8]) -> Result<[u8; 32], Error> {
        mac(hmac::HMAC_SHA256, key, input)
    }
}
