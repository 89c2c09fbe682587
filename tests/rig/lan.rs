//! Hosts on a bridge, each a network namespace with no default route. This needs root.

use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::{Mount, Origin, Rig, eventually, run};

/// A network namespace. It lasts as long as a process in it, which waits for its input to close.
pub struct Namespace {
    process: Child,
}

impl Namespace {
    /// It has only loopback.
    pub fn create() -> Self {
        let mut unshare = Command::new("unshare");
        unshare.args(["--net", "cat"]).stdin(Stdio::piped());
        let namespace = Self { process: unshare.spawn().unwrap() };
        // The process starts in our namespace, and leaves it a moment later.
        eventually(|| {
            fs::read_link(namespace.path()).expect("namespaces can be made")
                != fs::read_link("/proc/self/ns/net").unwrap()
        });
        namespace.ip("link set lo up");
        namespace
    }

    fn path(&self) -> String {
        format!("/proc/{}/ns/net", self.process.id())
    }

    /// Runs `ip` commands, separated by semicolons.
    pub fn ip(&self, commands: &str) {
        for command in commands.split(';') {
            let mut nsenter = Command::new("nsenter");
            nsenter.arg(format!("--net={}", self.path()));
            nsenter.arg("ip").args(command.split_whitespace());
            run(&mut nsenter).ok();
        }
    }

    /// A machine whose commands run inside the namespace.
    pub fn rig(&self) -> Rig {
        Rig { launcher: vec!["nsenter".into(), format!("--net={}", self.path())], ..Rig::default() }
    }

    /// Runs `work` on a thread inside the namespace, where the sockets that it makes stay.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(self.path()).unwrap();
        let inside = || {
            rustix::thread::move_into_link_name_space(namespace.as_fd(), None).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

/// A switch, and the hosts that are connected to it.
pub struct Lan {
    /// Holds the bridge, `br0`, whose address is [`Lan::SWITCH`].
    pub switch: Namespace,
    hosts: RefCell<Vec<Namespace>>,
    /// Whether further hosts get an IPv4 address. They always have a link-local IPv6 one.
    pub has_ipv4: Cell<bool>,
}

impl Default for Lan {
    fn default() -> Self {
        let switch = Namespace::create();
        // A bridge without an address of its own takes that of a new port, and so cuts off older hosts.
        switch.ip("link add br0 address 02:77:00:00:00:01 type bridge mcast_snooping 0");
        switch.ip("addr add 10.77.0.1/24 dev br0; link set br0 up");
        switch.ip("addr add fd77::1/64 dev br0 nodad");
        Self { switch, hosts: RefCell::default(), has_ipv4: Cell::new(true) }
    }
}

impl Lan {
    pub const SWITCH: &str = "10.77.0.1";

    /// Adds a host. The first has the address 10.77.0.2 on `eth0`, the second 10.77.0.3, and so on.
    pub fn host(&self) -> Rig {
        let host = Namespace::create();
        let n = self.hosts.borrow().len() + 2;
        self.switch.ip(&format!(
            "link add v{n} type veth peer name eth0 netns {}; link set v{n} master br0 up",
            host.process.id()
        ));
        host.ip(&format!(
            "link set eth0 addrgenmode none; link set eth0 up; addr add fe80::{n}/64 dev eth0 nodad"
        ));
        if self.has_ipv4.get() {
            host.ip(&format!("addr add 10.77.0.{n}/24 dev eth0"));
        } else {
            host.ip(&format!("addr add fd77::{n}/64 dev eth0 nodad"));
        }
        let rig = host.rig();
        self.hosts.borrow_mut().push(host);
        rig
    }

    /// Where a mount on the host with this number, counted from 0, serves peers.
    pub fn server(host: usize, mount: &Mount) -> String {
        let port = mount.address().parse::<SocketAddr>().unwrap().port();
        format!("10.77.0.{}:{port}", host + 2)
    }

    /// Serves `dir` on the switch.
    pub fn origin(&self, dir: &Path) -> Origin {
        let address = if self.has_ipv4.get() { "10.77.0.1:0" } else { "[fd77::1]:0" };
        Origin::on(self.switch.enter(|| TcpListener::bind(address).unwrap()), dir)
    }
}
