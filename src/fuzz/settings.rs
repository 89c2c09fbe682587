//! The text files that people write: configuration, lists of mounts and of paths, keys, credentials, netrc,
//! AWS profiles and proxy settings.

use super::{Parser, Seeds, accepted, keep, show};
use crate::format::credentials::Credentials;
use crate::format::proxy::{NoProxy, Proxy};
use crate::format::{aws_profiles, config, keys, list, path_list};

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: config, seeds: || as_saved(CONFIG) },
    Parser { feed: list, seeds: || as_saved(LIST) },
    Parser { feed: keys, seeds: || as_saved(KEYS) },
    Parser { feed: credentials, seeds: || as_saved(CREDENTIALS) },
    Parser { feed: netrc, seeds: || as_saved(NETRC) },
    Parser { feed: profiles, seeds: || vec![PROFILES.into()] },
    Parser { feed: proxy, seeds: || PROXIES.map(Into::into).into() },
    Parser { feed: paths, seeds: || as_saved(PATHS) },
];

const CONFIG: &str = "Cache_Size = '1G'\n[mount.a]\numask = 0o22\nb = [0x10, 1.5, true]\n";
const LIST: &str = "version = 1\n[[Mount]]\npath = 'a/b'\nsource = 'x'\norigin = ['y']\n\
    [[mount]]\npath = 'c'\nsource = 'z'\norigin = 'y'\n\
    root = 'ppspp:abababababababababababababababababababab'\n";
const KEYS: &str = "[[aes]]\nnumber = 3\nkey = '0x000102030405060708090a0b0c0d0e0f'\n\
    salt = '0102 0304'\nkdf_salt = '05'\n[[rsa]]\nprivate_key = 'a.pem'\n";
const CREDENTIALS: &str = "[[origin]]\nurl = 'https://a.example/x/'\nbearer = 't'\n\
    [[origin]]\nurl = 'https://a.example'\nuser = 'u'\npassword = 'p'\nheaders = { x-a = 'b' }\n";
const NETRC: &str =
    "# a\nmacdef m\nb\n\nmachine a.example\n login u password \"p \\\"q\"\ndefault login x\n";
const PROFILES: &str = "[a]\n  key: value\n  s3 =\n    style = path\n";
const PROXIES: [&str; 2] = ["socks5h://me:p%40@[::1]:9050", "a.example"];
const PATHS: &str = "bin/a b\n\n ./lib\n";

/// The text in each of the forms that editors save it in.
fn as_saved(text: &str) -> Seeds {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let little = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    vec![text.into(), windows.into(), little, big]
}

fn config(bytes: &[u8]) -> Option<()> {
    let settings = accepted(config::parse(bytes))?;
    assert!(settings.iter().all(|setting| !setting.keys.is_empty() && setting.line > 0));
    Some(())
}

fn profiles(bytes: &[u8]) -> Option<()> {
    let text = str::from_utf8(bytes).ok()?;
    assert_eq!(aws_profiles::tidy(text).lines().count(), text.lines().count());
    Some(())
}

fn proxy(bytes: &[u8]) -> Option<()> {
    let text = str::from_utf8(bytes).ok()?;
    NoProxy::parse(text).contains(&url::Host::Domain("a.example"));
    assert!(!accepted(Proxy::parse(text))?.to_string().contains('@'));
    Some(())
}

fn paths(bytes: &[u8]) -> Option<()> {
    let paths = accepted(path_list::parse(bytes))?;
    assert!(paths.iter().all(|path| !path.is_empty() && !path.contains(&0)));
    Some(())
}

fn list(bytes: &[u8]) -> Option<()> {
    let items = accepted(list::parse(bytes))?;
    for item in &items {
        let within = items.iter().filter(|other| other.path.is_within(&item.path));
        assert_eq!(within.count(), 1);
        show(&item.path);
    }
    Some(())
}

fn keys(bytes: &[u8]) -> Option<()> {
    for (key, _) in accepted(keys::parse(bytes))?.aes {
        assert!([16, 32].contains(&key.key.len()));
    }
    Some(())
}

fn look_up(credentials: &Credentials) -> Option<()> {
    keep(credentials.headers_for(&"https://a.example/x/y".parse().ok()?, true));
    Some(())
}

fn credentials(bytes: &[u8]) -> Option<()> {
    let mut all = Credentials::default();
    accepted(all.add_toml(bytes))?;
    look_up(&all)
}

fn netrc(bytes: &[u8]) -> Option<()> {
    let mut all = Credentials::default();
    all.add_netrc(bytes);
    look_up(&all)
}
