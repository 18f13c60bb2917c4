//! Every interleaving of the pool's races, on the real code. Run with `--cfg loom`.

use core::{
    pin::Pin,
    ptr::NonNull,
    task::{Context, Waker},
};
use std::{sync::Arc, task::Wake};

use loom::{
    sync::{
        Condvar, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use crate::{
    Buffer, Bus, Direction, Error, Map, PhysAddr, Tag, ToDevice,
    port::{CacheOp, MemoryRequest, Platform, Region, Run},
    raw::{LoadStatus, RawMap},
    source::{Fragment, Source},
};

struct Model {
    locked: Mutex<bool>,
    unlocked: Condvar,
    page: std::sync::Mutex<[u8; 64]>,
}

// SAFETY: the pool's one page is real memory, the lock is a real one, and no device exists.
unsafe impl Platform for Model {
    fn page_size(&self) -> usize {
        64
    }
    fn translate(&self, _: *const u8, len: usize) -> Option<Run> {
        Run::new(PhysAddr(1 << 40), len)
    }
    fn allocate(&self, _: &MemoryRequest<'_>) -> Result<Region, Error> {
        Ok(Region::new(
            NonNull::from(&mut *self.page.lock().unwrap()).cast(),
            PhysAddr(64),
            64,
        ))
    }
    unsafe fn free(&self, _: Region) {}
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

struct Byte;

impl Source for Byte {
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        core::iter::once(Fragment::new(&1, 1))
    }
}

// SAFETY: the byte is a constant.
unsafe impl Buffer for Byte {}

/// Explores `test` on a tag whose every load needs the pool's one page, with the tag's lock.
fn explore(test: fn(Tag, Arc<Mutex<()>>)) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(move || {
        let model = Model {
            locked: Mutex::new(false),
            unlocked: Condvar::new(),
            page: [0; 64].into(),
        };
        let (root, lock) = (
            Bus::builder(model).bounce_pages(1).build().unwrap(),
            Arc::new(Mutex::new(())),
        );
        let tag_lock = lock.clone();
        let tag = Tag::builder(&root)
            .address_bits(32)
            .max_size(1)
            .lock(move |run| drop((tag_lock.lock(), run())));
        test(tag.build().unwrap(), lock);
    });
}

#[test]
fn a_callback_never_starts_after_its_unload() {
    explore(|tag, lock| {
        let (holder, map) = (
            Map::new(&tag).unwrap().load(Byte, ToDevice).unwrap(),
            RawMap::new(&tag).unwrap(),
        );
        let unloaded = Arc::new(AtomicBool::new(false));
        let seen = unloaded.clone();
        // SAFETY: no other thread exists yet.
        let status = unsafe {
            map.load_or_defer(Byte, Direction::ToDevice, move |_, _| {
                assert!(!seen.load(SeqCst))
            })
        };
        assert_eq!(status, Ok(LoadStatus::Deferred));
        let bus = tag.bus().clone();
        let service = thread::spawn(move || (holder.finish(), bus.run_deferred()));
        let guard = lock.lock();
        // SAFETY: the tag's lock is held.
        unsafe { map.unload() };
        unloaded.store(true, SeqCst);
        drop((map, guard));
        service.join().unwrap();
        assert_eq!(tag.bus().counters().pool_pages_in_use, 0);
    });
}

#[test]
fn a_block_that_its_map_would_keep_reaches_a_waiter() {
    struct Woken(AtomicBool);
    impl Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.store(true, SeqCst);
        }
    }
    explore(|tag, _| {
        let (holder, map) = (
            Map::new(&tag).unwrap().load(Byte, ToDevice).unwrap(),
            Map::new(&tag).unwrap(),
        );
        let unloader = thread::spawn(move || holder.finish());
        let (mut loading, woken) = (
            map.load_or_wait(Byte, ToDevice),
            Arc::new(Woken(AtomicBool::new(false))),
        );
        let waker = Waker::from(woken.clone());
        let mut poll = || {
            Pin::new(&mut loading)
                .poll(&mut Context::from_waker(&waker))
                .map(|it| it.unwrap().finish())
        };
        let early = poll().is_ready();
        let _still_alive = unloader.join().unwrap();
        assert!(early || (woken.0.load(SeqCst) && poll().is_ready()));
    });
}
