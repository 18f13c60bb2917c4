//! The adapters as a kernel has them: on a bus with no checker, whose platform counts what it is asked.

use std::{
    cell::{Cell, RefCell},
    ptr::NonNull,
};

use busdma::{
    Bus, Error, PhysAddr, Tag,
    port::{Cache, CacheOp, LinearPlatform, MemoryRequest, Platform, Region, Run},
};
use busdma_adapters::{
    dma_api::Adapter,
    virtio::{Slot, TagHal},
};
use dma_api::{
    DeviceDma,
    DmaCoherency::{self, Coherent, NonCoherent},
    DmaConstraints, DmaDeviceInfo,
    DmaDirection::{Bidirectional, FromDevice, ToDevice},
    DmaDomainId,
};
use virtio_drivers::{BufferDirection, Hal};

const PAGE: usize = 4096;
const MIB: usize = 1 << 20;
/// Buffers lie here, and DMA memory at 1 MiB.
const HIGH: u64 = 1 << 32;

thread_local! {
    static MAINTAINED: RefCell<Vec<(CacheOp, u64)>> = const { RefCell::new(Vec::new()) };
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting(LinearPlatform);

// SAFETY: it is the linear platform, with no device.
unsafe impl Platform for Counting {
    fn page_size(&self) -> usize {
        PAGE
    }
    fn translate(&self, address: *const u8, len: usize) -> Option<Run> {
        self.0.translate(address, len)
    }
    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        (self.0.allocate(request)).inspect(|it| ALLOCATED.set(ALLOCATED.get() + it.size()))
    }
    unsafe fn free(&self, region: Region) {
        ALLOCATED.set(ALLOCATED.get() - region.size());
        // SAFETY: it came from this platform's `allocate`, and is not in use.
        unsafe { self.0.free(region) }
    }
    unsafe fn maintain(&self, op: CacheOp, run: Run) {
        MAINTAINED.with_borrow_mut(|it| it.push((op, run.start.0)));
    }
    fn lock(&self) -> usize {
        self.0.lock()
    }
    unsafe fn unlock(&self, saved: usize) {
        // SAFETY: this thread's `lock` took it.
        unsafe { self.0.unlock(saved) }
    }
}

/// A coherent bus's tag, and its 16 MiB of RAM. It has 16 pages of uncached memory.
fn machine() -> (Tag, &'static mut [u8]) {
    let [ram, dma, uncached] = [16 * MIB, 64 * MIB, 16 * PAGE].map(|size| {
        let bytes = vec![0_u8; size + PAGE].leak();
        let skip = bytes.as_ptr().align_offset(PAGE);
        &mut bytes[skip..][..size]
    });
    let region = |bytes: &mut [u8], start| {
        let size = bytes.len();
        Region::new(NonNull::from(bytes).cast(), PhysAddr(start), size)
    };
    // SAFETY: there is no device.
    let platform = LinearPlatform::builder(unsafe { Cache::none() }, || 0, drop)
        .ram(region(ram, HIGH))
        .dma_memory(region(dma, MIB as u64))
        .dma_memory(region(uncached, PAGE as u64).coherent());
    // SAFETY: the memory lasts for ever, and there is no device.
    let platform = Counting(unsafe { platform.build() }.unwrap());
    (Bus::builder(platform).build().unwrap(), ram)
}

/// Makes devices on one adapter, from their coherence and their bits of address.
fn devices(tag: &Tag) -> impl Fn(DmaCoherency, u32) -> DeviceDma + use<> {
    let adapter: &Adapter = Box::leak(Box::new(Adapter::new()));
    // SAFETY: the buffers last for ever, and there is no device.
    unsafe { adapter.install(tag, DmaConstraints::new(u64::MAX)) }.unwrap();
    move |coherency, bits| {
        let constraints = DmaConstraints::new(u64::MAX >> (64 - bits));
        let info = DmaDeviceInfo::new(DmaDomainId::Direct, coherency, constraints);
        DeviceDma::new(info, adapter)
    }
}

#[test]
fn caches_are_maintained_for_just_the_devices_that_are_declared_not_coherent() {
    let (tag, ram) = machine();
    let device = devices(&tag);
    for (coherency, bits) in [
        (Coherent, 64),
        (NonCoherent, 64),
        (Coherent, 32),
        (NonCoherent, 32),
    ] {
        let dma = device(coherency, bits);
        let map = dma.map_streaming_slice(&mut ram[..PAGE], 1, Bidirectional);
        let (map, memory) = (
            map.unwrap(),
            dma.contiguous_array_zero::<u8>(64, ToDevice).unwrap(),
        );
        assert_eq!(map.dma_addr() == HIGH, bits == 64);
        MAINTAINED.take();
        map.prepare_for_device(0..PAGE);
        map.complete_for_cpu(0..PAGE);
        memory.prepare_for_device(0..64);
        let expected = [
            (CacheOp::CleanAndInvalidate, map.dma_addr().as_u64()),
            (CacheOp::Invalidate, map.dma_addr().as_u64()),
            (CacheOp::Clean, memory.dma_addr().as_u64()),
        ];
        let expected = if coherency == Coherent {
            &[][..]
        } else {
            &expected
        };
        assert_eq!(MAINTAINED.take(), expected, "{coherency:?}, {bits} bits");
    }
}

