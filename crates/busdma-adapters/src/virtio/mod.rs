//! The `Hal` of `virtio-drivers` 0.13.
//!
//! That version does not accept `ACCESS_PLATFORM`, so its devices cannot sit behind a real IOMMU.

mod pci;

use core::{fmt, marker::PhantomData, ptr::NonNull};

use busdma::{
    Direction, Error, Tag,
    port::Caching,
    raw::{MemoryOptions, RawMap, RawMemory, SyncOps},
    source::Fragment,
};
use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};

use self::pci::Bars;
pub use self::pci::TransportError;
use crate::common::{
    Backing, Entry, IDLE_BYTES, IDLE_ENTRIES, Installed, Key, Mappings, longest_segment,
};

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
/// A buffer is shared in place if it can be, and otherwise as a copy in DMA memory. It never takes space
/// in the bus's bounce pool: sharing cannot fail or wait, and a receive buffer may stay shared for ever.
#[derive(Default)]
pub struct Adapter(Installed<State>);

struct State {
    rings: Tag,
    /// It never bounces.
    buffers: Tag,
    /// A copy's memory has a power of two of bytes, or else one of these.
    copy_sizes: (usize, usize),
    /// Their kind is the size of the copy, which is 0 for a map.
    mappings: Mappings<usize>,
    bars: Bars,
}

impl Adapter {
    /// An adapter with no tag yet.
    pub const fn new() -> Self {
        Self(Installed::new())
    }

    /// Prepares for `buffers` shared buffers at once, of up to `max_size` bytes each. Count a buffer for
    /// each descriptor of each queue. Within that count, sharing in place allocates nothing.
    ///
    /// A buffer that bounces gets its DMA memory when it is shared, and little is kept afterwards.
    /// `Hal::share` has no way to fail, so it panics if there is none, or for a buffer past `max_size`.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`] if it has a tag already, [`Error::OutOfMemory`], or [`Error::InvalidArgument`] if
    /// `parent` allows no segment of `max_size`.
    #[track_caller]
    pub fn install(&self, parent: &Tag, buffers: usize, max_size: usize) -> Result<(), Error> {
        let smallest = parent.bus().cache_line().min(max_size);
        (self.0).set(State::new(
            parent,
            buffers,
            (smallest, max_size),
            IDLE_BYTES,
        )?)
    }

    /// Like [`install`](Self::install), but sets aside the DMA memory to bounce every buffer. Within those
    /// numbers sharing then always succeeds, and works in an interrupt handler.
    ///
    /// # Errors
    ///
    /// As for `install`.
    #[track_caller]
    pub fn install_reserved(
        &self,
        parent: &Tag,
        buffers: usize,
        max_size: usize,
    ) -> Result<(), Error> {
        let state = State::new(parent, buffers, (max_size, max_size), usize::MAX)?;
        state.prepare(buffers, max_size)?;
        self.0.set(state)
    }

    /// Frees everything. What a driver has left shared or allocated is freed too, and a checker is told
    /// of it as a leak.
    ///
    /// # Safety
    ///
    /// Every driver on this adapter has been dropped, and its device reset.
    pub unsafe fn uninstall(&self) {
        // SAFETY: with no driver, nothing borrows the state or uses the mappings.
        unsafe {
            if let Some(mut state) = self.0.take() {
                state.mappings.free_leaks();
            }
        }
    }

    fn state(&self) -> &State {
        (self.0.get()).expect("the virtio adapter has not been installed")
    }
}

impl State {
    #[track_caller]
    fn new(
        parent: &Tag,
        buffers: usize,
        copy_sizes: (usize, usize),
        idle_bytes: usize,
    ) -> Result<Self, Error> {
        if !(1..=longest_segment(parent)).contains(&copy_sizes.1) {
            return Err(Error::InvalidArgument {
                name: "max_size",
                value: copy_sizes.1 as u64,
                expected: "at least 1, and no more than one of the tag's segments",
            });
        }
        let whole = || Tag::builder(parent).max_segments(1);
        // The rings are in the table too.
        let entries = buffers.saturating_add(IDLE_ENTRIES);
        let state = Self {
            rings: whole().alignment(PAGE_SIZE as u64).build()?,
            buffers: whole().never_bounce().build()?,
            copy_sizes,
            mappings: Mappings::new(parent.bus(), entries, idle_bytes)?,
            bars: Bars::new(parent.bus()),
        };
        state.prepare(buffers, 0)?;
        Ok(state)
    }

    /// Makes `count` idle entries for copies of `size`.
    fn prepare(&self, count: usize, size: usize) -> Result<(), Error> {
        (0..count).try_for_each(|_| {
            let entry = Entry::new(size, size, self.create(size, MemoryOptions::new())?)?;
            // SAFETY: it is new.
            unsafe { self.mappings.give_back(entry) };
            Ok(())
        })
    }

    fn create(&self, size: usize, options: MemoryOptions) -> Result<Backing, Error> {
        // The device may see all of a copy's memory, so that holds nothing of its last owner's.
        let options = options.size(size).zeroed().self_ordered();
        match size {
            0 => RawMap::new(&self.buffers).map(Backing::Map),
            _ => RawMemory::new(&self.buffers, options).map(Backing::Memory),
        }
    }

