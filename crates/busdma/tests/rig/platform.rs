//! Pages at chosen physical addresses, behind a cache that is written back only when told.

use std::{
    alloc::{self, Layout},
    collections::BTreeMap,
    ptr::NonNull,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::*},
    },
};

use busdma::{
    Error, PhysAddr,
    port::{AddressSpace, CacheOp, Caching, MemoryRequest, Platform, Region, Run},
};

pub(crate) const PAGE: usize = 4096;
pub(crate) const LINE: usize = 64;
/// The one other address space, in which everything lies `USER_BIAS` higher.
pub(crate) const USER_SPACE: AddressSpace = AddressSpace(7);
pub(crate) const USER_BIAS: usize = 1 << 20;

/// Where `allocate` looks. Tests put their buffers elsewhere.
const ALLOCATABLE: [(u64, u64); 2] = [(1 << 20, 256 << 20), (1 << 44, 1 << 45)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Cache(CacheOp, u64, usize),
    Barrier,
}

pub(crate) struct FakePlatform {
    noncoherent: bool,
    locked: AtomicBool,
    state: Mutex<State>,
    /// Allocations that succeed before all fail.
    pub(crate) allocations_left: AtomicUsize,
    /// What `to_virtual` adds, for an alias that has another offset in its page.
    pub(crate) alias_skew: AtomicUsize,
    /// The pages that may be allocated at one time.
    pub(crate) memory_pages: AtomicUsize,
    pub(crate) times_locked: AtomicUsize,
    /// Whether a translation goes on through pages that are neighbours, as a linear map's does.
    pub(crate) gives_long_runs: AtomicBool,
    interruption: Mutex<Option<Interruption>>,
}

/// Work that comes after so many more unlocks and allocations.
type Interruption = (usize, Box<dyn FnOnce() + Send>);

#[derive(Default)]
struct State {
    physical: BTreeMap<usize, u64>,
    pages: BTreeMap<u64, Page>,
    blocks: Vec<(usize, Layout)>,
    /// Start and end.
    regions: BTreeMap<u64, u64>,
    requests: Vec<(Caching, bool)>,
    events: Option<Vec<Event>>,
}

struct Page {
    cpu: usize,
    /// What the device sees, where that can differ from what the CPU does.
    memory: Option<Box<[u8; PAGE]>>,
}

impl FakePlatform {
    pub(crate) fn new(noncoherent: bool) -> Self {
        Self {
            noncoherent,
            locked: AtomicBool::new(false),
            state: Mutex::default(),
            allocations_left: AtomicUsize::new(usize::MAX),
            alias_skew: AtomicUsize::new(0),
            memory_pages: AtomicUsize::new(usize::MAX),
            times_locked: AtomicUsize::new(0),
            gives_long_runs: AtomicBool::new(false),
            interruption: Mutex::default(),
        }
    }

    /// Makes virtually contiguous memory out of these physical pages.
    pub(crate) fn place_pages(&self, pages: &[u64]) -> *mut u8 {
        self.state().place(pages, self.noncoherent)
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.locked.load(Relaxed)
    }

    /// The regions that are allocated and not freed.
    pub(crate) fn regions(&self) -> usize {
        self.state().regions.len()
    }

    /// The address of each of their pages, region by region.
    pub(crate) fn allocated_pages(&self) -> Vec<Vec<u64>> {
        let pages = |(&start, &end)| (start..end).step_by(PAGE).collect();
        self.state().regions.iter().map(pages).collect()
    }

    /// Runs `work` as another CPU might, once the lock has been released or memory has been allocated
    /// `after` more times.
    pub(crate) fn interrupt(&self, after: usize, work: impl FnOnce() + Send + 'static) {
        *self.interruption.lock().unwrap() = Some((after, Box::new(work)));
    }

    /// Returns whether that work was still to come.
    pub(crate) fn call_off_interruption(&self) -> bool {
        // What the work owns may take the lock as it is dropped, so the mutex is released first.
        let work = self.interruption.lock().unwrap().take();
        work.is_some()
    }

    fn allow_interruption(&self) {
        let is_due =
            |(after, _): &mut Interruption| std::mem::replace(after, after.saturating_sub(1)) == 0;
        let due = self.interruption.lock().unwrap().take_if(is_due);
        if let Some((_, work)) = due {
            work();
        }
    }

    /// The caching of each request so far, and whether it could sleep.
    pub(crate) fn requests(&self) -> Vec<(Caching, bool)> {
        self.state().requests.clone()
    }

    pub(crate) fn record(&self, work: impl FnOnce()) -> Vec<Event> {
        self.state().events = Some(Vec::new());
        work();
        self.state().events.take().unwrap()
    }

    /// The device's view of bytes within one page.
    pub(crate) fn with_memory(&self, address: u64, len: usize, visit: impl FnOnce(&mut [u8])) {
        let (mut state, offset) = (self.state(), address as usize % PAGE);
        let page = state
            .pages
            .get_mut(&(address - offset as u64))
            .expect("a stray address");
        visit(match &mut page.memory {
            Some(memory) => &mut memory[offset..][..len],
            // SAFETY: the page is allocated, and the test's device has these bytes.
            None => unsafe { std::slice::from_raw_parts_mut((page.cpu + offset) as *mut u8, len) },
        });
    }

    fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.state
            .lock()
            .unwrap_or_else(|poison| poison.into_inner())
    }
}

