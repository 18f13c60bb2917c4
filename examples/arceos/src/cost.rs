//! What the `dma-api` adapter costs, beside ArceOS's own back end.
//!
//! Under QEMU's `-icount shift=0`, each instruction takes a nanosecond.

use alloc::{boxed::Box, vec, vec::Vec};
use core::{hint::black_box, num::NonZeroUsize};

use ax_runtime::hal::{mem::virt_to_phys, time::monotonic_time_nanos};
use dma_api::{
    CpuDmaBuffer, DeviceDma, DmaCoherency, DmaConstraints, DmaDeviceInfo,
    DmaDirection::{Bidirectional, ToDevice},
    DmaDomainId, DmaOp, StreamingMap,
};

use crate::{DMA, Result, dma_memory};

const PAGE: usize = 4096;
const RING: usize = 512;
const TURNS: u64 = RING as u64;

#[derive(Clone)]
#[repr(align(4096))]
struct Pages([u8; 2 * PAGE]);

type Workload = fn(&DeviceDma) -> Result<u64>;

const WORKLOADS: [(&str, Workload); 5] = [
    ("allocate and free", allocate),
    ("map in place", |dma| {
        map(dma, &mut Box::new(Pages([0; _])).0[..PAGE])
    }),
    ("map in a ring of 512", ring),
    ("bounce for reach", beyond_reach),
    ("bounce for alignment", |dma| {
        map(dma, &mut Box::new(Pages([0; _])).0[64..][..PAGE])
    }),
];

pub fn device(op: &'static dyn DmaOp, coherency: DmaCoherency) -> DeviceDma {
    let anywhere = DmaConstraints::new(u64::MAX);
    let info = DmaDeviceInfo::new(DmaDomainId::Direct, coherency, anywhere);
    black_box(DeviceDma::new(info, op))
}

pub fn compare() -> Result {
    println!("instructions for 4 KiB                  native adapter  ratio");
    for (coherency, sort) in [
        (DmaCoherency::NonCoherent, "not coherent"),
        (DmaCoherency::Coherent, "coherent"),
    ] {
        for (name, workload) in WORKLOADS {
            let native = workload(&device(axklib::dma::op(), coherency))?;
            let ours = workload(&device(&DMA, coherency))?;
            let ratio = ours as f64 / native as f64;
            println!("cost: {sort:12} {name:20} {native:6} {ours:7} {ratio:6.2}");
        }
    }
    burst()
}

/// The least of several runs, since a timer's interrupt adds to some. One before them fills the ring.
fn instructions(mut turn: impl FnMut() -> Result) -> Result<u64> {
    (0..TURNS).try_for_each(|_| turn())?;
    (0..5).try_fold(u64::MAX, |least, _| {
        let start = monotonic_time_nanos();
        (0..TURNS).try_for_each(|_| turn())?;
        Ok(least.min((monotonic_time_nanos() - start) / TURNS))
    })
}

/// As each of ArceOS's block requests does.
fn allocate(dma: &DeviceDma) -> Result<u64> {
    let len = const { NonZeroUsize::new(PAGE).unwrap() };
    instructions(|| {
        let buffer = CpuDmaBuffer::new_zero(dma, len, PAGE, ToDevice)?;
        drop(buffer.prepare_for_device());
        Ok(())
    })
}

fn beyond_reach(dma: &DeviceDma) -> Result<u64> {
    let is_high =
        |block: &Vec<Pages>| virt_to_phys(block.as_ptr().addr().into()).as_usize() >> 32 != 0;
    let mut blocks = vec![Vec::with_capacity(256)];
    // The heap gives out low memory first.
    while !blocks.last().is_some_and(is_high) {
        blocks.push(Vec::with_capacity(256));
    }
    let mut high = blocks.pop().unwrap_or_default();
    drop(blocks);
    high.push(Pages([0; _]));
    let narrow = dma.with_constraints(DmaConstraints::new(u32::MAX.into()));
    map(&narrow, &mut high[0].0[..PAGE])
}

fn map(dma: &DeviceDma, buffer: &mut [u8]) -> Result<u64> {
    instructions(|| {
        let map = dma.map_streaming_slice_for_device(buffer, 128, Bidirectional)?;
        map.complete_for_cpu(0..PAGE);
        Ok(())
    })
}

/// Each turn takes back the oldest buffer, and maps it for the device again.
fn ring(dma: &DeviceDma) -> Result<u64> {
    let mut pages = vec![Pages([0; _]); RING];
    let (mut maps, mut next) = (
        Vec::from_iter((0..RING).map(|_| None::<StreamingMap<u8>>)),
        0,
    );
    instructions(|| {
        next = (next + 1) % RING;
        maps[next]
            .iter()
            .for_each(|map| map.complete_for_cpu(0..PAGE));
        maps[next] = None;
        let buffer = &mut pages[next].0[..PAGE];
        maps[next] = Some(dma.map_streaming_slice_for_device(buffer, 128, Bidirectional)?);
        Ok(())
    })
}

fn burst() -> Result {
    const SIZE: usize = 256 << 10;
    let (dma, mut pages) = (
        device(&DMA, DmaCoherency::Coherent),
        vec![0_u8; SIZE + PAGE],
    );
    let odd = 1 + pages.as_ptr().addr() % 2;
    let map = |_| dma.map_streaming_slice(&mut pages[odd..][..SIZE], 2, ToDevice);
    let maps: Vec<_> = (0..64).map(map).collect::<core::result::Result<_, _>>()?;
    println!(
        "DMA memory for 64 bounced maps of 256 KiB: {}",
        dma_memory()
    );
    drop(maps);
    println!("DMA memory after them: {}", dma_memory());
    Ok(())
}
