//! Safe code that breaks the documented rules gets an error at worst.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use busdma::{
    Direction, Error, Map, Memory, PhysAddr, Tag, ToDevice,
    raw::{LoadStatus, RawMap, SyncOps},
    source::{Fragment, Source},
};

use crate::rig::*;

#[test]
fn a_filter_may_take_the_very_addresses_that_it_is_asked_about() {
    let rig = Rig::with_iommu();
    let (platform, parent) = (rig.platform.clone(), rig.tag32());
    let rival = Mutex::new(Some((Map::new(&parent).unwrap(), rig.buffer_at(HIGH, 8))));
    let tag = Tag::builder(&parent).address_bits(12).filter(move |_| {
        assert!(!platform.is_locked());
        let rival = rival.lock().unwrap().take();
        rival.is_none_or(|(map, buffer)| map.load(buffer, ToDevice).is_ok())
    });
    let segments = segments_of(&tag.build().unwrap(), rig.buffer_at(LOW, 8)).unwrap();
    assert_eq!(spans(&segments), [(0x2000, 8)]);
}

/// Threads read typed memory at the same time, which is a race if that copies bounced bytes.
#[test]
fn typed_memory_never_bounces_whenever_its_filter_changes_its_answer() {
    let mut errors = Vec::new();
    for answers in 0..8 {
        let rig = Rig::new();
        let left = Arc::new(AtomicUsize::new(usize::MAX));
        let fuse = left.clone();
        let tag = rig.tag().address_bits(12).filter(move |_| {
            (fuse.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))).is_ok()
        });
        let tag = tag.build().unwrap();
        let _fills_the_pool = Map::new(&tag).unwrap();
        left.store(answers, Relaxed);
        match Memory::<u8>::new(&tag, 64) {
            Ok(_memory) => assert_eq!(rig.counters().bounced_bytes, 0),
            Err(error) => errors.push(error),
        }
        assert_eq!(
            (rig.platform.regions(), rig.counters().pool_pages_in_use),
            (1, 0)
        );
    }
    assert!(errors.contains(&Error::Inconsistent) && errors.len() < 8);
}

#[test]
fn a_long_chain_of_tags_is_dropped_on_a_small_stack() {
    let rig = Rig::new();
    let child = |parent, _| Tag::builder(&parent).build().unwrap();
    let (last, platform) = ((0..20_000).fold(rig.root, child), rig.platform);
    let small = thread::Builder::new().stack_size(64 << 10);
    small.spawn(|| drop(last)).unwrap().join().unwrap();
    assert_eq!(Arc::strong_count(&platform), 1);
}

#[test]
fn a_lock_function_that_runs_its_argument_again_runs_each_callback_once() {
    let rig = Rig::with_pool(2);
    let tag = Tag::builder(&rig.tag32()).lock(|run| (0..3).for_each(|_| run()));
    let tag = tag.build().unwrap();
    let [held, first, second] = [(); 3].map(|()| RawMap::new(&tag).unwrap());
    held.try_load(rig.buffer_at(HIGH, 2 * PAGE)).unwrap();
    let calls = AtomicUsize::new(0);
    for map in [&first, &second] {
        // SAFETY: one thread, and the map keeps the buffer.
        let status = unsafe {
            map.load_or_defer(rig.buffer_at(HIGH, 1), Direction::ToDevice, |map, _| {
                calls.fetch_add(1, Relaxed);
                map.do_unload();
            })
        };
        assert_eq!(status, Ok(LoadStatus::Deferred));
    }
    held.do_unload();
    assert_eq!((rig.run_deferred(), calls.load(Relaxed)), (2, 2));
}

/// Its last fragment changes after so many walks.
struct Changing(usize, Fragment, Fragment);

impl Source for Changing {
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        let last = if self.0 == 0 { self.2 } else { self.1 };
        self.0 = self.0.saturating_sub(1);
        let low = |at| Fragment::physical(PhysAddr(LOW + at), 512);
        [low(0), low(1 << 20), last].into_iter()
    }
}

#[test]
fn a_source_that_grows_stays_in_its_block() {
    for walks in 0..12 {
        let rig = Rig::with_pool(16);
        let other = rig.shaped(8 * PAGE, 1).build().unwrap();
        let tag = rig
            .shaped(16 * PAGE, 4)
            .boundary(4 * PAGE as u64)
            .build()
            .unwrap();
        let leased = rig.hold(&other, 6 * PAGE);
        let (victim, _rest) = (rig.hold(&other, 2 * PAGE), rig.hold(&other, 8 * PAGE));
        victim.do_sync(SyncOps::PREWRITE).unwrap();
        let before = rig.device_read(victim.segments());
        let map = RawMap::new(&tag).unwrap();
        leased.do_unload();
        let short = rig.buffer_at(2 * HIGH, 6 * PAGE);
        let long = rig.buffer_at(3 * HIGH, 8 * PAGE);
        if let Ok(segments) = map.try_load(Changing(walks, short.fragment(), long.fragment())) {
            map.do_sync(SyncOps::PREWRITE).unwrap();
            map.do_unload();
            let is_intact = before == rig.device_read(victim.segments());
            assert!(
                is_intact,
                "{walks} walks: {:x?} over {:x?}",
                spans(&segments),
                spans(victim.segments())
            );
        }
    }
}

#[test]
fn a_source_that_changes_behind_an_iommu_shares_no_line() {
    let mut in_place = Vec::new();
    for walks in 0..8 {
        let (noncoherent, iommu) = (true, true);
        let rig = Rig::with(Setup {
            noncoherent,
            iommu,
            ..Setup::default()
        });
        let _pages = [0, 1 << 20].map(|at| rig.buffer_at(LOW + at, PAGE));
        let (whole, ragged) = (rig.buffer_at(HIGH, 128), rig.buffer_at(2 * HIGH + 8, 120));
        let map = RawMap::new(&rig.tag32()).unwrap();
        if let Ok(segments) = map.try_load(Changing(walks, whole.fragment(), ragged.fragment())) {
            let lands = rig.physical(segments[2].addr.0, busdma::Direction::FromDevice);
            if (2 * HIGH..3 * HIGH).contains(&lands) {
                in_place.push(walks);
            }
        }
        map.do_unload();
    }
    assert_eq!(in_place, [0; 0]);
}
