//! Every interleaving of the pool's races, on the real code. Run with `--cfg loom`.

#![cfg(loom)]

use core::{
    cell::UnsafeCell,
    pin::Pin,
    ptr::NonNull,
    task::{Context, Poll, Waker},
};
use std::{sync::Arc, task::Wake};

use loom::{
    sync::{
        Condvar, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use busdma::{
    Buffer, Bus, Direction, DmaBuffer, Error, Loading, Map, PhysAddr, Tag, ToDevice, Transfer,
    port::{CacheOp, MemoryRequest, Platform, Region, Run},
    raw::{LoadStatus, RawMap},
    source::{Fragment, Source},
};

const PAGE: usize = 64;
/// All that the platform has to allocate.
const PAGES: usize = 4;

#[repr(align(64))]
struct Aligned<T>(T);

struct Model {
    locked: Mutex<bool>,
    unlocked: Condvar,
    memory: Aligned<UnsafeCell<[u8; PAGES * PAGE]>>,
    /// Loom runs one thread at a time, and never switches while this is held.
    allocated: std::sync::Mutex<[bool; PAGES]>,
}

// SAFETY: each page of the memory belongs to whoever has allocated it.
unsafe impl Sync for Model {}

// SAFETY: what it allocates is real memory, the lock is a real one, and no device exists.
unsafe impl Platform for Model {
    fn page_size(&self) -> usize {
        PAGE
    }
    fn translate(&self, _: *const u8, len: usize) -> Option<Run> {
        Run::new(PhysAddr(1 << 40), len)
    }
    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let (mut allocated, bytes) = (self.allocated.lock().unwrap(), request.size());
        let mut runs = allocated.windows(bytes / PAGE);
        let first = runs.position(|run| !run.contains(&true));
        let first = first.ok_or(Error::OutOfMemory { bytes })?;
        allocated[first..][..bytes / PAGE].fill(true);
        let pointer = self.memory.0.get().cast::<u8>().wrapping_add(first * PAGE);
        let start = PhysAddr((first * PAGE) as u64);
        Ok(Region::new(NonNull::new(pointer).unwrap(), start, bytes))
    }
    unsafe fn free(&self, region: Region) {
        let first = region.start().0 as usize / PAGE;
        self.allocated.lock().unwrap()[first..][..region.size() / PAGE].fill(false);
    }
    unsafe fn maintain(&self, _: CacheOp, _: Run) {}
    fn lock(&self) -> usize {
        let mut locked = self.locked.lock().unwrap();
        while core::mem::replace(&mut *locked, true) {
            locked = self.unlocked.wait(locked).unwrap();
        }
        0
    }
    unsafe fn unlock(&self, _: usize) {
        *self.locked.lock().unwrap() = false;
        self.unlocked.notify_one();
    }
}

/// So many pages, out of every tag's reach.
struct Pages(usize);

impl Source for Pages {
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        static BYTES: Aligned<[u8; PAGES * PAGE]> = Aligned([1; PAGES * PAGE]);
        core::iter::once(Fragment::new(BYTES.0.as_ptr(), self.0 * PAGE))
    }
}

// SAFETY: the bytes are constants.
unsafe impl Buffer for Pages {}

type Running = Transfer<Pages, ToDevice>;

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

/// A load that may wait, and that has been polled once.
struct Task {
    loading: Loading<Pages, ToDevice>,
    woken: Arc<Woken>,
    running: Option<Running>,
}

impl Task {
    fn start(map: Map, pages: usize) -> Self {
        let mut task = Self {
            loading: map.load_or_wait(Pages(pages), ToDevice),
            woken: Arc::new(Woken(AtomicBool::new(true))),
            running: None,
        };
        task.poll_if_woken();
        task
    }

    fn poll_if_woken(&mut self) {
        let waker = Waker::from(self.woken.clone());
        if self.woken.0.swap(false, SeqCst)
            && let Poll::Ready(outcome) =
                Pin::new(&mut self.loading).poll(&mut Context::from_waker(&waker))
        {
            self.running = Some(outcome.unwrap());
        }
    }

    /// For when the other threads have ended, and its space is free.
    fn served(mut self) -> Running {
        self.poll_if_woken();
        self.running.expect("a waiter is stranded")
    }
}

/// Explores `test` on a bus whose pool has a cap, with threads preempted up to so many times.
fn explore(cap: usize, preemptions: usize, test: fn(&Tag)) {
    let mut builder = loom::model::Builder::new();
    (builder.preemption_bound, builder.max_branches) = (Some(preemptions), 10_000);
    builder.check(move || {
        let model = Model {
            locked: Mutex::new(false),
            unlocked: Condvar::new(),
            memory: Aligned([0; PAGES * PAGE].into()),
            allocated: Default::default(),
        };
        let root = Bus::builder(model).bounce_pages(cap).build().unwrap();
        test(&root);
        let counters = root.bus().counters();
        assert_eq!((counters.pool_pages_in_use, counters.waiting_loads), (0, 0));
    });
}

