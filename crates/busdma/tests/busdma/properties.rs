//! Random machines, tags, layouts and operations. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` turn this
//! into a fuzzer.

mod drivers;
mod reference;

use std::{collections::VecDeque, sync::atomic::Ordering::Relaxed, task::Poll};

use busdma::{
    Bidirectional, BusAddr, BusBuilder, Direction, Error, Loading, Map, Segment, Tag, TagBuilder,
    Transfer,
    observe::Observer,
    port::Platform,
    raw::{RawMap, SyncOps},
    source::{Chain, Fragment},
};
use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};

use crate::rig::*;

#[derive(Clone, Debug)]
struct Limits {
    alignment: u64,
    boundary: u64,
    window: (u64, u64),
    /// Every third page of the window is reachable after all.
    filter: bool,
    max_size: usize,
    max_segments: usize,
    max_segment_size: usize,
    /// Keep page offsets, coalesce, strict order.
    options: [bool; 3],
}

/// A piece of a chain: for each page whether it is high and whether a gap precedes it.
#[derive(Clone, Debug)]
struct Piece {
    offset: usize,
    len: usize,
    pages: Vec<(bool, bool)>,
}

#[derive(Clone, Debug)]
enum Step {
    Load(Vec<Piece>),
    Finish(usize),
    Cancel(usize),
}

fn limits() -> impl Strategy<Value = Limits> {
    let windows = vec![
        (u64::MAX, u64::MAX),
        (u32::MAX.into(), u64::MAX),
        (LOW + 0x2345, LOW + 0x9abc),
        (0xff_ffff, HIGH),
    ];
    let sizes = (
        select(vec![0, 0, 5000, 40_000]),
        select(vec![0, 1, 2, 5, 40, 300, 300]),
        select(vec![usize::MAX, usize::MAX, 100, 4080, 4096, 16_383]),
    );
    let shape = (
        select(vec![1, 1, 1, 2, 4, 64, 512, 8192]),
        select(vec![0, 0, 256, 4096, 8192, 65_536]),
    );
    let rarely = || proptest::bool::weighted(0.2);
    (
        shape,
        select(windows),
        rarely(),
        sizes,
        [rarely(), rarely(), rarely()],
    )
        .prop_map(
            |(
                (alignment, boundary),
                window,
                filter,
                (max_size, max_segments, max_segment_size),
                options,
            )| Limits {
                alignment,
                boundary,
                window,
                filter,
                max_size,
                max_segments,
                max_segment_size,
                options,
            },
        )
}

fn chain() -> impl Strategy<Value = Vec<Piece>> {
    let offset = prop_oneof![Just(0), (0..64_usize).prop_map(|line| line * LINE), 0..PAGE];
    let len = prop_oneof![
        0..200_usize,
        (1..4_usize).prop_map(|pages| pages * PAGE),
        0..3 * PAGE
    ];
    let piece = (offset, len, vec(any::<(bool, bool)>(), 4));
    vec(
        piece.prop_map(|(offset, len, pages)| Piece { offset, len, pages }),
        1..4,
    )
}

/// Short pieces, of which many end a page or cross into the next.
fn packet() -> impl Strategy<Value = Vec<Piece>> {
    let offset = prop_oneof![Just(0), Just(PAGE - 64), PAGE - 200..PAGE, 0..PAGE];
    let piece = (
        offset,
        prop_oneof![Just(64), 1..1500_usize],
        vec(any::<(bool, bool)>(), 2),
    );
    vec(
        piece.prop_map(|(offset, len, pages)| Piece { offset, len, pages }),
        2..6,
    )
}

fn setup() -> impl Strategy<Value = Setup> {
    let pool = select(vec![None, Some(3), Some(8), Some(20)]);
    (any::<bool>(), 0..4, pool).prop_map(|(noncoherent, path, bounce_pages)| Setup {
        noncoherent,
        iommu: path == 0,
        offset: if path == 1 { 0x10_0000 } else { 0 },
        bounce_pages,
    })
}

fn filter_reaches(address: u64) -> bool {
    (address / PAGE as u64).is_multiple_of(3)
}

fn tag_builder(parent: &Tag, limits: &Limits) -> TagBuilder {
    let mut tag = Tag::builder(parent)
        .alignment(limits.alignment)
        .boundary(limits.boundary)
        .window(BusAddr(limits.window.0), BusAddr(limits.window.1))
        .max_size(limits.max_size)
        .max_segments(limits.max_segments)
        .max_segment_size(limits.max_segment_size);
    if limits.filter && limits.window.0 < limits.window.1 {
        tag = tag.filter(|address| filter_reaches(address.0));
    }
    let options = [
        TagBuilder::keep_page_offset,
        TagBuilder::coalesce,
        TagBuilder::strict_order,
    ];
    let chosen = options
        .into_iter()
        .zip(limits.options)
        .filter(|option| option.1);
    chosen.fold(tag, |tag, (option, _)| option(tag))
}

