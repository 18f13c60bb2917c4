//! Waiting for an interrupt, in a task or on a thread.

use alloc::{boxed::Box, vec::Vec};
use core::{
    fmt, future,
    task::{Context, Poll, Waker},
};

use crate::{Claimed, DeviceError, InterruptHandler, InterruptKind, signal::Signal};

/// One of a device's interrupt vectors, to wait for. Dropping it detaches its handler.
///
/// No interrupt is lost: one that comes while nobody waits ends the next wait at once. Several may end
/// the same wait, and a wait may end with no causes, so look at the device's rings each time.
///
/// ```
/// use busdma_device::{Claimed, DeviceError, Interrupt};
///
/// const CAUSES: usize = 0xc0;
/// const RECEIVED: u32 = 1 << 7;
///
/// async fn serve(card: &Claimed, mut receive: impl FnMut()) -> Result<(), DeviceError> {
///     let registers = card.registers(0)?;
///     // Reading this card's causes also lowers its line.
///     let mut interrupt = Interrupt::attach(card, 0, move || registers.read32(CAUSES))?;
///     loop {
///         if interrupt.wait().await & RECEIVED != 0 {
///             receive();
///         }
///     }
/// }
/// ```
pub struct Interrupt {
    signal: Signal,
    vector: u16,
    kind: InterruptKind,
    /// Kept so that the handler which `drop` detaches is never the next driver's.
    device: Claimed,
}

impl Interrupt {
    /// Takes `vector`, which is 0 for a device with one interrupt. Drop any earlier `Interrupt` for it first.
    ///
    /// `filter` runs as the [handler](InterruptHandler), so it must not sleep. It quiets the device if
    /// that holds a [line](InterruptKind::Line), and returns causes: bits of the driver's own choosing,
    /// which the next wait returns. 0 says "not mine": it wakes nobody, and the handler tells the kernel so.
    ///
    /// # Errors
    ///
    /// [`DeviceError::NoMemory`], and as for [`Device::attach_vector`](crate::Device::attach_vector).
    #[doc(alias = "bus_setup_intr")]
    pub fn attach(
        device: &Claimed,
        vector: u16,
        filter: impl Fn() -> u32 + Send + Sync + 'static,
    ) -> Result<Self, DeviceError> {
        let signal = Signal::new()?;
        let raised = signal.clone();
        let handler = try_box(move || {
            let causes = filter();
            if causes != 0 {
                raised.raise(causes);
            }
            causes != 0
        })?;
        Ok(Self {
            kind: device.attach_vector(vector, handler)?,
            signal,
            vector,
            device: device.share(),
        })
    }

    /// Whether it is a line or a message.
    pub fn kind(&self) -> InterruptKind {
        self.kind
    }

    /// Waits for an interrupt, and returns the causes since the last wait. Cancelling it loses none.
    ///
    /// The handler calls the task's waker, which must be fit to run there.
    pub async fn wait(&mut self) -> u32 {
        future::poll_fn(|context| self.poll(context)).await
    }

    /// One step of [`wait`](Self::wait), for a future that is written by hand.
    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<u32> {
        self.signal.register(context.waker());
        self.signal.take().map_or(Poll::Pending, Poll::Ready)
    }

    /// [`wait`](Self::wait) for a thread of `kernel`, which is the same at each call. `None` waits for ever.
    ///
    /// ```
    /// # fn start(kernel: kthread::Kernel, mut interrupt: busdma_device::Interrupt, serve: fn(u32))
    /// #     -> Result<kthread::Thread, kthread::Error> {
    /// kernel.clone().spawn("em0", move |me| {
    ///     while me.keep_running() {
    ///         if let Ok(causes) = interrupt.sleep(&kernel, None) {
    ///             serve(causes);
    ///         }
    ///     }
    /// })
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// [`TimedOut`](kthread::Error::TimedOut), or [`Interrupted`](kthread::Error::Interrupted) if the thread
    /// is asked to stop or to suspend.
    #[cfg(feature = "kthread")]
    pub fn sleep(
        &mut self,
        kernel: &kthread::Kernel,
        timeout: impl Into<Option<core::time::Duration>>,
    ) -> Result<u32, kthread::Error> {
        let mut causes = 0;
        let sleep = self.signal.sleep(kernel).timeout(timeout).suspendable();
        sleep.until(|| self.signal.take().map(|taken| causes = taken).is_some())?;
        Ok(causes)
    }

    /// Ends a wait as an interrupt would, with no cause. Poll a [`Loading`](busdma::Loading) with it, and one
    /// thread can wait for both the device and bounce space.
    pub fn waker(&self) -> Waker {
        self.signal.clone().into_waker()
    }
}

impl Drop for Interrupt {
    fn drop(&mut self) {
        self.device.detach_vector(self.vector);
    }
}

impl fmt::Debug for Interrupt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Interrupt")
            .field("vector", &self.vector)
            .field("kind", &self.kind)
            .finish_non_exhaustive()
    }
}

/// `Box::new` would abort where the heap is full.
fn try_box<F: Fn() -> bool + Send + Sync + 'static>(
    handler: F,
) -> Result<InterruptHandler, DeviceError> {
    let mut one = Vec::new();
    one.try_reserve_exact(1).or(Err(DeviceError::NoMemory))?;
    one.push(handler);
    // SAFETY: a slice of one item has that item's layout.
    Ok(unsafe { Box::<F>::from_raw(Box::into_raw(one.into_boxed_slice()).cast()) })
}