/// Each number of address bits makes a zone.
fn tag(root: &Tag, bits: u32, pages: usize) -> Tag {
    let tag = Tag::builder(root).address_bits(bits);
    tag.max_size(pages * PAGE).build().unwrap()
}

fn map(tag: &Tag) -> Map {
    Map::new(tag).unwrap()
}

fn hold(tag: &Tag) -> Running {
    map(tag).load(Pages(1), ToDevice).unwrap()
}

#[test]
fn a_callback_never_starts_after_its_unload() {
    explore(1, 3, |root| {
        let lock = Arc::new(Mutex::new(()));
        let tag_lock = lock.clone();
        let tag = Tag::builder(&tag(root, 32, 1)).lock(move |run| drop((tag_lock.lock(), run())));
        let tag = tag.build().unwrap();
        let (holder, map) = (hold(&tag), RawMap::new(&tag).unwrap());
        let unloaded = Arc::new(AtomicBool::new(false));
        let seen = unloaded.clone();
        let callback = move |_: &RawMap, _| assert!(!seen.load(SeqCst));
        // SAFETY: no other thread exists yet.
        let status = unsafe { map.load_or_defer(Pages(1), Direction::ToDevice, callback) };
        assert_eq!(status, Ok(LoadStatus::Deferred));
        let bus = tag.bus().clone();
        let service = thread::spawn(move || (holder.finish(), bus.run_deferred()));
        let guard = lock.lock();
        // SAFETY: the tag's lock is held.
        unsafe { map.unload() };
        unloaded.store(true, SeqCst);
        drop((map, guard));
        service.join().unwrap();
    });
}

#[test]
fn a_page_that_its_map_would_park_reaches_a_waiter() {
    explore(1, 3, |root| {
        // Creating a map under a cap may sweep, so the page is lent last.
        let (map, holder) = (map(&tag(root, 32, 1)), hold(&tag(root, 32, 1)));
        let unloader = thread::spawn(move || holder.finish());
        let task = Task::start(map, 1);
        let _still_alive = unloader.join().unwrap();
        task.served().finish();
    });
}

#[test]
fn a_parked_page_is_taken_back_or_swept_and_never_both() {
    explore(1, 3, |root| {
        let tag = tag(root, 32, 1);
        let other = map(&tag);
        let (parker, buffer) = hold(&tag).finish();
        let reload = thread::spawn(move || parker.load(buffer, ToDevice).ok());
        let sweeper = other.load(Pages(1), ToDevice).ok();
        let loads: Vec<_> = [sweeper, reload.join().unwrap()]
            .into_iter()
            .flatten()
            .collect();
        assert_eq!(loads.len(), 1);
        loads.into_iter().for_each(|it| drop(it.finish()));
    });
}

#[test]
fn space_that_is_served_to_a_load_as_it_is_cancelled_goes_to_the_next() {
    explore(1, 3, |root| {
        let tag = tag(root, 32, 1);
        let holder = hold(&tag);
        let [cancelled, next] = [(); 2].map(|()| Task::start(map(&tag), 1));
        let unloader = thread::spawn(move || holder.finish());
        let _maps = (cancelled.loading.cancel(), unloader.join().unwrap());
        next.served().finish();
    });
}

#[test]
fn a_waiter_gathers_pages_as_they_come_back() {
    explore(3, 2, |root| {
        let tag = tag(root, 32, 2);
        let ([first, middle, last], map) = ([(); 3].map(|()| hold(&tag)), map(&tag));
        let unloader = thread::spawn(move || (first.finish(), last.finish()));
        let task = Task::start(map, 2);
        let _still_alive = unloader.join().unwrap();
        let gathered = task.served();
        let pinned = middle.segments()[0].addr;
        let apart = gathered
            .segments()
            .iter()
            .filter(|it| it.addr != pinned && it.len == PAGE);
        assert_eq!(apart.count(), 2);
        drop((gathered.finish(), middle.finish()));
    });
}

#[test]
fn maps_of_two_zones_that_are_created_at_once_can_both_bounce() {
    explore(2, 2, |root| {
        let (wide, narrow) = (tag(root, 32, 1), tag(root, 24, 1));
        let other = thread::spawn(move || Task::start(map(&narrow), 1));
        let tasks = [Task::start(map(&wide), 1), other.join().unwrap()];
        tasks
            .map(Task::served)
            .into_iter()
            .for_each(|it| drop(it.finish()));
    });
}

#[test]
fn a_load_is_served_though_the_pool_makes_way_for_dma_memory() {
    explore(PAGES, 2, |root| {
        let tag = tag(root, 32, 1);
        let (map, _) = hold(&tag).finish();
        let allocator = thread::spawn(move || DmaBuffer::new(&tag, PAGE));
        let task = Task::start(map, 1);
        let _granted_or_not = allocator.join().unwrap();
        task.served().finish();
    });
}
