//! The `DmaOp` of `dma-api` 0.10.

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

use crate::common::{Backing, IDLE_BYTES, IDLE_ENTRIES, Installed, Key, Mappings, longest_segment};

/// A `DmaOp` on a tag, for any number of devices.
///
/// A kernel gives it to `DeviceDma::new` with each device's own constraints and coherence. `dma-api` names
/// the coherence only at a sync, so a buffer that a device may write bounces if it shares a cache line.
/// The `DeviceDma` that [`install`](Self::install) returns has the tag's coherence instead, and on a
/// coherent tag needs no such bounce. It is the only use of `AS_TAG`.
///
/// A streaming map is one segment, so a scattered buffer bounces. None waits for bounce space. Syncs work
/// in an interrupt handler, and so do maps and unmaps of what stays in place with no IOMMU. Others may
/// allocate and free, as `dma-api`'s own allocations do.
#[derive(Default)]
#[repr(transparent)]
pub struct Adapter<const AS_TAG: bool = false>(Installed<State>);

struct State {
    /// For a device that does not snoop the caches, and for one that does.
    tags: [Tag; 2],
    tag_snoops: bool,
    longest_segment: usize,
    mappings: Mappings<Kind>,
}

#[derive(Clone, Copy, PartialEq)]
struct Kind {
    /// The most that it may bounce, or the size of memory.
    bytes: usize,
    /// `None` for a streaming map.
    memory: Option<Caching>,
    snoops: bool,
    constraints: DmaConstraints,
}

macro_rules! key {
    ($handle:ident) => {
        Key {
            bus: $handle.dma_addr().as_u64(),
            cpu: $handle.as_ptr().addr().get(),
            len: $handle.size(),
        }
    };
}

impl Adapter {
    /// An adapter with no tag yet.
    pub const fn new() -> Self {
        Self(Installed::new())
    }

    /// Puts the adapter on `parent`, whose limits hold for every device. It also returns a device that
    /// has `constraints`, `parent`'s coherence, and an address domain of its own.
    ///
    /// That device is declared not coherent on every bus, because only then does `dma-api` pass on each
    /// sync for a checker to see. busdma leaves the caches alone where it can.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`] if it has a tag already, or [`Error::OutOfMemory`].
    ///
    /// # Safety
    ///
    /// `dma-api` does not enforce these, so the drivers must keep them. A buffer stays allocated while it
    /// is mapped. A sync names a mapping that lasts until it returns, and nothing touches the cache lines
    /// that it covers meanwhile. The device has finished with a mapping or an allocation before that is
    /// dropped.
    pub unsafe fn install(
        &'static self,
        parent: &Tag,
        constraints: DmaConstraints,
    ) -> Result<DeviceDma, Error> {
        let tag = || Tag::builder(parent).max_segments(1);
        self.0.set(State {
            tags: [tag().noncoherent().build()?, tag().coherent().build()?],
            tag_snoops: parent.is_coherent(),
            longest_segment: longest_segment(parent),
            mappings: Mappings::new(parent.bus(), IDLE_ENTRIES, IDLE_BYTES)?,
        })?;
        let domain = NonZeroU64::MIN.saturating_add(ptr::from_ref(self).addr() as u64);
        let info = DmaDeviceInfo::new(
            DmaDomainId::Translated(domain),
            DmaCoherency::NonCoherent,
            constraints,
        );
        // SAFETY: both types are transparent wrappers of the same field.
        let as_tag = unsafe { &*ptr::from_ref(self).cast::<Adapter<true>>() };
        Ok(DeviceDma::new(info, as_tag))
    }

    /// Frees everything, and later requests fail. What a driver has left mapped or allocated is freed too,
    /// and a checker is told of it as a leak.
    ///
    /// # Safety
    ///
    /// No call of the adapter is in progress. Nothing that was allocated or mapped through it is used
    /// again, by the CPU or a device.
    pub unsafe fn uninstall(&self) {
        // SAFETY: only a call in progress borrows the state, and the mappings are not used again.
        unsafe {
            if let Some(mut state) = self.0.take() {
                state.mappings.free_leaks();
            }
        }
    }
}

