//! Devices that look at memory unasked.

use std::{ops::Range, sync::Weak};

use busdma::raw::MapId;

pub(crate) trait Poller: Send + Sync {
    /// Lends `work` a way to poll the device, which does nothing else meanwhile. Returns whether it polls at all.
    fn hold(&self, work: &mut dyn FnMut(&mut dyn FnMut())) -> bool;
}

pub(crate) type Pollers = Vec<Weak<dyn Poller>>;

/// One access during a poll.
#[derive(Clone, PartialEq)]
pub(crate) struct Touch {
    /// `None` for a fault.
    pub(crate) map: Option<MapId>,
    pub(crate) bytes: Range<usize>,
    pub(crate) writes: bool,
}

impl Touch {
    pub(crate) fn meets(&self, map: MapId, bytes: &Range<usize>) -> bool {
        self.map == Some(map) && self.bytes.start < bytes.end && bytes.start < self.bytes.end
    }
}
