//! What AWS's files and variables say, as AWS's crates read them.

use std::error::Error;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use aws_config::imds::region::ImdsRegionProvider;
use aws_config::profile::ProfileSet;
use aws_config::provider_config::ProviderConfig;
use aws_config::{BehaviorVersion, ConfigLoader, Region};
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_runtime::env_config::file::{EnvConfigFileKind, EnvConfigFiles};
use aws_types::SdkConfig;
use aws_types::os_shim_internal::{Env, Fs};
use aws_types::service_config::ServiceConfigKey;
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;
use url::Url;

use super::S3Options;
use super::credentials::LoadError;
use super::sdk_client::SdkClient;
use crate::blocking::BlockingPool;
use crate::format::{Escaped, MIB, aws_profiles, text};
use crate::source::http::Connections;
use crate::source::{SourceError, pem_certificates};

const DEFAULT_REGION: &str = "us-east-1";
const METADATA_WAIT: Duration = Duration::from_secs(2);
/// Organisations generate files with thousands of profiles.
const MAX_FILE_LEN: u64 = 16 * MIB;
/// A credential process may print anything.
const MAX_CAUSE_LEN: usize = 400;
const UNUSABLE_ENDPOINT: SourceError =
    SourceError::Protocol("has an S3 endpoint that is not an http or https URL");

/// A home folder may be on a network filesystem that hangs.
static DISK: LazyLock<BlockingPool> = LazyLock::new(|| BlockingPool::new(1));

/// What relative paths count from. A mount leaves its working directory, so this is forced early.
pub(super) static START_DIR: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::current_dir().unwrap_or_default());

/// All settings but the credentials. They are read once.
pub(super) struct Settings {
    pub(super) region: String,
    /// A server in place of Amazon's.
    pub(super) endpoint: Option<Url>,
    pub(super) addressing: Addressing,
    /// They trust the authorities that are given for AWS alone.
    pub(super) connections: Arc<Connections>,
}

/// Which of its addresses a bucket is asked at.
#[derive(Clone, Copy)]
pub(super) struct Addressing {
    /// Whether its name goes into the host and not into the path, if the profile says so.
    pub(super) is_virtual: Option<bool>,
    pub(super) use_fips: bool,
    pub(super) use_dual_stack: bool,
    pub(super) use_accelerate: bool,
}

/// The two files as they are now, and the profile that is chosen.
struct Profiles {
    files: EnvConfigFiles,
    name: String,
    /// Empty if a file cannot be parsed. Credentials from the environment work all the same.
    parsed: ProfileSet,
    /// Why, with the name of the file.
    fault: Option<String>,
}

impl Settings {
    pub(super) async fn load(
        options: &S3Options,
        connections: &Arc<Connections>,
    ) -> Result<Self, SourceError> {
        let profiles = Profiles::read().await;
        let region = (options.region.clone().filter(|region| !region.is_empty()))
            .or_else(|| variable("AWS_REGION"))
            .or_else(|| variable("AWS_DEFAULT_REGION"))
            .or_else(|| profiles.get("region"))
            .map(|region| region.replace("aws-global", DEFAULT_REGION));
        let connections = match variable("AWS_CA_BUNDLE").or_else(|| profiles.get("ca_bundle")) {
            Some(path) => Arc::new(connections.trusting(authorities(&expand_home(&path)).await?)),
            None => connections.clone(),
        };
        let client = SdkClient::over(connections.clone());
        let loader = profiles.loader(region.as_deref().unwrap_or(DEFAULT_REGION), &client);
        let config = loader.no_credentials().load().await;
        let endpoint = match &options.endpoint {
            Some(given) => Some(given.clone()),
            None => configured_endpoint(&config)?,
        };
        if endpoint.as_ref().is_some_and(|url| !matches!(url.scheme(), "http" | "https")) {
            return Err(UNUSABLE_ENDPOINT);
        }
        let region = match region {
            None if endpoint.is_none()
                && !options.is_anonymous
                && profiles.leaves_only_a_role() =>
            {
                region_of_machine(&client).await
            }
            given => given,
        };
        let region = region.unwrap_or(DEFAULT_REGION.to_owned());
        let is_on = |name| profiles.of_s3(name).is_some_and(|value| value == "true");
        let addressing = Addressing {
            is_virtual: match profiles.of_s3("addressing_style").as_deref() {
                Some("virtual") => Some(true),
                Some("path") => Some(false),
                _ => None,
            },
            use_fips: config.use_fips() == Some(true),
            use_dual_stack: config.use_dual_stack().unwrap_or(is_on("use_dualstack_endpoint")),
            use_accelerate: is_on("use_accelerate_endpoint"),
        };
        Ok(Self { region, endpoint, addressing, connections })
    }
}