impl<const AS_TAG: bool> Adapter<AS_TAG> {
    /// The state, and whether a device that is declared so snoops the caches.
    #[inline]
    fn state(&self, declared: DmaCoherency) -> Option<(&State, bool)> {
        let state = self.0.get()?;
        match AS_TAG {
            true => Some((state, state.tag_snoops)),
            false => Some((state, declared == DmaCoherency::Coherent)),
        }
    }

    /// # Safety
    ///
    /// The device has finished with what `key` names.
    unsafe fn release(&self, key: Key) {
        if let Some(state) = self.0.get()
            && let Some(entry) = state.mappings.remove(key)
        {
            // SAFETY: the device has finished, and no sync outlasts its mapping.
            unsafe { state.mappings.give_back(entry) };
        }
    }

    /// `dma-api` syncs allocations only for a device that is not coherent.
    fn sync_alloc(&self, handle: &DmaAllocHandle, offset: usize, size: usize, ops: SyncOps) {
        if let Some((state, snoops)) = self.state(DmaCoherency::NonCoherent) {
            state.sync(key!(handle), offset, size, ops, snoops);
        }
    }

    #[inline]
    fn sync_map(
        &self,
        handle: &DmaMapHandle,
        (offset, size): (usize, usize),
        ops: SyncOps,
        declared: DmaCoherency,
    ) {
        let Some((state, snoops)) = self.state(declared) else {
            return;
        };
        if handle.bounce_ptr().is_some() {
            state.sync(key!(handle), offset, size, ops, snoops);
        } else if offset <= handle.size() && size <= handle.size() - offset {
            let start = BusAddr(handle.dma_addr().as_u64()).offset(offset);
            // SAFETY: the address is `direct_address`'s, and `install` was promised the lines.
            unsafe { state.tag(snoops).sync_direct(start, size, ops) };
        }
    }

    /// Syncs bytes that are named by address.
    fn sync_bytes(&self, start: NonNull<u8>, size: usize, ops: SyncOps) {
        let Some((state, snoops)) = self.state(DmaCoherency::NonCoherent) else {
            return;
        };
        let (tag, bytes) = (
            state.tag(snoops),
            ptr::slice_from_raw_parts(start.as_ptr(), size),
        );
        if let Some(key) = state.mappings.holder_of(start.addr().get(), size) {
            state.sync(key, start.addr().get() - key.cpu, size, ops, snoops);
        } else if let Some(address) = tag.direct_address(bytes, Direction::ToDevice) {
            // SAFETY: the address is `direct_address`'s. Nothing shows that these bytes are mapped, so
            // the lines are cleaned too, and lose nothing.
            unsafe { tag.sync_direct(address, size, SyncOps::PRE) };
        }
    }
}

impl State {
    #[inline]
    fn tag(&self, snoops: bool) -> &Tag {
        &self.tags[usize::from(snoops)]
    }

    fn builder(&self, kind: &Kind) -> TagBuilder {
        let constraints = kind.constraints;
        Tag::builder(self.tag(kind.snoops))
            .window(BusAddr(constraints.addr_mask), BusAddr::MAX)
            .alignment(constraints.align.max(1) as u64)
            .boundary(constraints.boundary.unwrap_or(0) as u64)
            .max_segment_size(constraints.max_segment_size.unwrap_or(usize::MAX))
    }

