//! The `Hal` of `virtio-drivers` 0.13.
//!
//! That version does not accept `ACCESS_PLATFORM`, so its devices cannot sit behind a real IOMMU.

mod pci;

use alloc::vec::Vec;
use core::{fmt, marker::PhantomData, ptr::NonNull};

use busdma::{
    Direction, Error, Tag,
    port::Caching,
    raw::{MapState, MemoryOptions, RawMap, RawMemory, SyncOps},
    source::Fragment,
};
use spin::Mutex;
use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};

use self::pci::Bar;
pub use self::pci::TransportError;
use crate::common::{load_whole, make_room, start_of};

/// Names one [`Adapter`]. Devices on different tags, and tests that run in parallel, each need their own.
///
/// [`virtio_slot`](crate::virtio_slot) declares one.
///
/// # Safety
///
/// The drivers use what [`map_registers`](Self::map_registers) returns without checking it.
pub unsafe trait Slot {
    /// The same adapter at every call.
    fn adapter() -> &'static Adapter;

    /// A lasting pointer to `size` bytes of registers at a physical address, which nothing else
    /// aliases. Only a `PciTransport` that does not come from [`TagHal::pci_transport`] asks, and with
    /// the default it panics.
    fn map_registers(address: PhysAddr, size: usize) -> Option<NonNull<u8>> {
        let _ = (address, size);
        None
    }
}

/// Declares a type that is a [`Slot`](crate::virtio::Slot), with an adapter of its own.
#[macro_export]
macro_rules! virtio_slot {
    ($(#[$attribute:meta])* $visibility:vis $name:ident) => {
        $(#[$attribute])*
        #[derive(Debug)]
        $visibility struct $name;

        // SAFETY: it maps no registers itself.
        unsafe impl $crate::virtio::Slot for $name {
            fn adapter() -> &'static $crate::virtio::Adapter {
                static ADAPTER: $crate::virtio::Adapter = $crate::virtio::Adapter::new();
                &ADAPTER
            }
        }
    };
}

/// The tags, maps and memory behind a [`TagHal`].
///
/// It has a spin lock, so a driver that runs in an interrupt handler must mask that interrupt elsewhere.
#[derive(Default)]
pub struct Adapter(Mutex<Option<State>>);

struct State {
    rings: Tag,
    memory: Vec<RawMemory>,
    carriers: Vec<Carrier>,
    bars: Vec<Bar>,
}

/// Shares one buffer at a time: in place if it can, and otherwise as a copy in memory of its own.
///
/// It never keeps space in the bus's bounce pool: sharing cannot fail or wait, and a receive buffer may
/// stay shared for ever.
struct Carrier {
    in_place: RawMap,
    /// Always loaded.
    copy: RawMemory,
    /// The buffer's bus address, its address for the CPU, and its length.
    shared: Option<(PhysAddr, usize, usize)>,
}

impl Adapter {
    /// An adapter with no tag yet.
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Prepares for `buffers` shared buffers at once, of up to `max_size` bytes each, and sets aside DMA
    /// memory to bounce them all. Count a buffer for each descriptor of each queue.
    ///
    /// `Hal::share` has no way to fail, so it panics past these numbers. Within them it always succeeds.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`] if it has a tag already, [`Error::OutOfMemory`], or [`Error::InvalidArgument`] if
    /// `parent` allows no segment of `max_size`.
    #[track_caller]
    pub fn install(&self, parent: &Tag, buffers: usize, max_size: usize) -> Result<(), Error> {
        let whole = || Tag::builder(parent).max_segments(1);
        let mut new = State {
            rings: whole().alignment(PAGE_SIZE as u64).build()?,
            memory: Vec::new(),
            carriers: Vec::new(),
            bars: Vec::new(),
        };
        let tag = whole().max_size(max_size).build()?;
        make_room(&mut new.carriers, buffers)?;
        for _ in 0..buffers {
            new.carriers.push(Carrier::new(&tag, max_size)?);
        }
        let mut state = self.0.lock();
        if state.is_some() {
            return Err(Error::Busy { users: 1 });
        }
        *state = Some(new);
        Ok(())
    }

    /// Frees everything. What a driver has left shared or allocated is freed too, and a checker is told
    /// of it as a leak.
    ///
    /// # Safety
    ///
    /// Every driver on this adapter has been dropped, and its device reset.
    pub unsafe fn uninstall(&self) {
        let Some(state) = self.0.lock().take() else {
            return;
        };
        let shared = state.carriers.iter().filter(|it| it.shared.is_some());
        shared.for_each(|carrier| carrier.map().report_leak());
        for memory in state.memory {
            // Memory at address 0 was never given to a driver.
            if start_of(memory.map()) != 0 {
                memory.map().report_leak();
            }
            // SAFETY: the caller's promise.
            unsafe { memory.free() };
        }
    }

    fn with<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        work(installed(&mut self.0.lock()))
    }

    /// The driver never syncs its rings, so memory that needs cache maintenance will not do.
    #[track_caller]
    fn allocate(&self, pages: usize) -> Option<(PhysAddr, NonNull<u8>)> {
        let tag = self.0.lock().as_ref()?.rings.clone();
        let options = MemoryOptions::new()
            .size(pages.checked_mul(PAGE_SIZE)?)
            .zeroed()
            .self_ordered()
            .caching(Caching::Coherent);
        let memory = RawMemory::new(&tag, options).ok()?;
        let pointer = memory.pointer();
        if !memory.is_coherent() || !pointer.addr().get().is_multiple_of(PAGE_SIZE) {
            return None;
        }
        let mut guard = self.0.lock();
        let all = &mut installed(&mut guard).memory;
        make_room(all, 1).ok()?;
        // SAFETY: the memory is ours alone so far.
        let address = unsafe { load_whole(&memory) }.ok()?;
        all.push(memory);
        drop(guard);
        match address {
            // The driver would take it for a failure, so that memory stays out of the way.
            0 => self.allocate(pages),
            _ => Some((address, pointer)),
        }
    }
}

