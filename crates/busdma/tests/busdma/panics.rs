//! A panic in the driver's own code leaves the bus in working order.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Wake, Waker},
    time::{Duration, Instant},
};

use busdma::{
    Direction, Error, Map, Tag, ToDevice,
    observe::{Call, Observer, Operation},
    raw::{LoadStatus, MapState, RawMap},
};

use crate::rig::*;

fn panics(work: impl FnOnce()) -> bool {
    catch_unwind(AssertUnwindSafe(work)).is_err()
}

struct Faulty;

impl Wake for Faulty {
    fn wake(self: Arc<Self>) {
        panic!();
    }
}

fn defer(rig: &Rig, tag: &Tag, callback: fn(&RawMap)) -> RawMap {
    let map = RawMap::new(tag).unwrap();
    // SAFETY: one thread, and the map keeps the buffer.
    let status = unsafe {
        map.load_or_defer(
            rig.buffer_at(HIGH, 1),
            Direction::ToDevice,
            move |map, _| callback(map),
        )
    };
    assert_eq!(status, Ok(LoadStatus::Deferred));
    map
}

#[test]
fn in_a_filter_at_any_call() {
    let rig = Rig::with_pool(4);
    let calls_left = Arc::new(AtomicUsize::new(usize::MAX));
    let fuse = calls_left.clone();
    let tag = rig
        .tag()
        .address_bits(32)
        .filter(move |_| fuse.fetch_sub(1, Relaxed) == 0 && panic!());
    let map = RawMap::new(&tag.build().unwrap()).unwrap();
    let survived = (0..).find(|&calls| {
        calls_left.store(calls, Relaxed);
        let panicked = panics(|| drop(map.try_load(rig.buffer_at(HIGH, 2 * PAGE))));
        assert_eq!(
            rig.counters().pool_pages_in_use,
            if panicked { 0 } else { 2 }
        );
        !panicked
    });
    assert!(survived >= Some(2));
    map.do_unload();
}

#[test]
fn in_a_callback() {
    let rig = Rig::with_pool(2);
    let tag = rig.tag32();
    let held = RawMap::new(&tag).unwrap();
    held.try_load(rig.buffer_at(HIGH, 2 * PAGE)).unwrap();
    let (first, second) = (
        defer(&rig, &tag, |_| panic!()),
        defer(&rig, &tag, RawMap::do_unload),
    );
    held.do_unload();
    assert!(panics(|| _ = rig.run_deferred()));
    assert_eq!((first.state(), rig.run_deferred()), (MapState::Loaded, 1));
    first.do_unload();
    assert_eq!(
        (second.state(), rig.counters().pool_pages_in_use),
        (MapState::Unloaded, 0)
    );
}

#[test]
fn in_a_lock_function_or_one_that_does_not_run_its_argument() {
    let rig = Rig::with_pool(1);
    let calls = AtomicUsize::new(0);
    let tag = Tag::builder(&rig.tag32()).lock(move |run| match calls.fetch_add(1, Relaxed) {
        0 => panic!(),
        1 => {}
        _ => run(),
    });
    let tag = tag.build().unwrap();
    let held = RawMap::new(&tag).unwrap();
    held.try_load(rig.buffer_at(HIGH, 1)).unwrap();
    let _waiting = defer(&rig, &tag, RawMap::do_unload);
    held.do_unload();
    assert!(panics(|| _ = rig.run_deferred()));
    assert_eq!([rig.run_deferred(), rig.run_deferred()], [0, 1]);
}

#[test]
fn in_an_observer_as_a_load_is_deferred() {
    struct Fussy;
    impl Observer for Fussy {
        fn after(&self, call: &Call<'_>, _: Result<(), Error>) {
            let deferred = call.map.is_some_and(|it| it.state() == MapState::Deferred);
            assert!(!(deferred && call.operation == Operation::Load));
        }
    }
    let rig = Rig::customised(Setup::default(), |bus| bus.bounce_pages(1).observer(Fussy));
    let tag = rig.tag().address_bits(32).strict_order().build().unwrap();
    let held = RawMap::new(&tag).unwrap();
    held.try_load(rig.buffer_at(HIGH, 1)).unwrap();
    assert!(panics(|| drop(defer(&rig, &tag, |_| ()))));
    held.do_unload();
    assert!(segments_of(&tag, rig.buffer_at(LOW, 1)).is_ok());
}