#[test]
fn a_buffer_bounces_for_each_constraint_that_it_misses() {
    let (tag, ram) = machine();
    let dma = devices(&tag)(NonCoherent, 64);
    let anywhere = dma.info().constraints();
    for (constraints, start, direction, bounces) in [
        (anywhere, 1, ToDevice, false),
        (anywhere, 1, FromDevice, true),
        (anywhere.with_align(128), 128, FromDevice, false),
        (anywhere.with_align(128), 64, FromDevice, true),
        (anywhere.with_boundary(512), 256, ToDevice, false),
        (anywhere.with_boundary(512), 257, ToDevice, true),
        (DmaConstraints::new(HIGH + 255), 0, ToDevice, false),
        (DmaConstraints::new(HIGH + 255), 1, ToDevice, true),
    ] {
        let dma = dma.with_constraints(constraints);
        let map = dma.map_streaming_slice(&mut ram[start..][..256], 1, direction);
        assert_eq!(
            map.unwrap().dma_addr() < HIGH,
            bounces,
            "{constraints:?} at {start}"
        );
    }
}

#[test]
fn streaming_takes_dma_memory_only_while_buffers_bounce() {
    let (tag, ram) = machine();
    let device = devices(&tag);
    let mut burst = |bits| {
        let dma = device(Coherent, bits);
        let map = |buffer| dma.map_streaming_slice(buffer, 1, ToDevice).unwrap();
        let _maps = Vec::from_iter(ram.chunks_mut(256 << 10).map(map));
        ALLOCATED.get()
    };
    assert_eq!(burst(64), 0);
    assert!(burst(32) >= 16 * MIB);
    assert!(ALLOCATED.get() <= 2 * MIB, "{} are kept", ALLOCATED.get());
}

#[test]
fn idle_memory_makes_way_for_a_ring_that_needs_it() {
    let dma = devices(&machine().0)(NonCoherent, 64);
    for pages in [16, 15, 17] {
        let ring = dma.coherent_array_zero::<u8>(pages * PAGE);
        assert_eq!(ring.is_ok(), pages <= 16);
    }
}

#[test]
fn a_steady_load_asks_the_platform_for_nothing() {
    let (tag, ram) = machine();
    let dma = devices(&tag)(NonCoherent, 32);
    let mut request = || {
        let _memory = dma.contiguous_array_zero::<u8>(PAGE, ToDevice).unwrap();
        let map = |buffer| dma.map_streaming_slice(buffer, 1, ToDevice).unwrap();
        let _maps = Vec::from_iter(ram.chunks_mut(1500).take(32).map(map));
        ALLOCATIONS.get()
    };
    assert_eq!(request(), request());
}

busdma_adapters::virtio_slot!(Wide);
busdma_adapters::virtio_slot!(Narrow);
busdma_adapters::virtio_slot!(Reserved);

/// Shares all of `ram` at once, and returns the DMA memory that was taken meanwhile.
fn share_all<S: Slot>(ram: &mut [u8]) -> usize {
    let buffers = Vec::from_iter(ram.chunks_mut(MIB).map(NonNull::from));
    // SAFETY: the buffers are borrowed until they are unshared, and there is no device.
    unsafe {
        let share = |&buffer| (TagHal::<S>::share(buffer, BufferDirection::Both), buffer);
        let (shared, taken) = (Vec::from_iter(buffers.iter().map(share)), ALLOCATED.get());
        for (address, buffer) in shared {
            TagHal::<S>::unshare(address, buffer, BufferDirection::Both);
        }
        taken
    }
}

#[test]
fn virtio_takes_dma_memory_only_while_buffers_bounce_unless_it_is_reserved() {
    let (tag, ram) = machine();
    let narrow = Tag::builder(&tag).address_bits(32).build().unwrap();
    Wide::adapter().install(&tag, 256, MIB).unwrap();
    Narrow::adapter().install(&narrow, 256, MIB).unwrap();
    assert_eq!(share_all::<Wide>(ram), 0);
    assert_eq!((share_all::<Narrow>(ram), ALLOCATED.get()), (16 * MIB, 0));

    Reserved::adapter()
        .install_reserved(&narrow, 16, MIB)
        .unwrap();
    ALLOCATIONS.set(0);
    assert_eq!(
        (share_all::<Reserved>(ram), ALLOCATIONS.get()),
        (16 * MIB, 0)
    );
}
