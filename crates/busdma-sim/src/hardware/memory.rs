//! Physical memory: scattered addresses for the process's own pages, and low ones for allocations.

use std::{
    alloc::{self, Layout},
    collections::BTreeMap,
    ops::Range,
    ptr::NonNull,
    sync::Arc,
};

use busdma::{
    Error, PhysAddr,
    port::{Caching, MemoryRequest, Region, Run},
};
use foldhash::HashMap;

use super::{
    area::Area,
    layout::{BAND, HIGH_MEMORY, LOW_MEMORY, SPARE_MEMORY, UPPER_MEMORY},
    shared_ram::SharedRam,
};
use crate::{
    spec::{Model, Spec},
    valgrind::{self, Mark},
};

pub(crate) struct Memory {
    pub(crate) shared: Option<Arc<SharedRam>>,
    /// How often each page of shared RAM has been given to the CPU as coherent memory.
    coherent_uses: HashMap<u64, u64>,
    page_size: u64,
    seed: u64,
    watch_cpu: bool,
    /// Page addresses: the process's to physical, and back.
    frames: HashMap<usize, u64>,
    owners: HashMap<u64, usize>,
    /// How many frames have been tried for single pages, and where the search for a run of them goes on.
    scattered: u64,
    next_contiguous: u64,
    /// Where allocations come from, in order of preference.
    areas: Vec<Area>,
    /// By physical address.
    allocations: BTreeMap<u64, Allocation>,
    /// The process's address of each allocation, to its physical one.
    allocated_at: BTreeMap<usize, u64>,
}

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
        let (frames, owners, allocations, allocated_at) = Default::default();
        Self {
            shared: shared.map(Arc::new),
            coherent_uses: HashMap::default(),
            page_size: spec.page_size,
            seed: spec.seed,
            watch_cpu: spec.watch_cpu,
            frames,
            owners,
            scattered: 0,
            next_contiguous: 0,
            areas: ([UPPER_MEMORY, LOW_MEMORY, SPARE_MEMORY].into_iter())
                .skip(usize::from(spec.model != Model::Direct))
                .map(Area::new)
                .collect(),
            allocations,
            allocated_at,
        }
    }

    /// A page gets its address when it is first used, so a seed replays the layout wherever the
    /// process's allocator puts things.
    pub(crate) fn translate(&mut self, host: usize) -> Option<Run> {
        if let Some((&start, &physical)) = self.allocated_at.range(..=host).next_back()
            && let Some(len @ 1..) = self.allocations[&physical]
                .layout
                .size()
                .checked_sub(host - start)
        {
            return Run::new(PhysAddr(physical).offset(host - start), len);
        }
        let offset = host % self.page_size as usize;
        let page = Some(host - offset).filter(|&page| page != 0)?;
        let frame = self.frames.get(&page).copied();
        let frame = frame.unwrap_or_else(|| self.scatter(page));
        Run::new(
            PhysAddr(frame).offset(offset),
            self.page_size as usize - offset,
        )
    }

    fn scatter(&mut self, page: usize) -> u64 {
        let mixed = (self.seed.wrapping_add(1)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        // An odd stride visits each frame of the band once, and this one is far from 1 and -1.
        let stride = (BAND / 4 + (mixed >> 46)) | 1;
        loop {
            let count = self.scattered;
            self.scattered += 1;
            let slot = count - count % BAND + (count % BAND * stride + (mixed >> 20)) % BAND;
            let frame = HIGH_MEMORY + slot * self.page_size;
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
        let size = self.page_size as usize;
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
        let (count, step) = (pages.len() as u64, self.page_size);
        let frames = |first: u64| (first..first + count).map(move |slot| HIGH_MEMORY + slot * step);
        let is_free = |first| frames(first).all(|frame| !self.owners.contains_key(&frame));
        let mut starts = (0..BAND).map(|slot| (self.next_contiguous + slot) % BAND);
        if let Some(first) = starts.find(|&first| first + count <= BAND && is_free(first)) {
            // A gap keeps one block from running on into the next.
            self.next_contiguous = first + count + 1;
            (pages.zip(frames(first))).for_each(|(page, frame)| self.assign(page, frame));
        }
    }

    /// The address in the process that a page has been given `physical` for.
    pub(crate) fn host_of(&self, physical: u64) -> Option<u64> {
        self.backing(physical).map(|backing| backing.host as u64)
    }

    /// Whether an address of the process lies in an allocation, or in a page that has been translated.
    pub(crate) fn knows(&self, host: u64) -> bool {
        let host = usize::try_from(host).unwrap_or(0);
        let below = self.allocated_at.range(..=host).next_back();
        below.is_some_and(|(start, at)| host - start < self.allocations[at].layout.size())
            || self
                .frames
                .contains_key(&(host - host % self.page_size as usize))
    }

    pub(crate) fn backing(&self, physical: u64) -> Option<Backing> {
        let offset = physical % self.page_size;
        if let Some(page) = self.owners.get(&(physical - offset)) {
            let (host, len) = (page + offset as usize, (self.page_size - offset) as usize);
            return Some(Backing {
                host,
                len,
                coherent: false,
            });
        }
        let (start, allocation) = self.allocations.range(..=physical).next_back()?;
        let offset = usize::try_from(physical - start).ok()?;
        let len = allocation
            .layout
            .size()
            .checked_sub(offset)
            .filter(|&len| len != 0)?;
        Some(Backing {
            host: allocation.host + offset,
            len,
            coherent: allocation.coherent,
        })
    }

    pub(crate) fn coherent_uses(&self, physical: u64) -> u64 {
        let page = physical - physical % self.page_size;
        self.coherent_uses.get(&page).copied().unwrap_or(0)
    }

    /// Where the bytes that were asked for end, if `physical` lies in a coherent allocation.
    pub(crate) fn end_of_coherent(&self, physical: u64) -> Option<u64> {
        let (&start, it) = self.allocations.range(..=physical).next_back()?;
        let inside = physical - start < it.layout.size() as u64;
        (inside && it.coherent).then(|| start + it.size as u64)
    }

    pub(crate) fn allocate(&mut self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let (bytes, page_size) = (request.size(), self.page_size as usize);
        let out_of_memory = Error::OutOfMemory { bytes };
        let mut areas = self.areas.iter();
        let start = (areas.find_map(|it| it.find(request, self.page_size))).ok_or(out_of_memory)?;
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
        if self.watch_cpu && !(coherent && self.shared.is_some()) {
            valgrind::mark(host..host + layout.size(), Mark::Unset);
        }
        self.allocations.insert(
            start,
            Allocation {
                host,
                size: bytes,
                layout,
                coherent,
            },
        );
        self.allocated_at.insert(host, start);
        (self.areas.iter_mut()).for_each(|it| it.take(start..start + layout.size() as u64));
        if coherent && self.shared.is_some() {
            for page in (start..start + layout.size() as u64).step_by(page_size) {
                *self.coherent_uses.entry(page).or_default() += 1;
            }
        }
        let region = Region::new(pointer, PhysAddr(start), bytes);
        Ok(if coherent { region.coherent() } else { region })
    }

    /// # Safety
    ///
    /// Nothing uses the region any more.
    pub(crate) unsafe fn free(&mut self, region: Region) {
        if let Some(allocation) = self.allocations.remove(&region.start().0) {
            self.allocated_at.remove(&allocation.host);
            let range = region.start().0..region.start().offset(allocation.layout.size()).0;
            (self.areas.iter_mut()).for_each(|it| it.give(range.clone()));
            if allocation.coherent && self.shared.is_some() {
                return;
            }
            // SAFETY: `allocate` made it with this layout, and the caller is done with it.
            unsafe { alloc::dealloc(region.pointer().as_ptr(), allocation.layout) };
        }
    }
}
