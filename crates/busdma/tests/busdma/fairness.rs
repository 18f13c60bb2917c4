//! Tags that want the same bounce space.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use busdma::{
    Direction, FromDevice, Loading, Map, Tag, ToDevice, Transfer,
    raw::{MapState, RawMap},
    source::Fragment,
};

use crate::rig::*;

const POOL: usize = 16;

/// A receive ring, which frees a buffer only after it has loaded a spare.
struct Ring {
    slots: VecDeque<RawMap>,
    spare: VecDeque<RawMap>,
    buffer: Fragment,
}

impl Ring {
    fn new(rig: &Rig, slots: usize) -> Self {
        let (tag, buffer) = (
            rig.shaped(PAGE, 1).build().unwrap(),
            rig.buffer_at(HIGH, PAGE).fragment(),
        );
        let maps = |count| (0..count).map(|_| RawMap::new(&tag).unwrap()).collect();
        let (slots, spare): (VecDeque<_>, _) = (maps(slots), maps(1));
        slots
            .iter()
            .for_each(|map| drop(map.try_load(buffer).unwrap()));
        Self {
            slots,
            spare,
            buffer,
        }
    }

    /// Returns whether the spare was loaded, and has taken the oldest buffer's place.
    fn exchange(&mut self) -> bool {
        let is_loaded = self.spare[0].state() == MapState::Loaded;
        if is_loaded {
            self.slots.extend(self.spare.pop_front());
            self.spare.extend(self.slots.pop_front());
            self.spare[0].do_unload();
        }
        is_loaded
    }

    fn refill_now(&mut self) -> bool {
        let _ = self.spare[0].try_load(self.buffer);
        self.exchange()
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.slots.iter().for_each(RawMap::do_unload);
    }
}

type Request = Task<Loading<TestBuffer, ToDevice>>;

fn disk(rig: &Rig) -> Tag {
    rig.shaped(POOL * PAGE, POOL).build().unwrap()
}

/// A request that needs the whole pool.
fn large_waiter(rig: &Rig) -> Request {
    let mut waiter = rig.wait(&disk(rig), POOL * PAGE);
    assert!(waiter.run().is_none());
    waiter
}

fn is_served(request: &mut Request) -> bool {
    request.run().map(|it| it.unwrap().finish()).is_some()
}

#[test]
fn a_large_waiter_is_served_against_another_tags_stream_of_loads_that_do_not_wait() {
    let rig = Rig::with_pool(POOL);
    let nic = rig.shaped(PAGE, 1).build().unwrap();
    let mut sends: VecDeque<_> = (0..8).map(|_| rig.hold(&nic, PAGE)).collect();
    let mut waiter = large_waiter(&rig);
    for _ in 0..8 {
        assert!(!is_served(&mut waiter));
        sends.extend((0..3).filter_map(|_| rig.try_hold(&nic, PAGE).ok()));
        sends.pop_front();
    }
    assert!(is_served(&mut waiter));
}

/// How many of a stream's loads end before the waiter is served. `poll` is the stream's executor. Before
/// each end, `in_place` loads that need no space come and go.
fn ends_before_the_waiter_is_served(
    poll: fn(&mut Request) -> Option<Output>,
    in_place: usize,
) -> Option<usize> {
    let rig = Rig::with_pool(POOL);
    let stream = rig.shaped(PAGE, 1).build().unwrap();
    let mut running: VecDeque<Transfer<_, _>> = (0..4)
        .map(|_| rig.wait(&stream, PAGE).run().unwrap().unwrap())
        .collect();
    let (mut waiter, mut queued) = (large_waiter(&rig), VecDeque::new());
    (1..100).find(|_| {
        for _ in 0..in_place {
            let map = Map::new(&stream).unwrap();
            let loading = map.load_or_wait(rig.buffer_at(LOW, PAGE), FromDevice);
            Task::new(loading).run().unwrap().unwrap().finish();
        }
        let (map, buffer) = running.pop_front().unwrap().finish();
        queued.push_back(Task::new(map.load_or_wait(buffer, ToDevice)));
        while let Some(transfer) = queued.front_mut().and_then(poll) {
            running.push_back(transfer.unwrap());
            queued.pop_front();
        }
        is_served(&mut waiter)
    })
}

type Output = <Loading<TestBuffer, ToDevice> as Future>::Output;

#[test]
fn a_large_waiter_is_served_against_another_tags_stream_of_futures() {
    assert_eq!(ends_before_the_waiter_is_served(Task::step, 0), Some(4));
}

#[test]
fn a_large_waiter_is_served_however_eagerly_those_futures_are_polled() {
    assert_eq!(ends_before_the_waiter_is_served(Task::run, 0), Some(4));
}