/// The one that the metadata service of an EC2 instance names.
async fn region_of_machine(client: &SdkClient) -> Option<String> {
    let config = ProviderConfig::without_region()
        .with_behavior_version(Some(BehaviorVersion::latest()))
        .with_http_client(client.shared());
    let provider = ImdsRegionProvider::builder().configure(&config).build();
    Some(timeout(METADATA_WAIT, provider.region()).await.ok()??.to_string())
}

/// `AWS_ENDPOINT_URL_S3`, `AWS_ENDPOINT_URL`, the profile's `[services]`, or the profile itself.
fn configured_endpoint(config: &SdkConfig) -> Result<Option<Url>, SourceError> {
    let key = ServiceConfigKey::builder().service_id("S3").env("AWS_ENDPOINT_URL");
    let key = key.profile("endpoint_url").build().map_err(|_| UNUSABLE_ENDPOINT)?;
    let of_service = config.service_config().and_then(|services| services.load_config(key));
    let mut texts = of_service.as_deref().into_iter().chain(config.endpoint_url());
    let text = texts.find(|text| !text.trim().is_empty());
    text.map(|text| text.parse().map_err(|_| UNUSABLE_ENDPOINT)).transpose()
}

/// Runs AWS's chain of sources, on the files as they are now.
pub(super) async fn load_credentials(
    region: String,
    connections: Arc<Connections>,
) -> Result<Credentials, LoadError> {
    let profiles = Profiles::read().await;
    if let Some(fault) = &profiles.fault
        && profiles.leaves_only_a_role()
    {
        return Err(LoadError::Lasting(fault.clone()));
    }
    // The chain would go on to the machine's own role, which is another identity.
    if profiles.name != "default" && profiles.leaves_only_a_role() {
        let name = Escaped(profiles.name.as_bytes());
        return Err(LoadError::Lasting(format!("AWS's files have no usable profile \"{name}\"")));
    }
    let client = SdkClient::over(connections);
    let config = profiles.loader(&region, &client).load().await;
    let chain = config.credentials_provider().ok_or(LoadError::NotFound)?;
    chain.provide_credentials().await.map_err(|error| classify(&error, client.has_met_outage()))
}

fn classify(error: &CredentialsError, has_met_outage: bool) -> LoadError {
    let cause = causes(error);
    let mut chain = std::iter::successors(Some(error as &dyn Error), |error| (*error).source());
    // A profile wraps any error of its source in one that may pass.
    let is_lasting = chain.any(|error| {
        use CredentialsError::{InvalidConfiguration, NonRecoverable};
        matches!(error.downcast_ref(), Some(InvalidConfiguration(_) | NonRecoverable(_)))
    });
    let lacks_login =
        ["SSO token", "sso/cache", "UnauthorizedException"].iter().any(|sign| cause.contains(sign));
    match error {
        CredentialsError::CredentialsNotLoaded(_) => LoadError::NotFound,
        // Another cloud's metadata service has the same address.
        _ if cause.starts_with("failed to load IMDS session token") => LoadError::NotFound,
        _ if lacks_login && has_met_outage => {
            LoadError::Passing("the SSO service cannot be reached to renew the login".into())
        }
        _ if lacks_login => LoadError::Lasting(
            "the SSO login is missing or has ended; run \"aws sso login\"".into(),
        ),
        _ if is_lasting => LoadError::Lasting(cause),
        _ => LoadError::Passing(cause),
    }
}

/// The errors within `error`, without those that only say that there is one.
fn causes(error: &CredentialsError) -> String {
    let inner = std::iter::successors(error.source(), |error| (*error).source());
    let telling = inner.filter(|error| !error.is::<CredentialsError>());
    let mut text = Vec::from_iter(telling.map(ToString::to_string)).join(": ");
    if text.is_empty() {
        text = error.to_string();
    }
    text.truncate(text.floor_char_boundary(MAX_CAUSE_LEN));
    Escaped(text.trim().as_bytes()).to_string()
}

