//! Physical memory: scattered addresses for the process's own pages, and low ones for allocations.

use std::{
    alloc::{self, Layout},
    ops::Range,
    ptr::NonNull,
    sync::Arc,
};

use busdma::{
    Direction, Error, PhysAddr,
    port::{Caching, MemoryRequest, Region, Run},
};
use foldhash::HashMap;
use parking_lot::Mutex;
use rangemap::RangeMap;

use super::{
    area::Area,
    frames::Frames,
    iommu::SimIommu,
    layout::{BAND, BUS_OFFSET, HIGH_MEMORY, LOW_MEMORY, SPARE_MEMORY, UPPER_MEMORY},
    shared_ram::SharedRam,
};
use crate::{
    spec::{Model, Spec},
    valgrind::{self, Mark},
};

#[derive(Default)]
pub(crate) struct Memory {
    spec: Spec,
    pub(crate) iommu: Option<SimIommu>,
    pub(crate) shared: Option<Arc<SharedRam>>,
    /// What the shared RAM is known to hold.
    pub(crate) shared_frames: Option<Arc<Mutex<Frames>>>,
    /// Page addresses: the process's to physical, and back.
    frames: HashMap<usize, u64>,
    owners: HashMap<u64, usize>,
    /// How many frames have been tried for single pages, and where the search for a run of them goes on.
    scattered: u64,
    next_contiguous: u64,
    /// Where allocations come from, in order of preference.
    areas: Vec<Area>,
    /// By physical address.
    allocations: RangeMap<u64, Allocation>,
    /// The process's address of each allocation, to its physical one.
    allocated_at: RangeMap<usize, u64>,
}

#[derive(Clone, PartialEq, Eq)]
struct Allocation {
    host: usize,
    /// What was asked for. The layout is whole pages.
    size: usize,
    layout: Layout,
    coherent: bool,
}

/// What lies at a physical address.
pub(crate) struct Backing {
    pub(crate) host: usize,
    /// How many bytes are contiguous in the process from there.
    pub(crate) len: usize,
    pub(crate) coherent: bool,
}

impl Memory {
    pub(crate) fn new(spec: &Spec, shared: Option<SharedRam>) -> Self {
        let shared = shared.map(Arc::new);
        Self {
            spec: *spec,
            iommu: (spec.model == Model::Iommu)
                .then(|| SimIommu::new(spec.page_size, shared.clone())),
            shared_frames: (shared.clone()).map(|it| Arc::new(Mutex::new(Frames::new(it)))),
            shared,
            areas: ([UPPER_MEMORY, LOW_MEMORY, SPARE_MEMORY].into_iter())
                .skip(usize::from(spec.model != Model::Direct))
                .map(Area::new)
                .collect(),
            ..Self::default()
        }
    }

    /// The physical bytes that a bus address leads to, and what a device may do there.
    pub(crate) fn route(&self, bus: u64) -> Option<(Run, Direction)> {
        let physical = match (&self.iommu, self.spec.model) {
            (Some(iommu), _) => return iommu.entry(bus),
            (None, Model::Offset) => bus.checked_sub(BUS_OFFSET)?,
            (None, _) => bus,
        };
        Some((
            Run::new(PhysAddr(physical), usize::MAX)?,
            Direction::Bidirectional,
        ))
    }

    /// A page gets its address when it is first used, so a seed replays the layout wherever the
    /// process's allocator puts things.
    pub(crate) fn translate(&mut self, host: usize) -> Option<Run> {
        if let Some((bytes, &physical)) = self.allocated_at.get_key_value(&host) {
            return Run::new(
                PhysAddr(physical).offset(host - bytes.start),
                bytes.end - host,
            );
        }
        let size = self.spec.page_size as usize;
        let offset = host % size;
        let page = Some(host - offset).filter(|&page| page != 0)?;
        let frame = self.frames.get(&page).copied();
        let frame = frame.unwrap_or_else(|| self.scatter(page));
        Run::new(PhysAddr(frame).offset(offset), size - offset)
    }