impl State {
    fn place(&mut self, pages: &[u64], cached: bool) -> *mut u8 {
        let layout = Layout::from_size_align(pages.len() * PAGE, PAGE).unwrap();
        // SAFETY: the layout is not empty, and the fill stays within it.
        let start = unsafe {
            let start = NonNull::new(alloc::alloc(layout)).unwrap().as_ptr();
            start.write_bytes(0xaa, layout.size());
            start
        };
        self.blocks.push((start as usize, layout));
        for (index, &address) in pages.iter().enumerate() {
            let cpu = start as usize + index * PAGE;
            let memory = cached.then(|| Box::new([0xee; PAGE]));
            self.physical.insert(cpu, address);
            self.pages.insert(address, Page { cpu, memory });
        }
        start
    }

    fn log(&mut self, event: Event) {
        self.events.iter_mut().for_each(|events| events.push(event));
    }

    fn find_room(&self, request: &MemoryRequest<'_>) -> Option<u64> {
        ALLOCATABLE.iter().find_map(|&(mut start, end)| {
            let taken = self.regions.range(start..end).map(|(a, b)| (*a, *b));
            taken
                .chain([(end, end)])
                .find_map(|(taken_start, taken_end)| {
                    let gap = PhysAddr(std::mem::replace(&mut start, taken_end))
                        ..=PhysAddr(taken_start - 1);
                    request.place(gap).map(|address| address.0)
                })
        })
    }
}

impl Drop for State {
    fn drop(&mut self) {
        for &(start, layout) in &self.blocks {
            // SAFETY: `place` allocated it, and everything that uses it holds the platform.
            unsafe { alloc::dealloc(start as *mut u8, layout) };
        }
    }
}

// SAFETY: the rig's device goes through the same tables, and the lock is a real one.
unsafe impl Platform for FakePlatform {
    fn page_size(&self) -> usize {
        PAGE
    }

    fn translate(&self, address: *const u8, _len: usize) -> Option<Run> {
        let offset = address.addr() % PAGE;
        let (state, first) = (self.state(), address.addr() - offset);
        let page = *state.physical.get(&first)?;
        let follows = |it: &usize| state.physical.get(&(first + it)) == Some(&(page + *it as u64));
        let later = (PAGE..)
            .step_by(PAGE)
            .take_while(|it| self.gives_long_runs.load(Relaxed) && follows(it));
        Run::new(
            PhysAddr(page).offset(offset),
            (1 + later.count()) * PAGE - offset,
        )
    }

    fn translate_in(&self, space: AddressSpace, address: usize, len: usize) -> Option<Run> {
        let run = self.translate((address - USER_BIAS) as *const u8, len);
        run.filter(|_| space == USER_SPACE)
    }

    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        let offset = address.0 as usize % PAGE;
        let page = self.state().pages.get(&(address.0 - offset as u64))?.cpu;
        NonNull::new((page + offset + self.alias_skew.load(Relaxed)) as *mut u8)
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let (mut state, bytes) = (self.state(), request.size());
        state
            .requests
            .push((request.caching(), request.may_sleep()));
        let allowed = self
            .allocations_left
            .fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1));
        let used: u64 = state.regions.iter().map(|(start, end)| end - start).sum();
        let fits = (used as usize + bytes).div_ceil(PAGE) <= self.memory_pages.load(Relaxed);
        let start = (allowed.is_ok() && fits).then(|| state.find_room(request));
        let start = start.flatten().ok_or(Error::OutOfMemory { bytes })?;
        let end = (start + bytes as u64).next_multiple_of(PAGE as u64);
        let pages: Vec<u64> = (start..end).step_by(PAGE).collect();
        let uncached = request.caching() != Caching::Normal;
        let pointer = state.place(&pages, self.noncoherent && !uncached);
        state.regions.insert(start, end);
        drop(state);
        self.allow_interruption();
        let region = Region::new(NonNull::new(pointer).unwrap(), PhysAddr(start), bytes);
        Ok(if uncached { region.coherent() } else { region })
    }

    unsafe fn free(&self, region: Region) {
        self.state().regions.remove(&region.start().0).unwrap();
    }

    unsafe fn maintain(&self, op: CacheOp, run: Run) {
        let mut state = self.state();
        state.log(Event::Cache(op, run.start.0, run.len.get()));
        let last = run.start.0 + (run.len.get() as u64 - 1);
        for line in (run.start.0 & !(LINE as u64 - 1)..=last).step_by(LINE) {
            let offset = line as usize % PAGE;
            let page = state.pages.get_mut(&(line - offset as u64)).unwrap();
            let Some(memory) = &mut page.memory else {
                continue;
            };
            let (cpu, memory) = (
                (page.cpu + offset) as *mut u8,
                memory[offset..].as_mut_ptr(),
            );
            // SAFETY: both are a line of an allocated page.
            unsafe {
                match op {
                    CacheOp::Invalidate => cpu.copy_from(memory, LINE),
                    CacheOp::Clean | CacheOp::CleanAndInvalidate => cpu.copy_to(memory, LINE),
                }
            }
        }
    }

    fn barrier(&self) {
        self.state().log(Event::Barrier);
    }

    fn lock(&self) -> usize {
        while self.locked.swap(true, Acquire) {
            std::thread::yield_now();
        }
        self.times_locked.fetch_add(1, Relaxed);
        0
    }

    unsafe fn unlock(&self, _saved: usize) {
        assert!(self.locked.swap(false, Release));
        self.allow_interruption();
    }
}
