//! The address space. The board has RAM from 1 GiB to 5 GiB.

use busdma_device::Mmio;

use crate::machine::block::{self, Block, GIB};

const DEVICES: [Block; 2] = [Block::new(0, 0), Block::new(256, 256)];
/// The code, the statics and the boot stack.
pub const IMAGE: Block = Block::new(1, 1);
pub const UNCACHED_DMA: Block = Block::new(192, 2);
pub const CACHED_DMA: Block = Block::new(131, 3);
/// It lies above 4 GiB, so a 32-bit device reaches no buffer.
pub const HEAP: Block = Block::new(132, 4);

/// The PCIe bridge's configuration space, its window for registers, and the first of its four lines.
pub const ECAM: usize = 0x40_1000_0000;
pub const PCI_WINDOW: usize = 0x1000_0000;
pub const FIRST_PCI_LINE: u32 = 35;

/// `MAIR_EL1`: device memory, write-back memory, and uncached memory.
pub(super) const ATTRIBUTES: u64 = 0x44_ff_04;
/// `TCR_EL1`: 40 physical bits, no upper half, cached walks, pages of 4 KiB, and 39 virtual bits.
pub(super) const TRANSLATION: u64 = 2 << 32 | 2 << 30 | 1 << 23 | 0x35 << 8 | 25;

#[repr(align(4096))]
pub(super) struct Table([u64; 512]);

pub(super) static TABLE: Table = {
    const ACCESSED_SHARED_BLOCK: u64 = 0x701;
    const NEVER_EXECUTE: u64 = 3 << 53;
    // Each names one of the `ATTRIBUTES`.
    let (device, cached, uncached) = (0, 1 << 2, 2 << 2);
    let mut table = Table([0; 512]);
    let mut blocks: &[(Block, u64)] = &[
        (DEVICES[0], device | NEVER_EXECUTE),
        (DEVICES[1], device | NEVER_EXECUTE),
        (IMAGE, cached),
        (UNCACHED_DMA, uncached | NEVER_EXECUTE),
        (CACHED_DMA, cached | NEVER_EXECUTE),
        (HEAP, cached | NEVER_EXECUTE),
    ];
    while let [(block, flags), rest @ ..] = blocks {
        table.0[block.address / GIB] = block.physical | *flags | ACCESSED_SHARED_BLOCK;
        blocks = rest;
    }
    table
};

/// The registers at a physical address.
pub fn registers(address: usize, size: usize) -> Mmio {
    // SAFETY: the table maps them so.
    unsafe { block::registers(&DEVICES, address, size) }
}