    fn scatter(&mut self, page: usize) -> u64 {
        let mixed = (self.spec.seed.wrapping_add(1)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        // An odd stride visits each frame of the band once, and this one is far from 1 and -1.
        let stride = (BAND / 4 + (mixed >> 46)) | 1;
        loop {
            let count = self.scattered;
            self.scattered += 1;
            let slot = count - count % BAND + (count % BAND * stride + (mixed >> 20)) % BAND;
            let frame = HIGH_MEMORY + slot * self.spec.page_size;
            if !self.owners.contains_key(&frame) {
                self.assign(page, frame);
                return frame;
            }
        }
    }

    fn assign(&mut self, page: usize, frame: u64) {
        if let Some(old) = self.frames.insert(page, frame) {
            self.owners.remove(&old);
        }
        self.owners.insert(frame, page);
    }

    /// Gives consecutive addresses to the pages that `host` touches, unless they have such already.
    pub(crate) fn make_contiguous(&mut self, host: Range<usize>) {
        let size = self.spec.page_size as usize;
        let pages = (host.start - host.start % size..host.end).step_by(size);
        let offsets = || {
            pages
                .clone()
                .map(|page| Some(self.frames.get(&page)?.wrapping_sub(page as u64)))
        };
        if offsets().all(|offset| offset.is_some() && Some(offset) == offsets().next()) {
            return;
        }
        // The search goes round the first band, which is all that other processes' devices reach.
        let (count, step) = (pages.len() as u64, self.spec.page_size);
        let frames = |first: u64| (first..first + count).map(move |slot| HIGH_MEMORY + slot * step);
        let is_free = |first| frames(first).all(|frame| !self.owners.contains_key(&frame));
        let mut starts = (0..BAND).map(|slot| (self.next_contiguous + slot) % BAND);
        if let Some(first) = starts.find(|&first| first + count <= BAND && is_free(first)) {
            // A gap keeps one block from running on into the next.
            self.next_contiguous = first + count + 1;
            (pages.zip(frames(first))).for_each(|(page, frame)| self.assign(page, frame));
        }
    }

    /// Whether an address of the process lies in an allocation, or in a page that has been translated.
    pub(crate) fn knows(&self, host: u64) -> bool {
        let host = usize::try_from(host).unwrap_or(0);
        let page = host - host % self.spec.page_size as usize;
        self.allocated_at.contains_key(&host) || self.frames.contains_key(&page)
    }

    pub(crate) fn backing(&self, physical: u64) -> Option<Backing> {
        let size = self.spec.page_size;
        let (bytes, host, coherent) = match self.allocations.get_key_value(&physical) {
            Some((bytes, it)) => (bytes.clone(), it.host, it.coherent),
            None => {
                let page = physical - physical % size;
                let host = *self.owners.get(&page)?;
                (page..page + size, host, false)
            }
        };
        Some(Backing {
            host: host + (physical - bytes.start) as usize,
            len: (bytes.end - physical) as usize,
            coherent,
        })
    }

    /// Where the bytes that were asked for end, if `physical` lies in a coherent allocation.
    pub(crate) fn end_of_coherent(&self, physical: u64) -> Option<u64> {
        let (bytes, it) = self.allocations.get_key_value(&physical)?;
        it.coherent.then(|| bytes.start + it.size as u64)
    }

    pub(crate) fn allocate(&mut self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let (bytes, page_size) = (request.size(), self.spec.page_size as usize);
        let out_of_memory = Error::OutOfMemory { bytes };
        let mut areas = self.areas.iter();
        let start =
            (areas.find_map(|it| it.find(request, self.spec.page_size))).ok_or(out_of_memory)?;
        // Drivers expect the CPU's address to be as aligned as the device's.
        let alignment = (request.alignment().min(1 << 20) as usize).max(page_size);
        let layout = Layout::from_size_align(bytes.next_multiple_of(page_size), alignment);
        let layout = layout.map_err(|_| out_of_memory)?;
        let coherent = request.caching() != Caching::Normal;
        let pointer = match self.shared.as_ref().filter(|_| coherent) {
            Some(shared) => shared.pointer(start, layout.size()),
            // SAFETY: a request is never empty.
            None => Some(unsafe { alloc::alloc_zeroed(layout) }),
        };
        let pointer = pointer.and_then(NonNull::new).ok_or(out_of_memory)?;
        let host = pointer.as_ptr().expose_provenance();
        // It is zeros here, but a real platform's memory is not. Another process's writes cannot be followed.
        if self.spec.watch_cpu && !(coherent && self.shared.is_some()) {
            valgrind::mark(host..host + layout.size(), Mark::Unset);
        }
        let pages = start..start + layout.size() as u64;
        let allocation = Allocation {
            host,
            size: bytes,
            layout,
            coherent,
        };
        self.allocations.insert(pages.clone(), allocation);
        self.allocated_at.insert(host..host + layout.size(), start);
        self.areas.iter_mut().for_each(|it| it.take(pages.clone()));
        if let Some(frames) = self.shared_frames.as_ref().filter(|_| coherent) {
            frames.lock().forget(pages);
        }
        let region = Region::new(pointer, PhysAddr(start), bytes);
        Ok(if coherent { region.coherent() } else { region })
    }

    /// # Safety
    ///
    /// Nothing uses the region any more.
    pub(crate) unsafe fn free(&mut self, region: Region) {
        if let Some(allocation) = self.allocations.get(&region.start().0).cloned() {
            let (host, len) = (allocation.host, allocation.layout.size());
            let pages = region.start().0..region.start().offset(len).0;
            self.allocations.remove(pages.clone());
            self.allocated_at.remove(host..host + len);
            self.areas.iter_mut().for_each(|it| it.give(pages.clone()));
            if let Some(frames) = self.shared_frames.as_ref().filter(|_| allocation.coherent) {
                return frames.lock().forget(pages);
            }
            // SAFETY: `allocate` made it with this layout, and the caller is done with it.
            unsafe { alloc::dealloc(region.pointer().as_ptr(), allocation.layout) };
        }
    }
}
