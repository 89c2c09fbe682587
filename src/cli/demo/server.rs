//! The demo's web server on loopback.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use http_body_util::BodyExt;

use crate::cli::Failure;
use crate::format::bundle::BUNDLES_FOLDER;
use crate::serve::files::{self, Files};
use crate::serve::http::{Handler, Listener, Request, Response};

/// A file server that can be told to corrupt what it sends. The files themselves are never touched.
pub(super) struct Server {
    files: Arc<Files>,
    holds: Holds,
    pub(super) is_tampering: AtomicBool,
    pub(super) requests: AtomicU64,
}

/// What the folder of a server is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Holds {
    Index,
    Files,
}

impl Server {
    /// Serves `dir` on loopback, and returns the server with its URL.
    pub(super) fn start(dir: &Path, holds: Holds) -> Result<(Arc<Self>, String), Failure> {
        let files = Arc::new(Files::new(dir).map_err(Failure::at("serve", dir))?);
        let listener = Listener::bind((Ipv4Addr::LOCALHOST, 0).into(), None)
            .map_err(Failure::at("serve", dir))?;
        let url = format!("http://{}/", listener.address());
        let server = Arc::new(Self {
            files,
            holds,
            is_tampering: AtomicBool::new(false),
            requests: AtomicU64::new(0),
        });
        tokio::spawn(listener.serve(server.clone(), files::LIMITS));
        Ok((server, url))
    }
}

impl Handler for Server {
    async fn handle(self: Arc<Self>, request: Request, client: SocketAddr) -> Response {
        self.requests.fetch_add(1, Ordering::Relaxed);
        // With a wrong index there would be no mount to read from.
        let folder = request.uri().path().split('/').nth(1).unwrap_or_default();
        let is_of_index = self.holds == Holds::Index && folder != BUNDLES_FOLDER;
        let response = self.files.clone().handle(request, client).await;
        if is_of_index || !self.is_tampering.load(Ordering::Relaxed) {
            return response;
        }
        let flip = |data: bytes::Bytes| {
            let mut data = data.to_vec();
            if let Some(first) = data.first_mut() {
                *first ^= 1;
            }
            bytes::Bytes::from(data)
        };
        response.map(|body| body.map_frame(move |frame| frame.map_data(flip)).boxed_unsync())
    }
}
