//! The `DmaOp` of `dma-api` 0.10.

use alloc::vec::Vec;
use core::{
    alloc::Layout,
    fmt,
    num::{NonZeroU64, NonZeroUsize},
    ptr::{self, NonNull},
};

use busdma::{
    BusAddr, Direction, Error, Tag, TagBuilder,
    port::Caching,
    raw::{MemoryOptions, RawMap, RawMemory, SyncOps},
    source::Fragment,
};
use dma_api::{
    DeviceDma, DmaAllocHandle, DmaCoherency, DmaConstraints, DmaDeviceInfo, DmaDirection,
    DmaDomainId, DmaError, DmaMapHandle, DmaOp,
};
use spin::Mutex;

use crate::common::{load_whole, make_room, start_of};

/// The tags, maps and memory behind a [`DeviceDma`].
///
/// A streaming map is one segment, so a scattered buffer bounces. Maps are kept for use again: only the
/// first mapping of each kind allocates and may sleep. None waits for bounce space.
///
/// It has a spin lock, so a driver that runs in an interrupt handler must mask that interrupt elsewhere.
#[derive(Default)]
pub struct Adapter(Mutex<Option<State>>);

struct State {
    parent: Tag,
    kinds: Vec<Kind>,
    /// By key: the handles have no room for what is behind them.
    live: Vec<(Key, Backing)>,
}

/// The address for the CPU, the size, and the bus address.
type Key = (usize, usize, u64);

/// The streaming maps for one set of constraints and one power of two of sizes.
struct Kind {
    limits: (DmaConstraints, usize),
    tag: Tag,
    idle: Vec<RawMap>,
}

enum Backing {
    Memory(RawMemory),
    Stream(RawMap),
}

impl Backing {
    fn map(&self) -> &RawMap {
        match self {
            Self::Memory(memory) => memory.map(),
            Self::Stream(map) => map,
        }
    }
}

impl Adapter {
    /// An adapter with no tag yet.
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Puts the adapter on `parent`, and returns what a driver takes. Both `parent`'s limits and
    /// `constraints` hold.
    ///
    /// The device has an address domain of its own. It is declared not coherent on every bus, because only
    /// then does `dma-api` pass on each sync; busdma leaves the caches alone where it can.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`] if it has a tag already.
    ///
    /// # Safety
    ///
    /// `dma-api` does not enforce these, so the drivers must keep them. A buffer stays allocated while it
    /// is mapped. Nothing touches the cache lines that a sync covers during that sync. The device has
    /// finished with a mapping or an allocation before that is dropped.
    pub unsafe fn install(
        &'static self,
        parent: &Tag,
        constraints: DmaConstraints,
    ) -> Result<DeviceDma, Error> {
        let mut state = self.0.lock();
        if state.is_some() {
            return Err(Error::Busy { users: 1 });
        }
        let (parent, kinds, live) = (parent.clone(), Vec::new(), Vec::new());
        *state = Some(State {
            parent,
            kinds,
            live,
        });
        let domain = NonZeroU64::MIN.saturating_add(ptr::from_ref(self).addr() as u64);
        let info = DmaDeviceInfo::new(
            DmaDomainId::Translated(domain),
            DmaCoherency::NonCoherent,
            constraints,
        );
        Ok(DeviceDma::new(info, self))
    }

    /// Frees everything, and later requests fail. What a driver has left mapped or allocated is freed too,
    /// and a checker is told of it as a leak.
    ///
    /// # Safety
    ///
    /// Nothing that was allocated or mapped through this adapter is used again, by the CPU or a device.
    pub unsafe fn uninstall(&self) {
        let state = self.0.lock().take();
        for (_, backing) in state.into_iter().flat_map(|state| state.live) {
            backing.map().report_leak();
            // SAFETY: the caller's promise. An unload does not touch the buffer, which may have gone.
            unsafe { backing.map().unload() };
        }
    }

    fn with<T>(&self, work: impl FnOnce(&mut State) -> Option<T>) -> Option<T> {
        self.0.lock().as_mut().and_then(work)
    }

    /// Starts a tag for one segment within `constraints`.
    fn tag(&self, constraints: DmaConstraints) -> Option<TagBuilder> {
        let tag = self.with(|state| Some(Tag::builder(&state.parent)))?;
        Some(
            tag.window(BusAddr(constraints.addr_mask), BusAddr::MAX)
                .alignment(constraints.align.max(1) as u64)
                .boundary(constraints.boundary.unwrap_or(0) as u64)
                .max_segment_size(constraints.max_segment_size.unwrap_or(usize::MAX))
                .max_segments(1),
        )
    }

