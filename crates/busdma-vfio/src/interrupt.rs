//! A device's interrupt vectors, each delivered on a kernel thread.

use std::{
    fs::File,
    io::{self, Read, Write},
    os::fd::{AsRawFd, FromRawFd},
    sync::Arc,
};

use busdma_device::{DeviceError, InterruptHandler, InterruptKind, PciInterrupt};
use kthread::{Current, Kernel, Thread};
use parking_lot::Mutex;
use vfio_bindings::bindings::vfio::{
    VFIO_IRQ_SET_ACTION_TRIGGER, VFIO_IRQ_SET_ACTION_UNMASK, VFIO_IRQ_SET_DATA_EVENTFD,
    VFIO_IRQ_SET_DATA_NONE, VFIO_PCI_INTX_IRQ_INDEX, VFIO_PCI_MSI_IRQ_INDEX,
    VFIO_PCI_MSIX_IRQ_INDEX,
};

use crate::ioctl::{Request, argument};

/// One vector is on from the device's opening, since a device may bind a queue to its vector as the
/// queue is made.
#[derive(Debug)]
pub(crate) struct Interrupts {
    device: Arc<File>,
    kernel: Kernel,
    enabled: Mutex<Enabled>,
}

/// With no source, the device can only be polled.
#[derive(Debug, Default)]
struct Enabled {
    source: Option<Source>,
    vectors: Vec<Arc<Vector>>,
}

/// MSI-X, MSI or INTx.
#[derive(Clone, Debug)]
struct Source {
    device: Arc<File>,
    index: u32,
    kind: InterruptKind,
    /// The vectors that the device has.
    most: u16,
}

#[derive(Debug)]
struct Vector {
    /// Interrupts that come while there is no handler wait here.
    events: Arc<File>,
    attached: Mutex<Option<Attached>>,
}

/// The thread that runs a handler, until this is dropped.
#[derive(Debug)]
struct Attached {
    events: Arc<File>,
    thread: Thread,
}

impl Interrupts {
    /// Turns on the best interrupt that the device has, of the `wanted` kind if there is one.
    pub(crate) fn open(
        device: &Arc<File>,
        wanted: Option<InterruptKind>,
        kernel: &Kernel,
    ) -> io::Result<Self> {
        let interrupts = Self {
            device: device.clone(),
            kernel: kernel.clone(),
            enabled: Mutex::default(),
        };
        let best = [PciInterrupt::Msix, PciInterrupt::Msi, PciInterrupt::Intx]
            .into_iter()
            .filter_map(|mechanism| Source::find(device, mechanism))
            .find(|source| wanted.is_none_or(|kind| kind == source.kind));
        interrupts.switch(best, 1)?;
        Ok(interrupts)
    }

    /// Changes the number of vectors, and keeps the mechanism.
    pub(crate) fn enable(&self, wanted: u16) -> io::Result<u16> {
        let enabled = self.enabled.lock();
        let Some(source) = enabled.source.clone() else {
            return Ok(1);
        };
        let wanted = wanted.clamp(1, source.most);
        if enabled.vectors.len() == usize::from(wanted) {
            return Ok(wanted);
        }
        drop(enabled);
        self.switch(Some(source), wanted)
    }

    pub(crate) fn select(&self, mechanism: PciInterrupt, wanted: u16) -> io::Result<u16> {
        self.switch(Source::find(&self.device, mechanism), wanted)
    }

    fn switch(&self, source: Option<Source>, wanted: u16) -> io::Result<u16> {
        let count = source.as_ref().map_or(0, |it| wanted.clamp(1, it.most));
        let mut vectors = (0..count)
            .map(|_| Vector::new())
            .collect::<io::Result<Vec<_>>>()?;
        let mut enabled = self.enabled.lock();
        if let Some(old) = enabled
            .source
            .as_ref()
            .filter(|_| !enabled.vectors.is_empty())
        {
            // Not every kernel can add vectors to those that are on, and none allows two mechanisms.
            old.set(VFIO_IRQ_SET_DATA_NONE | VFIO_IRQ_SET_ACTION_TRIGGER, 0, &[])?;
        }
        let outcome = source.as_ref().map_or(Ok(0), |it| it.connect(&mut vectors));
        let old = std::mem::replace(&mut *enabled, Enabled { source, vectors });
        // An old handler may be waiting for the lock.
        drop(enabled);
        old.vectors.iter().for_each(|vector| vector.detach());
        outcome
    }

