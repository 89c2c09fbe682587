//! The options of `vouchfs publish --format flic`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ValueEnum;

use crate::cache::Cache;
use crate::cli::process::Runtime;
use crate::cli::process::memory_limit;
use crate::cli::{Failure, files, keys};
use crate::content::{FlicKeys, Kind, Opener, SourceSpec};
use crate::fetch::Fetcher;
use crate::format::flic::{Form, Recipient, Wrapping};
use crate::format::icn::{Dialect, IcnName, Object};
use crate::format::{Root, keys as key_file};
use crate::publish::{Earlier, Encryption, FlicOptions, SchemaChoice, Sizes};
use crate::source::{Location, read_packet};
use crate::verify::Algorithm;
use crate::verify::keys::{KeyKind, SigningKey};
use crate::wire::icn::{self, MAX_FLAGS_LEN, MAX_NDN_PACKET_LEN};

/// The largest that fits a UDP datagram with room to spare, and that Cefore passes.
const CCNX_PACKET_LEN: u64 = 65_000;
const NDN_PACKET_LEN: u64 = MAX_NDN_PACKET_LEN as u64;
/// What UDP carries over IPv4.
const MAX_DATAGRAM_LEN: u64 = 65_507;
/// A reader keeps no more.
const MAX_LOCATORS: usize = 16;

#[derive(clap::Args, Default, PartialEq)]
#[group(id = "flic")]
pub(super) struct FlicArgs {
    /// The root's name, as ccnx:/… or ndn:/… [default: ccnx:/vouchfs/ and the file's name]
    #[arg(long, value_name = "URI", help_heading = "FLIC")]
    name: Option<IcnName>,

    /// How objects are named [default: hash]
    #[arg(long, value_enum, ignore_case = true, help_heading = "FLIC")]
    schema: Option<SchemaChoice>,

    /// Whose form of manifest to write [default: ccnpy; NDN has the draft's only]
    #[arg(long, value_enum, ignore_case = true, help_heading = "FLIC")]
    form: Option<FormChoice>,

    /// Which sizes the manifests state [default: pointer]
    #[arg(long, value_enum, ignore_case = true, help_heading = "FLIC")]
    sizes: Option<Sizes>,

    /// State a digest for each group of pointers too, and not only for the whole file
    #[arg(long, help_heading = "FLIC")]
    group_digests: bool,

    /// A name that routes Interests to the objects; repeat it for several [default: --name, for nameless objects]
    #[arg(long, value_name = "URI", help_heading = "FLIC")]
    locator: Vec<IcnName>,

    /// TLVs for readers to add to each Interest, in hexadecimal; 1200 is NDN's MustBeFresh
    #[arg(long, value_name = "HEX", help_heading = "FLIC")]
    protocol_flags: Option<String>,

    /// Put the file's bytes after those of this root, whose objects are in OUT
    #[arg(long, value_name = "ROOT", help_heading = "FLIC")]
    pub(super) append: Option<Root>,

    /// The TOML file that holds the keys
    #[arg(long, value_name = "FILE", help_heading = "FLIC")]
    keys: Option<PathBuf>,