#[test]
fn a_large_waiter_is_served_though_that_tag_has_loads_in_place_too() {
    assert_eq!(ends_before_the_waiter_is_served(Task::run, 1), Some(4));
}

#[test]
fn a_large_waiter_is_served_against_another_tags_queue_that_never_empties() {
    for polls_before_it_requeues in [false, true] {
        let rig = Rig::with_pool(POOL);
        let stream = rig.shaped(PAGE, 1).build().unwrap();
        let mut queued: VecDeque<_> = (0..POOL + 4).map(|_| rig.wait(&stream, PAGE)).collect();
        let start = |queued: &mut VecDeque<Request>, running: &mut VecDeque<_>| {
            while let Some(transfer) = queued.front_mut().and_then(Task::run) {
                running.push_back(transfer.unwrap());
                queued.pop_front();
            }
        };
        let mut running = VecDeque::<Transfer<_, _>>::new();
        start(&mut queued, &mut running);
        let mut waiter = large_waiter(&rig);
        let ends = (1..1000).find(|_| {
            let (map, buffer) = running.pop_front().unwrap().finish();
            if polls_before_it_requeues {
                start(&mut queued, &mut running);
            }
            queued.push_back(Task::new(map.load_or_wait(buffer, ToDevice)));
            start(&mut queued, &mut running);
            is_served(&mut waiter)
        });
        assert_eq!(ends, Some(POOL + 4));
    }
}

#[test]
fn a_ring_goes_on_beside_a_waiter_that_it_leaves_no_room_for() {
    let rig = Rig::with_pool(POOL);
    let mut ring = Ring::new(&rig, 4);
    let mut waiter = large_waiter(&rig);
    let received = (0..2000).filter(|_| ring.refill_now()).count();
    assert!(received >= 1700, "{received} of 2000");
    drop(ring);
    assert!(is_served(&mut waiter));
}

#[test]
fn so_does_a_ring_of_futures() {
    let rig = Rig::with_pool(POOL);
    let nic = rig.shaped(PAGE, 1).build().unwrap();
    let mut slot = rig.wait(&nic, PAGE).run().unwrap().unwrap();
    let mut spare = (Map::new(&nic).unwrap(), rig.buffer_at(2 * HIGH, PAGE));
    let mut waiter = large_waiter(&rig);
    for _ in 0..500 {
        let next = Task::new(spare.0.load_or_wait(spare.1, ToDevice)).run();
        spare = std::mem::replace(&mut slot, next.expect("nothing wakes it").unwrap()).finish();
    }
    slot.finish();
    assert!(is_served(&mut waiter));
}

#[test]
fn so_does_a_ring_of_futures_that_bounces_only_some_of_its_buffers() {
    let rig = Rig::with_pool(POOL);
    let nic = rig.shaped(PAGE, 1).build().unwrap();
    let fresh = |index: u64| {
        let address = if index.is_multiple_of(4) { LOW } else { HIGH } + index * PAGE as u64;
        let loading =
            (Map::new(&nic).unwrap()).load_or_wait(rig.buffer_at(address, PAGE), ToDevice);
        Task::new(loading).run().expect("nothing wakes it").unwrap()
    };
    let mut ring: VecDeque<_> = (1..4).map(fresh).collect();
    let mut waiter = large_waiter(&rig);
    for index in 4..20 {
        ring.push_back(fresh(index));
        ring.pop_front().unwrap().finish();
    }
    ring.into_iter().for_each(|it| drop(it.finish()));
    assert!(is_served(&mut waiter));
}

#[test]
fn so_does_a_ring_of_callbacks() {
    let is_due = Arc::new(AtomicBool::new(false));
    let due = is_due.clone();
    let rig = Rig::customised(Setup::default(), |bus| {
        bus.bounce_pages(POOL)
            .on_ready(move |_| due.store(true, Relaxed))
    });
    let mut ring = Ring::new(&rig, 4);
    let _waiter = large_waiter(&rig);
    for _ in 0..500 {
        // SAFETY: one thread, and the platform keeps the buffer.
        let _ = unsafe { ring.spare[0].load_or_defer(ring.buffer, Direction::ToDevice, |_, _| ()) };
        while is_due.swap(false, Relaxed) {
            rig.run_deferred();
        }
        assert!(ring.exchange());
    }
}

#[test]
fn a_ring_and_a_disk_whose_queue_never_empties_both_go_on() {
    let rig = Rig::with_pool(POOL);
    let (mut ring, disk) = (Ring::new(&rig, 4), disk(&rig));
    let mut queue: VecDeque<_> = (0..8).map(|_| rig.wait(&disk, 4 * PAGE)).collect();
    let mut received = 0;
    for _ in 0..1000 {
        let mut oldest = queue.pop_front().unwrap();
        let (map, buffer) = oldest
            .run()
            .expect("the disk has stopped")
            .unwrap()
            .finish();
        queue.push_back(Task::new(map.load_or_wait(buffer, ToDevice)));
        received += usize::from(ring.refill_now());
    }
    assert!(received >= 900, "{received} of 1000");
}