fn build(root: &Tag, chain: &[Limits]) -> Tag {
    let child = |parent, limits| tag_builder(&parent, limits).build().unwrap();
    chain.iter().fold(root.clone(), child)
}

/// Gives each page an address of its own.
fn lay_out(rig: &Rig, pieces: &[Piece], next_page: &mut u64) -> Chain<Vec<TestBuffer>> {
    let buffers = pieces.iter().map(|piece| {
        let pages = piece.pages.iter().map(|&(high, gap)| {
            *next_page += 1 + u64::from(gap);
            (if high { HIGH } else { LOW }) + *next_page * PAGE as u64
        });
        rig.buffer(&pages.collect::<Vec<_>>(), piece.offset, piece.len)
    });
    Chain(buffers.collect())
}

fn check_limits(chain: &[Limits], segments: &[Segment]) {
    let total: usize = segments.iter().map(|segment| segment.len).sum();
    for limits in chain {
        assert!(limits.max_segments == 0 || segments.len() <= limits.max_segments);
        assert!(limits.max_size == 0 || total <= limits.max_size);
        for segment in segments {
            let (first, last) = (segment.addr.0, segment.addr.0 + segment.len as u64 - 1);
            assert!((1..=limits.max_segment_size).contains(&segment.len));
            assert_eq!(first % limits.alignment, 0);
            assert_eq!(
                first.checked_div(limits.boundary),
                last.checked_div(limits.boundary)
            );
            let (from, to) = (
                first.max(limits.window.0.saturating_add(1)),
                last.min(limits.window.1),
            );
            let mut pages = (from..=to).step_by(PAGE).chain((from <= to).then_some(to));
            assert!(
                pages.all(|address| limits.filter && filter_reaches(address)),
                "{segment:?}"
            );
        }
    }
}

type Packet = Chain<Vec<TestBuffer>>;

fn bytes(packet: &Packet) -> Vec<u8> {
    packet
        .0
        .iter()
        .map(|piece| &piece[..])
        .collect::<Vec<_>>()
        .concat()
}

/// The byte after each piece that does not fill its pages, which belongs to somebody else.
fn neighbours(packet: &Packet) -> Vec<*mut u8> {
    let ends = packet
        .0
        .iter()
        .map(|piece| piece.raw().cast::<u8>().wrapping_add(piece.len()));
    ends.filter(|end| end.addr() % PAGE != 0).collect()
}

/// A load, the bytes that it started with, and its neighbours.
type Tracked<T> = (T, Vec<u8>, Vec<*mut u8>);

struct Driver<'a> {
    rig: &'a Rig,
    limits: &'a [Limits],
    tag: Tag,
    idle: Vec<Map>,
    waiting: VecDeque<Tracked<Loading<Packet, Bidirectional>>>,
    running: Vec<Tracked<Transfer<Packet, Bidirectional>>>,
}

impl Driver<'_> {
    fn load(&mut self, packet: Packet) {
        let map = self
            .idle
            .pop()
            .unwrap_or_else(|| Map::new(&self.tag).unwrap());
        let (sent, neighbours) = (bytes(&packet), neighbours(&packet));
        self.waiting
            .push_back((map.load_or_wait(packet, Bidirectional), sent, neighbours));
    }

    fn start_what_is_ready(&mut self) {
        for _ in 0..self.waiting.len() {
            let (mut loading, sent, neighbours) = self.waiting.pop_front().unwrap();
            match poll(&mut loading) {
                Poll::Pending => self.waiting.push_back((loading, sent, neighbours)),
                Poll::Ready(Ok(transfer)) => {
                    check_limits(self.limits, transfer.segments());
                    self.running.push((transfer, sent, neighbours));
                }
                Poll::Ready(Err(rejected)) => {
                    let expected = matches!(
                        rejected.error,
                        Error::TooLong { .. }
                            | Error::TooManySegments { .. }
                            | Error::PoolTooSmall { .. }
                    );
                    assert!(expected, "{rejected}");
                    self.idle.push(rejected.value.0);
                }
            }
        }
    }

    /// The device runs late, so that loads that wrongly share bounce space spoil each other.
    fn finish(&mut self, index: usize) {
        let (transfer, sent, neighbours) = self.running.swap_remove(index % self.running.len());
        assert!(self.rig.device_read(transfer.segments()) == sent);
        let reply = pattern(index as u64, sent.len());
        self.rig.device_write(transfer.segments(), &reply);
        // SAFETY: they are within the rig's pages, and outside the buffers.
        neighbours
            .iter()
            .for_each(|byte| unsafe { byte.write(0x5a) });
        let (map, packet) = transfer.finish();
        assert!(bytes(&packet) == reply);
        // SAFETY: as above.
        assert!(neighbours.iter().all(|byte| unsafe { byte.read() } == 0x5a));
        self.idle.push(map);
    }
}

