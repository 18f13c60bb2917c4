//! A device's interrupt, delivered on a kernel thread.

use std::{
    fs::File,
    io::{self, Read, Write},
    os::fd::{AsRawFd, FromRawFd},
    sync::Arc,
};

use busdma_device::{InterruptHandler, InterruptKind};
use kthread::{Current, Kernel, Thread};
use vfio_bindings::bindings::vfio::{
    VFIO_IRQ_SET_ACTION_TRIGGER, VFIO_IRQ_SET_ACTION_UNMASK, VFIO_IRQ_SET_DATA_EVENTFD,
    VFIO_IRQ_SET_DATA_NONE, VFIO_PCI_INTX_IRQ_INDEX, VFIO_PCI_MSI_IRQ_INDEX,
    VFIO_PCI_MSIX_IRQ_INDEX,
};

use crate::ioctl::{Request, argument};

/// In order of preference.
const SOURCES: [(u32, InterruptKind); 3] = [
    (VFIO_PCI_MSIX_IRQ_INDEX, InterruptKind::Message),
    (VFIO_PCI_MSI_IRQ_INDEX, InterruptKind::Message),
    (VFIO_PCI_INTX_IRQ_INDEX, InterruptKind::Line),
];

/// It is on from the device's opening, since a device may bind a queue to its vector as the queue is
/// made. Interrupts that come while there is no handler wait in `events`.
#[derive(Debug)]
pub(crate) struct Interrupt {
    device: Arc<File>,
    events: File,
    index: u32,
    pub(crate) kind: InterruptKind,
}

impl Interrupt {
    /// Turns on the best interrupt that the device has, of the `wanted` kind if there is one.
    pub(crate) fn enable(
        device: &Arc<File>,
        wanted: Option<InterruptKind>,
    ) -> io::Result<Option<Self>> {
        let exists = |index| {
            let mut info = argument!(vfio_irq_info { index });
            // SAFETY: the request fills in this structure.
            unsafe { Request::IrqInfo.with(device, &mut info) }.is_ok() && info.count != 0
        };
        let suits = |&(index, kind): &_| wanted.is_none_or(|it| it == kind) && exists(index);
        let Some((index, kind)) = SOURCES.into_iter().find(suits) else {
            return Ok(None);
        };
        // SAFETY: the call takes numbers, and its descriptor is ours.
        let events = unsafe {
            match libc::eventfd(0, libc::EFD_CLOEXEC) {
                ..0 => return Err(io::Error::last_os_error()),
                descriptor => File::from_raw_fd(descriptor),
            }
        };
        let interrupt = Self {
            device: device.clone(),
            events,
            index,
            kind,
        };
        interrupt.set(VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER)?;
        Ok(Some(interrupt))
    }

    fn set(&self, flags: u32) -> io::Result<()> {
        // A `vfio_irq_set` for one vector from 0, with the descriptor as its data.
        let mut request = [0, flags, self.index, 0, 1, self.events.as_raw_fd() as u32];
        request[0] = size_of_val(&request) as u32;
        // SAFETY: the request reads that structure.
        unsafe { Request::SetIrqs.with(&self.device, &mut request) }.map(drop)
    }

    fn add_events(&self, count: u64) {
        // It fails only if the counter would overflow, and the reader then wakes anyway.
        _ = (&self.events).write_all(&count.to_ne_bytes());
    }

    fn serve(&self, me: &Current, handler: &InterruptHandler) {
        let mut count = [0; 8];
        while (&self.events).read_exact(&mut count).is_ok() {
            if !me.keep_running() {
                // One event was the call to stop. The others are for the next handler.
                return self.add_events(u64::from_ne_bytes(count) - 1);
            }
            handler();
            // The kernel masks a line each time it fires.
            if self.kind == InterruptKind::Line
                && self
                    .set(VFIO_IRQ_SET_DATA_NONE | VFIO_IRQ_SET_ACTION_UNMASK)
                    .is_err()
            {
                return;
            }
        }
    }
}

/// The thread that runs a handler, until this is dropped.
#[derive(Debug)]
pub(crate) struct Attached {
    interrupt: Arc<Interrupt>,
    thread: Thread,
}

impl Attached {
    pub(crate) fn new(
        interrupt: Arc<Interrupt>,
        kernel: &Kernel,
        handler: InterruptHandler,
    ) -> Result<Self, kthread::Error> {
        let served = interrupt.clone();
        let thread = kernel.spawn("vfio-irq", move |me| served.serve(me, &handler))?;
        Ok(Self { interrupt, thread })
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        // These fail only if the thread has ended, or is the caller.
        _ = self.thread.request_stop();
        self.interrupt.add_events(1);
        _ = self.thread.join();
    }
}