    fn allocate(
        &self,
        constraints: DmaConstraints,
        layout: Layout,
        caching: Caching,
        snoops: bool,
    ) -> Option<DmaAllocHandle> {
        let (len, align) = (layout.size(), layout.align());
        if len == 0 {
            // `dma-api` never frees these.
            let pointer = NonNull::new(ptr::without_provenance_mut(align))?;
            // SAFETY: it describes no bytes.
            return Some(unsafe { DmaAllocHandle::new(pointer, pointer, 0.into(), layout) });
        }
        let kind = Kind {
            bytes: len,
            memory: Some(caching),
            snoops,
            constraints: constraints.with_align(constraints.align.max(align)),
        };
        let options = MemoryOptions::new().size(len).caching(caching);
        let entry = self.mappings.take(&kind, len, || {
            let tag = self.builder(&kind).build()?;
            let memory = RawMemory::new(&tag, options.self_ordered())?;
            // A platform that has run out of uncached memory gives cached memory instead.
            let suits = (caching == Caching::Normal || memory.is_coherent())
                && memory.pointer().addr().get().is_multiple_of(align);
            (suits.then_some(Backing::Memory(memory))).ok_or(Error::OutOfMemory { bytes: len })
        });
        let entry = entry.ok()?;
        let Backing::Memory(memory) = &entry.backing else {
            return None;
        };
        let (pointer, cpu) = (memory.pointer(), memory.pointer().addr().get());
        let whole = Fragment::new(pointer.as_ptr(), len);
        // SAFETY: the memory is ours alone so far, and stays loaded until its handle is released.
        unsafe {
            let bus = self
                .mappings
                .enter(entry, whole, cpu, Direction::Bidirectional)
                .ok()?;
            Some(DmaAllocHandle::new(pointer, pointer, bus.into(), layout))
        }
    }

    /// Loads a buffer that needs a map. Unless it `must_bounce` it is first tried in place, so that only
    /// what bounces makes the pool grow.
    ///
    /// # Safety
    ///
    /// The buffer stays allocated until it is released.
    unsafe fn map(
        &self,
        constraints: DmaConstraints,
        start: NonNull<u8>,
        len: usize,
        direction: Direction,
        snoops: bool,
        must_bounce: bool,
    ) -> Result<u64, DmaError> {
        let attempt = |bytes| {
            let kind = Kind {
                bytes,
                memory: None,
                snoops,
                constraints,
            };
            let entry = self.mappings.take(&kind, bytes, || {
                let tag = match bytes {
                    0 => self.builder(&kind).never_bounce(),
                    _ => self.builder(&kind).max_size(bytes).coalesce(),
                };
                RawMap::new(&tag.build()?).map(Backing::Map)
            })?;
            let (buffer, cpu) = (Fragment::new(start.as_ptr(), len), start.addr().get());
            // SAFETY: the entry is ours alone, and the caller keeps the buffer.
            unsafe { self.mappings.enter(entry, buffer, cpu, direction) }
        };
        let max = (self.longest_segment)
            .min(constraints.max_segment_size.unwrap_or(usize::MAX))
            .min(constraints.boundary.unwrap_or(usize::MAX));
        if len > max {
            return Err(DmaError::SegmentTooLarge { size: len, max });
        }
        // Sizes are rounded up so that maps serve again, and the pool lends whole pages.
        let room = (len.next_power_of_two()).max(self.tags[0].bus().page_size());
        let in_place = (!must_bounce).then(|| attempt(0).ok()).flatten();
        in_place.map_or_else(|| attempt(room).or(Err(DmaError::NoMemory)), Ok)
    }

    /// Does nothing for a key that is not live, and only what fits of a range: the trait's syncs cannot fail.
    fn sync(&self, key: Key, offset: usize, size: usize, mut ops: SyncOps, snoops: bool) {
        let Some(entry) = self.mappings.get(key) else {
            return;
        };
        // If both directions are named, the one that applies must still be synced.
        if !entry.device_writes() {
            ops -= SyncOps::PREREAD | SyncOps::POSTREAD;
        }
        if !ops.is_empty() {
            let range = offset..offset.saturating_add(size);
            // SAFETY: `install` was promised that the mapping lasts, and that its lines are left alone.
            _ = unsafe { entry.map().sync_range_as(ops, range, snoops) };
        }
    }
}

#[inline]
fn convert(direction: DmaDirection) -> Direction {
    match direction {
        DmaDirection::ToDevice => Direction::ToDevice,
        DmaDirection::FromDevice => Direction::FromDevice,
        DmaDirection::Bidirectional => Direction::Bidirectional,
    }
}

/// Whether `len` bytes at `start` are one segment within `constraints`. `len` is not 0.
#[inline]
fn fits(constraints: DmaConstraints, BusAddr(start): BusAddr, len: usize) -> bool {
    let last = start + (len as u64 - 1);
    last <= constraints.addr_mask
        && start & (constraints.align.max(1) as u64 - 1) == 0
        && constraints.max_segment_size.is_none_or(|max| len <= max)
        && (constraints.boundary).is_none_or(|boundary| start ^ last < boundary as u64)
}

