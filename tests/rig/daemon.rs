//! Debian's Apache, Squid and microsocks on loopback, with the settings that their packages bring.

use std::fs::{self, Permissions};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::Signal;

use super::{Rig, eventually, free_port, signal};

/// A running server, which is stopped when this is dropped.
pub struct Daemon {
    /// `127.0.0.1:PORT`
    pub address: String,
    process: Child,
}

impl Daemon {
    /// Serves `www`, which takes the place of `/var/www`. `more` is added to the configuration.
    pub fn apache(rig: &Rig, www: &Path, more: &str) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        let dir = open_dir(rig, &address);
        let config = stock("/etc/apache2/apache2.conf", &["Include ports.conf", "sites-enabled"])
            .replace("/var/www/", www.to_str().unwrap());
        let own = format!("ServerName localhost\nListen {address}\nDocumentRoot {www:?}\n{more}");
        fs::write(dir.join("conf"), config + &own).unwrap();
        let mut command = rig.program("/usr/sbin/apache2");
        command.args(["-DFOREGROUND", "-d", "/etc/apache2", "-f"]).arg(dir.join("conf"));
        command.env("APACHE_RUN_USER", "www-data").env("APACHE_RUN_GROUP", "www-data");
        command.env("APACHE_PID_FILE", dir.join("pid"));
        for name in ["APACHE_RUN_DIR", "APACHE_LOCK_DIR", "APACHE_LOG_DIR"] {
            command.env(name, &dir);
        }
        // Apache ends by signalling its whole process group.
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        Self::start(command, address)
    }

    /// `more` goes before the stock configuration, so that its rules come first.
    pub fn squid(rig: &Rig, more: &str) -> Self {
        let port = free_port();
        let address = format!("127.0.0.1:{port}");
        let dir = open_dir(rig, &address);
        let own = format!(
            "http_port {address}\npid_filename none\naccess_log none\ncache_log {}/log\n\
             pinger_enable off\nshutdown_lifetime 0 seconds\ndns_nameservers 127.0.0.1\n{more}\n",
            dir.display()
        );
        let config = stock("/etc/squid/squid.conf", &["http_port", "coredump_dir"]);
        fs::write(dir.join("conf"), own + &config).unwrap();
        let mut command = rig.program("/usr/sbin/squid");
        command.args(["-N", "-n", &format!("test{port}"), "-f"]).arg(dir.join("conf"));
        Self::start(command, address)
    }

    /// A SOCKS5 proxy whose connections come from the address `from`.
    pub fn socks(rig: &Rig, from: &str, options: &[&str]) -> Self {
        let port = free_port().to_string();
        let mut command = rig.program("microsocks");
        command.args(["-i", "127.0.0.1", "-p", &port, "-b", from]).args(options);
        command.stdout(Stdio::null()).stderr(Stdio::null());
        Self::start(command, format!("127.0.0.1:{port}"))
    }

    pub fn start(mut command: Command, address: String) -> Self {
        let process = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let mut daemon = Self { address, process };
        eventually(|| {
            assert_eq!(daemon.process.try_wait().unwrap(), None, "{command:?} has ended");
            TcpStream::connect(&daemon.address).is_ok()
        });
        daemon
    }

    pub fn url(&self) -> String {
        format!("http://{}/", self.address)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if self.process.try_wait().unwrap().is_none() {
            signal(self.process.id(), Signal::TERM);
            self.process.wait().unwrap();
        }
    }
}

/// A configuration file without its comments, and without the lines that have one of `dropped`.
fn stock(path: &str, dropped: &[&str]) -> String {
    let text = fs::read_to_string(path).unwrap_or_else(|error| panic!("{path}: {error}"));
    let is_kept =
        |line: &&str| !line.starts_with('#') && !dropped.iter().any(|word| line.contains(word));
    Vec::from_iter(text.lines().filter(is_kept)).join("\n") + "\n"
}

/// A folder that a server can still write to once it has given up root.
fn open_dir(rig: &Rig, name: &str) -> PathBuf {
    fs::set_permissions(rig.path(""), Permissions::from_mode(0o755)).unwrap();
    let dir = rig.dir(name);
    fs::set_permissions(&dir, Permissions::from_mode(0o777)).unwrap();
    dir
}