    /// Encrypt the manifests, not the data, with the AES key of this number
    #[arg(
        long,
        value_name = "NUMBER",
        requires = "keys",
        group = "encryption",
        help_heading = "FLIC"
    )]
    encrypt: Option<u64>,

    /// Encrypt the manifests with a new key that only the holder of this RSA key can unwrap
    #[arg(long, value_name = "PUB.pem", group = "encryption", help_heading = "FLIC")]
    encrypt_for: Option<PathBuf>,

    /// The name under which readers can fetch the private key for --encrypt-for
    #[arg(long, value_name = "URI", requires = "encrypt_for", help_heading = "FLIC")]
    key_link: Option<IcnName>,

    /// The AES mode [default: gcm]
    #[arg(long, value_enum, ignore_case = true, requires = "encryption", help_heading = "FLIC")]
    cipher: Option<Cipher>,

    /// Derive a key for this tree with HKDF; it needs --form draft, since ccnpy never does
    #[arg(long, value_enum, ignore_case = true, requires = "encryption", help_heading = "FLIC")]
    kdf: Option<Kdf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum FormChoice {
    Ccnpy,
    Draft,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Cipher {
    Gcm,
    Ccm,
}

impl FlicArgs {
    /// The file that `--keys` names, and the private keys that it refers to.
    pub(super) fn key_files(&self) -> Result<Vec<PathBuf>, Failure> {
        // A pipe cannot be read twice, and cannot be published either.
        let Some(path) = self.keys.as_ref().filter(|path| path.is_file()) else {
            return Ok(Vec::new());
        };
        let bytes = files::read_limited(path, key_file::MAX_LEN)?;
        let keys = key_file::parse(&bytes).map_err(Failure::at("use", path))?;
        let folder = path.parent().unwrap_or(path);
        let mut paths = vec![path.clone()];
        paths.extend(keys.rsa.iter().map(|pem| folder.join(pem)));
        Ok(paths)
    }

    /// `signer` is the key for a single file's root.
    pub(super) fn options(
        &self,
        path: &Path,
        chunk_size: Option<u64>,
        signer: Option<&Path>,
    ) -> Result<FlicOptions, Failure> {
        let name = self.root_name(path)?;
        let form = self.form(name.dialect())?;
        let packet_len = packet_len(name.dialect(), chunk_size)?;
        if self.kdf.is_some() && form == Form::Ccnpy {
            return Err(Failure::usage("ccnpy cannot read what --kdf writes; add --form draft"));
        }
        self.check_names(name.dialect(), form)?;
        let flags = self
            .protocol_flags
            .as_deref()
            .map(|text| parse_flags(text, name.dialect()))
            .transpose()?;
        let signer =
            signer.map(|path| keys::signing(path, &[KeyKind::Rsa], "a FLIC root")).transpose()?;
        let encrypt = |wrapping| Encryption {
            wrapping,
            is_ccm: self.cipher == Some(Cipher::Ccm),
            kdf: self.kdf.map(Kdf::algorithm),
        };
        Ok(FlicOptions {
            name,
            schema: self.schema.unwrap_or(SchemaChoice::Hash),
            form,
            packet_len,
            sizes: self.sizes.unwrap_or(Sizes::Pointer),
            has_group_digests: self.group_digests,
            locators: self.locator.clone(),
            flags: flags.map(Into::into),
            encryption: self.wrapping(signer.as_ref())?.map(encrypt),
            signer,
            lifetime: None,
        })
    }

    fn check_names(&self, dialect: Dialect, form: Form) -> Result<(), Failure> {
        let mut names = self.locator.iter().chain(&self.key_link);
        if names.any(|name| name.dialect() != dialect || name.is_empty()) {
            let scheme = dialect.scheme();
            return Err(Failure::usage(format_args!(
                "--locator and --key-link take a name such as {scheme}:/example, in the scheme of --name"
            )));
        }
        if self.locator.len() > MAX_LOCATORS {
            return Err(Failure::usage(format_args!(
                "--locator is given more than {MAX_LOCATORS} times"
            )));
        }
        if self.locator.len() > 1 && form == Form::Ccnpy {
            return Err(Failure::usage("ccnpy reads only one --locator; add --form draft"));
        }
        Ok(())
    }

    fn root_name(&self, path: &Path) -> Result<IcnName, Failure> {
        match &self.name {
            Some(name) if name.is_empty() => {
                Err(Failure::usage("--name needs at least one segment"))
            }
            Some(name) => Ok(name.clone()),
            None => {
                let path = crate::fs::mounts::resolve(path);
                let file_name = path.file_name().unwrap_or_default().as_encoded_bytes();
                Ok(IcnName::empty(Dialect::Ccnx).child(b"vouchfs").child(file_name))
            }
        }
    }

    fn form(&self, dialect: Dialect) -> Result<Form, Failure> {
        match (dialect, self.form) {
            (Dialect::Ndn, Some(FormChoice::Ccnpy)) => {
                Err(Failure::usage("ccnpy has no form for NDN"))
            }
            (Dialect::Ndn, _) | (_, Some(FormChoice::Draft)) => Ok(Form::Draft),
            (Dialect::Ccnx, _) => Ok(Form::Ccnpy),
        }
    }

    /// The key that manifests are encrypted with, if they are.
    fn wrapping(&self, signer: Option<&SigningKey>) -> Result<Option<Wrapping>, Failure> {
        if let Some(path) = &self.encrypt_for {
            let recipient = Recipient { key: keys::rsa_public(path)?, link: self.key_link.clone() };
            return Ok(Some(Wrapping::For(recipient)));
        }
        let Some(number) = self.encrypt else { return Ok(None) };
        let keyring = keys::keyring(self.keys.as_deref())?;
        let signer = signer.map(|key| key.public().id());
        let own = keyring.bound.iter().filter(|bound| Some(bound.publisher.id()) == signer);
        match own.map(|bound| &bound.key).chain(&keyring.aes).find(|key| key.number == number) {
            Some(key) => Ok(Some(Wrapping::Shared(key.clone()))),
            None if keyring.bound.iter().any(|bound| bound.key.number == number) => {
                Err(Failure::new(format_args!(
                    "AES key number {number} is bound to a publisher, so it needs a single file, and --sign with that publisher's key"
                )))
            }
            None => Err(Failure::new(format_args!("--keys has no AES key number {number}"))),
        }
    }

    /// Reads the size and name of the root that `--append` names.
    pub(super) fn earlier(
        &self,
        folder: &Path,
        options: &FlicOptions,
    ) -> Result<Option<Earlier>, Failure> {
        let Some(root) = self.append else { return Ok(None) };
        let Root::Flic(digest) = root else {
            return Err(Failure::usage("--append takes a flic: root"));
        };
        let location =
            Location::Local(std::path::absolute(folder).map_err(Failure::at("read", folder))?);
        let keys = FlicKeys::new(keys::keyring(self.keys.as_deref())?, None);
        let opener = Opener::new(
            Fetcher::new(Cache::open(folder, 0), Duration::from_secs(30), memory_limit()),
            crate::source::HttpClient::without_proxy().into(),
            None,
        )
        .with_flic_keys(keys);
        let opened = Runtime::start()?
            .block_on(opener.open(&SourceSpec { root: Some(root), ..SourceSpec::at(location) }))?;
        let Kind::Flic(name) = opened.kind else {
            return Err(Failure::usage("--append takes a flic: root"));
        };
        if name.as_ref().is_some_and(|name| name.dialect() != options.name.dialect()) {
            return Err(Failure::usage(
                "--append cannot mix CCNx and NDN; give --name the earlier root's scheme",
            ));
        }
        let packet = read_packet(&folder.join(digest.to_hex())).unwrap_or_default();
        let object = Object::parse(&packet).ok();
        if object.as_ref().is_some_and(|root| root.expiry_time.is_some()) {
            tracing::warn!(
                "the earlier root expires, after which producers stop serving it and the first part of this file with it"
            );
        }
        let key_id = object.and_then(|root| root.key_id);
        Ok(Some(Earlier { digest, len: opened.totals.bytes, name, key_id }))
    }
}

fn parse_flags(text: &str, dialect: Dialect) -> Result<Vec<u8>, Failure> {
    let refuse = |why: &str| Failure::usage(format_args!("--protocol-flags {why}"));
    let bytes = hex::decode(text.replace(char::is_whitespace, ""))
        .map_err(|_| refuse("takes pairs of hexadecimal digits"))?;
    if bytes.len() > MAX_FLAGS_LEN {
        return Err(refuse(&format!("is longer than the limit of {MAX_FLAGS_LEN} bytes")));
    }
    for flag in dialect.tlvs(&bytes) {
        let flag = flag.map_err(|_| refuse("takes whole TLVs"))?;
        if !icn::is_flag(dialect, flag.kind, flag.value) {
            return Err(refuse(&format!(
                "cannot add this field of type {} to an Interest",
                flag.kind
            )));
        }
    }
    Ok(bytes)
}

fn packet_len(dialect: Dialect, chunk_size: Option<u64>) -> Result<usize, Failure> {
    let (default_len, max_len) = match dialect {
        Dialect::Ndn => (NDN_PACKET_LEN, NDN_PACKET_LEN),
        Dialect::Ccnx => (CCNX_PACKET_LEN, u16::MAX.into()),
    };
    let len = chunk_size.unwrap_or(default_len);
    if len > max_len {
        return Err(Failure::usage(format_args!(
            "--chunk-size is the size of a packet, which is at most {max_len}"
        )));
    }
    if len > MAX_DATAGRAM_LEN {
        tracing::warn!(
            "packets of more than {MAX_DATAGRAM_LEN} bytes do not fit UDP; read them over TCP or HTTP, or lower --chunk-size"
        );
    }
    Ok(len as usize)
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Kdf {
    Sha256,
    Sha384,
    Sha512,
}

impl Kdf {
    fn algorithm(self) -> Algorithm {
        match self {
            Self::Sha256 => Algorithm::Sha256,
            Self::Sha384 => Algorithm::Sha384,
            Self::Sha512 => Algorithm::Sha512,
        }
    }
}
