//! `<busdma/dma.h>`, and the buses of `<busdma/port.h>`.

mod graveyard;
mod handle;
mod load;
mod lock;
mod map;
mod platform;
mod showing;
mod source;
pub(crate) mod tag;

use core::ffi::c_int;

const BUS_DMA_NOWAIT: c_int = 0x1;
const BUS_DMA_ALLOCNOW: c_int = 0x2;
const BUS_DMA_COHERENT: c_int = 0x4;
const BUS_DMA_ZERO: c_int = 0x8;
const BUS_DMA_NOWRITE: c_int = 0x100;
const BUS_DMA_NOCACHE: c_int = 0x200;
const BUS_DMA_KEEP_PG_OFFSET: c_int = 0x400;
const BUS_DMA_LOAD_MBUF: c_int = 0x800;
const BUS_DMA_STRICT_ORDER: c_int = 0x10000;
const BUSDMA_SEGMENTS_UNCHANGED: c_int = 0x20000;
