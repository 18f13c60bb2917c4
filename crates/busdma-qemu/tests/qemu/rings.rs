//! Syncs of rings and of the buffers behind them, through the explicit API.

use std::ops::Range;

use busdma::{
    BusAddr, Direction, Tag,
    port::Caching,
    raw::{MemoryOptions, RawMap, RawMemory, SyncOps},
};
use busdma_qemu::Qemu;
use busdma_sim::{Finding, Kind, Machine};

use crate::card::{Cards, SLOTS, assert_named, pages, to_send, wait_until, write};

/// Cached memory, and coherent memory under `strict`.
const RINGS: [(&str, Caching); 3] = [
    ("direct", Caching::Normal),
    ("noncoherent", Caching::Normal),
    ("iommu,strict", Caching::Coherent),
];

struct Ring(RawMemory);

impl Ring {
    fn new(tag: &Tag, caching: Caching) -> Self {
        let options = MemoryOptions::new()
            .size(16 * SLOTS)
            .zeroed()
            .caching(caching);
        let memory = RawMemory::new(tag, options).unwrap();
        // SAFETY: one thread uses the ring, here and below.
        unsafe { memory.load(.., Direction::Bidirectional) }.unwrap();
        Self(memory)
    }

    fn address(&self) -> BusAddr {
        self.0.map().segments()[0].addr
    }

    fn set(&self, slot: usize, descriptor: [u64; 2]) {
        let slots = self.0.pointer().cast::<[u64; 2]>();
        // SAFETY: the slot is in the ring.
        unsafe { slots.add(slot % SLOTS).write_volatile(descriptor) }
    }

    #[track_caller]
    fn sync(&self, ops: SyncOps, slots: Range<usize>) {
        // SAFETY: see `new`.
        unsafe {
            self.0
                .map()
                .sync_range(ops, 16 * slots.start..16 * slots.end)
        }
        .unwrap();
    }

