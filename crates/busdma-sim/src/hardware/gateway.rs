//! The IOMMU in front of devices in another process.

use std::ops::Range;

use busdma::{BusAddr, Direction};

/// The size of the pages that a [`Gateway`] maps, whatever the machine's own are.
pub const FRAME: u64 = 4096;

/// The machine leaves this part of the shared file, and of the other process's memory, to the gateway.
pub const GATEWAY_MEMORY: Range<u64> = 1 << 30..2 << 30;

/// Leads the bus addresses of any machine to the other process's view of the shared RAM.
pub trait Gateway: Send + Sync + 'static {
    /// Lets devices reach `frame` at `page`. An open page is only ever opened in the same way again.
    fn open(&self, page: BusAddr, frame: u64, direction: Direction);

    /// Returns once no new access can reach these pages.
    fn close(&self, pages: Range<BusAddr>);

    /// The accesses that have begun since the last call, in order.
    fn sightings(&self) -> Vec<Sighting>;

    /// Whether every device's accesses are among them.
    fn sees_all(&self) -> bool;
}

/// The start of an access, or the point at which it runs into another page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// Where.
    pub address: BusAddr,
    /// Whose it is.
    pub device: u16,
    /// Which way the data was to go, which is known only if the gateway refused it.
    pub refused: Option<Direction>,
}