#[test]
fn room_that_is_kept_for_a_tag_which_has_stopped_asking_goes_to_the_waiters() {
    for waiters in 1..=2 {
        let rig = Rig::with_pool(4);
        let (disk, nic) = (disk(&rig), rig.shaped(PAGE, 1).build().unwrap());
        let (_for_good, in_flight) = (rig.hold(&disk, PAGE), rig.hold(&disk, 3 * PAGE));
        let mut queue: Vec<_> = (0..waiters).map(|_| rig.wait(&disk, 3 * PAGE)).collect();
        assert!(!queue.iter_mut().any(is_served));
        assert!((0..20).all(|_| rig.try_hold(&nic, PAGE).is_err()));
        drop(in_flight);
        assert!(queue.iter_mut().all(is_served));
    }
}

#[test]
fn cancelling_a_waiter_lets_in_those_that_it_held_back() {
    let rig = Rig::with_pool(POOL);
    let nic = rig.shaped(PAGE, 1).build().unwrap();
    let _held = rig.hold(&nic, PAGE);
    let (large, mut small) = (large_waiter(&rig), rig.wait(&nic, PAGE));
    assert!(small.step().is_none() && rig.try_hold(&nic, 1).is_err());
    drop(large);
    small.step().unwrap().unwrap().finish();
}

#[test]
fn a_ring_of_futures_with_a_reservation_goes_on_beside_a_waiter() {
    for slots in [2, 3, 4, 5, 8] {
        let rig = Rig::with_pool(POOL);
        let tag = rig.shaped(PAGE, 1).allocate_now().build().unwrap();
        let large = rig.shaped(15 * PAGE, 1).build().unwrap();
        let fresh = || {
            rig.wait(&tag, PAGE)
                .run()
                .expect("nothing wakes it")
                .unwrap()
        };
        let mut ring: VecDeque<_> = (0..slots).map(|_| fresh()).collect();
        let mut waiter = rig.wait(&large, 15 * PAGE);
        assert!(waiter.run().is_none());
        for _ in 0..1000 {
            ring.push_back(fresh());
            ring.pop_front().unwrap().finish();
        }
        ring.into_iter().for_each(|it| drop(it.finish()));
        assert!(is_served(&mut waiter));
    }
}

/// How many loads a queue comes to have running, after a load that can never fit has been refused.
fn depth_after(refusals: usize) -> usize {
    let rig = Rig::with_pool(16);
    let pins = rig.shaped(PAGE, 1).build().unwrap();
    let _pinned = [(); 4].map(|()| rig.hold(&pins, PAGE));
    let stream = rig.shaped(PAGE, 1).build().unwrap();
    let mut queued: VecDeque<_> = (0..16).map(|_| rig.wait(&stream, PAGE)).collect();
    let large = rig.shaped(13 * PAGE, 1).build().unwrap();
    (0..refusals).for_each(|_| assert!(rig.try_hold(&large, 13 * PAGE).is_err()));
    drop(large);
    let (mut running, mut depth) = (VecDeque::new(), 0);
    for _ in 0..2000 {
        while let Some(transfer) = queued.front_mut().and_then(Task::run) {
            running.push_back(transfer.unwrap());
            queued.pop_front();
        }
        depth = running.len();
        let (map, buffer) = running.pop_front().unwrap().finish();
        queued.push_back(Task::new(map.load_or_wait(buffer, ToDevice)));
    }
    depth
}

#[test]
fn room_that_is_kept_for_a_load_which_never_fits_lapses() {
    assert_eq!((depth_after(0), depth_after(5)), (12, 12));
}

#[test]
fn room_that_is_kept_for_another_tag_strands_no_waiter_beside_a_load_that_never_ends() {
    let served = [0, 5].map(|refusals| {
        let rig = Rig::with_pool(16);
        let tag = rig.shaped(15 * PAGE, 1).build().unwrap();
        let (most, one) = (rig.hold(&tag, 15 * PAGE), rig.hold(&tag, PAGE));
        let mut long_lived = rig.wait(&tag, PAGE);
        let ring = rig.shaped(PAGE, 1).build().unwrap();
        (0..refusals).for_each(|_| assert!(rig.try_hold(&ring, PAGE).is_err()));
        drop((ring, one));
        let _long_lived = long_lived.run().unwrap().unwrap();
        let mut waiter = rig.wait(&tag, 15 * PAGE);
        assert!(waiter.run().is_none());
        drop(most);
        waiter.run().is_some()
    });
    assert_eq!(served, [true, true]);
}
