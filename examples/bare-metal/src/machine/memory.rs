//! The address space, in blocks of 1 GiB, and the heap. The board has RAM from 1 GiB to 5 GiB.

use core::{
    alloc::{GlobalAlloc, Layout},
    ptr::{self, NonNull},
};

use busdma_device::Mmio;
use linked_list_allocator::Heap;

use super::cpu::Masked;

/// A block of the address space.
#[derive(Clone, Copy)]
pub struct Block {
    address: usize,
    pub physical: u64,
    kind: Kind,
}

/// An index into [`ATTRIBUTES`].
#[derive(Clone, Copy)]
enum Kind {
    Device,
    Cached,
    Uncached,
}

pub const BLOCK_SIZE: usize = 1 << 30;
/// Where the PCIe configuration space starts.
pub const ECAM: usize = 0x40_1000_0000;

const LOW_DEVICES: Block = Block::new(0, 0, Kind::Device);
const HIGH_DEVICES: Block = Block::new(256, 256, Kind::Device);
/// The code, the statics and the boot stack.
pub const IMAGE: Block = Block::new(1, 1, Kind::Cached);
pub const UNCACHED_DMA: Block = Block::new(192, 2, Kind::Uncached);
pub const CACHED_DMA: Block = Block::new(131, 3, Kind::Cached);
/// It lies above 4 GiB, so a 32-bit device reaches no buffer.
pub const HEAP: Block = Block::new(132, 4, Kind::Cached);

/// `MAIR_EL1`: device memory, write-back memory, and uncached memory.
pub(super) const ATTRIBUTES: u64 = 0x44_ff_04;
/// `TCR_EL1`: 40 physical bits, no upper half, cached walks, pages of 4 KiB, and 39 virtual bits.
pub(super) const TRANSLATION: u64 = 2 << 32 | 2 << 30 | 1 << 23 | 0x35 << 8 | 25;

#[repr(align(4096))]
pub(super) struct Table([u64; 512]);

pub(super) static TABLE: Table = {
    const ACCESSED_SHARED_BLOCK: u64 = 0x701;
    const NEVER_EXECUTE: u64 = 3 << 53;
    let mut table = Table([0; 512]);
    let mut blocks: &[Block] = &[
        LOW_DEVICES,
        HIGH_DEVICES,
        IMAGE,
        UNCACHED_DMA,
        CACHED_DMA,
        HEAP,
    ];
    while let [block, rest @ ..] = blocks {
        let execute = if block.address == IMAGE.address {
            0
        } else {
            NEVER_EXECUTE
        };
        table.0[block.address / BLOCK_SIZE] =
            block.physical | (block.kind as u64) << 2 | ACCESSED_SHARED_BLOCK | execute;
        blocks = rest;
    }
    table
};

impl Block {
    const fn new(virtual_block: usize, physical_block: usize, kind: Kind) -> Self {
        let (address, physical) = (
            virtual_block * BLOCK_SIZE,
            (physical_block * BLOCK_SIZE) as u64,
        );
        Self {
            address,
            physical,
            kind,
        }
    }

    pub fn pointer(self) -> NonNull<u8> {
        pointer(self.address)
    }
}

pub fn pointer(address: usize) -> NonNull<u8> {
    NonNull::new(ptr::with_exposed_provenance_mut(address)).expect("nothing lies at address 0")
}

/// The registers at a physical address, which is their virtual one too.
pub fn registers(address: usize, size: usize) -> Mmio {
    let within =
        |block: Block| address >= block.address && address + size <= block.address + BLOCK_SIZE;
    assert!(address.is_multiple_of(8) && (within(LOW_DEVICES) || within(HIGH_DEVICES)));
    // SAFETY: the range is mapped for good, as device memory.
    unsafe { Mmio::new(pointer(address), size) }
}

#[global_allocator]
static ALLOCATOR: Masked<Heap> = Masked::new(Heap::empty());

/// # Safety
///
/// It is called once, with the MMU on.
pub(super) unsafe fn start_heap() {
    // SAFETY: nothing else uses the block.
    ALLOCATOR.with(|heap| unsafe { heap.init(HEAP.pointer().as_ptr(), BLOCK_SIZE) });
}

// SAFETY: `Heap` keeps the contract, and has one user at a time.
unsafe impl GlobalAlloc for Masked<Heap> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let place = self.with(|heap| heap.allocate_first_fit(layout));
        place.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, place: *mut u8, layout: Layout) {
        // SAFETY: it came from `alloc`, with this layout.
        self.with(|heap| unsafe { heap.deallocate(NonNull::new_unchecked(place), layout) });
    }
}
