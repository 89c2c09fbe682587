//! A UDP relay that loses, repeats and changes datagrams.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::uninterrupted;

const MAX_DATAGRAM_LEN: usize = 65_536;
/// The relay's threads end once their test has been over for this long.
const IDLE_LIMIT: Duration = Duration::from_secs(60);

/// Gives the datagrams to send in place of one.
type Treatment = dyn Fn(Vec<u8>) -> Vec<Vec<u8>> + Send + Sync;

/// A relay that loses one datagram in twenty, and repeats as many.
pub fn unreliable(target: &str) -> String {
    let rng = Mutex::new(fastrand::Rng::with_seed(1));
    relay(target, move |datagram| {
        let copies = match rng.lock().unwrap().usize(..20) {
            0 => 0,
            1 => 2,
            _ => 1,
        };
        vec![datagram; copies]
    })
}

/// A relay that changes the last byte of every datagram that is large enough to carry a chunk.
pub fn forging(target: &str) -> String {
    relay(target, |mut datagram| {
        if datagram.len() > 1000 {
            *datagram.last_mut().unwrap() ^= 1;
        }
        vec![datagram]
    })
}

/// Starts a relay to `target`, and returns its address.
///
/// `treat` gives what to send in place of a datagram, in either direction.
pub fn relay(
    target: &str,
    treat: impl Fn(Vec<u8>) -> Vec<Vec<u8>> + Send + Sync + 'static,
) -> String {
    let front = bind();
    let address = front.local_addr().unwrap().to_string();
    let treat: Arc<Treatment> = Arc::new(treat);
    let target = target.to_owned();
    std::thread::spawn(move || {
        let mut buffer = vec![0; MAX_DATAGRAM_LEN];
        // Each client has a socket of its own towards the target.
        let mut backs = HashMap::new();
        while let Ok((len, client)) = uninterrupted(|| front.recv_from(&mut buffer)) {
            let back = backs
                .entry(client)
                .or_insert_with(|| relay_replies(front.clone(), client, treat.clone()));
            for datagram in treat(buffer[..len].to_vec()) {
                let _ = back.send_to(&datagram, &target);
            }
        }
    });
    address
}

/// Returns a new socket. What arrives there is passed on to `client`, through `front`.
fn relay_replies(
    front: Arc<UdpSocket>,
    client: SocketAddr,
    treat: Arc<Treatment>,
) -> Arc<UdpSocket> {
    let back = bind();
    let receiving = back.clone();
    std::thread::spawn(move || {
        let mut buffer = vec![0; MAX_DATAGRAM_LEN];
        while let Ok(len) = uninterrupted(|| receiving.recv(&mut buffer)) {
            for datagram in treat(buffer[..len].to_vec()) {
                let _ = front.send_to(&datagram, client);
            }
        }
    });
    back
}

fn bind() -> Arc<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(IDLE_LIMIT)).unwrap();
    Arc::new(socket)
}