/// A physical fragment for each part of a page.
fn bare_pages(rig: &Rig, packet: &Packet) -> Vec<Fragment> {
    let mut pages = Vec::new();
    for piece in &packet.0 {
        let mut rest = &piece[..];
        while !rest.is_empty() {
            let len = rest.len().min(PAGE - rest.as_ptr().addr() % PAGE);
            let start = rig.platform.translate(rest.as_ptr(), len).unwrap().start;
            pages.push(Fragment::physical(start, len));
            rest = &rest[len..];
        }
    }
    pages
}

fn config() -> Config {
    let mut config = Config {
        failure_persistence: None,
        max_global_rejects: u32::MAX,
        ..Config::default()
    };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn segments_obey_every_limit_the_bytes_arrive_and_the_pool_ends_empty(
        setup in setup(),
        limits in vec(limits(), 1..3),
        steps in vec(prop_oneof![
            4 => chain().prop_map(Step::Load),
            2 => any::<usize>().prop_map(Step::Finish),
            1 => any::<usize>().prop_map(Step::Cancel),
        ], 1..16),
    ) {
        // Two pages in three are out of reach under such a filter, so no block of IOVAs would be.
        prop_assume!(!(setup.iommu && limits.iter().any(|it| it.filter)));
        let rig = Rig::with(setup);
        let tag = build(&rig.root, &limits);
        let (idle, waiting, running) = Default::default();
        let mut driver = Driver { rig: &rig, limits: &limits, tag, idle, waiting, running };
        let mut next_page = 0;
        for step in steps {
            match step {
                Step::Load(pieces) => driver.load(lay_out(&rig, &pieces, &mut next_page)),
                Step::Finish(index) if !driver.running.is_empty() => driver.finish(index),
                Step::Finish(_) => {}
                Step::Cancel(index) => drop(driver.waiting.remove(index % 3)),
            }
            driver.start_what_is_ready();
        }
        while !driver.running.is_empty() {
            driver.finish(0);
            driver.start_what_is_ready();
        }
        prop_assert_eq!((driver.waiting.len(), rig.counters().pool_pages_in_use), (0, 0));
        prop_assert!(rig.iommu.iter().all(|iommu| iommu.tables().pages.is_empty()));
    }

    #[test]
    fn a_load_comes_out_the_same_whoever_listens(
        setup in setup(),
        limits in vec(limits(), 1..2),
        loads in vec(prop_oneof![chain(), packet(), chain().prop_map(|it| it[..1].to_vec())], 2),
        gives_long_runs in any::<bool>(),
        is_bare in prop::bool::weighted(0.25),
        direction in select(vec![Direction::ToDevice, Direction::Bidirectional]),
    ) {
        struct Silent;
        impl Observer for Silent {}
        prop_assume!(!(setup.iommu && limits.iter().any(|it| it.filter)));
        let answers = |is_observed| {
            let observe = |bus: BusBuilder| if is_observed { bus.observer(Silent) } else { bus };
            let rig = Rig::customised(setup, observe);
            let map = RawMap::new(&build(&rig.root, &limits)).unwrap();
            rig.platform.gives_long_runs.store(gives_long_runs, Relaxed);
            let mut next_page = 0;
            let packets = [0, 1].map(|it| lay_out(&rig, &loads[it], &mut next_page));
            // A later load may find a parked page.
            [0, 0, 1].map(|it| {
                let fragments = match is_bare {
                    true => bare_pages(&rig, &packets[it]),
                    false => packets[it].0.iter().map(TestBuffer::fragment).collect(),
                };
                // SAFETY: the platform keeps the buffers' memory, and no device runs.
                let loaded = unsafe { map.load(Chain::<Vec<_>>(fragments), direction) }.map(spans);
                let bounces: Vec<_> = map.bounces().map(|it| (it.offset, it.len)).collect();
                let sync = |op| rig.platform.record(|| _ = map.do_sync(op));
                let syncs: Vec<_> = SyncOps::all().iter().map(sync).collect();
                map.do_unload();
                (loaded, bounces, syncs)
            })
        };
        prop_assert_eq!(answers(true), answers(false));
    }
}
