//! Tags that want the same bounce space.

use std::collections::VecDeque;

use busdma::{
    Loading, Map, Tag, ToDevice, Transfer,
    raw::{MapState, RawMap},
    source::Fragment,
};

use crate::rig::*;

const POOL: usize = 256;
const REQUEST: usize = 8 * PAGE;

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

type Request = Task<Loading<&'static [u8], ToDevice>>;

/// A disk whose queue asks for twice the pool, and never empties.
struct Disk {
    waiting: VecDeque<Request>,
    running: VecDeque<Transfer<&'static [u8], ToDevice>>,
}

impl Disk {
    fn new(rig: &Rig) -> Self {
        let tag = rig.shaped(REQUEST, 9).build().unwrap();
        let data: &'static [u8] = Box::leak(Box::new(rig.buffer_at(2 * HIGH, REQUEST)));
        let maps: Vec<_> = (0..2 * POOL / 8).map(|_| Map::new(&tag).unwrap()).collect();
        let submit = |map: Map| Task::new(map.load_or_wait(data, ToDevice));
        let (waiting, running) = (maps.into_iter().map(submit).collect(), VecDeque::new());
        Self { waiting, running }
    }

    /// Ends the oldest request and submits it again. Returns whether one was running.
    fn complete_one(&mut self) -> bool {
        while let Some(transfer) = self.waiting.front_mut().and_then(Task::step) {
            self.running.push_back(transfer.unwrap());
            self.waiting.pop_front();
        }
        let ended = self.running.pop_front().map(Transfer::finish);
        let again = ended.map(|(map, data)| Task::new(map.load_or_wait(data, ToDevice)));
        again.map(|it| self.waiting.push_back(it)).is_some()
    }
}

fn is_served<F: Future<Output = Result<Transfer<TestBuffer, ToDevice>, E>> + Unpin, E>(
    task: &mut Task<F>,
) -> bool {
    task.step().map(|it| it.ok().unwrap().finish()).is_some()
}

#[test]
fn a_ring_loses_no_packet_beside_a_disk_whose_queue_never_empties() {
    let rig = Rig::with_pool(POOL);
    let mut ring = Ring::new(&rig, 64);
    let mut disk = Disk::new(&rig);
    for _ in 0..500 {
        assert!(disk.complete_one() && ring.refill_now());
    }
}

#[test]
fn a_card_that_attaches_beside_a_busy_disk_gets_its_reserve_from_the_next_unloads() {
    let rig = Rig::with_pool(POOL);
    let mut disk = Disk::new(&rig);
    let card = rig.shaped(PAGE, 1).build().unwrap();
    let maps: Vec<_> = (0..64).map(|_| RawMap::new(&card).unwrap()).collect();
    (0..8).for_each(|_| assert!(disk.complete_one()));
    let packet = rig.buffer_at(HIGH, 60);
    for _ in 0..100 {
        assert!(
            maps[..16]
                .iter()
                .all(|it| it.try_load(packet.fragment()).is_ok())
        );
        assert!(disk.complete_one());
        maps.iter().for_each(RawMap::do_unload);
    }
}

#[test]
fn two_busy_disks_share_the_pool_and_each_request_is_woken_once() {
    let rig = Rig::with_pool(POOL);
    let mut disks = [Disk::new(&rig), Disk::new(&rig)];
    let mut completed = [0, 0];
    for turn in 0..2000 {
        completed[turn % 2] += usize::from(disks[turn % 2].complete_one());
        // A waiter that is woken has its pages.
        for disk in &mut disks {
            while disk.waiting.front().is_some_and(Task::is_woken)
                && disk.waiting[0].has_been_polled
            {
                let transfer = disk.waiting.pop_front().unwrap().step();
                disk.running
                    .push_back(transfer.expect("it was woken early").unwrap());
            }
        }
    }
    assert!(completed.iter().all(|&it| it > 900), "{completed:?}");
}

#[test]
fn a_large_waiter_is_served_against_another_tags_queue_that_never_empties() {
    let rig = Rig::with_pool(POOL);
    let mut disk = Disk::new(&rig);
    let large = rig.shaped(200 * PAGE, 201).build().unwrap();
    let mut waiter = rig.wait(&large, 200 * PAGE);
    let ends = (0..200).position(|_| disk.complete_one() && is_served(&mut waiter));
    // It waits for no more than the requests that came before it.
    assert!(ends.is_some_and(|it| it <= 2 * POOL / 8), "{ends:?}");
}

