//! Physical memory: scattered addresses for the process's own pages, and low ones for allocations.

use std::{
    alloc::{self, Layout},
    collections::BTreeMap,
    ptr::{self, NonNull},
    sync::Arc,
};

use busdma::{
    Error, PhysAddr,
    port::{AddressSpace, CacheOp, Caching, MemoryRequest, Platform, Region, Run},
};
use foldhash::HashMap;
use parking_lot::{Mutex, RawMutex, lock_api::RawMutex as _};

use crate::{Spec, checker::Checker, shared_ram::SharedRam};

/// Allocations come from here, lowest first, so that one small pool serves tags of any reach.
const LOW_MEMORY: (u64, u64) = (1 << 20, 1 << 30);
/// Or from here, for a tag that reaches nothing lower.
const SPARE_MEMORY: (u64, u64) = (1 << 46, (1 << 46) + (1 << 30));
/// The last address of the memory that an encrypted guest shares with devices.
pub(crate) const SHARED_UP_TO: u64 = LOW_MEMORY.1 - 1;
/// The process's own pages lie from here up, in bands of this many.
pub(crate) const HIGH_MEMORY: u64 = 4 << 30;
pub(crate) const BAND: u64 = 1 << 20;

pub(crate) struct Memory {
    pub(crate) shared: Option<Arc<SharedRam>>,
    page_size: u64,
    seed: u64,
    /// Page addresses: the process's to physical, and back.
    frames: HashMap<usize, u64>,
    owners: HashMap<u64, usize>,
    /// By physical address.
    allocations: BTreeMap<u64, Allocation>,
    /// The process's address of each allocation, to its physical one.
    allocated_at: BTreeMap<usize, u64>,
}

struct Allocation {
    host: usize,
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
            page_size: spec.page_size,
            seed: spec.seed,
            frames,
            owners,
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
        let count = self.frames.len() as u64;
        let frame = *self.frames.entry(page).or_insert_with(|| {
            // An odd stride visits each frame of the band once, and this one is far from 1 and -1.
            let mixed = self
                .seed
                .wrapping_add(1)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let stride = (BAND / 4 + (mixed >> 46)) | 1;
            let slot = count - count % BAND + (count % BAND * stride + (mixed >> 20)) % BAND;
            let frame = HIGH_MEMORY + slot * self.page_size;
            self.owners.insert(frame, page);
            frame
        });
        Run::new(
            PhysAddr(frame).offset(offset),
            self.page_size as usize - offset,
        )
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

    fn find_room(&self, request: &MemoryRequest<'_>) -> Option<u64> {
        [LOW_MEMORY, SPARE_MEMORY]
            .into_iter()
            .find_map(|(mut free, end)| {
                let taken = self
                    .allocations
                    .range(free..end)
                    .map(|(&at, it)| (at, it.layout.size() as u64));
                taken.chain([(end, 0)]).find_map(|(at, size)| {
                    let mut first = std::mem::replace(&mut free, at + size);
                    // Allocations take whole pages, so a start inside one moves on to the next.
                    loop {
                        let start = request.place(PhysAddr(first)..=PhysAddr(at - 1))?.0;
                        first = start.next_multiple_of(self.page_size);
                        if first == start {
                            return Some(start);
                        }
                    }
                })
            })
    }
}

pub(crate) struct SimPlatform {
    spec: Spec,
    memory: Arc<Mutex<Memory>>,
    checker: Checker,
    lock: RawMutex,
}

impl SimPlatform {
    pub(crate) fn new(spec: Spec, memory: Arc<Mutex<Memory>>, checker: Checker) -> Self {
        Self {
            spec,
            memory,
            checker,
            lock: RawMutex::INIT,
        }
    }
}

// SAFETY: simulated devices go through the same tables, and the lock is a real one.
unsafe impl Platform for SimPlatform {
    fn page_size(&self) -> usize {
        self.spec.page_size as usize
    }

    fn cache_line(&self) -> usize {
        self.spec.cache_line as usize
    }

    fn translate(&self, address: *const u8, _len: usize) -> Option<Run> {
        self.memory.lock().translate(address.expose_provenance())
    }

    /// Every address space of a simulated machine is the process's own.
    fn translate_in(&self, _space: AddressSpace, address: usize, _len: usize) -> Option<Run> {
        self.memory.lock().translate(address)
    }

    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        NonNull::new(ptr::with_exposed_provenance_mut(
            self.memory.lock().backing(address.0)?.host,
        ))
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let (mut memory, bytes) = (self.memory.lock(), request.size());
        let out_of_memory = Error::OutOfMemory { bytes };
        let start = memory.find_room(request).ok_or(out_of_memory)?;
        // Drivers expect the CPU's address to be as aligned as the device's.
        let alignment = (request.alignment().min(1 << 20) as usize).max(self.page_size());
        let layout = Layout::from_size_align(bytes.next_multiple_of(self.page_size()), alignment);
        let layout = layout.map_err(|_| out_of_memory)?;
        let coherent = request.caching() != Caching::Normal;
        let pointer = match memory.shared.as_ref().filter(|_| coherent) {
            Some(shared) => shared.pointer(start, layout.size()),
            // SAFETY: a request is never empty.
            None => Some(unsafe { alloc::alloc_zeroed(layout) }),
        };
        let pointer = pointer.and_then(NonNull::new).ok_or(out_of_memory)?;
        let host = pointer.as_ptr().expose_provenance();
        memory.allocations.insert(
            start,
            Allocation {
                host,
                layout,
                coherent,
            },
        );
        memory.allocated_at.insert(host, start);
        let region = Region::new(pointer, PhysAddr(start), bytes);
        Ok(if coherent { region.coherent() } else { region })
    }

    unsafe fn free(&self, region: Region) {
        let mut memory = self.memory.lock();
        if let Some(allocation) = memory.allocations.remove(&region.start().0) {
            memory.allocated_at.remove(&allocation.host);
            if allocation.coherent && memory.shared.is_some() {
                return;
            }
            // SAFETY: `allocate` made it with this layout, and the caller is done with it.
            unsafe { alloc::dealloc(region.pointer().as_ptr(), allocation.layout) };
        }
    }

    unsafe fn maintain(&self, op: CacheOp, run: Run) {
        self.checker.maintain(op, run);
    }

    fn lock(&self) -> usize {
        self.lock.lock();
        0
    }

    unsafe fn unlock(&self, _saved: usize) {
        // SAFETY: the caller holds it.
        unsafe { self.lock.unlock() }
    }
}
