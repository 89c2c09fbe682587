//! A UDP relay that loses, repeats and changes datagrams.

use std::collections::HashMap;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

/// Returns its address. `treat` gives what to send in place of a datagram, in either direction.
pub fn relay(
    target: &str,
    treat: impl Fn(Vec<u8>) -> Vec<Vec<u8>> + Send + Sync + 'static,
) -> String {
    let bind = || {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        // The threads end once their test has been over for a while.
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Arc::new(socket)
    };
    let (front, treat, target) = (bind(), Arc::new(treat), target.to_owned());
    let address = front.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let (mut buffer, mut backs) = (vec![0; 65_536], HashMap::new());
        while let Ok((len, client)) = front.recv_from(&mut buffer) {
            let back = backs.entry(client).or_insert_with(|| {
                let (back, front, treat) = (bind(), front.clone(), treat.clone());
                let receiving = back.clone();
                std::thread::spawn(move || {
                    let mut buffer = vec![0; 65_536];
                    while let Ok(len) = receiving.recv(&mut buffer) {
                        treat(buffer[..len].to_vec())
                            .iter()
                            .for_each(|datagram| drop(front.send_to(datagram, client)));
                    }
                });
                back
            });
            treat(buffer[..len].to_vec())
                .iter()
                .for_each(|datagram| drop(back.send_to(datagram, &target)));
        }
    });
    address
}

/// Loses one datagram in twenty, and repeats as many.
pub fn unreliable(target: &str) -> String {
    let rng = std::sync::Mutex::new(fastrand::Rng::with_seed(1));
    relay(target, move |datagram| {
        vec![datagram; [0, 2].get(rng.lock().unwrap().usize(..20)).copied().unwrap_or(1)]
    })
}

/// Changes the last byte of every large datagram.
pub fn forging(target: &str) -> String {
    relay(target, |mut datagram| {
        datagram.iter_mut().skip(1000).last().into_iter().for_each(|byte| *byte ^= 1);
        vec![datagram]
    })
}
