//! How much the bounce pool holds, and how well it packs.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    process::ExitCode,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use busdma::{Map, Tag, TagBuilder, ToDevice, Transfer};
use busdma_bench::{
    command::{self, number},
    drivers::{disk_tag, root, rx_tag, translated, tx_tag},
    machine::{Dice, PAGE, Placement::Above4G},
};

const USAGE: &str = "usage: pool reserve KIND
       pool pressure PAGES PERCENT";

/// The bytes that are allocated.
struct Heap(AtomicUsize);

#[global_allocator]
static HEAP: Heap = Heap(AtomicUsize::new(0));

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        self.0.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn large_disk_tag(root: &Tag) -> TagBuilder {
    let paged = Tag::builder(root).alignment(4).boundary(4096);
    paged.max_size(1 << 20).max_segments(257)
}

/// Loads as many as it can of 4 queues of 1,024 maps, on a bus with default settings. Returns the
/// transfers of a 32-bit device, their pool's KiB and the heap's bytes for each map; the last two for
/// a 64-bit device; and the MiB of addresses that the transfers span behind an IOMMU.
fn reserve(kind: &str) -> Option<[f64; 6]> {
    let (limits, len): (fn(&Tag) -> TagBuilder, usize) = match kind {
        "rx" => (rx_tag, 2048),
        "tx" => (tx_tag, 1500),
        "disk" => (disk_tag, 128 << 10),
        "disk1M" => (large_disk_tag, 128 << 10),
        _ => return None,
    };
    let load_all = |bits, iommu| {
        let (root, mut ram) = root(Above4G, if iommu { translated } else { |bus| bus });
        let buffer: &'static [u8] = ram.take(len);
        let tags = [(); 4].map(|()| limits(&root).address_bits(bits).build().unwrap());
        let before = HEAP.0.load(Relaxed);
        let maps: Vec<_> = (0..4096)
            .map(|index| Map::new(&tags[index / 1024]).unwrap())
            .collect();
        let heap = (HEAP.0.load(Relaxed) - before) / maps.len();
        let loaded = maps
            .into_iter()
            .filter_map(|map| map.load(buffer, ToDevice).ok());
        let addresses: Vec<_> = loaded.map(|it| it.segments()[0].addr.0).collect();
        (
            addresses,
            root.bus().counters().pool_pages * PAGE / 1024,
            heap,
        )
    };
    let (bounced, pool, heap) = load_all(32, false);
    let (_, wide_pool, wide_heap) = load_all(64, false);
    let (translated, ..) = load_all(32, true);
    assert_eq!(translated.len(), 4096, "an IOMMU has room for them all");
    let span = translated.iter().max()? - translated.iter().min()?;
    Some(
        [
            bounced.len(),
            pool,
            heap,
            wide_pool,
            wide_heap,
            span.div_ceil(1 << 20) as usize,
        ]
        .map(|it| it as f64),
    )
}

/// Loads of 1 to 64 pages end in random order, and keep the pool at most `percent` full. Each would fit
/// by the count of free pages. Returns the percentage that are refused, and the pool's mean use.
fn pressure(pool: usize, percent: usize) -> Option<[f64; 2]> {
    const LOADS: usize = 20_000;
    let most = Some(pool * percent.min(100) / 100).filter(|&pages| pages >= 64)?;
    let (root, mut ram) = root(Above4G, |bus| bus.bounce_pages(pool));
    let tag = disk_tag(&root).address_bits(32).build().unwrap();
    let memory: &'static [u8] = ram.take(64 * PAGE);
    let mut idle: Vec<_> = (0..512).map(|_| Map::new(&tag).unwrap()).collect();
    assert_eq!(root.bus().counters().pool_pages, pool);
    let (mut dice, mut running) = (Dice(4), Vec::<Transfer<&[u8], _>>::new());
    let (mut used, mut refusals, mut total) = (0, 0, 0);
    for _ in 0..LOADS {
        let (pages, mut refused) = (1 + dice.below(64), false);
        loop {
            if used + pages <= most {
                match idle.pop().unwrap().load(&memory[..pages * PAGE], ToDevice) {
                    Ok(transfer) => break running.push(transfer),
                    Err(rejected) => idle.push(rejected.value.0),
                }
                refused = true;
            }
            let (map, buffer) = running.swap_remove(dice.below(running.len())).finish();
            used -= buffer.len() / PAGE;
            idle.push(map);
        }
        used += pages;
        total += used;
        refusals += usize::from(refused);
    }
    Some([refusals as f64, total as f64 / pool as f64].map(|it| 100.0 * it / LOADS as f64))
}

fn main() -> ExitCode {
    command::run(USAGE, |arguments| match *arguments {
        ["reserve", kind] => Some(reserve(kind)?.into()),
        ["pressure", pages, percent] => Some(pressure(number(pages)?, number(percent)?)?.into()),
        _ => None,
    })
}