fn installed(state: &mut Option<State>) -> &mut State {
    state
        .as_mut()
        .expect("the virtio adapter has not been installed")
}

impl Carrier {
    #[track_caller]
    fn new(tag: &Tag, size: usize) -> Result<Self, Error> {
        let in_place = RawMap::new(tag)?;
        let copy = RawMemory::new(tag, MemoryOptions::new().size(size).zeroed().self_ordered())?;
        // SAFETY: the memory is ours alone so far.
        unsafe { load_whole(&copy) }?;
        Ok(Self {
            in_place,
            copy,
            shared: None,
        })
    }

    fn is_copy(&self) -> bool {
        self.in_place.state() == MapState::Unloaded
    }

    /// The one through which the buffer is shared.
    fn map(&self) -> &RawMap {
        if self.is_copy() {
            self.copy.map()
        } else {
            &self.in_place
        }
    }

    /// # Safety
    ///
    /// As for `Hal::share`.
    #[track_caller]
    unsafe fn share(&mut self, buffer: NonNull<[u8]>, direction: Direction) -> PhysAddr {
        let (start, len, max) = (buffer.cast::<u8>(), buffer.len(), self.copy.size());
        assert!(
            len <= max,
            "a virtio buffer has {len} bytes, but the adapter was installed for {max}"
        );
        // SAFETY: `&mut self` gives us both maps, the driver keeps the buffer until `unshare`, and it
        // fits in the copy.
        let address = unsafe {
            let loaded = self
                .in_place
                .load(Fragment::new(start.as_ptr(), len), direction);
            let map = if loaded.is_ok() && self.in_place.bounces().next().is_none() {
                &self.in_place
            } else {
                self.in_place.unload();
                start.copy_to_nonoverlapping(self.copy.pointer(), len);
                self.copy.map()
            };
            // A read is copied and cleaned too, so that a short one leaves the rest of the buffer as it was.
            map.sync_range(SyncOps::before(direction) | SyncOps::PREWRITE, ..len)
                .expect("the map is loaded in that direction");
            start_of(map)
        };
        self.shared = Some((address, start.addr().get(), len));
        address
    }