impl Profiles {
    async fn read() -> Self {
        let mut files = EnvConfigFiles::builder();
        let mut fault = None;
        for (kind, named_by, default) in [
            (EnvConfigFileKind::Config, "AWS_CONFIG_FILE", "~/.aws/config"),
            (EnvConfigFileKind::Credentials, "AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
        ] {
            let path = expand_home(variable(named_by).as_deref().unwrap_or(default));
            let text = aws_profiles::tidy(&read_profiles(&path).await);
            fault = fault.or(fault_in(kind, &path, &text).await);
            files = files.with_contents(kind, text);
        }
        let files = files.build();
        let name = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"));
        let name = name.unwrap_or("default".to_owned());
        let chosen = Some(name.clone().into());
        let parsed = aws_config::profile::load(&Fs::real(), &Env::real(), &files, chosen).await;
        Self { files, name, parsed: parsed.unwrap_or_default(), fault }
    }

    /// Whether neither a profile nor a key is given.
    fn leaves_only_a_role(&self) -> bool {
        self.parsed.get_profile(&self.name).is_none() && variable("AWS_ACCESS_KEY_ID").is_none()
    }

    fn get(&self, key: &str) -> Option<String> {
        self.parsed.get(key).filter(|value| !value.is_empty()).map(str::to_owned)
    }

    /// A setting of the AWS CLI's, on an indented line below `s3 =`. It is given in lower case.
    fn of_s3(&self, key: &str) -> Option<String> {
        let mut settings = self.parsed.get("s3")?.lines().filter_map(|line| line.split_once('='));
        let (_, value) = settings.find(|(name, _)| name.trim().eq_ignore_ascii_case(key))?;
        Some(value.trim().to_ascii_lowercase())
    }

    fn loader(&self, region: &str, client: &SdkClient) -> ConfigLoader {
        aws_config::defaults(BehaviorVersion::latest())
            .profile_files(self.files.clone())
            .profile_name(&self.name)
            .region(Region::new(region.to_owned()))
            .http_client(client.shared())
    }
}

/// The parser's message has the number of the line, and nothing of its text.
async fn fault_in(kind: EnvConfigFileKind, path: &Path, text: &str) -> Option<String> {
    let file = EnvConfigFiles::builder().with_contents(kind, text).build();
    let error = aws_config::profile::load(&Fs::real(), &Env::real(), &file, None).await.err()?;
    let cause = error.source().map_or(error.to_string(), ToString::to_string);
    let place = cause.find("line ").map_or(&*cause, |start| &cause[start..]);
    Some(format!("{}: {}", Escaped::path(path), Vec::from_iter(place.split_whitespace()).join(" ")))
}

/// A file that cannot be read counts as empty, as it does for AWS's tools.
async fn read_profiles(path: &Path) -> String {
    match read(path).await {
        Ok(bytes) => text::decode(&bytes).unwrap_or(String::from_utf8_lossy(&bytes).into_owned()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        Err(error) => {
            tracing::warn!("cannot read {}: {error}", Escaped::path(path));
            String::new()
        }
    }
}

async fn authorities(path: &Path) -> Result<Vec<CertificateDer<'static>>, SourceError> {
    let unusable = |cause: String| {
        SourceError::Tls(format!("AWS's CA bundle {} is unusable: {cause}", Escaped::path(path)))
    };
    let bytes = read(path).await.map_err(|error| unusable(error.to_string()))?;
    let pem = text::decode_pem(&bytes).map_err(|error| unusable(error.to_string()))?;
    pem_certificates(&pem).map_err(|cause| unusable(cause.into()))
}

async fn read(path: &Path) -> io::Result<Vec<u8>> {
    let path = path.to_owned();
    let read = move || {
        let mut bytes = Vec::new();
        std::fs::File::open(path)?.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE_LEN {
            return Err(io::Error::other("it is larger than the limit of 16 MiB"));
        }
        Ok(bytes)
    };
    DISK.run_unless_hung(read).await?
}

fn expand_home(path: &str) -> PathBuf {
    match (path.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => START_DIR.join(path),
    }
}

/// An empty variable counts as not set.
fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}
