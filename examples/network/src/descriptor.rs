//! The card's "legacy" descriptors.

use busdma::Segment;
use busdma_ring::Posted;
use zerocopy::{
    FromBytes, Immutable, IntoBytes,
    little_endian::{U16, U64},
};

const END_OF_FRAME: u8 = 1 << 0;
const APPEND_CRC: u8 = 1 << 1;
const REPORT_STATUS: u8 = 1 << 3;

/// Both rings' descriptors have the fields that we use in the same places.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Descriptor {
    address: U64,
    pub(crate) len: U16,
    checksum_offset: u8,
    command: u8,
    pub(crate) status: u8,
    unused: [u8; 3],
}

impl Descriptor {
    pub(crate) fn to_fill(segment: Segment) -> Self {
        Self {
            address: segment.addr.0.into(),
            ..Self::default()
        }
    }

    pub(crate) fn to_send(posted: Posted) -> Self {
        let end = u8::from(posted.is_last) * (END_OF_FRAME | REPORT_STATUS);
        Self {
            len: (posted.segment.len as u16).into(),
            command: APPEND_CRC | end,
            ..Self::to_fill(posted.segment)
        }
    }
}

/// Whether the card has finished with a descriptor and its buffer.
pub(crate) fn is_done(status: u8) -> bool {
    status & 1 != 0
}