    fn allocate(
        &self,
        constraints: DmaConstraints,
        layout: Layout,
        caching: Caching,
    ) -> Option<DmaAllocHandle> {
        if layout.size() == 0 {
            // `dma-api` never frees these.
            let pointer = NonNull::new(ptr::without_provenance_mut(layout.align()))?;
            // SAFETY: it describes no bytes.
            return Some(unsafe { DmaAllocHandle::new(pointer, pointer, 0.into(), layout) });
        }
        let tag = self.tag(constraints)?.alignment(layout.align() as u64);
        let options = MemoryOptions::new().size(layout.size()).caching(caching);
        let memory = RawMemory::new(&tag.build().ok()?, options.self_ordered()).ok()?;
        let pointer = memory.pointer();
        let cached_wrongly = caching == Caching::Coherent && !memory.is_coherent();
        if cached_wrongly || !pointer.addr().get().is_multiple_of(layout.align()) {
            return None;
        }
        // SAFETY: the memory is ours alone so far.
        let address = unsafe { load_whole(&memory) }.ok()?;
        self.remember(
            (pointer.addr().get(), layout.size(), address),
            Backing::Memory(memory),
        )?;
        // SAFETY: the memory is loaded at `address`, and stays so until it is released.
        Some(unsafe { DmaAllocHandle::new(pointer, pointer, address.into(), layout) })
    }

    /// An unloaded map that can take `size` bytes.
    fn idle_map(&self, constraints: DmaConstraints, size: usize) -> Option<RawMap> {
        let limits = (constraints, size.checked_next_power_of_two()?);
        let known = self.with(|state| {
            let kind = state.kinds.iter_mut().find(|kind| kind.limits == limits)?;
            Some(kind.idle.pop().ok_or_else(|| kind.tag.clone()))
        });
        // Creating may sleep, so it is done outside the lock.
        let tag = match known {
            Some(Ok(map)) => return Some(map),
            Some(Err(tag)) => tag,
            None => {
                let tag = self
                    .tag(constraints)?
                    .max_size(limits.1)
                    .coalesce()
                    .build()
                    .ok()?;
                self.with(|state| {
                    make_room(&mut state.kinds, 1).ok()?;
                    let (tag, idle) = (tag.clone(), Vec::new());
                    state.kinds.push(Kind { limits, tag, idle });
                    Some(())
                })?;
                tag
            }
        };
        RawMap::new(&tag).ok()
    }

    /// Enters what has just been loaded into the table, or else gives it up.
    fn remember(&self, key: Key, backing: Backing) -> Option<()> {
        let mut homeless = Some(backing);
        let entered = self.with(|state| {
            make_room(&mut state.live, 1).ok()?;
            let backing = homeless.take()?;
            // A buffer that is mapped twice in place has one key. Then the first entry is released first
            // and the last one synced, so the last must be one that allows every sync.
            let rank = |key: Key, it: &Backing| (key, it.map().direction().device_writes());
            let index =
                (state.live).partition_point(|(other, it)| rank(*other, it) < rank(key, &backing));
            state.live.insert(index, (key, backing));
            Some(())
        });
        if let Some(backing) = homeless {
            // SAFETY: no device has heard of it.
            unsafe { self.retire(backing) };
        }
        entered
    }

    /// # Safety
    ///
    /// The device has finished with what `key` names.
    unsafe fn release(&self, key: Key) {
        let entry = self.with(|state| {
            let index = state.live.partition_point(|(other, _)| *other < key);
            (state.live.get(index)?.0 == key).then(|| state.live.remove(index))
        });
        if let Some((_, backing)) = entry {
            // SAFETY: the caller's promise.
            unsafe { self.retire(backing) };
        }
    }

    /// Frees memory, or keeps a map for the next buffer of its kind.
    ///
    /// # Safety
    ///
    /// The device has finished with it.
    unsafe fn retire(&self, backing: Backing) {
        // SAFETY: the caller's promise, and we own the map.
        unsafe { backing.map().unload() };
        let Backing::Stream(map) = backing else {
            return;
        };
        let (tag, mut homeless) = (map.tag().id(), Some(map));
        self.with(|state| {
            let kind = state.kinds.iter_mut().find(|kind| kind.tag.id() == tag)?;
            make_room(&mut kind.idle, 1).ok()?;
            kind.idle.extend(homeless.take());
            Some(())
        });
    }

    /// Does nothing for a handle that is not live, or a range outside it: the trait's syncs are safe
    /// calls, and have no way to fail.
    fn sync(&self, key: Key, offset: usize, size: usize, ops: SyncOps) {
        self.with(|state| {
            let end = state.live.partition_point(|(other, _)| *other <= key);
            let (_, backing) = state.live[..end].last().filter(|it| it.0 == key)?;
            let (map, range) = (backing.map(), offset..offset.checked_add(size)?);
            // If both directions are named, the one that applies must still be synced.
            let ops = match map.direction().device_writes() {
                true => ops,
                false => ops - SyncOps::PREREAD - SyncOps::POSTREAD,
            };
            // SAFETY: the lock gives us the map, and `install` was promised the bytes.
            (!ops.is_empty())
                .then(|| unsafe { map.sync_range(ops, range) })?
                .ok()
        });
    }

    /// Syncs bytes that are named by address, if they lie in something live.
    fn sync_bytes(&self, start: NonNull<u8>, size: usize, ops: SyncOps) {
        let found = self.with(|state| {
            state.live.iter().find_map(|&(key, _)| {
                let offset = start.addr().get().checked_sub(key.0)?;
                (size <= key.1.checked_sub(offset)?).then_some((key, offset))
            })
        });
        if let Some((key, offset)) = found {
            self.sync(key, offset, size, ops);
        }
    }
}

