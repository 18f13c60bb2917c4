//! The `Hal` of `virtio-drivers` 0.13.
//!
//! That version does not accept `ACCESS_PLATFORM`, so its devices cannot sit behind a real IOMMU.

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

/// Names one [`Adapter`]. Devices on different tags, and tests that run in parallel, each need their own.
///
/// # Safety
///
/// The drivers use what [`map_registers`](Self::map_registers) returns without checking it.
pub unsafe trait Slot {
    /// The same adapter at every call.
    fn adapter() -> &'static Adapter;

    /// A lasting pointer to `size` bytes of registers at a physical address, which nothing else
    /// aliases. Only `PciTransport` asks, and with the default it panics.
    fn map_registers(address: PhysAddr, size: usize) -> Option<NonNull<u8>> {
        let _ = (address, size);
        None
    }
}

/// The tags, maps and memory behind a [`TagHal`].
///
/// It has a spin lock, so a driver that runs in an interrupt handler must mask that interrupt elsewhere.
#[derive(Default)]
pub struct Adapter(Mutex<Option<State>>);

struct State {
    rings: Tag,
    memory: Vec<RawMemory>,
    /// Each with the address of the buffer that it has, or last had.
    maps: Vec<(RawMap, usize)>,
}

impl Adapter {
    /// An adapter with no tag yet.
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Prepares for `buffers` shared buffers at once, of up to `max_size` bytes each.
    ///
    /// `Hal::share` cannot fail, so it panics past these numbers, or if the bus's bounce pool runs out.
    /// Count a buffer for each descriptor of each queue.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`] if it has a tag already, or if there is no memory or bounce space for one buffer.
    #[track_caller]
    pub fn install(&self, parent: &Tag, buffers: usize, max_size: usize) -> Result<(), Error> {
        let rings = Tag::builder(parent).alignment(PAGE_SIZE as u64).build()?;
        let shared = Tag::builder(parent)
            .max_size(max_size)
            .max_segments(1)
            .coalesce()
            .allocate_now()
            .build()?;
        let mut maps = Vec::new();
        for _ in 0..buffers {
            maps.push((RawMap::new(&shared)?, 0));
        }
        let mut state = self.0.lock();
        if state.is_some() {
            return Err(Error::Busy { users: 1 });
        }
        *state = Some(State {
            rings,
            memory: Vec::new(),
            maps,
        });
        Ok(())
    }

    /// Frees everything, buffers that a dropped driver left shared included.
    ///
    /// # Safety
    ///
    /// Every driver on this adapter has been dropped, and its device reset.
    pub unsafe fn uninstall(&self) {
        let Some(state) = self.0.lock().take() else {
            return;
        };
        // SAFETY: the caller's promise. An unload does not touch the buffer, which may have gone.
        unsafe {
            state.maps.iter().for_each(|(map, _)| map.unload());
            state.memory.into_iter().for_each(|memory| memory.free());
        }
    }

    fn with<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        work(
            self.0
                .lock()
                .as_mut()
                .expect("the virtio adapter has not been installed"),
        )
    }

    /// The driver never syncs its rings, so memory that needs cache maintenance will not do.
    fn allocate(&self, pages: usize) -> Option<(PhysAddr, NonNull<u8>)> {
        let tag = self.0.lock().as_ref()?.rings.clone();
        let options = MemoryOptions::new()
            .size(pages.checked_mul(PAGE_SIZE)?)
            .zeroed()
            .caching(Caching::Coherent);
        let memory = RawMemory::new(&tag, options).ok()?;
        let pointer = memory.pointer();
        if !memory.is_coherent() || !pointer.addr().get().is_multiple_of(PAGE_SIZE) {
            return None;
        }
        // SAFETY: the memory is ours alone so far.
        let address = unsafe { memory.load(.., Direction::Bidirectional) }.ok()?[0]
            .addr
            .0;
        self.with(|state| state.memory.push(memory));
        Some((address, pointer))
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

/// The direction, and the syncs before and after the transfer.
fn terms(direction: BufferDirection) -> (Direction, SyncOps, SyncOps) {
    match direction {
        BufferDirection::DriverToDevice => {
            (Direction::ToDevice, SyncOps::PREWRITE, SyncOps::POSTWRITE)
        }
        BufferDirection::DeviceToDriver => {
            (Direction::FromDevice, SyncOps::PREREAD, SyncOps::POSTREAD)
        }
        BufferDirection::Both => (
            Direction::Bidirectional,
            SyncOps::PREREAD | SyncOps::PREWRITE,
            SyncOps::POSTREAD | SyncOps::POSTWRITE,
        ),
    }
}

// SAFETY: `dma_alloc` gives zeroed, page-aligned memory that nothing else has, or the failure address.
// `share` gives an address at which the device finds the whole buffer. `Slot` answers for registers.
unsafe impl<S: Slot> Hal for TagHal<S> {
    fn dma_alloc(pages: usize, _direction: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        S::adapter()
            .allocate(pages)
            .unwrap_or((0, NonNull::dangling()))
    }

    unsafe fn dma_dealloc(_address: PhysAddr, pointer: NonNull<u8>, _pages: usize) -> i32 {
        let memory = S::adapter().with(|state| {
            let index = state
                .memory
                .iter()
                .position(|memory| memory.pointer() == pointer)?;
            Some(state.memory.swap_remove(index))
        });
        // SAFETY: the caller is done with it.
        memory
            .map(|memory| unsafe { memory.free() })
            .map_or(-1, |()| 0)
    }

    unsafe fn mmio_phys_to_virt(address: PhysAddr, size: usize) -> NonNull<u8> {
        S::map_registers(address, size).expect("`Slot::map_registers` cannot map these registers")
    }

    unsafe fn share(buffer: NonNull<[u8]>, direction: BufferDirection) -> PhysAddr {
        let (direction, before, _) = terms(direction);
        S::adapter().with(|state| {
            let idle = state
                .maps
                .iter_mut()
                .find(|(map, _)| map.state() == MapState::Unloaded);
            let (map, owner) =
                idle.expect("more buffers are shared than the virtio adapter was installed for");
            *owner = buffer.addr().get();
            let bytes = Fragment::new(buffer.as_ptr().cast(), buffer.len());
            // SAFETY: the lock gives us the map, and the caller keeps the buffer until `unshare`.
            let loaded = unsafe {
                map.load(bytes, direction)
                    .and_then(|segments| map.sync(before).map(|()| segments))
            };
            let segments =
                loaded.unwrap_or_else(|error| panic!("cannot share a virtio buffer: {error}"));
            segments.first().map_or(0, |segment| segment.addr.0)
        })
    }

    unsafe fn unshare(address: PhysAddr, buffer: NonNull<[u8]>, direction: BufferDirection) {
        S::adapter().with(|state| {
            let is_it = |(map, owner): &&(RawMap, usize)| {
                let start = map.segments().first().map_or(0, |segment| segment.addr.0);
                (map.state(), *owner, start, map.size())
                    == (MapState::Loaded, buffer.addr().get(), address, buffer.len())
            };
            let (map, _) = state
                .maps
                .iter()
                .find(is_it)
                .expect("a virtio buffer was unshared that is not shared");
            // SAFETY: the lock gives us the map, and the caller has the buffer back from the device.
            unsafe {
                map.sync(terms(direction).2)
                    .expect("a virtio buffer is unshared in the direction it was shared in");
                map.unload();
            }
        });
    }
}
