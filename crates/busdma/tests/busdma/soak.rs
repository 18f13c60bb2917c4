//! Threads and tags that fight over a tiny pool. Each thread's choices follow from its seed, and every byte
//! is checked against its model of the buffer. `BUSDMA_SOAK_OPERATIONS` sets how long.

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed, mpsc},
    task::{Context, Poll, Wake, Waker},
    thread::{self, Thread},
    time::Duration,
};

use busdma::{
    Bidirectional, Direction, DmaBuffer, Error, Map, Segment, Tag,
    raw::{RawMap, SyncOps},
    source::Part,
};

use crate::rig::*;

const THREADS: u64 = 4;
const POOL_PAGES: usize = 5;

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn block_on<F: Future + Unpin>(mut future: F) -> F::Output {
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match Pin::new(&mut future).poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

/// Each operation is a load by one of five methods. Returns how many moved data.
fn work(rig: &Rig, (mut map, raw): (Map, RawMap), id: u64, operations: u64) -> u64 {
    let base = id * 0x10_0000;
    let mut buffer = rig.buffer(
        &[
            HIGH + base,
            HIGH + base + 0x2000,
            LOW + base,
            HIGH + base + 0x4000,
        ],
        0,
        4 * PAGE,
    );
    let (sender, receiver) = mpsc::channel();
    let (mut expected, mut random, mut moved) = (buffer.to_vec(), id + 1, 0);
    for _ in 0..operations {
        random = random
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        let start = (random >> 20) as usize % (4 * PAGE);
        let range = start..(start + (1 << ((random >> 40) % 15))).min(4 * PAGE);
        let mut run_device = |segments: &[Segment]| {
            assert!(rig.device_read(segments) == expected[range.clone()]);
            expected[range.clone()].fill((random >> 48) as u8);
            rig.device_write(segments, &expected[range.clone()]);
            moved += 1;
        };
        let part = Part::new(buffer, range.clone()).unwrap();
        let method = (random >> 56) % 5;
        let (returned_map, part) = match method {
            0 => match map.load(part, Bidirectional) {
                Ok(transfer) => (run_device(transfer.segments()), transfer.finish()).1,
                Err(rejected) => {
                    (
                        assert!(matches!(rejected.error, Error::WouldWait { .. })),
                        rejected.value,
                    )
                        .1
                }
            },
            1 => {
                let transfer = block_on(map.load_or_wait(part, Bidirectional)).unwrap();
                run_device(transfer.segments());
                transfer.finish()
            }
            2 => map.load_or_wait(part, Bidirectional).cancel().unwrap(),
            _ => {
                let whole = part.into_inner();
                let (source, sender) = (
                    busdma::source::Fragment::new(
                        whole.raw().cast::<u8>().wrapping_add(range.start),
                        range.len(),
                    ),
                    &sender,
                );
                let mut guard = rig.driver_lock.lock().unwrap();
                // SAFETY: the tag's lock is held for every use of the map, and the callback has run
                // or been cancelled by the end of this block.
                let _ = unsafe {
                    raw.load_or_defer(source, Direction::Bidirectional, move |_, it| {
                        sender.send(it).unwrap()
                    })
                };
                drop(guard);
                if method == 3 {
                    receiver.recv().unwrap().unwrap();
                }
                guard = rig.driver_lock.lock().unwrap();
                if method == 3 || receiver.try_recv().is_ok() {
                    raw.do_sync(SyncOps::PREREAD | SyncOps::PREWRITE).unwrap();
                    run_device(raw.segments());
                    raw.do_sync(SyncOps::POSTREAD | SyncOps::POSTWRITE).unwrap();
                }
                raw.do_unload();
                drop(guard);
                (map, Part::new(whole, ..).unwrap())
            }
        };
        (map, buffer) = (returned_map, part.into_inner());
        assert!(buffer[..] == expected[..]);
    }
    moved
}

/// Bounced, behind a cache, behind an IOMMU, and behind both.
fn rigs(bounce_pages: Option<usize>) -> impl Iterator<Item = Rig> {
    let buses = [(false, false), (true, false), (false, true), (true, true)];
    buses.into_iter().map(move |(noncoherent, iommu)| {
        let setup = Setup {
            noncoherent,
            iommu,
            bounce_pages,
            offset: 0,
        };
        Rig::customised(setup, |bus| bus.callback_thread(kthread::Kernel::global()))
    })
}

/// Their alignment makes them bounce behind an IOMMU too.
fn tags(rig: &Rig) -> [Tag; 3] {
    let tag = |bits| rig.shaped(4 * PAGE, 5).address_bits(bits).alignment(2);
    [tag(32), tag(32).strict_order().keep_page_offset(), tag(24)].map(|it| it.build().unwrap())
}

/// The threads take the tags in turn, while this one does `meanwhile` over and over.
fn soak(rig: &Rig, tags: &[Tag], mut meanwhile: impl FnMut()) {
    let operations = std::env::var("BUSDMA_SOAK_OPERATIONS").map_or(6000, |it| it.parse().unwrap());
    let maps = |tag| (Map::new(tag).unwrap(), RawMap::new(tag).unwrap());
    let maps: Vec<_> = tags
        .iter()
        .cycle()
        .take(THREADS as usize)
        .map(maps)
        .collect();
    // The pool starts full, so that loads are deferred however the threads are scheduled.
    let hog = |tag| {
        std::iter::from_fn(move || {
            Held::load(RawMap::new(tag).unwrap(), rig.buffer_at(2 * HIGH + 1, 8)).ok()
        })
    };
    rig.platform.allocations_left.store(0, Relaxed);
    let hogs: Vec<_> = tags.iter().flat_map(hog).collect();
    rig.platform.allocations_left.store(usize::MAX, Relaxed);
    let moved: u64 = thread::scope(|scope| {
        let spawn = |(id, maps)| scope.spawn(move || work(rig, maps, id, operations / THREADS));
        let workers: Vec<_> = (0..).zip(maps).map(spawn).collect();
        while rig.counters().deferred_loads == 0 {
            thread::yield_now();
        }
        drop(hogs);
        while !workers.iter().all(|worker| worker.is_finished()) {
            meanwhile();
            thread::sleep(Duration::from_micros(200));
        }
        workers.into_iter().map(|it| it.join().unwrap()).sum()
    });
    let counters = rig.counters();
    println!("{moved} transfers: {counters:?}");
    assert!(moved >= operations / 3);
    assert_eq!((counters.pool_pages_in_use, counters.waiting_loads), (0, 0));
}

#[test]
fn no_byte_and_no_page_is_lost() {
    for rig in rigs(Some(POOL_PAGES)) {
        soak(&rig, &tags(&rig), || ());
    }
}

#[test]
fn nor_while_zones_grow_and_shrink_and_allocations_fail() {
    for rig in rigs(None) {
        rig.platform.memory_pages.store(48, Relaxed);
        let (tags, mut round) = (tags(&rig), 0);
        soak(&rig, &tags, || {
            round += 1;
            let tag = &tags[round % 3];
            rig.platform.allocations_left.store(round % 3, Relaxed);
            let _maps_if_granted = [(); 8].map(|()| Map::new(tag));
            rig.platform.allocations_left.store(usize::MAX, Relaxed);
            let _memory_if_granted = DmaBuffer::new(tag, 4 * PAGE);
            rig.root.bus().trim();
        });
        let allocated = rig.platform.allocated_pages().concat().len();
        assert_eq!(allocated, rig.counters().pool_pages);
    }
}
