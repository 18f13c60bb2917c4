//! Work under the platform's lock does not grow with the pool or with the number of maps.
//!
//! Nothing is timed. Work that has to visit many things must take the lock as often.

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Wake, Waker},
};

use busdma::{Map, ToDevice, raw::RawMap};

use crate::rig::*;

const FEW: usize = 64;
const MANY: usize = 2048;

fn holds_of_the_lock(rig: &Rig, work: impl FnOnce()) -> usize {
    let before = rig.platform.times_locked.load(Relaxed);
    work();
    rig.platform.times_locked.load(Relaxed) - before
}

/// A full pool, with a load in each page.
fn full_pool(pages: usize) -> (Rig, Vec<Held>) {
    let rig = Rig::with_pool(pages);
    let (tag, buffer) = (
        rig.shaped(PAGE, 1).build().unwrap(),
        rig.buffer_at(HIGH, PAGE),
    );
    let maps: Vec<_> = (0..pages).map(|_| RawMap::new(&tag).unwrap()).collect();
    let load = |map| Held::load(map, buffer.fragment()).unwrap();
    let loads = maps.into_iter().map(load).collect();
    (rig, loads)
}

#[test]
fn a_map_that_bounces_again_takes_no_lock() {
    let (rig, loads) = full_pool(FEW);
    let buffer = rig.buffer_at(HIGH, PAGE);
    let reload = || (loads[0].do_unload(), loads[0].try_load(buffer).unwrap());
    assert_eq!(holds_of_the_lock(&rig, || drop(reload())), 0);
}

#[test]
fn the_counters_visit_a_few_maps_at_a_time() {
    let rig = Rig::new();
    let tag = rig.tag().build().unwrap();
    let _maps: Vec<_> = (0..MANY).map(|_| Map::new(&tag).unwrap()).collect();
    let holds = holds_of_the_lock(&rig, || _ = rig.counters());
    assert!((MANY / 32..MANY / 4).contains(&holds), "{holds}");
}

#[test]
fn waiters_are_served_one_at_a_time_and_woken_with_the_lock_free() {
    struct Checks(Arc<FakePlatform>);
    impl Wake for Checks {
        fn wake(self: Arc<Self>) {
            assert!(!self.0.is_locked());
        }
    }
    let rig = Rig::with_pool(FEW);
    let tag = rig.shaped(FEW * PAGE, 1).build().unwrap();
    let (hog, checks) = (
        rig.hold(&tag, FEW * PAGE),
        Arc::new(Checks(rig.platform.clone())),
    );
    let wait = |_| {
        let mut loading = Map::new(&tag)
            .unwrap()
            .load_or_wait(rig.buffer_at(HIGH, PAGE), ToDevice);
        let waker = Waker::from(checks.clone());
        assert!(
            Pin::new(&mut loading)
                .poll(&mut Context::from_waker(&waker))
                .is_pending()
        );
        loading
    };
    let _waiters: Vec<_> = (0..FEW).map(wait).collect();
    let holds = holds_of_the_lock(&rig, || hog.do_unload());
    assert!((FEW..2 * FEW).contains(&holds), "{holds}");
    assert_eq!(Arc::strong_count(&checks), 1, "each has been woken");
}
