//! Stock nginx on loopback, with a configuration and an access log of its own.

use std::fs;
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Child;

use super::{Rig, eventually, free_port, signal};

/// A running nginx, which is stopped when this is dropped.
pub struct Nginx {
    pub url: String,
    pub port: u16,
    process: Child,
    log: PathBuf,
}

impl Nginx {
    /// `server` goes into the server block after `listen 127.0.0.1:PORT`, so it starts with `;` or `ssl;`.
    /// It may name the cache `store`, the request limit `clients` and the log format `client`.
    pub fn start(rig: &Rig, server: &str) -> Self {
        let port = free_port();
        let dir = rig.dir(&format!("nginx-{port}"));
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path t;"));
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        // These are the settings of Debian's own nginx.conf, but for the paths, the logs and room for a crowd.
        let config = format!(
            "{user} daemon off; pid pid; worker_processes auto; events {{ worker_connections 8192; }}
             http {{
                 sendfile on; tcp_nopush on; gzip on; include /etc/nginx/mime.types;
                 default_type application/octet-stream; {}
                 proxy_cache_path cache keys_zone=store:1m;
                 limit_req_zone $server_port zone=clients:1m rate=20r/s; limit_req_log_level info;
                 log_format client '$remote_addr $http_authorization';
                 log_not_found off; log_format bytes $bytes_sent; access_log log bytes;
                 server {{ listen 127.0.0.1:{port} {server} }}
             }}",
            temporary.concat()
        );
        fs::write(dir.join("conf"), config).unwrap();
        let mut command = rig.program("/usr/sbin/nginx");
        let process = command
            .args(["-e", "stderr", "-c", "conf", "-p"])
            .arg(&dir)
            .spawn()
            .expect("nginx is installed");
        eventually(|| TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { url: format!("http://127.0.0.1:{port}/"), port, process, log: dir.join("log") }
    }

    /// What it has sent in finished responses, headers included.
    pub fn bytes(&self) -> usize {
        fs::read_to_string(&self.log)
            .unwrap()
            .lines()
            .map(|line| line.parse::<usize>().unwrap())
            .sum()
    }

    /// How many responses it has finished.
    pub fn requests(&self) -> usize {
        fs::read_to_string(&self.log).unwrap().lines().count()
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        signal(self.process.id(), rustix::process::Signal::TERM);
        self.process.wait().unwrap();
    }
}
