//! Following a command's data pointers.

use busdma::{BusAddr, Segment};

use super::command::{Command, DATA_TRANSFER_ERROR, INVALID_PRP_OFFSET, Status};
use crate::device::Dma;

/// The memory for `len` bytes of data. Only the first entry may start inside a page.
pub(super) fn segments(
    command: &Command,
    len: usize,
    page_size: u64,
    dma: &Dma,
) -> Result<Vec<Segment>, Status> {
    let aligned = |address: u64, to| {
        address
            .is_multiple_of(to)
            .then_some(BusAddr(address))
            .ok_or(INVALID_PRP_OFFSET)
    };
    let rest_of_page = |address: BusAddr| (page_size - address.0 % page_size) as usize;
    let (first, second) = (aligned(command.quad_word(6), 4)?, command.quad_word(8));
    let mut left = len.saturating_sub(rest_of_page(first));
    let wanted = left.div_ceil(page_size as usize);

    let mut pages = if wanted == 1 {
        vec![second]
    } else {
        Vec::new()
    };
    let mut list = if wanted > 1 {
        aligned(second, 8)?
    } else {
        BusAddr(0)
    };
    while pages.len() < wanted {
        let (missing, room) = (wanted - pages.len(), rest_of_page(list) / 8);
        let mut bytes = vec![0; 8 * missing.min(room)];
        dma.read(list, &mut bytes)
            .map_err(|_| DATA_TRANSFER_ERROR)?;
        pages.extend(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes));
        // The last entry of a full page leads to the next page of the list.
        if let Some(next) = pages.pop_if(|_| missing > room) {
            list = aligned(next, page_size)?;
        }
    }

    let mut segments = vec![Segment {
        addr: first,
        len: len - left,
    }];
    for page in pages {
        let (addr, len) = (aligned(page, page_size)?, left.min(page_size as usize));
        left -= len;
        match segments.last_mut() {
            Some(last) if last.addr.offset(last.len) == addr => last.len += len,
            _ => segments.push(Segment { addr, len }),
        }
    }
    Ok(segments)
}
