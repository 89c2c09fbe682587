//! `vouchfs key`

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use super::files;
use super::secret::SecretArgs;
use super::{Failure, output};
use crate::format::{Escaped, KIB, exported_key, text};
use crate::publish::replace_file;
use crate::verify::keys::SigningKey;

const MAX_PASSPHRASE_FILE_LEN: u64 = 4 * KIB;
const PRIVATE_MODE: u32 = 0o600;
/// The umask narrows this.
const PUBLIC_MODE: u32 = 0o666;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make an Ed25519 key for "publish --sign", and its public half for --trust
    Generate {
        /// The new private key
        #[arg(value_name = "KEY.pem")]
        private: PathBuf,

        /// The new public key [default: KEY.pub.pem]
        #[arg(value_name = "PUB.pem")]
        public: Option<PathBuf>,
    },
    /// Take over the secret key from a file that Export-BCSecretKey or "key export" wrote
    Import(Args),
    /// Write the secret key, under a passphrase, to a file that Import-BCSecretKey reads
    Export(Args),
}

#[derive(clap::Args)]
pub(super) struct Args {
    /// The passphrase-protected file
    file: PathBuf,

    #[command(flatten)]
    secret: SecretArgs,

    /// Read the passphrase from this file's first line [default: ask, or read standard input]
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,

    /// Replace a file that holds something else
    #[arg(long)]
    force: bool,
}

pub(super) fn run(command: &Command) -> Result<(), Failure> {
    match command {
        Command::Generate { private, public } => {
            generate(private, &public.clone().unwrap_or_else(|| private.with_extension("pub.pem")))
        }
        Command::Import(args) => import(args),
        Command::Export(args) => export(args),
    }
}

fn generate(private: &Path, public: &Path) -> Result<(), Failure> {
    for path in [private, public] {
        if path.is_file() || private == public {
            return Err(Failure::at("write", path)("it would replace a file"));
        }
    }
    let [private_pem, public_pem] = SigningKey::generate();
    write_key(private, private_pem.as_bytes(), PRIVATE_MODE)?;
    write_key(public, public_pem.as_bytes(), PUBLIC_MODE)
}

fn write_key(path: &Path, bytes: &[u8], mode: u32) -> Result<(), Failure> {
    replace_file(path, bytes, mode).map_err(Failure::at("write", path))?;
    output::note(format_args!("Wrote {}", Escaped::path(path)));
    Ok(())
}

fn import(args: &Args) -> Result<(), Failure> {
    let file = files::read_limited(&args.file, exported_key::MAX_LEN)?;
    let passphrase = args.passphrase("Passphrase: ")?;
    // Spaces at the ends are usually stray, but Windows allows them.
    let key = exported_key::decode(&file, passphrase.trim())
        .or_else(|_| exported_key::decode(&file, &passphrase));
    let key = key.map_err(Failure::at("import", &args.file))?;
    if key.is_empty() {
        return Err(Failure::at("import", &args.file)("the key in it is empty"));
    }
    let path = args.secret.path()?;
    files::create_private_parent(&path).map_err(Failure::at("write", &path))?;
    args.write(&path, &key)
}

fn export(args: &Args) -> Result<(), Failure> {
    let key = args.secret.load()?;
    let passphrase = args.passphrase("New passphrase: ")?;
    if passphrase.trim().is_empty() {
        return Err(Failure::usage("the passphrase is empty"));
    }
    if args.is_interactive() && args.passphrase("Again: ")? != passphrase {
        return Err(Failure::new("the passphrases differ"));
    }
    args.write(&args.file, &exported_key::encode(&key, passphrase.trim()))
}

impl Args {
    fn is_interactive(&self) -> bool {
        self.passphrase_file.is_none() && io::stdin().is_terminal()
    }

    fn passphrase(&self, prompt: &str) -> Result<String, Failure> {
        if self.is_interactive() {
            let typed = rpassword::prompt_password(prompt);
            return typed.map_err(|error| {
                Failure::new(format_args!("cannot ask for the passphrase: {error}"))
            });
        }
        let path = self.passphrase_file.as_deref().unwrap_or(Path::new("/dev/stdin"));
        let bytes = files::read_limited(path, MAX_PASSPHRASE_FILE_LEN)?;
        let text = text::decode(&bytes).map_err(Failure::at("read the passphrase in", path))?;
        let line = text.lines().find(|line| !line.trim().is_empty()).or(text.lines().next());
        Ok(line.unwrap_or_default().to_owned())
    }

    /// A lost key cannot be made again, so nothing is overwritten unasked.
    fn write(&self, path: &Path, bytes: &[u8]) -> Result<(), Failure> {
        let holds_other = path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0)
            && !files::read_limited(path, exported_key::MAX_LEN)
                .is_ok_and(|present| present == bytes);
        if holds_other && !self.force {
            return Err(Failure::at("write", path)(
                "it holds something else; pass --force to replace it",
            ));
        }
        write_key(path, bytes, PRIVATE_MODE)
    }
}
