//! The controller's registers: reset, start and shutdown.

use alloc::sync::Arc;
use core::time::Duration;

use busdma_device::{Claimed, Device, DeviceError, Pci, Registers};

use crate::{Error, host::Host, interrupt::Line, rings::Rings};

const CAPABILITIES: usize = 0x00;
const CONFIGURATION: usize = 0x14;
const STATUS: usize = 0x1c;
const ADMIN_QUEUE_SIZES: usize = 0x24;
const ADMIN_SUBMISSION_QUEUE: usize = 0x28;
const ADMIN_COMPLETION_QUEUE: usize = 0x30;
const READY_TIMEOUTS: usize = 0x68;
const DOORBELLS: usize = 0x1000;

/// The PCI class for mass storage, non-volatile memory, NVM Express.
const NVME_CLASS: u32 = 0x01_08_02;

const ENABLE: u32 = 1;
/// Enabled, with 4 KiB pages, 64-byte commands and 16-byte completions.
const ENABLED: u32 = ENABLE | 6 << 16 | 4 << 20;
const SHUT_DOWN: u32 = 1 << 14;
const SHUTDOWN_NOTICE: u32 = 3 << 14;

const READY: u32 = 1;
const FATAL: u32 = 1 << 1;
const SHUTDOWN_STATE: u32 = 3 << 2;
const SHUTDOWN_DONE: u32 = 2 << 2;

pub(crate) struct Controller {
    pub(crate) host: Host,
    pub(crate) line: triomphe::Arc<Line>,
    /// For a command.
    pub(crate) timeout: Duration,
    registers: Arc<dyn Registers>,
    capabilities: u64,
    /// Last, so that the next driver finds this one gone.
    pub(crate) device: Claimed,
}

impl Controller {
    pub(crate) fn new(
        device: Arc<dyn Device>,
        host: Host,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let device = Claimed::new(device)?;
        let pci = match Pci::of(&*device) {
            Ok(pci) => Some(pci),
            Err(DeviceError::Unsupported(_)) => device.health().map(|()| None)?,
            Err(error) => return Err(error.into()),
        };
        let class = pci.as_ref().map_or(NVME_CLASS, |pci| {
            let (base, sub, interface) = pci.class();
            u32::from_be_bytes([0, base, sub, interface])
        });
        // To another kind of device, these registers' writes could mean anything.
        if class != NVME_CLASS {
            return Err(Error::WrongClass(class));
        }
        let registers = device.registers(0)?;
        let halves = [0, 4].map(|half| u64::from(registers.read32(CAPABILITIES + half)));
        let capabilities = halves[1] << 32 | halves[0];
        let faults = [
            (capabilities == u64::MAX, "has gone"),
            (capabilities >> 37 & 1 == 0, "does not offer NVM commands"),
            (capabilities >> 48 & 0xf != 0, "does not offer 4 KiB pages"),
            (capabilities & 0xffff == 0, "allows no commands in a queue"),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|fault| fault.0) {
            return Err(Error::Controller(fault));
        }
        Ok(Self {
            device,
            host,
            line: Line::new(registers.clone(), pci)?,
            timeout,
            registers,
            capabilities,
        })
    }

    /// The most commands in a queue, which is one less than its entries, and at least 1.
    pub(crate) fn max_depth(&self) -> usize {
        (self.capabilities & 0xffff) as usize
    }

    /// Once this succeeds, the controller does no more DMA.
    pub(crate) fn reset(&self) -> Result<(), Error> {
        let configuration = self.registers.read32(CONFIGURATION);
        if configuration & ENABLE != 0 {
            // One that is still starting is "not ready" too, and must not be disabled until it is.
            let _ = self.await_status(
                self.ready_time(),
                |status| Ok(status & (READY | FATAL) != 0),
            );
        }
        // The other fields may change only once it is disabled.
        let disabled = configuration & !(ENABLE | SHUTDOWN_NOTICE);
        // SAFETY: this ends DMA.
        unsafe { self.registers.write32(CONFIGURATION, disabled) };
        self.await_status(self.ready_time(), |status| Ok(status & READY == 0))
    }

