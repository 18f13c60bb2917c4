//! The address space, in Sv39. The board has RAM from 2 GiB to 6 GiB.

use busdma_device::Mmio;

use crate::machine::block::{self, Block, GIB};

const DEVICES: [Block; 2] = [Block::new(0, 0), Block::new(1, 1)];
/// The firmware, and then the code, the statics and the boot stack.
pub const IMAGE: Block = Block::new(2, 2);
const DMA: Block = Block::new(131, 3);
pub const CACHED_DMA: Block = Block {
    size: GIB / 2,
    ..DMA
};
/// Devices snoop here, so it needs no other mapping. Elsewhere Svpbmt would give it one.
pub const UNCACHED_DMA: Block = Block {
    address: DMA.address + CACHED_DMA.size,
    physical: DMA.physical + CACHED_DMA.size as u64,
    ..CACHED_DMA
};
/// It lies above 4 GiB, so a 32-bit device reaches no buffer.
pub const HEAP: Block = Block::new(132, 4);

/// The PCIe bridge's configuration space, its window for registers, and the first of its four lines.
pub const ECAM: usize = 0x3000_0000;
pub const PCI_WINDOW: usize = 0x4000_0000;
pub const FIRST_PCI_LINE: u32 = 32;

#[repr(align(4096))]
pub(super) struct Table([u64; 512]);

pub(super) static TABLE: Table = {
    /// Valid, readable, writable, accessed and dirty.
    const DATA: u64 = 0xc7;
    const EXECUTE: u64 = 1 << 3;
    let mut table = Table([0; 512]);
    let mut blocks: &[(Block, u64)] = &[
        (DEVICES[0], DATA),
        (DEVICES[1], DATA),
        (IMAGE, DATA | EXECUTE),
        (DMA, DATA),
        (HEAP, DATA),
    ];
    while let [(block, flags), rest @ ..] = blocks {
        table.0[block.address / GIB] = block.physical >> 12 << 10 | *flags;
        blocks = rest;
    }
    table
};

/// The registers at a physical address.
pub fn registers(address: usize, size: usize) -> Mmio {
    // SAFETY: the table maps them so.
    unsafe { block::registers(&DEVICES, address, size) }
}
