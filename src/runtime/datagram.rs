//! UDP in batches, with each reply leaving from the address that its request came to.
#![allow(unsafe_code)]

use std::io;
use std::mem::zeroed;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use libc::{c_int, cmsghdr, in_pktinfo, in6_pktinfo, iovec, mmsghdr, sockaddr_in, sockaddr_in6};
use socket2::SockAddr;

use super::ring::{Readiness, SharedFd, ready};

const BATCH: usize = 64;
/// Fits any datagram. The odd size keeps the slots out of each other's cache sets.
const SLOT_BYTES: usize = 65536 + 640;
/// Gives the time at which the datagram that was read last had arrived.
const SIOCGSTAMPNS: libc::Ioctl = 0x8907;

/// The two ends of a datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Route {
    pub(crate) peer: SocketAddr,
    /// Known only on a socket that is bound to every address.
    pub(crate) local: Option<IpAddr>,
}

/// One control message that holds either kind of packet info.
#[repr(C)]
#[derive(Clone, Copy)]
struct Control {
    header: cmsghdr,
    info: Info,
}

#[repr(C)]
#[derive(Clone, Copy)]
union Info {
    v4: in_pktinfo,
    v6: in6_pktinfo,
}

#[repr(C)]
#[derive(Clone, Copy)]
union Address {
    v4: sockaddr_in,
    v6: sockaddr_in6,
}

impl Control {
    fn from_source(source: IpAddr) -> Self {
        // SAFETY: every field is an integer, for which zero is valid.
        let mut control: Self = unsafe { zeroed() };
        let (level, kind, info_len) = match source {
            IpAddr::V4(ip) => {
                let ipi_spec_dst = libc::in_addr { s_addr: ip.to_bits().to_be() };
                control.info.v4 = in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst,
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                (libc::IPPROTO_IP, libc::IP_PKTINFO, size_of::<in_pktinfo>())
            }
            IpAddr::V6(ip) => {
                control.info.v6 = in6_pktinfo {
                    ipi6_addr: libc::in6_addr { s6_addr: ip.octets() },
                    ipi6_ifindex: 0,
                };
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, size_of::<in6_pktinfo>())
            }
        };
        (control.header.cmsg_level, control.header.cmsg_type) = (level, kind);
        control.header.cmsg_len = (size_of::<cmsghdr>() + info_len) as _;
        control
    }

    fn destination(&self) -> Option<IpAddr> {
        // SAFETY: the union is fully initialised, and both of its forms hold only integers.
        let (v4, v6) = unsafe { (self.info.v4, self.info.v6) };
        match (self.header.cmsg_level, self.header.cmsg_type) {
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                Some(Ipv4Addr::from_bits(u32::from_be(v4.ipi_spec_dst.s_addr)).into())
            }
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => Some(v6.ipi6_addr.s6_addr.into()),
            _ => None,
        }
    }
}

impl Address {
    fn read(&self) -> SocketAddr {
        // SAFETY: the union is fully initialised, and both of its forms hold only integers.
        let (v4, v6) = unsafe { (self.v4, self.v6) };
        if c_int::from(v4.sin_family) == libc::AF_INET {
            (Ipv4Addr::from_bits(u32::from_be(v4.sin_addr.s_addr)), u16::from_be(v4.sin_port))
                .into()
        } else {
            SocketAddrV6::new(
                v6.sin6_addr.s6_addr.into(),
                u16::from_be(v6.sin6_port),
                0,
                v6.sin6_scope_id,
            )
            .into()
        }
    }
}

/// The datagrams of one read.
pub(crate) struct Received {
    slots: Vec<u8>,
    datagrams: Vec<(Route, usize)>,
    /// Whatever is read from now on has arrived after this.
    arrived_after: Instant,
}