    /// # Safety
    ///
    /// `admin` lives until a [`reset`](Self::reset) has succeeded.
    pub(crate) unsafe fn start(&self, admin: &Rings) -> Result<(), Error> {
        let last = u32::from(admin.entries()) - 1;
        let (submissions, completions) = admin.addresses();
        // SAFETY: the caller keeps the rings.
        unsafe {
            self.registers.write32(ADMIN_QUEUE_SIZES, last << 16 | last);
            for (register, ring) in [
                (ADMIN_SUBMISSION_QUEUE, submissions),
                (ADMIN_COMPLETION_QUEUE, completions),
            ] {
                self.registers.write32(register, ring.0 as u32);
                self.registers.write32(register + 4, (ring.0 >> 32) as u32);
            }
            self.registers.write32(CONFIGURATION, ENABLED);
        }
        self.await_status(self.ready_time(), |status| match status & FATAL {
            0 => Ok(status & READY != 0),
            _ => Err(Error::Controller("reported a fatal error")),
        })
    }

    /// Has the controller make its data safe for a loss of power.
    pub(crate) fn shut_down(&self, timeout: Duration) -> Result<(), Error> {
        // SAFETY: this starts no DMA.
        unsafe { self.registers.write32(CONFIGURATION, ENABLED | SHUT_DOWN) };
        self.await_status(timeout.max(self.ready_time()), |status| {
            Ok(status & SHUTDOWN_STATE == SHUTDOWN_DONE)
        })
    }

    /// # Safety
    ///
    /// As for [`Registers::write`].
    pub(crate) unsafe fn ring(&self, doorbell: usize, value: u16) {
        let stride = 4 << (self.capabilities >> 32 & 0xf);
        // SAFETY: the caller vouches for the commands that this doorbell hands over.
        unsafe {
            self.registers
                .write32(DOORBELLS + doorbell * stride, value.into())
        };
    }

    /// Whether it is still there, and has reported no fatal error.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.device.health()?;
        match self.registers.read32(STATUS) {
            u32::MAX => Err(Error::Controller("has gone")),
            status if status & FATAL != 0 => Err(Error::Controller("reported a fatal error")),
            _ => Ok(()),
        }
    }

    /// Why the controller has been silent for `waited`.
    pub(crate) fn explain_silence(&self, waited: Duration) -> Error {
        self.check().err().unwrap_or(Error::TimedOut(waited))
    }

    pub(crate) fn poll_until<T>(
        &self,
        timeout: Duration,
        mut look: impl FnMut() -> Result<Option<T>, Error>,
    ) -> Result<T, Error> {
        let deadline = self.host.now().saturating_add(timeout);
        loop {
            // The time is read first, so that a long pause of ours is not held against the controller.
            let late = self.host.now() >= deadline;
            match look()? {
                Some(found) => return Ok(found),
                None if late => return Err(self.explain_silence(timeout)),
                None => self.host.pause(),
            }
        }
    }

    /// How long it says that starting or resetting may take. The first field for that stops at 127.5
    /// seconds, and some controllers put too little in the second, so the longer stands.
    fn ready_time(&self) -> Duration {
        let has_second_field = self.capabilities >> 59 & 1 != 0;
        let second = has_second_field.then(|| self.registers.read32(READY_TIMEOUTS) & 0xffff);
        let halves = (self.capabilities >> 24 & 0xff).max(second.unwrap_or(0).into());
        Duration::from_millis(500 * halves.max(1))
    }

    fn await_status(
        &self,
        timeout: Duration,
        reached: impl Fn(u32) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        self.poll_until(timeout, || match self.registers.read32(STATUS) {
            u32::MAX => Err(self.explain_silence(timeout)),
            status => Ok(reached(status)?.then_some(())),
        })
    }
}
