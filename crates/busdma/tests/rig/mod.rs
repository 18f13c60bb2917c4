//! A machine whose physical layout each test spells out, with a device that uses only bus addresses.

#![allow(
    dead_code,
    unused_imports,
    unused_macros,
    reason = "each test program uses a part of it"
)]

pub(crate) mod heap;
mod iommu;
mod platform;
mod waiting;

use std::{
    ops::{Deref, DerefMut},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
};

use busdma::{
    Buffer, BufferMut, Bus, BusAddr, BusBuilder, Counters, Direction, Error, Loading, Map, Segment,
    Tag, TagBuilder, ToDevice,
    raw::{RawMap, SyncOps},
    source::{Fragment, Source},
};
pub(crate) use iommu::FakeIommu;
pub(crate) use platform::{Event, FakePlatform, LINE, PAGE, USER_BIAS, USER_SPACE};
pub(crate) use waiting::{Held, Task};

macro_rules! assert_matches {
    ($value:expr, $pattern:pat) => {
        match $value {
            $pattern => {}
            other => panic!("{other:?} is not {}", stringify!($pattern)),
        }
    };
}
pub(crate) use assert_matches;

/// Out of a 32-bit device's reach.
pub(crate) const HIGH: u64 = 8 << 30;
/// In its reach, and above what the platform allocates first.
pub(crate) const LOW: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Setup {
    pub(crate) noncoherent: bool,
    pub(crate) iommu: bool,
    pub(crate) offset: i64,
    pub(crate) bounce_pages: Option<usize>,
}

pub(crate) struct Rig {
    pub(crate) platform: Arc<FakePlatform>,
    pub(crate) iommu: Option<FakeIommu>,
    pub(crate) root: Tag,
    pub(crate) driver_lock: Arc<Mutex<()>>,
    offset: i64,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with(Setup::default())
    }

    pub(crate) fn with_pool(pages: usize) -> Self {
        let bounce_pages = Some(pages);
        Self::with(Setup {
            bounce_pages,
            ..Setup::default()
        })
    }

    pub(crate) fn noncoherent() -> Self {
        Self::with(Setup {
            noncoherent: true,
            ..Setup::default()
        })
    }

    pub(crate) fn with_iommu() -> Self {
        Self::with(Setup {
            iommu: true,
            ..Setup::default()
        })
    }

    pub(crate) fn with(setup: Setup) -> Self {
        Self::customised(setup, |bus| bus)
    }

    pub(crate) fn customised(setup: Setup, more: impl FnOnce(BusBuilder) -> BusBuilder) -> Self {
        let platform = Arc::new(FakePlatform::new(setup.noncoherent));
        let iommu = setup.iommu.then(FakeIommu::default);
        let mut bus = Bus::builder(platform.clone()).offset(setup.offset);
        if setup.noncoherent {
            bus = bus.noncoherent();
        }
        if let Some(pages) = setup.bounce_pages {
            bus = bus.bounce_pages(pages);
        }
        if let Some(iommu) = &iommu {
            bus = bus.iommu(iommu.clone(), [BusAddr(0)..=BusAddr((1 << 48) - 1)]);
        }
        Self {
            platform,
            iommu,
            root: more(bus).build().unwrap(),
            driver_lock: Arc::default(),
            offset: setup.offset,
        }
    }

    /// A tag for up to 64 KiB in 32 segments, with the driver's lock.
    pub(crate) fn tag(&self) -> TagBuilder {
        let lock = self.driver_lock.clone();
        let tag = Tag::builder(&self.root).max_size(64 << 10).max_segments(32);
        tag.lock(move |run| {
            let _guard = lock.lock().unwrap_or_else(|poison| poison.into_inner());
            run();
        })
    }

    pub(crate) fn tag32(&self) -> Tag {
        self.tag().address_bits(32).build().unwrap()
    }

    /// A 32-bit tag for loads of this size, in up to so many segments.
    pub(crate) fn shaped(&self, max_size: usize, max_segments: usize) -> TagBuilder {
        let lock = self.driver_lock.clone();
        let tag = Tag::builder(&self.root).address_bits(32);
        let tag = tag.lock(move |run| drop((lock.lock(), run())));
        tag.max_size(max_size).max_segments(max_segments)
    }

    /// Loads `len` bytes that are out of a 32-bit reach, on a new map.
    pub(crate) fn try_hold(&self, tag: &Tag, len: usize) -> Result<Held, Error> {
        Held::load(RawMap::new(tag)?, self.buffer_at(HIGH, len))
    }

    #[track_caller]
    pub(crate) fn hold(&self, tag: &Tag, len: usize) -> Held {
        self.try_hold(tag, len).unwrap()
    }

    /// The same load, as a task that may wait.
    pub(crate) fn wait(&self, tag: &Tag, len: usize) -> Task<Loading<TestBuffer, ToDevice>> {
        let map = Map::new(tag).unwrap();
        Task::new(map.load_or_wait(self.buffer_at(HIGH, len), ToDevice))
    }

    /// `len` bytes of a pattern, starting `offset` bytes into these physical pages.
    pub(crate) fn buffer(&self, pages: &[u64], offset: usize, len: usize) -> TestBuffer {
        assert!(offset + len <= pages.len() * PAGE);
        let start = self.platform.place_pages(pages).wrapping_add(offset);
        let _platform = self.platform.clone();
        let mut buffer = TestBuffer {
            start,
            len,
            _platform,
        };
        buffer.copy_from_slice(&pattern(pages.iter().sum::<u64>() >> 12, len));
        buffer
    }

    /// A physically contiguous buffer.
    pub(crate) fn buffer_at(&self, address: u64, len: usize) -> TestBuffer {
        let offset = address as usize % PAGE;
        let count = (offset + len).div_ceil(PAGE).max(1) as u64;
        let page = |index| address - offset as u64 + index * PAGE as u64;
        self.buffer(&(0..count).map(page).collect::<Vec<_>>(), offset, len)
    }

    pub(crate) fn counters(&self) -> Counters {
        self.root.bus().counters()
    }

    pub(crate) fn run_deferred(&self) -> usize {
        self.root.bus().run_deferred()
    }

    pub(crate) fn device_read(&self, segments: &[Segment]) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.device_access(segments, Direction::ToDevice, |memory| {
            bytes.extend(&*memory)
        });
        bytes
    }

    /// Writes as many bytes as `data` has.
    pub(crate) fn device_write(&self, segments: &[Segment], mut data: &[u8]) {
        self.device_access(segments, Direction::FromDevice, |memory| {
            let front = data.split_off(..memory.len().min(data.len())).unwrap();
            memory[..front.len()].copy_from_slice(front);
        });
    }

    /// Where an access of the device lands.
    pub(crate) fn physical(&self, address: u64, how: Direction) -> u64 {
        match &self.iommu {
            Some(iommu) => iommu.translate(address, how).expect("an IOMMU fault"),
            None => address.wrapping_sub(self.offset as u64),
        }
    }

    fn device_access(
        &self,
        segments: &[Segment],
        how: Direction,
        mut visit: impl FnMut(&mut [u8]),
    ) {
        for segment in segments {
            let mut done = 0;
            while done < segment.len {
                let address = segment.addr.offset(done).0;
                let len = (segment.len - done).min(PAGE - address as usize % PAGE);
                (self.platform).with_memory(self.physical(address, how), len, &mut visit);
                done += len;
            }
        }
    }
}