    fn free(self) {
        // SAFETY: the device is idle.
        unsafe { self.0.free() }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Mistake {
    None,
    RingNotSynced,
    RingSyncedLate,
    BufferNotSynced,
    BufferWrittenAfterItsSync,
    /// These are made for one frame of many, a lap into the ring.
    RingNotSyncedOnce,
    BufferNotSyncedOnce,
}

/// Sends frames from one buffer, and never syncs it afterwards.
fn send((spec, caching): (&str, Caching), frames: usize, mistake: Mistake) -> Vec<Finding> {
    let (machine, cards) = Cards::start(spec.parse().unwrap());
    let (ring, map) = (
        Ring::new(machine.tag(), caching),
        RawMap::new(machine.tag()).unwrap(),
    );
    ring.sync(SyncOps::PRE, 0..SLOTS); // first sync
    cards.start_sender(ring.address());
    let frame = &raw mut pages(1)[..200];
    // SAFETY: one thread, and the buffer is never freed.
    unsafe {
        let address = map.load(&mut *frame, Direction::Bidirectional).unwrap()[0].addr; // load
        for slot in 0..frames {
            (*frame).fill(slot as u8);
            let mistake = match (mistake, slot == SLOTS + 2) {
                (Mistake::RingNotSyncedOnce, true) => Mistake::RingNotSynced,
                (Mistake::BufferNotSyncedOnce, true) => Mistake::BufferNotSynced,
                _ => mistake,
            };
            if mistake != Mistake::BufferNotSynced {
                map.sync(SyncOps::PREWRITE).unwrap(); // buffer's sync
            }
            if mistake == Mistake::BufferWrittenAfterItsSync {
                (*frame)[15] = 0xff;
            }
            ring.set(slot, to_send(address, 160 + slot));
            if !matches!(mistake, Mistake::RingNotSynced | Mistake::RingSyncedLate) {
                ring.sync(SyncOps::PRE, 0..SLOTS); // ring's sync
            }
            cards.send(slot + 1);
            if mistake == Mistake::RingSyncedLate {
                ring.sync(SyncOps::PRE, 0..SLOTS);
            }
            ring.sync(SyncOps::POST, 0..SLOTS);
        }
        map.unload();
    }
    ring.free();
    drop(map);
    machine.finish()
}

fn assert_missing_prewrite(mistake: Mistake, mark: &str, words: &str) {
    for ring in RINGS {
        let findings = send(ring, 1, mistake);
        assert_named(
            &findings,
            include_str!("rings.rs"),
            (Kind::MissingPrewrite, mark, words),
        );
    }
}

#[test]
#[ignore = "needs QEMU"]
fn a_ring_with_all_its_syncs_is_clean() {
    for ring in RINGS {
        assert_eq!(send(ring, 3 * SLOTS, Mistake::None), []);
    }
}

#[test]
#[ignore = "needs QEMU"]
fn a_descriptor_that_is_not_synced_before_its_doorbell_is_named() {
    assert_missing_prewrite(Mistake::RingNotSynced, "first sync", "");
    assert_missing_prewrite(Mistake::RingSyncedLate, "first sync", "");
}

#[test]
#[ignore = "needs QEMU"]
fn a_stale_buffer_is_named_though_no_postwrite_follows() {
    assert_missing_prewrite(Mistake::BufferNotSynced, "load", "no PREWRITE");
    assert_missing_prewrite(
        Mistake::BufferWrittenAfterItsSync,
        "buffer's sync",
        "bytes 15..16",
    );
}

#[test]
#[ignore = "needs QEMU"]
fn one_lost_sync_is_not_made_good_by_the_next_use_of_those_bytes() {
    for (mistake, mark) in [
        (Mistake::RingNotSyncedOnce, "ring's sync"),
        (Mistake::BufferNotSyncedOnce, "buffer's sync"),
    ] {
        for ring in RINGS {
            let expected = (Kind::MissingPrewrite, mark, "");
            assert_named(
                &send(ring, 3 * SLOTS, mistake),
                include_str!("rings.rs"),
                expected,
            );
        }
    }
}

#[test]
#[ignore = "needs QEMU"]
fn a_change_beyond_the_start_of_a_frame_in_dma_memory_is_only_a_warning() {
    // The frame fills three slots, but the trace does not say so.
    for (late, words) in [(0, "bytes 0..16"), (2, "bytes 32..48"), (3, "bytes 48..49")] {
        for (spec, caching) in RINGS {
            let (machine, cards) = Cards::start(spec.parse().unwrap());
            let [ring, frame] = [(); 2].map(|()| Ring::new(machine.tag(), caching));
            (0..3).for_each(|slot| frame.set(slot, [u64::MAX; 2]));
            frame.sync(SyncOps::PREWRITE, 0..SLOTS); // frame's sync
            frame.set(late, [7; 2]);
            ring.set(0, to_send(frame.address(), 48));
            ring.sync(SyncOps::PRE, 0..SLOTS);
            cards.start_sender(ring.address());
            cards.send(1);
            ring.sync(SyncOps::POST, 0..SLOTS);
            [ring, frame].into_iter().for_each(Ring::free);
            let (warnings, findings) = (machine.take_warnings(), machine.finish());
            let (named, none) = if late == 0 {
                (findings, warnings)
            } else {
                (warnings, findings)
            };
            assert_named(
                &named,
                include_str!("rings.rs"),
                (Kind::MissingPrewrite, "frame's sync", words),
            );
            assert_eq!(none, [], "{spec}");
        }
    }
}

/// QEMU's teaching device starts 100 ms after it is told. A test that is held up for so long tries again.
#[test]
#[ignore = "needs QEMU"]
fn a_buffer_that_is_written_between_the_doorbell_and_a_slow_read_is_named() {
    const SOURCE: usize = 0x80;
    const TARGET: usize = 0x88;
    const COUNT: usize = 0x90;
    const COMMAND: usize = 0x98;
    let qemu = Qemu::new().device("edu,dma_mask=0xffffffffffffffff");
    let (machine, devices) = qemu
        .start(Machine::builder("direct".parse().unwrap()))
        .unwrap();
    let (card, map) = (
        devices[0].registers(0).unwrap(),
        RawMap::new(machine.tag()).unwrap(),
    );
    let buffer = &raw mut pages(1)[..200];
    let transfer = |in_flight: bool| {
        // SAFETY: one thread, and the buffer is never freed.
        unsafe {
            let address = map.load(&mut *buffer, Direction::ToDevice).unwrap()[0].addr;
            map.sync(SyncOps::PREWRITE).unwrap(); // handed over
            for (register, value) in [
                (SOURCE, address.0),
                (TARGET, 0x4_0000),
                (COUNT, 200),
                (COMMAND, 1),
            ] {
                card.write64(register, value);
            }
            (*buffer)[10] ^= u8::from(in_flight);
            wait_until(|| card.read32(COMMAND) & 1 == 0);
            (*buffer)[10] ^= u8::from(!in_flight);
            card.read32(COMMAND);
            map.sync(SyncOps::POSTWRITE).unwrap();
            map.unload();
        }
        machine.take_findings()
    };
    assert_eq!(transfer(false), []);
    let findings = (0..100).map(|_| transfer(true)).find(|it| !it.is_empty());
    let expected = (Kind::MissingPrewrite, "handed over", "bytes 10..11");
    assert_named(&findings.unwrap(), include_str!("rings.rs"), expected);
}

/// Receives a frame in DMA memory, and sends on its second half.
fn forward((spec, caching): (&str, Caching), syncs_offer: bool) -> Vec<Finding> {
    let (machine, cards) = Cards::start(spec.parse().unwrap());
    let [sending, receiving, frame, room] = [(); 4].map(|()| Ring::new(machine.tag(), caching));
    (0..SLOTS).for_each(|slot| frame.set(slot, [u64::MAX; 2]));
    for memory in [&sending, &receiving, &frame, &room] {
        memory.sync(SyncOps::PRE, 0..SLOTS); // before the offer
    }
    cards.start_sender(sending.address());
    cards.start_receiver(receiving.address());
    receiving.set(0, [room.address().0, 0]);
    if syncs_offer {
        receiving.sync(SyncOps::PRE, 0..SLOTS);
    }
    cards.offer(1);
    let halves = [(frame.address(), 128), (room.address().offset(64), 64)];
    for (slot, (address, len)) in halves.into_iter().enumerate() {
        sending.set(slot, to_send(address, len));
        sending.sync(SyncOps::PRE, 0..SLOTS);
        cards.send(slot + 1);
        cards.stop_receiver();
        for memory in [&sending, &receiving, &room] {
            memory.sync(SyncOps::POST, 0..SLOTS);
        }
    }
    [sending, receiving, frame, room]
        .into_iter()
        .for_each(Ring::free);
    machine.finish()
}

#[test]
#[ignore = "needs QEMU"]
fn the_rest_of_a_long_write_is_not_taken_for_the_cpus() {
    for ring in RINGS {
        assert_eq!(forward(ring, true), []);
    }
}

#[test]
#[ignore = "needs QEMU"]
fn a_stale_descriptor_that_the_card_fills_unprompted_is_named() {
    let expected = (Kind::MissingPrewrite, "before the offer", "");
    assert_named(
        &forward(RINGS[2], false),
        include_str!("rings.rs"),
        expected,
    );
}

#[test]
#[ignore = "needs QEMU"]
fn the_cpu_may_fill_the_next_slot_of_a_buffer_while_the_card_sends_the_first() {
    // With one slot sent, nothing shows that the buffer is used in parts.
    for (count, size) in [(1, 256), (3, 256), (1, 64), (3, 64), (1, 16)] {
        send_slots(count, size);
    }
}

fn send_slots(count: usize, size: usize) {
    let (machine, cards) = Cards::start("direct".parse().unwrap());
    let ring = Ring::new(machine.tag(), Caching::Coherent);
    let map = RawMap::new(machine.tag()).unwrap();
    cards.start_sender(ring.address());
    let slots = &raw mut pages(1)[..SLOTS * size];
    // SAFETY: one thread, and the buffer is never freed.
    unsafe {
        let start = map.load(&mut *slots, Direction::ToDevice).unwrap()[0].addr;
        for slot in 0..count {
            map.sync(SyncOps::PREWRITE).unwrap();
            (*slots)[(slot + 1) * size] = 0xff;
            ring.set(slot, to_send(start.offset(slot * size), size));
            cards.send(slot + 1);
            map.sync(SyncOps::POSTWRITE).unwrap();
        }
        map.unload();
    }
    ring.free();
    drop(map);
    assert_eq!(machine.finish(), []);
}

/// After its last frame, Realtek's card reads the next descriptor to learn that it is not its own.
#[test]
#[ignore = "needs QEMU"]
fn a_card_that_polls_a_half_filled_descriptor_is_no_finding() {
    const RING: usize = 0x20;
    const COMMAND: usize = 0x37;
    const POLL: usize = 0xd9;
    const DESCRIPTOR_MODE: usize = 0xe0;
    const OWN: u64 = 1 << 31;
    const END_OF_RING: u64 = 1 << 30;
    const WHOLE_FRAME: u64 = 3 << 28;
    for (spec, caching) in RINGS {
        let qemu = Qemu::new()
            .hub_port("a")
            .device("rtl8139,netdev=a,romfile=");
        let (machine, devices) = qemu.start(Machine::builder(spec.parse().unwrap())).unwrap();
        let (card, ring) = (
            devices[0].registers(1).unwrap(),
            Ring::new(machine.tag(), caching),
        );
        let frame = busdma::Memory::<u8>::new(machine.tag(), 128).unwrap();
        let descriptor = |slot: usize, own| {
            let end = if slot % SLOTS == SLOTS - 1 {
                END_OF_RING
            } else {
                0
            };
            [
                own | end | WHOLE_FRAME | (60 + slot as u64),
                frame.address().0,
            ]
        };
        ring.sync(SyncOps::PRE, 0..SLOTS);
        write(&*card, RING, ring.address().0 as u32);
        write(&*card, RING + 4, (ring.address().0 >> 32) as u32);
        // SAFETY: the card is given only loaded memory.
        let poll = || unsafe { card.write8(POLL, 1 << 6) };
        // SAFETY: as above.
        unsafe {
            card.write16(DESCRIPTOR_MODE, 1);
            card.write8(COMMAND, 1 << 2);
        }
        for slot in 0..2 * SLOTS {
            let here = slot % SLOTS..slot % SLOTS + 1;
            ring.set(slot, descriptor(slot, OWN));
            ring.sync(SyncOps::PRE, here.clone());
            if slot + 1 < 2 * SLOTS {
                ring.set(slot + 1, descriptor(slot + 1, 0));
            }
            poll();
            ring.sync(SyncOps::POST, here.clone());
            // SAFETY: the slot is in the ring.
            let flags = unsafe {
                ring.0
                    .pointer()
                    .add(16 * here.start)
                    .cast::<u64>()
                    .read_volatile()
            };
            assert_eq!(flags & OWN, 0, "the card has sent it");
        }
        ring.free();
        drop((frame, card, devices));
        assert_eq!(machine.finish(), [], "{spec}");
    }
}

/// FreeBSD 12's USB stack frees DMA memory of which other maps still have parts loaded.
#[test]
#[ignore = "needs QEMU"]
fn the_cpus_writes_to_a_reused_page_are_not_taken_for_the_devices() {
    let (machine, cards) = Cards::start("direct".parse().unwrap());
    let ring = Ring::new(machine.tag(), Caching::Coherent);
    let (part, address) = (RawMap::new(machine.tag()).unwrap(), ring.address());
    cards.start_sender(address);
    cards.send(1);
    let bytes = busdma::source::Fragment::new(ring.0.pointer().as_ptr(), 16);
    // SAFETY: one thread, and neither the device nor a sync touches the bytes after their free.
    unsafe { part.load(bytes, Direction::Bidirectional) }.unwrap();
    ring.free();
    let page = busdma::Memory::<u8>::new(machine.tag(), 4096).unwrap();
    assert_eq!(page.address(), address);
    drop(page);
    assert_eq!(machine.take_findings(), []);
    // SAFETY: as above.
    unsafe { part.unload() };
}
