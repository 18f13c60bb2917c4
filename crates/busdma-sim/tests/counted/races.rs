//! A device in another process may be held up at any step, and go on at any moment of the checker's work.
//!
//! This one takes its steps at the checker's allocations, as a seed says, so each such race can be replayed.

use std::{
    cell::RefCell,
    collections::VecDeque,
    ops::Range,
    slice,
    sync::atomic::{AtomicU8, Ordering::Relaxed},
    thread,
};

use busdma::{
    BusAddr, Direction,
    port::Caching,
    raw::{MemoryOptions, RawMap, RawMemory, SyncOps},
};
use busdma_sim::{
    Finding, Kind, Machine,
    external::{Gateway, Sighting},
};
use fastrand::Rng;

use crate::allocator::HOOK;

const SLOTS: usize = 8;
const DESCRIPTOR: usize = 16;
/// A descriptor's bytes.
const LENGTH: usize = 8;
const STATUS: usize = 12;
/// A split ring's counts of the slots that have been offered and used.
const OFFERED: usize = 256;
const USED: usize = 512;
const DONE: u8 = 1;
const OWN: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    /// As QEMU's e1000: it goes up to a tail register, and writes each status twice.
    Tail,
    /// It goes on until it has read a descriptor that is not its own.
    Owner,
    /// As virtio: no byte is written by both sides, so one PREREAD is enough.
    Split,
}

enum Step {
    Sight(usize),
    Write(usize, u8),
    /// Reads the byte that says whether there is work.
    Poll,
}

struct Card {
    style: Style,
    ring: &'static [AtomicU8],
    address: BusAddr,
    head: usize,
    tail: usize,
    is_awake: bool,
    steps: VecDeque<Step>,
    sightings: Vec<Sighting>,
    random: Rng,
}

thread_local! {
    static CARD: RefCell<Option<Card>> = const { RefCell::new(None) };
}

fn with_card<T: Default>(work: impl FnOnce(&mut Card) -> T) -> T {
    CARD.with(|card| Some(work(card.try_borrow_mut().ok()?.as_mut()?)))
        .unwrap_or_default()
}

fn on_another_thread(work: impl FnOnce() + Send) {
    let (card, hook) = (CARD.take(), HOOK.get());
    let work = || {
        CARD.set(card);
        HOOK.set(hook);
        work();
        HOOK.set(None);
        CARD.take()
    };
    CARD.set(thread::scope(|scope| scope.spawn(work).join().unwrap()));
}

impl Card {
    fn step(&mut self) {
        use Step::{Poll, Sight, Write};
        let (at, count) = (self.head % SLOTS * DESCRIPTOR, self.head as u8);
        match (self.steps.pop_front(), self.style) {
            (Some(Sight(offset)), _) => self.sightings.push(Sighting {
                address: self.address.offset(offset),
                device: 0,
                refused: None,
            }),
            (Some(Write(offset, value)), _) => self.ring[offset].store(value, Relaxed),
            (None, _) if !self.is_awake => {}
            (None, Style::Split) => self.steps.extend([Sight(OFFERED), Poll]),
            (None, Style::Owner) => self.steps.extend([Sight(at), Poll]),
            (None, Style::Tail) => self.steps.push_back(Poll),
            (Some(Poll), style) => {
                self.is_awake = match style {
                    Style::Tail => self.head != self.tail,
                    Style::Owner => self.ring[at + STATUS].load(Relaxed) == OWN,
                    Style::Split => self.ring[OFFERED].load(Relaxed) != count,
                };
                if self.is_awake {
                    self.head += 1;
                    self.steps.extend(match style {
                        Style::Split => vec![Sight(at), Sight(USED), Write(USED, self.head as u8)],
                        _ => vec![
                            Sight(at),
                            Write(at + LENGTH, count),
                            Write(at + STATUS, 6),
                            Sight(at + STATUS),
                            Write(at + STATUS, 6 | DONE),
                        ],
                    });
                }
            }
        }
    }

    /// QEMU answers only between two pieces of work, and may start the next before the answer is heard.
    fn answer(&mut self, tail: Option<usize>) {
        while !self.steps.is_empty() {
            self.step();
        }
        if let Some(tail) = tail {
            (self.tail, self.is_awake) = (tail, true);
        }
        (0..self.random.usize(..8)).for_each(|_| self.step());
    }

    fn perhaps_go_on(&mut self) {
        while self.random.usize(..12) == 0 {
            self.step();
        }
    }
}

struct Trace;

impl Gateway for Trace {
    fn open(&self, _: BusAddr, _: u64, _: Direction) {}

    fn close(&self, _: Range<BusAddr>) {}

    fn sightings(&self) -> Vec<Sighting> {
        with_card(|card| std::mem::take(&mut card.sightings))
    }

    fn sees_all(&self) -> bool {
        true
    }
}