pub(crate) fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len.next_multiple_of(8)];
    for (index, word) in bytes.chunks_mut(8).enumerate() {
        let mixed = (seed ^ (index as u64 + 1) << 20).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        word.copy_from_slice(&(mixed ^ mixed >> 29).to_le_bytes());
    }
    bytes.truncate(len);
    bytes
}

pub(crate) fn spans(segments: &[Segment]) -> Vec<(u64, usize)> {
    segments.iter().map(|it| (it.addr.0, it.len)).collect()
}

pub(crate) fn lengths(segments: &[Segment]) -> Vec<usize> {
    segments.iter().map(|it| it.len).collect()
}

pub(crate) fn poll<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}

/// The explicit API, for tests that use a map from one thread and keep their buffers.
pub(crate) trait Explicit {
    fn try_load(&self, source: impl Source) -> Result<Vec<Segment>, Error>;
    fn do_sync(&self, ops: SyncOps) -> Result<(), Error>;
    fn do_unload(&self);
    fn bounced_bytes(&self) -> usize;
}

impl Explicit for RawMap {
    fn try_load(&self, source: impl Source) -> Result<Vec<Segment>, Error> {
        // SAFETY: see the trait. The platform keeps test buffers' memory for as long as any map lives.
        unsafe { self.load(source, Direction::Bidirectional) }.map(<[_]>::to_vec)
    }

    fn do_sync(&self, ops: SyncOps) -> Result<(), Error> {
        // SAFETY: as above.
        unsafe { self.sync(ops) }
    }

    fn do_unload(&self) {
        // SAFETY: as above, and the device only acts within a test's own calls.
        unsafe { self.unload() }
    }

    fn bounced_bytes(&self) -> usize {
        self.bounces().map(|bounce| bounce.len).sum()
    }
}

/// The segments that `source` gets on a new map.
pub(crate) fn segments_of(tag: &Tag, source: impl Source) -> Result<Vec<Segment>, Error> {
    let map = RawMap::new(tag).unwrap();
    let segments = map.try_load(source);
    map.do_unload();
    segments
}

pub(crate) struct TestBuffer {
    start: *mut u8,
    len: usize,
    _platform: Arc<FakePlatform>,
}

impl TestBuffer {
    pub(crate) fn fragment(&self) -> Fragment {
        Fragment::new(self.start, self.len)
    }

    pub(crate) fn raw(&self) -> *mut [u8] {
        std::ptr::slice_from_raw_parts_mut(self.start, self.len)
    }
}

impl std::fmt::Debug for TestBuffer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.raw().fmt(f)
    }
}

impl Deref for TestBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the platform keeps the pages, and gave them to this buffer alone.
        unsafe { &*self.raw() }
    }
}

impl DerefMut for TestBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { &mut *self.raw() }
    }
}

impl Source for TestBuffer {
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        std::iter::once(self.fragment())
    }
}

// SAFETY: it owns its bytes.
unsafe impl Send for TestBuffer {}
// SAFETY: it owns its bytes, which are on the heap.
unsafe impl Buffer for TestBuffer {}
// SAFETY: as above, and they are plain.
unsafe impl BufferMut for TestBuffer {}