macro_rules! key {
    ($handle:ident) => {
        (
            $handle.as_ptr().addr().get(),
            $handle.size(),
            $handle.dma_addr().as_u64(),
        )
    };
}

fn longest_segment(tag: &Tag) -> usize {
    let boundary = usize::try_from(tag.boundary()).ok().filter(|&it| it != 0);
    (tag.max_size().min(tag.max_segment_size())).min(boundary.unwrap_or(usize::MAX))
}

fn convert(direction: DmaDirection) -> Direction {
    match direction {
        DmaDirection::ToDevice => Direction::ToDevice,
        DmaDirection::FromDevice => Direction::FromDevice,
        DmaDirection::Bidirectional => Direction::Bidirectional,
    }
}

impl DmaOp for Adapter {
    fn page_size(&self) -> usize {
        self.with(|state| Some(state.parent.bus().page_size()))
            .unwrap_or(4096)
    }

    unsafe fn alloc_contiguous(
        &self,
        constraints: DmaConstraints,
        layout: Layout,
    ) -> Option<DmaAllocHandle> {
        self.allocate(constraints, layout, Caching::Normal)
    }

    unsafe fn dealloc_contiguous(&self, handle: DmaAllocHandle) {
        // SAFETY: the promise made to `install`.
        unsafe { self.release(key!(handle)) }
    }

    unsafe fn alloc_coherent(
        &self,
        constraints: DmaConstraints,
        layout: Layout,
    ) -> Option<DmaAllocHandle> {
        self.allocate(constraints, layout, Caching::Coherent)
    }

    unsafe fn dealloc_coherent(&self, handle: DmaAllocHandle) -> Result<(), DmaError> {
        // SAFETY: the promise made to `install`.
        unsafe { self.release(key!(handle)) };
        Ok(())
    }

    unsafe fn map_streaming(
        &self,
        constraints: DmaConstraints,
        start: NonNull<u8>,
        size: NonZeroUsize,
        direction: DmaDirection,
    ) -> Result<DmaMapHandle, DmaError> {
        let size = size.get();
        let layout = Layout::from_size_align(size, constraints.align.max(1))?;
        let map = self.idle_map(constraints, size).ok_or(DmaError::NoMemory)?;
        // SAFETY: the map is ours alone, and the caller keeps the buffer until the unmap.
        if unsafe { map.load(Fragment::new(start.as_ptr(), size), convert(direction)) }.is_err() {
            let max = longest_segment(map.tag());
            // SAFETY: it is not loaded.
            unsafe { self.retire(Backing::Stream(map)) };
            return Err(if size > max {
                DmaError::SegmentTooLarge { size, max }
            } else {
                DmaError::NoMemory
            });
        }
        // SAFETY: as above. Bounce space stays busdma's own affair, so the handle names none.
        let handle = unsafe { DmaMapHandle::new(start, start_of(&map).into(), layout, None) };
        self.remember(key!(handle), Backing::Stream(map))
            .ok_or(DmaError::NoMemory)?;
        Ok(handle)
    }

    unsafe fn unmap_streaming(&self, handle: DmaMapHandle) {
        // SAFETY: the promise made to `install`.
        unsafe { self.release(key!(handle)) }
    }

    // The trait's own versions of these three would maintain the cache at any address.
    fn flush(&self, start: NonNull<u8>, size: usize) {
        self.sync_bytes(start, size, SyncOps::PREWRITE);
    }

    fn invalidate(&self, start: NonNull<u8>, size: usize) {
        self.sync_bytes(start, size, SyncOps::POSTREAD);
    }

    fn flush_invalidate(&self, start: NonNull<u8>, size: usize) {
        self.sync_bytes(start, size, SyncOps::PRE);
    }

    fn sync_alloc_for_device(
        &self,
        handle: &DmaAllocHandle,
        offset: usize,
        size: usize,
        direction: DmaDirection,
    ) {
        self.sync(
            key!(handle),
            offset,
            size,
            SyncOps::before(convert(direction)),
        );
    }

    fn sync_alloc_for_cpu(
        &self,
        handle: &DmaAllocHandle,
        offset: usize,
        size: usize,
        direction: DmaDirection,
    ) {
        self.sync(
            key!(handle),
            offset,
            size,
            SyncOps::after(convert(direction)),
        );
    }

    fn sync_map_for_device(
        &self,
        handle: &DmaMapHandle,
        offset: usize,
        size: usize,
        direction: DmaDirection,
        _: DmaCoherency,
    ) {
        self.sync(
            key!(handle),
            offset,
            size,
            SyncOps::before(convert(direction)),
        );
    }

    fn sync_map_for_cpu(
        &self,
        handle: &DmaMapHandle,
        offset: usize,
        size: usize,
        direction: DmaDirection,
        _: DmaCoherency,
    ) {
        self.sync(
            key!(handle),
            offset,
            size,
            SyncOps::after(convert(direction)),
        );
    }
}

impl fmt::Debug for Adapter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Adapter").finish_non_exhaustive()
    }
}
