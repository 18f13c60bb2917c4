//! A device's way to memory.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use busdma::{BusAddr, Segment};

use crate::{
    hardware::{gateway::Gateway, poll::Poller},
    simulator::{
        accesses::{Access, Fault},
        state::Simulator,
    },
    site::Site,
};

/// Memory as a device reaches it. A model that works on a thread of its own keeps a clone.
#[derive(Clone)]
pub struct Dma {
    pub(super) simulator: Simulator,
    /// The register write that set the device going.
    cause: Option<Site>,
    /// The model's way to its driver.
    signal: Option<Signal>,
    /// Set once the model has turned out not to poll.
    pub(super) never_polls: Arc<AtomicBool>,
}

pub(super) type Signal = Arc<dyn Fn(u16) + Send + Sync>;

impl Dma {
    pub(crate) fn new(simulator: Simulator) -> Self {
        Self {
            simulator,
            cause: None,
            signal: None,
            never_polls: Arc::default(),
        }
    }

    pub(super) fn with_signal(self, signal: Signal) -> Self {
        let signal = Some(signal);
        Self { signal, ..self }
    }

    pub(super) fn caused_by(&self, register_write: Site) -> Self {
        Self {
            cause: Some(register_write),
            ..self.clone()
        }
    }

    pub(super) fn stop_polling(&self) {
        self.never_polls.store(true, Relaxed);
    }

    /// Has `poll` run as [a model's](crate::DeviceModel::poll) does, until the result is dropped.
    #[doc(hidden)]
    pub fn on_poll<P: Fn() + Send + Sync + 'static>(&self, poll: P) -> impl Send + use<P> {
        struct Function<F>(F);
        impl<F: Fn() + Send + Sync> Poller for Function<F> {
            fn hold(&self, work: &mut dyn FnMut(&mut dyn FnMut())) -> bool {
                work(&mut || self.0());
                true
            }
        }
        let poller = Arc::new(Function(poll));
        self.simulator.add_poller(Arc::downgrade(&poller) as _);
        poller
    }

    /// The driver has made a barrier of its own, such as a fence. Devices that poll do so.
    pub fn barrier(&self) {
        self.simulator.barrier(Site::somewhere);
    }

    /// A model has news on one of its [`vectors`](crate::DeviceModel::vectors).
    ///
    /// If the driver has enabled that vector as one of several, its handler runs. If the driver has only
    /// one, the model is asked whether it is [`interrupting`](crate::DeviceModel::interrupting).
    ///
    /// During a register access, that happens once the access is over. Otherwise it happens here, so a
    /// model's own thread must not hold a lock that its registers need.
    pub fn interrupt(&self, vector: u16) {
        self.signal.iter().for_each(|signal| signal(vector));
    }

    /// The device reads memory.
    ///
    /// # Errors
    ///
    /// If a byte is not mapped, or an IOMMU does not let the device read it.
    #[track_caller]
    pub fn read(&self, address: BusAddr, bytes: &mut [u8]) -> Result<(), Fault> {
        self.simulator.access(
            address,
            Access::Read(bytes),
            self.cause.unwrap_or(Site::caller()),
        )
    }

    /// The device writes memory.
    ///
    /// # Errors
    ///
    /// If a byte is not mapped, or an IOMMU does not let the device write it.
    #[track_caller]
    pub fn write(&self, address: BusAddr, bytes: &[u8]) -> Result<(), Fault> {
        self.simulator.access(
            address,
            Access::Write(bytes),
            self.cause.unwrap_or(Site::caller()),
        )
    }

    /// A device that uses [shared RAM](crate::MachineBuilder::shared_ram) is about to be told something.
    /// Its reads cannot be seen, so the checker notes here what it would find stale.
    #[track_caller]
    pub fn before_register_write(&self) {
        self.simulator.before_register_write(Site::caller(), None);
    }

    /// Makes a register write to the device that a gateway's sightings give this number.
    #[doc(hidden)]
    #[track_caller]
    pub fn register_write(&self, device: u16, write: impl FnOnce()) {
        self.simulator
            .before_register_write(Site::caller(), Some(device));
        self.simulator.access_register(true, write);
    }

    /// Reads a register of a device behind a gateway.
    #[doc(hidden)]
    pub fn register_read(&self, read: impl FnOnce() -> u64) -> u64 {
        self.simulator.before_register_read();
        self.simulator.access_register(false, read)
    }

    /// Whether the machine looks for mistakes, and so wants a gateway's sightings.
    #[doc(hidden)]
    pub fn is_checked(&self) -> bool {
        self.simulator.is_checking()
    }

    /// Has the checker take in a gateway's sightings, which it otherwise does only at the driver's calls.
    #[doc(hidden)]
    pub fn look_at_devices(&self) {
        self.simulator.look_at_devices();
    }

    /// Puts `gateway` between the machine's shared RAM and the devices that use it.
    #[doc(hidden)]
    pub fn connect(&self, gateway: impl Gateway) {
        self.simulator.connect(Box::new(gateway));
    }

    /// The device reads all of `segments`.
    ///
    /// # Errors
    ///
    /// As for [`read`](Self::read).
    #[track_caller]
    pub fn gather(&self, segments: &[Segment]) -> Result<Vec<u8>, Fault> {
        let mut bytes = Vec::new();
        for segment in segments {
            let start = bytes.len();
            bytes.resize(start + segment.len, 0);
            self.read(segment.addr, &mut bytes[start..])?;
        }
        Ok(bytes)
    }

    /// The device writes `bytes` over the start of `segments`, and returns how many they held.
    ///
    /// # Errors
    ///
    /// As for [`write`](Self::write).
    #[track_caller]
    pub fn scatter(&self, segments: &[Segment], bytes: &[u8]) -> Result<usize, Fault> {
        let mut done = 0;
        for segment in segments {
            let len = segment.len.min(bytes.len() - done);
            self.write(segment.addr, &bytes[done..][..len])?;
            done += len;
        }
        Ok(done)
    }
}

impl fmt::Debug for Dma {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dma").finish_non_exhaustive()
    }
}