    /// The driver never syncs its rings, so memory that needs cache maintenance will not do.
    #[track_caller]
    fn allocate(&self, pages: usize) -> Option<(PhysAddr, NonNull<u8>)> {
        let len = pages.checked_mul(PAGE_SIZE)?;
        let options = MemoryOptions::new().size(len).zeroed().self_ordered();
        let memory = RawMemory::new(&self.rings, options.caching(Caching::Coherent)).ok()?;
        let (pointer, cpu) = (memory.pointer(), memory.pointer().addr().get());
        if !memory.is_coherent() || !cpu.is_multiple_of(PAGE_SIZE) {
            return None;
        }
        // No copy is of this kind.
        let entry = Entry::new(usize::MAX, len, Backing::Memory(memory)).ok()?;
        let whole = Fragment::new(pointer.as_ptr(), len);
        // SAFETY: the memory is ours alone so far.
        match unsafe { (self.mappings).enter(entry, whole, cpu, Direction::Bidirectional) }.ok()? {
            // The driver would take it for a failure, so it stays out of the way of a second try.
            0 => {
                let again = self.allocate(pages);
                // SAFETY: no device has heard of it.
                unsafe { self.free(Key { bus: 0, cpu, len }) };
                again
            }
            bus => Some((bus, pointer)),
        }
    }

    /// Says whether there were such rings.
    ///
    /// # Safety
    ///
    /// The device has finished with them.
    #[track_caller]
    unsafe fn free(&self, key: Key) -> bool {
        let Some(entry) = self.mappings.remove(key) else {
            return false;
        };
        // SAFETY: the device has finished, and the entry has left the table.
        unsafe { entry.map().unload() };
        true
    }

    /// Shares `buffer` through a map, or if `size` is not 0 through a copy of that size.
    ///
    /// # Safety
    ///
    /// As for `Hal::share`, and the buffer fits in the copy.
    #[track_caller]
    unsafe fn share(
        &self,
        buffer: NonNull<[u8]>,
        direction: Direction,
        size: usize,
    ) -> Result<PhysAddr, Error> {
        let (start, len) = (buffer.cast::<u8>(), buffer.len());
        let create = || self.create(size, MemoryOptions::new().no_wait());
        let (entry, bytes) = (
            self.mappings.take(&size, size, create)?,
            Fragment::new(start.as_ptr(), len),
        );
        // SAFETY: the entry is ours alone until its address is returned, the driver keeps the buffer
        // until `unshare`, and that fits in the copy.
        unsafe {
            if let Backing::Memory(copy) = &entry.backing {
                start.copy_to_nonoverlapping(copy.pointer(), len);
            }
            let address =
                (self.mappings).enter(entry.clone(), bytes, start.addr().get(), direction)?;
            // A read is cleaned too, so that a short one leaves the rest of the buffer as it was.
            entry
                .map()
                .sync(SyncOps::before(direction) | SyncOps::PREWRITE)?;
            Ok(address)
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
        let rings = match S::adapter().0.get() {
            Some(state) => state.allocate(pages),
            None => None,
        };
        rings.unwrap_or((0, NonNull::dangling()))
    }

    #[track_caller]
    unsafe fn dma_dealloc(bus: PhysAddr, pointer: NonNull<u8>, pages: usize) -> i32 {
        let (cpu, len) = (pointer.addr().get(), pages.saturating_mul(PAGE_SIZE));
        // SAFETY: the driver frees its rings only once the device has finished with them.
        let freed = unsafe { S::adapter().state().free(Key { bus, cpu, len }) };
        if freed { 0 } else { -1 }
    }

    unsafe fn mmio_phys_to_virt(address: PhysAddr, size: usize) -> NonNull<u8> {
        let known = (S::adapter().0.get()).and_then(|state| state.bars.map(address, size));
        known
            .or_else(|| S::map_registers(address, size))
            .expect("`Slot::map_registers` cannot map these registers")
    }

    #[track_caller]
    unsafe fn share(buffer: NonNull<[u8]>, direction: BufferDirection) -> PhysAddr {
        let (state, direction, len) = (S::adapter().state(), convert(direction), buffer.len());
        let (smallest, max) = state.copy_sizes;
        assert!(
            len <= max,
            "a virtio buffer has {len} bytes, but the adapter was installed for {max}"
        );
        let size = len.next_power_of_two().clamp(smallest, max);
        // In place, and then as a copy. Nobody can be told of a failure, so that gets a second try.
        let mut shared = Err(Error::NotLoaded);
        for size in [0, size, size] {
            if shared.is_err() {
                // SAFETY: the conditions are this method's own, and a copy has at least `len` bytes.
                shared = unsafe { state.share(buffer, direction, size) };
            }
        }
        shared.expect("a virtio buffer cannot be bounced; `install_reserved` sets memory aside")
    }

    #[track_caller]
    unsafe fn unshare(bus: PhysAddr, buffer: NonNull<[u8]>, direction: BufferDirection) {
        let (state, direction) = (S::adapter().state(), convert(direction));
        let (cpu, len) = (buffer.addr().get(), buffer.len());
        let entry = state.mappings.remove(Key { bus, cpu, len });
        let entry = entry.expect("a virtio buffer was unshared that is not shared");
        // SAFETY: the driver has the buffer back from the device, and the entry has left the table.
        unsafe {
            let synced = entry.map().sync(SyncOps::after(direction));
            synced.expect("a virtio buffer is unshared in the direction it was shared in");
            if let (Backing::Memory(copy), true) = (&entry.backing, direction.device_writes()) {
                copy.pointer().copy_to_nonoverlapping(buffer.cast(), len);
            }
            state.mappings.give_back(entry);
        }
    }
}