impl<const AS_TAG: bool> DmaOp for Adapter<AS_TAG> {
    fn page_size(&self) -> usize {
        (self.0.get()).map_or(4096, |state| state.tags[0].bus().page_size())
    }

    unsafe fn alloc_contiguous(
        &self,
        constraints: DmaConstraints,
        layout: Layout,
    ) -> Option<DmaAllocHandle> {
        // A coherent device takes its rings from here too, and never syncs them. For any other device this
        // is ordinary memory, which its syncs maintain.
        let (state, snoops) = self.state(DmaCoherency::Coherent)?;
        let caching = if AS_TAG {
            Caching::Normal
        } else {
            Caching::Coherent
        };
        state.allocate(constraints, layout, caching, snoops)
    }

    unsafe fn dealloc_contiguous(&self, handle: DmaAllocHandle) {
        // SAFETY: `install` was promised that the device has finished.
        unsafe { self.release(key!(handle)) }
    }

    unsafe fn alloc_coherent(
        &self,
        constraints: DmaConstraints,
        layout: Layout,
    ) -> Option<DmaAllocHandle> {
        let (state, snoops) = self.state(DmaCoherency::NonCoherent)?;
        state.allocate(constraints, layout, Caching::Coherent, snoops)
    }

    unsafe fn dealloc_coherent(&self, handle: DmaAllocHandle) -> Result<(), DmaError> {
        // SAFETY: `install` was promised that the device has finished.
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
        let (len, direction) = (size.get(), convert(direction));
        let layout = Layout::from_size_align(len, constraints.align.max(1))?;
        let (state, snoops) = (self.state(DmaCoherency::NonCoherent)).ok_or(DmaError::NoMemory)?;
        let buffer = ptr::slice_from_raw_parts(start.as_ptr(), len);
        // A buffer that is its own bounce buffer means none to `dma-api`. To us it marks a handle that is
        // in the table, while the others need nothing kept.
        let (address, mark) = match state.tag(snoops).direct_address(buffer, direction) {
            Some(address) if fits(constraints, address, len) => (address.0, None),
            misfit => {
                let must_bounce = misfit.is_some();
                // SAFETY: the caller keeps the buffer until the unmap.
                let address =
                    unsafe { state.map(constraints, start, len, direction, snoops, must_bounce) }?;
                (address, Some(start))
            }
        };
        // SAFETY: the buffer is live, and the device finds it at that address until the unmap.
        Ok(unsafe { DmaMapHandle::new(start, address.into(), layout, mark) })
    }

    unsafe fn unmap_streaming(&self, handle: DmaMapHandle) {
        if handle.bounce_ptr().is_some() {
            // SAFETY: `install` was promised that the device has finished.
            unsafe { self.release(key!(handle)) }
        }
    }

    // The trait's own versions of these three would discard cache lines at any address.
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
        self.sync_alloc(handle, offset, size, SyncOps::before(convert(direction)));
    }

    fn sync_alloc_for_cpu(
        &self,
        handle: &DmaAllocHandle,
        offset: usize,
        size: usize,
        direction: DmaDirection,
    ) {
        self.sync_alloc(handle, offset, size, SyncOps::after(convert(direction)));
    }

    fn sync_map_for_device(
        &self,
        handle: &DmaMapHandle,
        offset: usize,
        size: usize,
        direction: DmaDirection,
        coherency: DmaCoherency,
    ) {
        let ops = SyncOps::before(convert(direction));
        self.sync_map(handle, (offset, size), ops, coherency);
    }

    fn sync_map_for_cpu(
        &self,
        handle: &DmaMapHandle,
        offset: usize,
        size: usize,
        direction: DmaDirection,
        coherency: DmaCoherency,
    ) {
        let ops = SyncOps::after(convert(direction));
        self.sync_map(handle, (offset, size), ops, coherency);
    }
}

impl<const AS_TAG: bool> fmt::Debug for Adapter<AS_TAG> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Adapter").finish_non_exhaustive()
    }
}