/// Passes five laps of descriptors through a coherent ring, each handed over with `sync`.
fn findings(style: Style, seed: u64, sync: SyncOps) -> Vec<Finding> {
    let machine = Machine::builder("direct,strict".parse().unwrap());
    // SAFETY: the file has no name, so only the card writes it.
    let machine = unsafe { machine.shared_ram(tempfile::tempfile().unwrap()) }.build();
    let (dma, mut random) = (machine.dma(), Rng::with_seed(seed));
    dma.connect(Trace);
    let options = MemoryOptions::new().size(1024).zeroed();
    let memory = RawMemory::new(machine.tag(), options.caching(Caching::Coherent)).unwrap();
    let other = RawMap::new(machine.tag()).unwrap();
    // SAFETY: the memory is as long as that, and is freed only after the last use of this.
    let ring: &[AtomicU8] =
        unsafe { slice::from_raw_parts(memory.pointer().cast().as_ptr(), 1024) };
    // SAFETY: one thread uses the maps, and the buffer is a constant.
    let address = unsafe {
        other.load(&[0_u8; 64][..], Direction::ToDevice).unwrap();
        memory.load(.., Direction::Bidirectional).unwrap()[0].addr
    };
    // SAFETY: as above.
    let sync_map = |map: &RawMap, ops| unsafe { map.sync(ops) }.unwrap();
    sync_map(memory.map(), SyncOps::PRE);
    CARD.set(Some(Card {
        style,
        ring,
        address,
        head: 0,
        tail: 0,
        is_awake: false,
        steps: VecDeque::new(),
        sightings: Vec::new(),
        random: random.fork(),
    }));
    let choice = RefCell::new(random.fork());
    // What the driver's other threads may do between any two of its steps.
    let meanwhile = || match choice.borrow_mut().u8(..8) {
        0 | 1 => sync_map(&other, SyncOps::PREWRITE),
        2 => dma.register_write(1, || with_card(|card| card.answer(None))),
        3 => on_another_thread(|| dma.register_write(0, || with_card(|card| card.answer(None)))),
        4 => _ = dma.register_read(|| (with_card(|card| card.answer(None)), 0).1),
        _ => {}
    };
    HOOK.set(Some(|| with_card(Card::perhaps_go_on)));
    let (mut offered, mut reaped) = (0, 0);
    while reaped < 5 * SLOTS {
        meanwhile();
        if offered < (reaped + SLOTS - 1).min(5 * SLOTS) && random.bool() {
            let at = offered % SLOTS * DESCRIPTOR;
            offered += 1;
            ring[at].store(offered as u8, Relaxed);
            meanwhile();
            match style {
                Style::Tail => ring[at + STATUS].store(0, Relaxed),
                Style::Owner => ring[at + STATUS].store(OWN, Relaxed),
                Style::Split => ring[OFFERED].store(offered as u8, Relaxed),
            }
            meanwhile();
            sync_map(memory.map(), sync);
            meanwhile();
            dma.register_write(0, || with_card(|card| card.answer(Some(offered))));
        } else if reaped < offered {
            sync_map(memory.map(), SyncOps::POST);
            reaped += usize::from(match style {
                Style::Split => ring[USED].load(Relaxed) != reaped as u8,
                _ => ring[reaped % SLOTS * DESCRIPTOR + STATUS].load(Relaxed) & DONE != 0,
            });
        }
    }
    HOOK.set(None);
    CARD.set(None);
    // SAFETY: the card has gone.
    unsafe {
        other.unload();
        memory.free();
    }
    drop(other);
    machine.finish()
}

#[test]
fn a_correct_driver_is_clean_whenever_the_device_takes_its_steps() {
    for (style, sync) in [
        (Style::Tail, SyncOps::PRE),
        (Style::Owner, SyncOps::PRE),
        (Style::Split, SyncOps::PREWRITE),
    ] {
        for seed in 0..40 {
            assert_eq!(findings(style, seed, sync), [], "{style:?}, seed {seed}");
        }
    }
}

#[test]
fn a_missing_sync_is_found_whenever_the_device_takes_its_steps() {
    for (style, sync, kind) in [
        (Style::Tail, SyncOps::PREWRITE, Kind::MissingPreread),
        (Style::Tail, SyncOps::POSTWRITE, Kind::MissingPrewrite),
        (Style::Owner, SyncOps::PREWRITE, Kind::MissingPreread),
        (Style::Owner, SyncOps::POSTWRITE, Kind::MissingPrewrite),
        (Style::Split, SyncOps::POSTWRITE, Kind::MissingPrewrite),
    ] {
        for seed in 0..4 {
            let found = findings(style, seed, sync);
            assert!(
                found.iter().any(|it| it.kind == kind),
                "{style:?}, seed {seed}: {found:?}"
            );
        }
    }
}
