//! Following a command's data pointers.

use busdma::{BusAddr, Segment};

use super::command::{Command, DATA_TRANSFER_ERROR, INVALID_PRP_OFFSET, Status};
use crate::device::Dma;

/// `address`, if it is a multiple of `alignment`.
pub(super) fn aligned(address: u64, alignment: u64) -> Result<BusAddr, Status> {
    match address % alignment {
        0 => Ok(BusAddr(address)),
        _ => Err(INVALID_PRP_OFFSET),
    }
}

pub(super) fn read(command: &Command, len: usize, page: u64, dma: &Dma) -> Result<Vec<u8>, Status> {
    let segments = segments(command, len, page, dma)?;
    dma.gather(&segments).or(Err(DATA_TRANSFER_ERROR))
}

pub(super) fn write(command: &Command, data: &[u8], page: u64, dma: &Dma) -> Result<(), Status> {
    let segments = segments(command, data.len(), page, dma)?;
    dma.scatter(&segments, data).or(Err(DATA_TRANSFER_ERROR))?;
    Ok(())
}

/// The memory for `len` bytes of data. Only the first entry may start inside a page.
fn segments(command: &Command, len: usize, page: u64, dma: &Dma) -> Result<Vec<Segment>, Status> {
    let rest_of_page = |address: BusAddr| (page - address.0 % page) as usize;
    let (first, second) = (aligned(command.quad_word(6), 4)?, command.quad_word(8));
    let mut left = len.saturating_sub(rest_of_page(first));
    let wanted = left.div_ceil(page as usize);

    let (mut pages, mut list) = match wanted {
        0 | 1 => (vec![second; wanted], BusAddr(0)),
        _ => (Vec::new(), aligned(second, 8)?),
    };
    while pages.len() < wanted {
        let (missing, room) = (wanted - pages.len(), rest_of_page(list) / 8);
        let mut bytes = vec![0; 8 * missing.min(room)];
        dma.read(list, &mut bytes).or(Err(DATA_TRANSFER_ERROR))?;
        pages.extend(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes));
        // The last entry of a full page leads to the next page of the list.
        if let Some(next) = pages.pop_if(|_| missing > room) {
            list = aligned(next, page)?;
        }
    }

    let mut segments = vec![Segment {
        addr: first,
        len: len - left,
    }];
    for start in pages {
        let (addr, len) = (aligned(start, page)?, left.min(page as usize));
        left -= len;
        match segments.last_mut() {
            Some(last) if last.addr.offset(last.len) == addr => last.len += len,
            _ => segments.push(Segment { addr, len }),
        }
    }
    Ok(segments)
}