#[test]
fn in_a_waker() {
    let rig = Rig::with_pool(2);
    let tag = rig.tag32();
    let held = RawMap::new(&tag).unwrap();
    held.try_load(rig.buffer_at(HIGH, 2 * PAGE)).unwrap();
    let wait = |()| (Map::new(&tag).unwrap()).load_or_wait(rig.buffer_at(HIGH, 1), ToDevice);
    let (mut first, mut second) = (wait(()), Task::new(wait(())));
    assert!(second.run().is_none());
    let waker = Waker::from(Arc::new(Faulty));
    let polled = std::pin::Pin::new(&mut first).poll(&mut Context::from_waker(&waker));
    assert!(polled.is_pending());
    assert!(panics(|| held.do_unload()));
    second.run().expect("it has been woken").unwrap().finish();
    assert!(poll(&mut first).map(|it| it.unwrap().finish()).is_ready());
    assert_eq!(rig.counters().pool_pages_in_use, 0);
}

#[test]
fn in_a_callback_that_others_are_ready_behind() {
    let announcements = Arc::new(AtomicUsize::new(0));
    let count = announcements.clone();
    let rig = Rig::customised(Setup::default(), |bus| {
        bus.bounce_pages(2)
            .on_ready(move |_| _ = count.fetch_add(1, Relaxed))
    });
    let tag = rig.tag32();
    let held = rig.hold(&tag, 2 * PAGE);
    let maps = [defer(&rig, &tag, |_| panic!()), defer(&rig, &tag, |_| ())];
    drop(held);
    announcements.store(0, Relaxed);
    assert!(panics(|| _ = rig.run_deferred()));
    assert_eq!((announcements.load(Relaxed), rig.run_deferred()), (1, 1));
    maps.iter().for_each(RawMap::do_unload);
}

#[test]
fn in_one_tags_lock_function_at_every_call() {
    let rig = Rig::with_pool(2);
    let faulty = rig.shaped(PAGE, 1).lock(|_| panic!()).build().unwrap();
    let held = rig.hold(&rig.tag32(), 2 * PAGE);
    let maps = [&faulty, &rig.tag32()].map(|tag| defer(&rig, tag, RawMap::do_unload));
    drop(held);
    assert!(panics(|| _ = rig.run_deferred()));
    assert_eq!(
        (rig.run_deferred(), maps[1].state()),
        (1, MapState::Unloaded)
    );
}

#[test]
fn on_the_callback_thread() {
    let kernel = kthread::Kernel::builder(kthread::StdHost).build().unwrap();
    let rig = Rig::customised(Setup::default(), |bus| {
        bus.bounce_pages(2).callback_thread(&kernel)
    });
    let tag = rig.tag32();
    let lock = || {
        rig.driver_lock
            .lock()
            .unwrap_or_else(|poison| poison.into_inner())
    };
    // Once with a callback ready behind the one that panics, and then again on the new thread.
    for _ in 0..2 {
        let (guard, held) = (lock(), rig.hold(&tag, 2 * PAGE));
        let maps = [defer(&rig, &tag, |_| panic!()), defer(&rig, &tag, |_| ())];
        drop((held, guard));
        let deadline = Instant::now() + Duration::from_secs(60);
        while (lock(), maps[1].state()).1 != MapState::Loaded {
            assert!(Instant::now() < deadline, "deferred service has ended");
            std::thread::sleep(Duration::from_millis(1));
        }
        let _guard = lock();
        maps.into_iter().for_each(|map| map.do_unload());
    }
}
