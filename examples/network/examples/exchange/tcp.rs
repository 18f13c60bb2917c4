//! One end of a TCP connection.

use std::{sync::LazyLock, time::Duration};

use busdma_e1000::E1000;
use kthread::Kernel;
use smoltcp::{
    iface::{Config, Interface, SocketSet, SocketStorage},
    socket::tcp::{Socket, SocketBuffer, State},
    time::Instant,
    wire::{EthernetAddress, IpAddress, IpCidr},
};

use crate::Result;

/// The last byte of each end's address.
pub(crate) const CLIENT: u8 = 1;
pub(crate) const SERVER: u8 = 2;
const PORT: u16 = 7;
const WINDOW: usize = 48 << 10;
const PATIENCE: Duration = Duration::from_secs(60);

fn address(host: u8) -> IpAddress {
    IpAddress::v4(192, 0, 2, host)
}

/// What `host` sends at `offset`, for up to a window. It repeats only after a prime number of bytes, so a
/// piece that is out of place does not match.
fn stream(host: u8, offset: usize, len: usize) -> &'static [u8] {
    const PERIOD: usize = 65_521;
    static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let byte = |at: u32| (at.wrapping_mul(at).wrapping_mul(0x9e37_79b9) >> 24) as u8;
        Vec::from_iter((0..PERIOD as u32).map(byte)).repeat(2)
    });
    &PATTERN[(offset + usize::from(host)) % PERIOD..][..len]
}

/// Sends `bytes` to the other end, and checks as many from it.
pub(crate) fn talk(card: &mut E1000, kernel: &Kernel, host: u8, bytes: usize) -> Result<()> {
    let now = || Instant::from_micros(kernel.now().as_micros() as i64);
    let config = Config::new(EthernetAddress(card.ethernet_address()).into());
    let mut interface = Interface::new(config, card, now());
    interface.update_ip_addrs(|all| all.extend([IpCidr::new(address(host), 24)]));

    let (mut incoming, mut outgoing) = ([0; WINDOW], [0; WINDOW]);
    let mut socket = Socket::new(
        SocketBuffer::new(&mut incoming[..]),
        SocketBuffer::new(&mut outgoing[..]),
    );
    match host {
        SERVER => socket.listen(PORT).map_err(|it| it.to_string())?,
        _ => (socket.connect(interface.context(), (address(SERVER), PORT), PORT))
            .map_err(|it| it.to_string())?,
    }
    socket.set_ack_delay(None);
    let mut storage = [SocketStorage::EMPTY];
    let mut sockets = SocketSet::new(&mut storage[..]);
    let handle = sockets.add(socket);

    let mut progress = Progress {
        host,
        bytes,
        sent: 0,
        received: 0,
    };
    let mut last_change = (0, kernel.now());
    loop {
        interface.poll(now(), card, &mut sockets);
        if progress.step(sockets.get_mut(handle))? {
            return Ok(());
        }
        if progress.received != last_change.0 {
            last_change = (progress.received, kernel.now());
        } else if kernel.now() - last_change.1 > PATIENCE {
            return Err(format!("host {host} is stuck after {} bytes", progress.received).into());
        }
        let delay = interface.poll_delay(now(), &sockets);
        let delay = delay.map_or(PATIENCE, Duration::from);
        _ = card.interrupt().sleep(kernel, delay);
    }
}

struct Progress {
    host: u8,
    bytes: usize,
    sent: usize,
    received: usize,
}

impl Progress {
    /// Moves what the socket has room for. Returns whether the connection has ended.
    fn step(&mut self, socket: &mut Socket<'_>) -> Result<bool> {
        _ = socket.send(|room| {
            let len = room.len().min(self.bytes - self.sent);
            room[..len].copy_from_slice(stream(self.host, self.sent, len));
            self.sent += len;
            (len, ())
        });
        while socket.can_recv() {
            let check = |came: &mut [u8]| {
                let sent = stream(CLIENT + SERVER - self.host, self.received, came.len());
                (came.len(), (came == sent).then_some(came.len()))
            };
            let len = socket.recv(check).ok().flatten();
            self.received += len.ok_or_else(|| format!("wrong bytes after {}", self.received))?;
        }
        // The client closes first, and the server follows.
        let is_complete = (self.sent, self.received) == (self.bytes, self.bytes);
        match (socket.state(), self.host) {
            (State::Established, CLIENT) | (State::CloseWait, SERVER) if is_complete => {
                socket.close()
            }
            (State::Closed | State::TimeWait, _) if is_complete => return Ok(true),
            (State::Closed, _) => return Err("the connection was reset".into()),
            _ => {}
        }
        Ok(false)
    }
}
