//! The socket between the supervisor and its worker. Its end tells the supervisor of the worker's.

use std::ffi::OsString;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use serde::{Deserialize, Serialize};

use crate::fs::{Device, Offer};

/// The first byte of each report.
const MOUNTED: u8 = b'M';
const TAKEN_OVER: u8 = b'T';
const ENDING: u8 = b'E';

/// Either end.
pub(super) struct Link(UnixStream);

/// What a worker tells the supervisor.
pub(super) enum Report {
    /// The first worker answers the kernel.
    Mounted(Device, Handover),
    /// A later one does.
    TakenOver,
    /// The mount is over, and is not to be brought back.
    Ending,
}

/// What the first worker leaves to the later ones.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Handover {
    /// `major:minor`, if the mount is in the mount table under our name.
    pub(super) mount: Option<String>,
    /// The small files that options name, each with its bytes.
    pub(super) files: Vec<(OsString, Vec<u8>)>,
}

impl Link {
    pub(super) fn pair() -> io::Result<(Self, Self)> {
        let (one, other) = UnixStream::pair()?;
        Ok((Self(one), Self(other)))
    }

    pub(super) fn send(&self, report: &Report) -> io::Result<()> {
        let (device, handover) = match report {
            Report::Mounted(device, handover) => (device, handover),
            Report::TakenOver => return (&self.0).write_all(&[TAKEN_OVER]),
            Report::Ending => return (&self.0).write_all(&[ENDING]),
        };
        let descriptors = [device.descriptor.as_fd()];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
        rustix::net::sendmsg(
            &self.0,
            &[IoSlice::new(&[MOUNTED])],
            &mut control,
            SendFlags::empty(),
        )?;
        let body = serde_json::to_vec(&(device.offer, handover))?;
        (&self.0).write_all(&body.len().to_ne_bytes())?;
        (&self.0).write_all(&body)
    }

    /// `None` once no thread of the worker can touch the mount, the cache or a port any more.
    pub(super) fn receive(&self) -> Option<Report> {
        let mut kind = [0];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::CMSG_CLOEXEC;
        rustix::net::recvmsg(&self.0, &mut [IoSliceMut::new(&mut kind)], &mut control, flags)
            .ok()?;
        match (kind, control.drain().next()) {
            ([MOUNTED], Some(RecvAncillaryMessage::ScmRights(mut descriptors))) => {
                let descriptor = descriptors.next()?;
                let (offer, handover) = self.receive_body().ok()?;
                Some(Report::Mounted(Device { descriptor, offer }, handover))
            }
            ([TAKEN_OVER], _) => Some(Report::TakenOver),
            ([ENDING], _) => Some(Report::Ending),
            _ => None,
        }
    }

    fn receive_body(&self) -> io::Result<(Offer, Handover)> {
        let mut len = [0; size_of::<usize>()];
        (&self.0).read_exact(&mut len)?;
        let mut body = vec![0; usize::from_ne_bytes(len)];
        (&self.0).read_exact(&mut body)?;
        Ok(serde_json::from_slice(&body)?)
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
