//! Several drivers on one bus, which come and go: receive rings, and queues of requests.

use std::{
    collections::VecDeque,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use busdma::{
    Bidirectional, Direction, Error, Loading, Map, Segment, Transfer,
    raw::{RawMap, SyncOps},
    source::Chain,
};
use proptest::{collection::vec, prelude::*, sample::select};

use super::{
    Limits, Packet, Piece, bytes, check_limits, config, lay_out,
    reference::{Room, bounce_pages, check_cuts},
    tag_builder,
};
use crate::rig::{heap::without_allocating, *};

/// The rounds that the executor gets between two steps, and those that any wait may take.
const ROUNDS_A_STEP: usize = 40;
const MOST_ROUNDS: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Method {
    NoWait,
    Future,
    Callback,
}

#[derive(Clone, Debug)]
struct Design {
    limits: Limits,
    most_pieces: usize,
    method: Method,
    /// A ring stays full, and frees a buffer only once it has loaded the next.
    is_ring: bool,
    depth: usize,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Submit,
    Finish,
    Cancel,
    Detach,
}

fn design() -> impl Strategy<Value = Design> {
    // Size, segments, pieces, alignment, boundary, segment size, and whether it keeps page offsets.
    let shapes = vec![
        (2048, 1, 1, 1, 0, usize::MAX, false),
        (400, 1, 1, 4, 0, usize::MAX, false),
        (9018, 64, 24, 1, 0, PAGE, false),
        (6 * PAGE, 1, 1, 512, 0, usize::MAX, false),
        (6 * PAGE, 3, 1, 1, 0, usize::MAX, false),
        (8 * PAGE, 33, 2, 2, 4 * PAGE as u64, usize::MAX, false),
        (7 * PAGE, 8, 1, 4, PAGE as u64, PAGE, false),
        (5 * PAGE, 33, 3, 1, 0, 2 * PAGE, true),
    ];
    let method = select(vec![Method::NoWait, Method::Future, Method::Callback]);
    let (is_ring, is_strict) = (prop::bool::weighted(0.4), prop::bool::weighted(0.2));
    (select(shapes), method, is_ring, is_strict, 1..8_usize).prop_map(
        |(shape, method, is_ring, is_strict, depth)| Design {
            limits: Limits {
                max_size: shape.0,
                max_segments: shape.1,
                alignment: shape.3,
                boundary: shape.4,
                max_segment_size: shape.5,
                options: [shape.6, false, is_strict],
                window: (u32::MAX.into(), u64::MAX),
                filter: false,
            },
            most_pieces: shape.2,
            method,
            is_ring,
            depth,
        },
    )
}

enum AnyMap {
    Safe(Map),
    Raw(RawMap),
}

enum Load {
    Running(Transfer<Packet, Bidirectional>),
    Future(Task<Loading<Packet, Bidirectional>>),
    Callback(RawMap, Packet, Arc<OnceLock<Result<(), Error>>>),
}

struct Request {
    load: Load,
    /// Counts the requests of all drivers.
    ticket: u64,
    room: Room,
    sent: Vec<u8>,
    /// The virtual address and the length of each piece.
    shape: Vec<(usize, usize)>,
    /// Its part of the pool, once it has that.
    pages: Vec<u64>,
}

impl Request {
    /// Lets the load go on, and returns its outcome if it has one.
    fn step(&mut self) -> Option<Result<(), Error>> {
        match &mut self.load {
            Load::Running(_) => Some(Ok(())),
            Load::Callback(.., outcome) => outcome.get().copied(),
            Load::Future(task) => {
                let transfer = without_allocating(|| task.step())?;
                Some(
                    transfer
                        .map(|it| self.load = Load::Running(it))
                        .map_err(|it| it.error),
                )
            }
        }
    }

    fn segments(&self) -> &[Segment] {
        match &self.load {
            Load::Running(transfer) => transfer.segments(),
            Load::Callback(map, ..) => map.segments(),
            Load::Future(_) => &[],
        }
    }

    /// Finishes or cancels the load.
    fn end(self) -> (AnyMap, Packet) {
        let (map, packet) = match self.load {
            Load::Running(transfer) => without_allocating(|| transfer.finish()),
            Load::Future(task) => without_allocating(|| task.future.cancel().unwrap()),
            Load::Callback(map, packet, _) => {
                without_allocating(|| (_ = map.do_sync(SyncOps::POST), map.do_unload()));
                return (AnyMap::Raw(map), packet);
            }
        };
        (AnyMap::Safe(map), packet)
    }
}

struct Driver {
    design: Design,
    /// There are none while it is detached.
    idle: Vec<AnyMap>,
    waiting: VecDeque<Request>,
    running: VecDeque<Request>,
    /// It is tried again, as a ring's spare buffer is.
    refused: Option<Packet>,
    started: usize,
}

struct World {
    rig: Rig,
    is_capped: bool,
    drivers: Vec<Driver>,
    callbacks_due: Arc<AtomicBool>,
    tickets: u64,
    next_page: u64,
    seed: u64,
}

impl World {
    fn new(setup: Setup, designs: Vec<Design>, seed: u64) -> Self {
        let callbacks_due = Arc::new(AtomicBool::new(false));
        let due = callbacks_due.clone();
        let driver = |design| Driver {
            design,
            idle: Vec::new(),
            waiting: VecDeque::new(),
            running: VecDeque::new(),
            refused: None,
            started: 0,
        };
        Self {
            rig: Rig::customised(setup, |bus| bus.on_ready(move |_| due.store(true, Relaxed))),
            is_capped: setup.bounce_pages.is_some(),
            drivers: designs.into_iter().map(driver).collect(),
            callbacks_due,
            tickets: 0,
            next_page: 0,
            seed,
        }
    }

    fn random(&mut self, below: usize) -> usize {
        self.seed = self
            .seed
            .wrapping_mul(0x5851_f42d_4c95_7f2d)
            .wrapping_add(1);
        (self.seed >> 33) as usize % below
    }

    /// It fits its tag's segments with no cut inside a page.
    fn packet(&mut self, who: usize) -> Packet {
        let design = self.drivers[who].design.clone();
        let count = 1 + self.random(design.most_pieces);
        let may_mix = design.limits.max_segments > 3 && self.random(3) == 0;
        let piece = |_| Piece {
            offset: self.random(PAGE) & !(design.limits.alignment as usize - 1),
            len: (design.limits.max_size / count).min(1 + self.random(design.limits.max_size)),
            pages: (0..design.limits.max_size / count / PAGE + 2)
                .map(|_| (!may_mix || self.random(2) == 0, self.random(2) == 0))
                .collect(),
        };
        let pieces: Vec<_> = (0..count).map(piece).collect();
        lay_out(&self.rig, &pieces, &mut self.next_page)
    }

    /// With no cap, the pool has grown for every map.
    fn has_room(&self, room: Room) -> bool {
        let running = self.drivers.iter().flat_map(|driver| &driver.running);
        let taken = running.flat_map(|request| request.pages.iter().copied());
        !self.is_capped || room.is_free(&self.rig, &taken.collect())
    }

    fn oldest_waiter(&self) -> Option<&Request> {
        let firsts = self.drivers.iter().filter_map(|it| it.waiting.front());
        firsts.min_by_key(|request| request.ticket)
    }

    fn is_idle(&self) -> bool {
        let mut waiting = self.drivers.iter().flat_map(|driver| &driver.waiting);
        !self.callbacks_due.load(Relaxed)
            && !waiting.any(|it| matches!(&it.load, Load::Future(task) if task.is_woken()))
    }

    fn attach(&mut self, who: usize) {
        let driver = &mut self.drivers[who];
        let tag = tag_builder(&self.rig.root, &driver.design.limits).lock(|run| run());
        let (tag, design) = (tag.build().unwrap(), driver.design.clone());
        let map = |_| match design.method {
            Method::Callback => AnyMap::Raw(RawMap::new(&tag).unwrap()),
            _ => AnyMap::Safe(Map::new(&tag).unwrap()),
        };
        driver.idle = (0..=design.depth).map(map).collect();
        (0..design.depth)
            .filter(|_| design.is_ring)
            .for_each(|_| self.submit(who));
    }

    fn is_attached(&self, who: usize) -> bool {
        let driver = &self.drivers[who];
        driver.idle.len() + driver.waiting.len() + driver.running.len() != 0
    }

    fn detach(&mut self, who: usize) {
        while !self.drivers[who].waiting.is_empty() {
            self.cancel(who);
        }
        while !self.drivers[who].running.is_empty() {
            self.finish(who, 0);
        }
        self.drivers[who].idle.clear();
    }

    fn submit(&mut self, who: usize) {
        let driver = &mut self.drivers[who];
        if driver.idle.is_empty() || (driver.design.is_ring && !driver.waiting.is_empty()) {
            return;
        }
        let (map, refused) = (driver.idle.pop().unwrap(), driver.refused.take());
        let packet = refused.unwrap_or_else(|| self.packet(who));
        // A waiter that has been woken holds pages that the model has yet to see.
        let is_behind = !self.drivers[who].waiting.is_empty() || !self.is_idle();
        let driver = &mut self.drivers[who];
        let (room, sent) = (Room::of(&packet, &driver.design.limits), bytes(&packet));
        let shape: Vec<_> = packet
            .0
            .iter()
            .map(|it| (it.as_ptr().addr(), it.len()))
            .collect();
        let load = match map {
            AnyMap::Safe(map) if driver.design.method == Method::NoWait => {
                match without_allocating(|| map.load(packet, Bidirectional)) {
                    Ok(transfer) => Load::Running(transfer),
                    Err(refused) => {
                        assert!(
                            matches!(refused.error, Error::WouldWait { .. }),
                            "{refused}"
                        );
                        driver.idle.push(AnyMap::Safe(refused.value.0));
                        driver.refused = Some(refused.value.1);
                        return assert!(is_behind || !self.has_room(room), "a needless refusal");
                    }
                }
            }
            AnyMap::Safe(map) => {
                let loading = without_allocating(|| map.load_or_wait(packet, Bidirectional));
                Load::Future(Task::new(loading))
            }
            AnyMap::Raw(map) => {
                let source = Chain(
                    packet
                        .0
                        .iter()
                        .map(TestBuffer::fragment)
                        .collect::<Vec<_>>(),
                );
                let outcome = Arc::new(OnceLock::new());
                let slot = outcome.clone();
                let callback = move |map: &RawMap, result| {
                    let _ = map.do_sync(SyncOps::PRE);
                    slot.set(result).unwrap();
                };
                // SAFETY: one thread, and the request keeps the packet.
                let load =
                    || unsafe { map.load_or_defer(source, Direction::Bidirectional, callback) };
                let _ = without_allocating(load).unwrap();
                Load::Callback(map, packet, outcome)
            }
        };
        self.tickets += 1;
        let (ticket, pages) = (self.tickets, Vec::new());
        let mut request = Request {
            load,
            ticket,
            room,
            sent,
            shape,
            pages,
        };
        let Some(outcome) = request.step() else {
            return driver.waiting.push_back(request);
        };
        outcome.unwrap();
        let is_bounced = !bounce_pages(&self.rig, request.segments()).is_empty();
        let ahead = driver.waiting.len();
        assert!(
            ahead == 0 || !driver.design.limits.options[2],
            "it broke strict order"
        );
        self.start(who, request, if is_bounced { ahead } else { 0 });
    }

    /// A load has its segments, so the waiters that were `ahead` of it on its tag must have theirs.
    fn start(&mut self, who: usize, mut request: Request, ahead: usize) {
        for _ in 0..ahead {
            self.rig.run_deferred();
            let mut earlier = self.drivers[who].waiting.pop_front().unwrap();
            assert_eq!(
                earlier.step(),
                Some(Ok(())),
                "a later load was served first"
            );
            self.start(who, earlier, 0);
        }
        let driver = &mut self.drivers[who];
        let limits = &driver.design.limits;
        check_limits(std::slice::from_ref(limits), request.segments());
        check_cuts(&self.rig, limits, &request.shape, request.segments());
        request.pages = bounce_pages(&self.rig, request.segments());
        driver.running.push_back(request);
        driver.started += 1;
        if driver.design.is_ring && driver.idle.is_empty() && driver.waiting.is_empty() {
            self.finish(who, 0);
        }
    }

    /// The device runs late, so that loads that wrongly share bounce space spoil each other.
    fn finish(&mut self, who: usize, index: usize) {
        let request = self.drivers[who].running.remove(index).unwrap();
        assert!(self.rig.device_read(request.segments()) == request.sent);
        let reply = pattern(request.ticket, request.sent.len());
        self.rig.device_write(request.segments(), &reply);
        let (map, packet) = request.end();
        assert!(bytes(&packet) == reply);
        self.drivers[who].idle.push(map);
    }

    fn cancel(&mut self, who: usize) {
        let index = self.random(self.drivers[who].waiting.len());
        let driver = &mut self.drivers[who];
        driver
            .idle
            .push(driver.waiting.remove(index).unwrap().end().0);
    }

    /// Runs the callbacks if that has been asked for, and polls the futures that have been woken.
    fn round(&mut self) {
        if self.callbacks_due.swap(false, Relaxed) {
            without_allocating(|| self.rig.run_deferred());
        }
        for who in 0..self.drivers.len() {
            let outcome = |(index, it): (usize, &mut Request)| Some((index, it.step()?));
            while let Some((index, outcome)) = self.drivers[who]
                .waiting
                .iter_mut()
                .enumerate()
                .find_map(outcome)
            {
                outcome.unwrap();
                let request = self.drivers[who].waiting.remove(index).unwrap();
                self.start(who, request, index);
            }
        }
    }

    fn settle(&mut self) {
        for _ in 0..ROUNDS_A_STEP {
            self.round();
            if self.is_idle() {
                let oldest = self.oldest_waiter();
                return assert!(
                    oldest.is_none_or(|it| !self.has_room(it.room)),
                    "a needless wait"
                );
            }
        }
    }

    fn act(&mut self, who: usize, action: Action) {
        let driver = &self.drivers[who];
        let (running, is_ring) = (driver.running.len(), driver.design.is_ring);
        match action {
            _ if !self.is_attached(who) => self.attach(who),
            Action::Finish if running != 0 && !is_ring => {
                let index = self.random(running);
                self.finish(who, index);
            }
            Action::Cancel if !driver.waiting.is_empty() => self.cancel(who),
            Action::Detach => self.detach(who),
            _ => self.submit(who),
        }
        self.settle();
    }

    /// With the rings still full, a driver gets a load that there is room for, unless an earlier one has none.
    fn check_progress(&mut self, who: usize) {
        let started = self.drivers[who].started;
        for _ in 0..MOST_ROUNDS {
            for other in 0..self.drivers.len() {
                while !self.drivers[other].design.is_ring && !self.drivers[other].running.is_empty()
                {
                    self.finish(other, 0);
                }
            }
            if self.drivers[who].waiting.is_empty() {
                self.submit(who);
            }
            self.round();
            let driver = &self.drivers[who];
            let refused = driver
                .refused
                .as_ref()
                .map(|it| Room::of(it, &driver.design.limits));
            let wanted = driver.waiting.front().map(|it| it.room).or(refused);
            let is_blocked = self
                .oldest_waiter()
                .is_some_and(|it| !self.has_room(it.room));
            if driver.started != started
                || is_blocked
                || wanted.is_none_or(|room| !self.has_room(room))
            {
                return;
            }
        }
        panic!("driver {who} has stopped");
    }
}

fn setup() -> impl Strategy<Value = Setup> {
    let pool = select(vec![None, Some(12), Some(12), Some(16), Some(16), Some(24)]);
    (super::setup(), pool).prop_map(|(setup, bounce_pages)| Setup {
        bounce_pages,
        // Otherwise nothing would bounce.
        noncoherent: setup.noncoherent || setup.iommu,
        ..setup
    })
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        24 => Just(Action::Submit),
        12 => Just(Action::Finish),
        3 => Just(Action::Cancel),
        1 => Just(Action::Detach),
    ]
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn drivers_that_share_a_pool_make_progress_in_order_and_are_never_refused_needlessly(
        setup in setup(),
        designs in vec(design(), 2..5),
        steps in vec((0..12_usize, action()), 10..80),
        seed in any::<u64>(),
    ) {
        let (count, mut world) = (designs.len(), World::new(setup, designs, seed));
        for (who, action) in steps {
            world.act(who % count, action);
        }
        for who in 0..count {
            if world.is_attached(who) {
                world.check_progress(who);
            }
        }
        for who in 0..count {
            world.detach(who);
            world.settle();
        }
        prop_assert_eq!((world.rig.counters().waiting_loads, world.rig.platform.regions()), (0, 0));
        prop_assert!(world.rig.iommu.iter().all(|iommu| iommu.tables().pages.is_empty()));
    }
}
