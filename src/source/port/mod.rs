//! One port for all of a user's processes that listen on the same address.
//!
//! Each has a copy of the bound socket, so the port stays open for as long as any of them runs. Only
//! one, the *host*, takes what arrives, and passes on what is meant for the others, its *guests*.
//!
//! The host is whichever has bound an abstract Unix socket that is named after the address. Like the
//! port, that belongs to the network namespace, and ends with its process.

mod guests;
pub(super) mod line;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;
use tokio::time::{sleep, timeout};
use tracing::debug;

use crate::wire::extension::NodeId;
pub(crate) use guests::{Guest, Guests};
pub(crate) use line::Passed;
use line::{Door, Line};

/// While one host takes over from another, the port seems to be a stranger's for a moment.
const TRIES: u32 = 25;
const RETRY_PAUSE: Duration = Duration::from_millis(10);
const WELCOME_TIMEOUT: Duration = Duration::from_secs(3);

/// A process's share in a port.
pub(crate) struct SharedPort {
    socket: Socket,
    door_name: String,
    node: NodeId,
    seat: Seat,
    guests: Arc<Guests>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Protocol {
    Tcp,
    Udp,
}

/// What a process has to act on.
pub(crate) enum PortEvent {
    /// From now on it takes what arrives at the socket.
    Hosting,
    /// The host has passed this on.
    Passed(Passed),
}

enum Seat {
    Host(Door),
    Guest(Line),
    /// The port is one that the system chose, or another user has the door's name.
    Alone,
}

impl SharedPort {
    /// Joins those who have the port, or else calls `bind`.
    pub(crate) async fn open(
        protocol: Protocol,
        address: SocketAddr,
        node: NodeId,
        bind: impl Fn() -> io::Result<Socket>,
    ) -> io::Result<Self> {
        let user = rustix::process::geteuid().as_raw();
        let door_name = format!("vouchfs/1/{user}/{protocol:?}/{address}");
        let (socket, seat) = match address.port() {
            0 => (bind()?, Seat::Alone),
            _ => bind_or_join(&door_name, node, bind).await?,
        };
        Ok(Self { socket, door_name, node, seat, guests: Arc::default() })
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.socket
    }

    /// There are none until this process is the host.
    pub(crate) fn guests(&self) -> Arc<Guests> {
        self.guests.clone()
    }

    /// Takes part until it is dropped, as a guest and then perhaps as the host.
    pub(crate) async fn run(mut self, mut on_event: impl FnMut(PortEvent)) {
        while let Seat::Guest(line) = &self.seat {
            line.receive_all(|passed| on_event(PortEvent::Passed(passed))).await;
            self.seat = self.next_seat().await;
        }
        debug!(door = self.door_name, "this process takes what arrives at the port");
        on_event(PortEvent::Hosting);
        if let Seat::Host(door) = &self.seat {
            self.guests.admit_all(door, &self.socket).await;
        }
    }

    /// The host has gone. One of its guests succeeds it, and the others join that one.
    async fn next_seat(&self) -> Seat {
        for _ in 0..TRIES {
            match take_seat(&self.door_name) {
                Ok(Seat::Guest(line)) if line.check_in(self.node).await.is_ok() => {
                    return Seat::Guest(line);
                }
                Ok(Seat::Guest(_)) | Err(_) => sleep(RETRY_PAUSE).await,
                Ok(seat) => return seat,
            }
        }
        Seat::Alone
    }
}

async fn bind_or_join(
    door_name: &str,
    node: NodeId,
    bind: impl Fn() -> io::Result<Socket>,
) -> io::Result<(Socket, Seat)> {
    for _ in 0..TRIES {
        match take_seat(door_name) {
            Ok(Seat::Guest(line)) => match timeout(WELCOME_TIMEOUT, line.check_in(node)).await {
                Ok(Ok(socket)) => return Ok((socket, Seat::Guest(line))),
                Ok(Err(error)) => debug!(door_name, %error, "the port's host has gone"),
                Err(_) => return Err(io::Error::other(line.describe_silence())),
            },
            Ok(seat) => match bind() {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                bound => return Ok((bound?, seat)),
            },
            Err(error) => debug!(door_name, %error, "cannot share the port"),
        }
        sleep(RETRY_PAUSE).await;
    }
    Ok((bind()?, Seat::Alone))
}

fn take_seat(door_name: &str) -> io::Result<Seat> {
    match Door::bind(door_name) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            let line = Line::connect(door_name)?;
            Ok(if line.is_own_user() { Seat::Guest(line) } else { Seat::Alone })
        }
        bound => bound.map(Seat::Host),
    }
}
