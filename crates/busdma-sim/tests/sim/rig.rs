//! The explicit API without the `unsafe`: these tests keep their buffers, and misuse the rest on purpose.

use busdma::{
    BusAddr, Direction, Error, Segment, Tag, TagBuilder,
    port::Caching,
    raw::{MemoryOptions, RawMap, RawMemory, SyncOps},
    source::Fragment,
};
use busdma_sim::{Finding, Kind, Machine, Spec};

pub(crate) const PREREAD: SyncOps = SyncOps::PREREAD;
pub(crate) const PREWRITE: SyncOps = SyncOps::PREWRITE;
pub(crate) const POSTREAD: SyncOps = SyncOps::POSTREAD;
pub(crate) const POSTWRITE: SyncOps = SyncOps::POSTWRITE;

pub(crate) fn machine(spec: &str) -> Machine {
    Machine::new(spec.parse().unwrap())
}

pub(crate) fn tag(machine: &Machine) -> TagBuilder {
    Tag::builder(machine.tag())
        .max_size(16 << 10)
        .max_segments(8)
}

#[track_caller]
pub(crate) fn map(machine: &Machine) -> RawMap {
    RawMap::new(&tag(machine).build().unwrap()).unwrap()
}

/// A page of zeros that is reached only through a raw pointer, as a C driver's buffer is.
pub(crate) struct Page(*mut Aligned);

#[repr(align(4096))]
struct Aligned(#[expect(dead_code, reason = "read through pointers")] [u8; 4096]);

impl Page {
    pub(crate) fn new() -> Self {
        Self(Box::into_raw(Box::new(Aligned([0; 4096]))))
    }

    pub(crate) fn part(&self, offset: usize, len: usize) -> Fragment {
        assert!(offset + len <= 4096);
        Fragment::new(self.0.cast::<u8>().wrapping_add(offset), len)
    }

    pub(crate) fn at(&self, offset: usize) -> *mut u8 {
        self.0.cast::<u8>().wrapping_add(offset)
    }

    pub(crate) fn set(&self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= 4096);
        // SAFETY: in bounds.
        unsafe {
            self.0
                .cast::<u8>()
                .add(offset)
                .copy_from(bytes.as_ptr(), bytes.len())
        }
    }

    pub(crate) fn get(&self, offset: usize, len: usize) -> Vec<u8> {
        // SAFETY: the page is allocated, and the slice ends here.
        let page = unsafe { std::slice::from_raw_parts(self.0.cast::<u8>(), 4096) };
        page[offset..][..len].to_vec()
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        // SAFETY: `new` made it from a box.
        drop(unsafe { Box::from_raw(self.0) });
    }
}

#[track_caller]
pub(crate) fn try_load(
    map: &RawMap,
    bytes: impl busdma::source::Source,
) -> Result<Vec<Segment>, Error> {
    // SAFETY: see the module.
    unsafe { map.load(bytes, Direction::Bidirectional) }.map(<[_]>::to_vec)
}

#[track_caller]
pub(crate) fn load(map: &RawMap, bytes: Fragment) -> BusAddr {
    try_load(map, bytes).unwrap()[0].addr
}

#[track_caller]
pub(crate) fn sync(map: &RawMap, ops: SyncOps) {
    // SAFETY: see the module.
    let _ = unsafe { map.sync(ops) };
}

#[track_caller]
pub(crate) fn unload(map: &RawMap) {
    // SAFETY: see the module.
    unsafe { map.unload() }
}

pub(crate) fn device_reads(machine: &Machine, addr: BusAddr, len: usize) -> Vec<u8> {
    machine.dma().gather(&[Segment { addr, len }]).unwrap()
}

/// 256 loaded zeros of DMA memory. Dropping it unloads and frees them.
pub(crate) struct Ring {
    memory: RawMemory,
    pub(crate) address: BusAddr,
}

impl Ring {
    #[track_caller]
    pub(crate) fn new(machine: &Machine, caching: Caching) -> Self {
        let options = MemoryOptions::new().size(256).zeroed().caching(caching);
        let memory = RawMemory::new(machine.tag(), options).unwrap();
        // SAFETY: see the module.
        let address = unsafe { memory.load(.., Direction::Bidirectional) }.unwrap()[0].addr;
        Self { memory, address }
    }

    pub(crate) fn map(&self) -> &RawMap {
        self.memory.map()
    }

    pub(crate) fn at(&self, offset: usize) -> *mut u8 {
        assert!(offset < 256);
        self.memory.pointer().as_ptr().wrapping_add(offset)
    }

    pub(crate) fn set(&self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= 256);
        // SAFETY: in bounds.
        unsafe { self.at(offset).copy_from(bytes.as_ptr(), bytes.len()) }
    }

    pub(crate) fn get(&self, offset: usize) -> u8 {
        // SAFETY: in bounds.
        unsafe { self.at(offset).read_volatile() }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        unload(self.map());
    }
}

/// Runs a call, and gives its line beside its result.
macro_rules! at {
    ($call:expr) => {
        ($call, line!())
    };
}
pub(crate) use at;

/// Runs a driver with its mistake, and corrected. It returns the line that deserves the blame.
#[track_caller]
pub(crate) fn twins(
    specs: impl Iterator<Item = Spec>,
    kind: Kind,
    driver: impl Fn(&Machine, bool) -> u32,
) -> Finding {
    let file = std::path::Path::new(std::panic::Location::caller().file());
    let file = file.file_name().unwrap().display();
    let all = specs.map(|spec| {
        let corrected = Machine::new(spec);
        driver(&corrected, false);
        assert_eq!(corrected.finish(), []);

        let mistaken = Machine::new(spec);
        let line = driver(&mistaken, true);
        let [finding] = <[_; 1]>::try_from(mistaken.finish()).unwrap();
        assert_eq!((finding.kind, finding.machine.parse()), (kind, Ok(spec)));
        assert!(
            finding.location.ends_with(&format!("{file}:{line}")),
            "{finding}"
        );
        finding
    });
    all.last().unwrap()
}