    /// # Safety
    ///
    /// As for `Hal::unshare`, and `buffer` is the one that this carrier shares.
    #[track_caller]
    unsafe fn unshare(&mut self, buffer: NonNull<[u8]>, direction: Direction) {
        self.shared = None;
        let (copied, map) = (self.is_copy(), self.map());
        // SAFETY: `&mut self` gives us both maps, and the driver has the buffer back from the device.
        unsafe {
            let synced = map.sync_range(SyncOps::after(direction), ..buffer.len());
            self.in_place.unload();
            synced.expect("a virtio buffer is unshared in the direction it was shared in");
            if copied && direction.device_writes() {
                (self.copy.pointer()).copy_to_nonoverlapping(buffer.cast(), buffer.len());
            }
        }
    }
}

impl Drop for Carrier {
    fn drop(&mut self) {
        // SAFETY: either no device has heard of this carrier, or `uninstall` was promised that they have
        // been reset. An unload does not touch the buffer, which may have gone.
        unsafe {
            self.in_place.unload();
            self.copy.map().unload();
        }
    }
}

impl fmt::Debug for Adapter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Adapter").finish_non_exhaustive()
    }
}

/// The `Hal` for the adapter that `S` names.
#[derive(Debug)]
pub struct TagHal<S>(PhantomData<S>);

fn convert(direction: BufferDirection) -> Direction {
    match direction {
        BufferDirection::DriverToDevice => Direction::ToDevice,
        BufferDirection::DeviceToDriver => Direction::FromDevice,
        BufferDirection::Both => Direction::Bidirectional,
    }
}

// SAFETY: `dma_alloc` gives zeroed, page-aligned memory that nothing else has, or the failure address.
// `share` gives an address at which the device finds the whole buffer. `Slot` answers for registers.
unsafe impl<S: Slot> Hal for TagHal<S> {
    #[track_caller]
    fn dma_alloc(pages: usize, _direction: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        S::adapter()
            .allocate(pages)
            .unwrap_or((0, NonNull::dangling()))
    }

    #[track_caller]
    unsafe fn dma_dealloc(_address: PhysAddr, pointer: NonNull<u8>, _pages: usize) -> i32 {
        let memory = S::adapter().with(|state| {
            let index = state
                .memory
                .iter()
                .position(|memory| memory.pointer() == pointer)?;
            Some(state.memory.swap_remove(index))
        });
        let Some(memory) = memory else {
            return -1;
        };
        // SAFETY: the caller is done with it.
        unsafe { memory.free() };
        0
    }

    unsafe fn mmio_phys_to_virt(address: PhysAddr, size: usize) -> NonNull<u8> {
        let state = S::adapter().0.lock();
        let mut bars = state.iter().flat_map(|it| it.bars.iter().rev());
        let known = bars.find_map(|bar| bar.map(address, size));
        drop(state);
        known
            .or_else(|| S::map_registers(address, size))
            .expect("`Slot::map_registers` cannot map these registers")
    }

    #[track_caller]
    unsafe fn share(buffer: NonNull<[u8]>, direction: BufferDirection) -> PhysAddr {
        let mut state = S::adapter().0.lock();
        let idle = installed(&mut state)
            .carriers
            .iter_mut()
            .find(|it| it.shared.is_none());
        let idle = idle.expect("more buffers are shared than the virtio adapter was installed for");
        // SAFETY: the caller's promise.
        unsafe { idle.share(buffer, convert(direction)) }
    }

    #[track_caller]
    unsafe fn unshare(address: PhysAddr, buffer: NonNull<[u8]>, direction: BufferDirection) {
        let shared = Some((address, buffer.addr().get(), buffer.len()));
        let mut state = S::adapter().0.lock();
        let carrier = installed(&mut state)
            .carriers
            .iter_mut()
            .find(|it| it.shared == shared);
        let carrier = carrier.expect("a virtio buffer was unshared that is not shared");
        // SAFETY: the caller's promise.
        unsafe { carrier.unshare(buffer, convert(direction)) }
    }
}
