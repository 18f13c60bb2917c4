use std::{
    pin::Pin,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use busdma::{
    Direction, Errno, Error, Map, Tag, ToDevice,
    raw::{LoadStatus, MapState, RawMap},
};

use crate::rig::*;

type Log = Arc<Mutex<Vec<(&'static str, Result<(), Error>)>>>;

fn submit(
    tag: &Tag,
    buffer: TestBuffer,
    name: &'static str,
    log: &Log,
) -> (RawMap, Result<LoadStatus, Error>) {
    let (map, log) = (RawMap::new(tag).unwrap(), log.clone());
    let callback = move |_: &RawMap, outcome| log.lock().unwrap().push((name, outcome));
    // SAFETY: one thread, and the map keeps the buffer.
    let status = unsafe { map.load_or_defer(buffer, Direction::ToDevice, callback) };
    (map, status)
}

fn names(log: &Log) -> Vec<&'static str> {
    log.lock().unwrap().iter().map(|entry| entry.0).collect()
}

/// A map that holds `pages` of the pool.
fn hold(rig: &Rig, tag: &Tag, pages: usize) -> RawMap {
    let map = RawMap::new(tag).unwrap();
    map.try_load(rig.buffer_at(HIGH, pages * PAGE)).unwrap();
    map
}

#[test]
fn an_outcome_that_is_known_at_once_goes_to_the_callback_too() {
    let (rig, log) = (Rig::with_pool(2), Log::default());
    let tag = rig.tag32();
    let (map, status) = submit(&tag, rig.buffer_at(HIGH, 10), "fits", &log);
    assert_eq!(status, Ok(LoadStatus::Loaded));
    let refused = submit(&tag, rig.buffer_at(HIGH, 3 * PAGE), "never", &log).1;
    assert_matches!(
        refused,
        Err(Error::PoolTooSmall {
            pages: 3,
            capacity: 2,
            ..
        })
    );
    assert_eq!(
        *log.lock().unwrap(),
        [("fits", Ok(())), ("never", refused.map(drop))]
    );
    assert_eq!(tag.bounce_space().map(|it| it.size), Some(2));
    map.do_unload();
}

#[test]
fn a_load_that_may_not_wait_fails_with_enomem() {
    let rig = Rig::with_pool(4);
    let tag = rig.tag32();
    let held = [hold(&rig, &tag, 1), hold(&rig, &tag, 3)];
    let error = segments_of(&tag, rig.buffer_at(HIGH, 1)).unwrap_err();
    assert_matches!(
        (error, error.errno()),
        (Error::WouldWait { pages: 1, .. }, Errno::ENOMEM)
    );
    held.iter().for_each(RawMap::do_unload);
}

#[test]
fn waiters_are_served_in_order_and_a_large_one_is_not_starved() {
    let (rig, log) = (Rig::with_pool(4), Log::default());
    let tag = rig.tag32();
    let held = hold(&rig, &tag, 2);
    let (large, status) = submit(&tag, rig.buffer_at(HIGH, 4 * PAGE), "large", &log);
    assert_eq!(
        (status, large.state()),
        (Ok(LoadStatus::Deferred), MapState::Deferred)
    );
    let (small, status) = submit(&tag, rig.buffer_at(HIGH, 1), "small", &log);
    assert_eq!(
        status,
        Ok(LoadStatus::Deferred),
        "it must not take the free pages"
    );
    let (in_place, _) = submit(&tag, rig.buffer_at(LOW, 1), "in place", &log);
    assert_eq!((rig.run_deferred(), rig.counters().waiting_loads), (0, 2));

    held.do_unload();
    assert_eq!(
        names(&log),
        ["in place"],
        "an unload runs no callback itself"
    );
    assert_eq!((rig.run_deferred(), large.size()), (1, 4 * PAGE));
    large.do_unload();
    rig.run_deferred();
    assert_eq!(
        (names(&log), rig.counters().deferred_loads),
        (vec!["in place", "large", "small"], 2)
    );
    [small, in_place].iter().for_each(RawMap::do_unload);
}

#[test]
fn strict_order_holds_back_loads_that_need_no_bounce_space() {
    let (rig, log) = (Rig::with_pool(1), Log::default());
    let tag = rig.tag().address_bits(32).strict_order().build().unwrap();
    let held = hold(&rig, &tag, 1);
    let (first, _) = submit(&tag, rig.buffer_at(HIGH, 1), "first", &log);
    let (second, status) = submit(&tag, rig.buffer_at(LOW, 1), "second", &log);
    assert_eq!(status, Ok(LoadStatus::Deferred));
    assert_matches!(
        segments_of(&tag, rig.buffer_at(LOW, 1)),
        Err(Error::WouldWait { pages: 0, .. })
    );
    held.do_unload();
    rig.run_deferred();
    assert_eq!(
        (names(&log), spans(second.segments())),
        (vec!["first", "second"], vec![(LOW, 1)])
    );
    assert!(segments_of(&tag, rig.buffer_at(LOW, 1)).is_ok());
    [first, second].iter().for_each(RawMap::do_unload);
}

#[test]
fn strict_order_holds_a_future_back_until_the_one_before_it_has_been_polled_or_dropped() {
    let rig = Rig::with_pool(1);
    let tag = rig.tag().address_bits(32).strict_order().build().unwrap();
    let in_place = || {
        Task::new(
            Map::new(&tag)
                .unwrap()
                .load_or_wait(rig.buffer_at(LOW, 1), ToDevice),
        )
    };
    let (held, mut first) = (rig.hold(&tag, 1), rig.wait(&tag, 1));
    drop(held);
    let (mut second, mut third) = (in_place(), in_place());
    assert!(third.run().is_none() && second.run().is_none());
    first.run().unwrap().unwrap().finish();
    assert!(second.is_woken() && !third.is_woken());
    drop(second);
    third.run().unwrap().unwrap().finish();
}

#[test]
fn strict_order_holds_back_neither_dma_memory_nor_another_tag() {
    let rig = Rig::with_pool(1);
    let tag = rig.tag().address_bits(32).strict_order().build().unwrap();
    let (_held, mut waiter) = (rig.hold(&tag, 1), rig.wait(&tag, 1));
    assert!(waiter.run().is_none());
    assert!(busdma::Memory::<u64>::new(&tag, 8).is_ok());
    let child = Tag::builder(&tag).build().unwrap();
    assert!(segments_of(&child, rig.buffer_at(LOW, 1)).is_ok());
}

#[test]
fn unloading_or_dropping_cancels_a_load_before_or_after_its_turn() {
    let (rig, log) = (Rig::with_pool(1), Log::default());
    let tag = rig.tag32();
    let held = hold(&rig, &tag, 1);
    let [waiting, ready, dropped, last] = ["waiting", "ready", "dropped", "last"]
        .map(|name| submit(&tag, rig.buffer_at(HIGH, 1), name, &log).0);
    let waiting = waiting.destroy().unwrap_err().value;
    waiting.do_unload();
    held.do_unload();
    ready.do_unload();
    drop(dropped);
    assert_eq!((rig.run_deferred(), names(&log)), (1, vec!["last"]));
    assert_eq!(
        Arc::strong_count(&log),
        1,
        "cancelled callbacks are dropped"
    );
    last.do_unload();
}

#[test]
fn a_callback_is_not_deferred_without_a_lock_function() {
    let (rig, log) = (Rig::with_pool(1), Log::default());
    let tag = Tag::builder(&rig.tag32()).build().unwrap();
    let held = hold(&rig, &tag, 1);
    assert_eq!(
        submit(&tag, rig.buffer_at(HIGH, 1), "", &log).1,
        Err(Error::NoLockFunction)
    );
    held.do_unload();
}

#[test]
fn space_that_an_idle_map_keeps_goes_to_whoever_needs_it() {
    let rig = Rig::with_pool(4);
    let tag = rig.tag32();
    let idle = [1, 1, 2].map(|pages| hold(&rig, &tag, pages));
    idle.iter().for_each(RawMap::do_unload);
    assert!(segments_of(&tag, rig.buffer_at(HIGH, 4 * PAGE)).is_ok());
    assert!(idle[0].try_load(rig.buffer_at(HIGH, 1)).is_ok());
    idle[0].do_unload();
}

#[test]
fn a_callback_may_unload_and_defer_again() {
    let rig = Rig::with_pool(1);
    let (tag, calls) = (rig.tag32(), &AtomicUsize::new(0));
    let (held, map) = (hold(&rig, &tag, 1), RawMap::new(&tag).unwrap());
    let (other, buffer) = (
        RawMap::new(&tag).unwrap(),
        &rig.buffer_at(HIGH, 1).fragment(),
    );
    let finish = move |map: &RawMap, outcome: Result<(), Error>| {
        calls.fetch_add(usize::from(outcome.is_ok()), Relaxed);
        map.do_unload();
    };
    // SAFETY: one thread, and everything that is borrowed outlives `run_deferred`.
    let statuses = unsafe {
        let again = move |map: &RawMap, outcome| {
            finish(map, outcome);
            assert_eq!(map.tag().bus().run_deferred(), 0, "it is already running");
            assert_eq!(
                map.load_or_defer(*buffer, Direction::ToDevice, finish),
                Ok(LoadStatus::Deferred)
            );
        };
        [
            map.load_or_defer(*buffer, Direction::ToDevice, again),
            other.load_or_defer(*buffer, Direction::ToDevice, finish),
        ]
    };
    assert_eq!(statuses, [Ok(LoadStatus::Deferred); 2]);
    held.do_unload();
    assert_eq!((rig.run_deferred(), calls.load(Relaxed)), (3, 3));
}

#[test]
fn a_callback_may_destroy_its_map_and_the_last_tag() {
    let rig = Rig::with_pool(1);
    let tag = rig.tag32();
    let held = hold(&rig, &tag, 1);
    let slot = Arc::new(Mutex::new(Some(RawMap::new(&tag).unwrap())));
    let owner = slot.clone();
    let destroy = move |map: &RawMap, _| {
        map.do_unload();
        owner.lock().unwrap().take().unwrap().destroy().unwrap();
    };
    let guard = slot.lock().unwrap();
    // SAFETY: one thread, and the callback's view is not used after the map has gone.
    let status = unsafe {
        guard
            .as_ref()
            .unwrap()
            .load_or_defer(rig.buffer_at(HIGH, 1), Direction::ToDevice, destroy)
    };
    assert_eq!(status, Ok(LoadStatus::Deferred));
    held.do_unload();
    drop((guard, held, tag));
    assert_eq!(
        (rig.run_deferred(), slot.lock().unwrap().is_none()),
        (1, true)
    );
}

#[test]
fn callbacks_run_on_a_kernel_thread_under_the_tags_lock() {
    let kernel = kthread::Kernel::builder(kthread::StdHost).build().unwrap();
    let setup = Setup {
        bounce_pages: Some(1),
        ..Setup::default()
    };
    let rig = Rig::customised(setup, |bus| bus.callback_thread(&kernel));
    let tag = rig.tag32();
    let (held, map) = (hold(&rig, &tag, 1), RawMap::new(&tag).unwrap());
    let (sender, receiver) = mpsc::channel();
    let context = Box::new((sender, kernel.clone(), rig.driver_lock.clone()));
    let callback = move |map: &RawMap, _| {
        let (sender, kernel, lock) = *context;
        map.do_unload();
        sender
            .send((kernel.current().thread().clone(), lock.try_lock().is_err()))
            .unwrap();
    };
    let guard = rig.driver_lock.lock().unwrap();
    // SAFETY: the tag's lock is held for every use of the map.
    let status =
        unsafe { map.load_or_defer(rig.buffer_at(HIGH, 1), Direction::ToDevice, callback) };
    assert_eq!(status, Ok(LoadStatus::Deferred));
    held.do_unload();
    drop(guard);

    let (thread, locked) = receiver.recv_timeout(Duration::from_secs(60)).unwrap();
    assert_eq!((thread.name(), locked), ("busdma", true));
    drop((rig.driver_lock.lock().unwrap(), held, map));
    drop((tag, rig));
    assert!(
        thread.join_timeout(Duration::from_secs(60)).is_ok(),
        "it ends with the bus"
    );
}

#[test]
fn a_future_is_woken_by_the_unload_that_frees_its_space() {
    #[derive(Default)]
    struct Wakes(AtomicUsize);
    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }
    let rig = Rig::with_pool(1);
    let tag = Tag::builder(&rig.tag32()).build().unwrap();
    let held = hold(&rig, &tag, 1);
    let [cancelled, dropped, mut served] = [1, 2, 3].map(|i| {
        Map::new(&tag)
            .unwrap()
            .load_or_wait(rig.buffer_at(HIGH + i * 0x1000, 9), ToDevice)
    });
    let wakes = Arc::new(Wakes::default());
    let waker = Waker::from(wakes.clone());
    assert!(
        Pin::new(&mut served)
            .poll(&mut Context::from_waker(&waker))
            .is_pending()
    );

    assert_eq!(cancelled.cancel().unwrap().1.len(), 9);
    held.do_unload();
    assert_eq!(wakes.0.load(Relaxed), 0);
    drop(dropped);
    assert_eq!(wakes.0.load(Relaxed), 1);
    let Poll::Ready(Ok(transfer)) = poll(&mut served) else {
        panic!("its turn has come")
    };
    let seen = rig.device_read(transfer.segments());
    assert_eq!(seen, transfer.finish().1.to_vec());
    assert!(poll(&mut served).is_pending() && served.cancel().is_none());
}