#[test]
fn waiters_of_different_tags_are_served_in_the_order_that_they_came() {
    let rig = Rig::with_pool(1);
    let tags = [(); 2].map(|()| rig.shaped(PAGE, 1).build().unwrap());
    let held = rig.hold(&tags[0], 1);
    let mut waiters = VecDeque::from([0, 0, 1, 0, 1].map(|tag| rig.wait(&tags[tag], 1)));
    drop(held);
    while let Some(mut first) = waiters.pop_front() {
        assert!(!waiters.iter_mut().any(is_served) && is_served(&mut first));
    }
}

/// A request that needs the whole pool.
fn large_waiter(rig: &Rig) -> (Tag, Task<Loading<TestBuffer, ToDevice>>) {
    let tag = rig.shaped(POOL * PAGE, POOL).build().unwrap();
    let mut waiter = rig.wait(&tag, POOL * PAGE);
    assert!(!is_served(&mut waiter));
    (tag, waiter)
}

#[test]
fn a_load_that_may_not_wait_is_held_back_only_by_its_own_tags_waiters() {
    let rig = Rig::with_pool(POOL);
    let mut ring = Ring::new(&rig, 4);
    let (tag, mut waiter) = large_waiter(&rig);
    assert!((0..100).all(|_| ring.refill_now()));
    assert!(rig.try_hold(&tag, 1).is_err());
    drop(ring);
    assert!(is_served(&mut waiter));
}

#[test]
fn cancelling_a_waiter_lets_in_those_that_it_held_back() {
    let rig = Rig::with_pool(POOL);
    let nic = rig.shaped(PAGE, 1).build().unwrap();
    let _held = rig.hold(&nic, PAGE);
    let (large, mut small) = (large_waiter(&rig), rig.wait(&nic, PAGE));
    assert!(!is_served(&mut small));
    drop(large);
    assert!(is_served(&mut small));
}

#[test]
fn allocate_now_keeps_one_contiguous_load_going_whatever_else_happens() {
    let rig = Rig::with_pool(POOL);
    let tag = rig.shaped(16 * PAGE, 1).allocate_now().build().unwrap();
    let _takes_all_the_rest = Ring::new(&rig, POOL - 16);
    let (first, mut second) = (rig.hold(&tag, 16 * PAGE), rig.wait(&tag, 16 * PAGE));
    assert!(!is_served(&mut second));
    drop(first);
    assert!(is_served(&mut second));
}

#[test]
fn creating_a_map_does_not_let_a_tag_take_anothers_reserve() {
    let rig = Rig::with_pool(POOL);
    let mut card = Ring::new(&rig, 8);
    let (disk, buffer) = (
        rig.shaped(PAGE, 1).build().unwrap(),
        rig.buffer_at(HIGH, PAGE),
    );
    let mut maps: Vec<_> = (0..2 * POOL).map(|_| RawMap::new(&disk).unwrap()).collect();
    let load_all = |maps: &[RawMap]| {
        maps.iter()
            .filter(|it| it.try_load(buffer.fragment()).is_ok())
            .count()
    };
    assert!(load_all(&maps) > POOL / 2);
    maps.push(RawMap::new(&disk).unwrap());
    assert_eq!(load_all(&maps), 0);
    assert!(card.refill_now());
    maps.iter().for_each(RawMap::do_unload);
}

#[test]
fn a_tags_own_space_serves_it_however_much_it_holds_while_another_waits() {
    let rig = Rig::with_pool(16);
    let owner = rig.shaped(4 * PAGE, 4).allocate_now().build().unwrap();
    let mut held: Vec<_> = (0..4).map(|_| rig.hold(&owner, 4 * PAGE)).collect();
    let mut other = rig.wait(&rig.shaped(8 * PAGE, 8).build().unwrap(), 8 * PAGE);
    let mut own = rig.wait(&owner, 4 * PAGE);
    assert!(other.run().is_none() && own.run().is_none());
    held.pop();
    own.run().unwrap().unwrap().finish();
}