impl Received {
    pub(crate) fn new() -> Self {
        Self {
            slots: vec![0; BATCH * SLOT_BYTES],
            datagrams: Vec::new(),
            arrived_after: Instant::now(),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Route, &[u8])> {
        self.datagrams
            .iter()
            .zip(self.slots.chunks(SLOT_BYTES))
            .map(|(&(route, len), slot)| (route, &slot[..len]))
    }
}

/// Datagrams that wait to be sent together.
#[derive(Default)]
pub(crate) struct Outgoing {
    heads: Vec<u8>,
    datagrams: Vec<(Route, Range<usize>, Bytes)>,
}

impl Outgoing {
    /// One datagram of both parts. Only `head` is copied.
    pub(crate) fn push(&mut self, route: Route, head: &[u8], body: Bytes) {
        self.datagrams.push((route, self.heads.len()..self.heads.len() + head.len(), body));
        self.heads.extend_from_slice(head);
    }
}

pub(crate) struct DatagramSocket {
    socket: SharedFd,
}

impl DatagramSocket {
    /// Takes a non-blocking socket that is bound to `address`.
    pub(crate) fn new(socket: OwnedFd, address: SocketAddr) -> io::Result<Self> {
        if address.ip().is_unspecified() {
            let (level, option) = match address {
                SocketAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_PKTINFO),
                SocketAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO),
            };
            let on: c_int = 1;
            // SAFETY: the pointer and the length describe `on`, which outlives the call.
            if unsafe {
                libc::setsockopt(
                    socket.as_raw_fd(),
                    level,
                    option,
                    (&raw const on).cast(),
                    size_of::<c_int>() as _,
                )
            } != 0
            {
                return Err(io::Error::last_os_error());
            }
        }
        let socket = Self { socket: socket.into() };
        // The first call has the kernel begin to note the times.
        socket.last_arrival();
        Ok(socket)
    }

    fn last_arrival(&self) -> Option<SystemTime> {
        let mut time = libc::timespec::default();
        // SAFETY: the call writes one `timespec`, and `time` outlives it.
        let status = unsafe { libc::ioctl(self.socket.as_raw_fd(), SIOCGSTAMPNS, &raw mut time) };
        let since_1970 = Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?);
        SystemTime::UNIX_EPOCH.checked_add(since_1970).filter(|_| status == 0)
    }

    /// Whether all that has just been received lay in the socket for longer than `limit`. It asks
    /// the kernel only if it cannot know.
    pub(crate) fn has_waited_longer_than(&self, limit: Duration, received: &mut Received) -> bool {
        let now = Instant::now();
        if now - received.arrived_after <= limit {
            return false;
        }
        let waited = self.last_arrival().and_then(|time| time.elapsed().ok()).unwrap_or_default();
        received.arrived_after = now.checked_sub(waited).unwrap_or(received.arrived_after);
        waited > limit
    }

    /// Waits for a datagram, and takes as many as are there. It always goes through the ring
    /// first, so that a flood cannot keep the shard to itself.
    pub(crate) async fn receive(&self, received: &mut Received) {
        received.datagrams.clear();
        while received.datagrams.is_empty() {
            let _ = ready(&self.socket, Readiness::Readable).await;
            self.receive_now(received);
        }
    }

    fn receive_now(&self, received: &mut Received) {
        // SAFETY: these hold only integers and raw pointers, for which zero is valid.
        let (mut headers, mut parts): ([mmsghdr; BATCH], [(Address, Control, iovec); BATCH]) =
            unsafe { zeroed() };
        for ((header, (address, control, buffer)), slot) in
            headers.iter_mut().zip(&mut parts).zip(received.slots.chunks_mut(SLOT_BYTES))
        {
            *buffer = iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
            let header = &mut header.msg_hdr;
            (header.msg_name, header.msg_namelen) =
                ((&raw mut *address).cast(), size_of::<Address>() as _);
            (header.msg_control, header.msg_controllen) =
                ((&raw mut *control).cast(), size_of::<Control>() as _);
            (header.msg_iov, header.msg_iovlen) = (buffer, 1);
        }
        // SAFETY: each header points at its own live address, control block and slot, with their sizes.
        let count = unsafe {
            libc::recvmmsg(
                self.socket.as_raw_fd(),
                headers.as_mut_ptr(),
                BATCH as _,
                0,
                std::ptr::null_mut(),
            )
        };
        for (header, (address, control, _)) in
            headers.iter().zip(&parts).take(count.try_into().unwrap_or(0))
        {
            received.datagrams.push((
                Route { peer: address.read(), local: control.destination() },
                header.msg_len as usize,
            ));
        }
    }

    /// Sends and empties `outgoing`. What the kernel will not take is lost, as UDP allows.
    pub(crate) fn send(&self, outgoing: &mut Outgoing) {
        let vector = |part: &[u8]| iovec { iov_base: part.as_ptr() as _, iov_len: part.len() };
        let mut parts: Vec<_> = (outgoing.datagrams.iter())
            .map(|(route, head, body)| {
                let buffers = [vector(&outgoing.heads[head.clone()]), vector(body)];
                (SockAddr::from(route.peer), route.local.map(Control::from_source), buffers)
            })
            .collect();
        let mut headers: Vec<_> = (parts.iter_mut())
            .map(|(address, control, buffers)| {
                // SAFETY: it holds only integers and raw pointers, for which zero is valid.
                let mut message: mmsghdr = unsafe { zeroed() };
                let header = &mut message.msg_hdr;
                (header.msg_name, header.msg_namelen) =
                    (address.as_ptr().cast_mut().cast(), address.len());
                // The kernel has a faster way for a single buffer.
                let (start, end) = (buffers[0].iov_len == 0, buffers[1].iov_len > 0);
                let used = &mut buffers[usize::from(start)..1 + usize::from(end)];
                (header.msg_iov, header.msg_iovlen) = (used.as_mut_ptr(), used.len() as _);
                if let Some(control) = control {
                    (header.msg_control, header.msg_controllen) =
                        ((&raw mut *control).cast(), control.header.cmsg_len as _);
                }
                message
            })
            .collect();
        let mut unsent = &mut headers[..];
        while !unsent.is_empty() {
            // SAFETY: each header points into `parts` and `outgoing`, which outlive the call.
            let sent = unsafe {
                libc::sendmmsg(self.socket.as_raw_fd(), unsent.as_mut_ptr(), unsent.len() as _, 0)
            };
            // An error concerns the first datagram alone, which is skipped.
            unsent = &mut unsent[usize::try_from(sent).unwrap_or(0).max(1)..];
        }
        outgoing.heads.clear();
        outgoing.datagrams.clear();
    }
}
