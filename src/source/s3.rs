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

use super::SourceError;
use crate::verify::merkle::TreeHash;

/// Off AWS, nothing answers at the address of the instance metadata.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const DEFAULT_REGION: &str = "us-east-1";

#[derive(Default)]
pub(crate) struct S3Options {
    pub(crate) endpoint: Option<Url>,
    pub(crate) region: Option<String>,
    pub(crate) is_anonymous: bool,
}

#[derive(Default)]
pub(super) struct S3 {
    options: S3Options,
    setup: OnceCell<(Signer<Credential>, Option<Profile>)>,
    /// The regions that buckets have said that they are in.
    regions: Mutex<HashMap<String, String>>,
}

fn is_region(text: &str) -> bool {
    (1..64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

impl S3 {
    pub(super) fn new(options: S3Options) -> Self {
        Self { options, ..Self::default() }
    }

    /// Takes the region that a refusal has named for the bucket. False if that is unusable.
    pub(super) fn learn_region(&self, address: &Url, region: Option<&str>) -> bool {
        let (bucket, region) =
            (address.host_str().unwrap_or_default(), region.filter(|region| is_region(region)));
        self.regions.lock().extend(region.map(|region| (bucket.to_owned(), region.to_owned())));
        region.is_some()
    }

    /// Also returns the region that it is signed for.
    pub(super) async fn request(
        &self,
        address: &Url,
    ) -> Result<(Url, HeaderMap, String), SourceError> {
        let (signer, profile) = self.setup.get_or_init(setup).await;
        let (bucket, key) = (address.host_str().unwrap_or_default(), address.path());
        let learned = self.regions.lock().get(bucket).cloned();
        let given = self.options.region.as_deref().or(profile.as_ref().and_then(Profile::region));
        let region = learned.as_deref().or(given).unwrap_or(DEFAULT_REGION);
        let endpoint = self.options.endpoint.as_ref().map(Url::to_string);
        let endpoint = endpoint.or(std::env::var("AWS_ENDPOINT_URL_S3").ok());
        let url = match endpoint.as_deref().or(profile.as_ref().and_then(Profile::endpoint_url)) {
            Some(endpoint) => format!("{}/{bucket}{key}", endpoint.trim_end_matches('/')),
            // No certificate covers a bucket's name with a dot in it.
            None if bucket.contains('.') => {
                format!("https://s3.{region}.amazonaws.com/{bucket}{key}")
            }
            None => format!("https://{bucket}.s3.{region}.amazonaws.com{key}"),
        };
        let unusable = || SourceError::Protocol("has an unusable S3 endpoint or region");
        let url = Url::parse(&url).ok().filter(|_| is_region(region)).ok_or_else(unusable)?;
        let (mut parts, ()) =
            hyper::Request::get(url.as_str()).body(()).map_err(|_| unusable())?.into_parts();
        if !self.options.is_anonymous {
            let signer = signer.clone().with_request_signer(RequestSigner::new("s3", region));
            signer.sign(&mut parts, None).await.map_err(|error| match error.is_retryable() {
                true => SourceError::Unreachable(error.to_string()),
                false => SourceError::Protocol("needs AWS credentials, and none were found; for a public bucket, pass --s3-anonymous"),
            })?;
        }
        Ok((url, parts.headers, region.to_owned()))
    }
}

async fn setup() -> (Signer<Credential>, Option<Profile>) {
    let context = Context::new()
        .with_env(OsEnv)
        .with_file_read(Host)
        .with_http_send(Host)
        .with_command_execute(Host)
        .with_crypto(Host);
    let profile = SharedConfig::new().load(&context).await.ok();
    (
        Signer::new(
            context,
            DefaultCredentialProvider::new(),
            RequestSigner::new("s3", DEFAULT_REGION),
        ),
        profile,
    )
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
        let (client, request) =
            (builder.build().map_err(failed)?, request.try_into().map_err(failed)?);
        let response = client.execute(request).await.map_err(failed)?;
        let mut answer = hyper::Response::new(Bytes::new());
        (*answer.status_mut(), *answer.headers_mut()) =
            (response.status(), response.headers().clone());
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