    pub(crate) fn attach(
        &self,
        number: u16,
        handler: InterruptHandler,
    ) -> Result<InterruptKind, DeviceError> {
        let source = self.enabled.lock().source.clone();
        let source = source.ok_or(DeviceError::Unsupported("interrupt"))?;
        let vector = self.vector(number).ok_or(DeviceError::NoVector(number))?;
        let mut attached = vector.attached.lock();
        // The old thread must end before a new one reads the same events.
        *attached = None;
        let (kind, events) = (source.kind, vector.events.clone());
        let thread = (self.kernel).spawn("vfio-irq", move |me| source.serve(me, &events, &handler));
        *attached = Some(Attached {
            events: vector.events.clone(),
            thread: thread.map_err(|error| {
                DeviceError::Failed(format!("cannot start the interrupt thread: {error}"))
            })?,
        });
        Ok(kind)
    }

    pub(crate) fn detach(&self, number: u16) {
        self.vector(number).iter().for_each(|it| it.detach());
    }

    pub(crate) fn detach_all(&self) {
        let vectors = self.enabled.lock().vectors.clone();
        vectors.iter().for_each(|vector| vector.detach());
    }

    fn vector(&self, number: u16) -> Option<Arc<Vector>> {
        self.enabled
            .lock()
            .vectors
            .get(usize::from(number))
            .cloned()
    }
}

impl Source {
    fn find(device: &Arc<File>, mechanism: PciInterrupt) -> Option<Self> {
        let (index, kind) = match mechanism {
            PciInterrupt::Intx => (VFIO_PCI_INTX_IRQ_INDEX, InterruptKind::Line),
            PciInterrupt::Msi => (VFIO_PCI_MSI_IRQ_INDEX, InterruptKind::Message),
            PciInterrupt::Msix => (VFIO_PCI_MSIX_IRQ_INDEX, InterruptKind::Message),
        };
        let mut info = argument!(vfio_irq_info { index });
        // SAFETY: the request fills in this structure.
        unsafe { Request::IrqInfo.with(device, &mut info) }.ok()?;
        (info.count != 0).then(|| Self {
            device: device.clone(),
            index,
            kind,
            most: info.count.try_into().unwrap_or(u16::MAX),
        })
    }

    /// Turns on as many of `vectors` as the kernel has room for, drops the rest, and counts them.
    fn connect(&self, vectors: &mut Vec<Arc<Vector>>) -> io::Result<u16> {
        loop {
            let events = Vec::from_iter(vectors.iter().map(|it| it.events.as_raw_fd() as u32));
            let flags = VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER;
            let outcome = self.set(flags, events.len() as u32, &events);
            vectors.truncate(match outcome {
                Ok(0) => return Ok(events.len() as u16),
                // It turned on none, and says how many it could.
                Ok(possible) => (possible as usize).min(events.len() - 1),
                Err(_) => events.len() / 2,
            });
            if vectors.is_empty() {
                return outcome.and(Err(io::ErrorKind::Unsupported.into()));
            }
        }
    }

    /// Acts on `count` vectors from 0.
    fn set(&self, flags: u32, count: u32, data: &[u32]) -> io::Result<i32> {
        let mut request = [&[0, flags, self.index, 0, count], data].concat();
        request[0] = size_of_val(&*request) as u32;
        // SAFETY: the request reads a `vfio_irq_set`, which that is.
        unsafe { Request::SetIrqs.with(&self.device, &mut *request) }
    }

    fn serve(&self, me: &Current, mut events: &File, handler: &InterruptHandler) {
        const UNMASK: u32 = VFIO_IRQ_SET_DATA_NONE | VFIO_IRQ_SET_ACTION_UNMASK;
        let mut count = [0; 8];
        while events.read_exact(&mut count).is_ok() {
            if !me.keep_running() {
                // One event was the call to stop. The others are for the next handler.
                return add_events(events, u64::from_ne_bytes(count) - 1);
            }
            handler();
            // The kernel masks a line each time it fires.
            if self.kind == InterruptKind::Line && self.set(UNMASK, 1, &[]).is_err() {
                return;
            }
        }
    }
}

impl Vector {
    fn new() -> io::Result<Arc<Self>> {
        // SAFETY: the call takes numbers, and its descriptor is ours.
        let events = unsafe {
            match libc::eventfd(0, libc::EFD_CLOEXEC) {
                ..0 => return Err(io::Error::last_os_error()),
                descriptor => Arc::new(File::from_raw_fd(descriptor)),
            }
        };
        let attached = Mutex::new(None);
        Ok(Arc::new(Self { events, attached }))
    }

    fn detach(&self) {
        *self.attached.lock() = None;
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        // These fail only if the thread has ended, or is the caller.
        _ = self.thread.request_stop();
        add_events(&self.events, 1);
        _ = self.thread.join();
    }
}

fn add_events(mut events: &File, count: u64) {
    // It fails only if the counter would overflow, and the reader then wakes anyway.
    _ = events.write_all(&count.to_ne_bytes());
}
