//! Where the bytes of a load lie. Offsets count from the start of the load.

use std::{
    ops::Range,
    ptr::{self, with_exposed_provenance_mut},
};

use crate::{
    cpu::Hush,
    valgrind::{self, Mark},
};

/// Bytes of a load that are contiguous at some address.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub(crate) offset: usize,
    pub(crate) len: usize,
    pub(crate) address: u64,
}

/// The pieces that `range` overlaps, cut down to it. They are sorted by offset.
pub(crate) fn clip(
    pieces: &[Piece],
    range: &Range<usize>,
) -> impl Iterator<Item = (Range<usize>, *mut u8)> {
    let first = pieces.partition_point(|piece| piece.offset + piece.len <= range.start);
    let overlapping = pieces[first..]
        .iter()
        .take_while(|piece| piece.offset < range.end);
    overlapping.map(|piece| {
        let part = piece.offset.max(range.start)..(piece.offset + piece.len).min(range.end);
        let address = piece.address as usize + (part.start - piece.offset);
        (part, with_exposed_provenance_mut(address))
    })
}

/// Appends to a list of pieces, joining what is contiguous.
pub(crate) fn extend(pieces: &mut Vec<Piece>, address: u64, len: usize) {
    match pieces.last_mut() {
        Some(last) if last.address + last.len as u64 == address => last.len += len,
        last => {
            let offset = last.map_or(0, |last| last.offset + last.len);
            pieces.push(Piece {
                offset,
                len,
                address,
            });
        }
    }
}

/// Copies the load's bytes from `offset` on. The copy counts as set, even where they are not.
///
/// # Safety
///
/// The pieces are allocated memory of this process, which no other thread is writing.
pub(crate) unsafe fn gather(pieces: &[Piece], offset: usize, bytes: &mut [u8]) {
    let _hush = Hush::new();
    for (part, source) in clip(pieces, &(offset..offset + bytes.len())) {
        let to = &mut bytes[part.start - offset..part.end - offset];
        // SAFETY: `clip` keeps within a piece, which the caller knows to be allocated and at rest.
        unsafe { ptr::copy(source, to.as_mut_ptr(), to.len()) };
    }
    let copy = bytes.as_ptr().addr();
    valgrind::mark(copy..copy + bytes.len(), Mark::Set);
}

/// As [`gather`], where the memory may have gone back to the system. Returns whether it was there.
///
/// # Safety
///
/// That of [`gather`], on a system that cannot make the copy for us.
pub(crate) unsafe fn gather_if_mapped(pieces: &[Piece], offset: usize, bytes: &mut [u8]) -> bool {
    #[cfg(target_os = "linux")]
    {
        let vector = |start: *mut u8, iov_len| libc::iovec {
            iov_base: start.cast(),
            iov_len,
        };
        let range = offset..offset + bytes.len();
        let from = Vec::from_iter(clip(pieces, &range).map(|(part, at)| vector(at, part.len())));
        let (to, count) = (vector(bytes.as_mut_ptr(), bytes.len()), from.len() as _);
        // SAFETY: the kernel writes only to `bytes`, and checks the other addresses.
        let len =
            unsafe { libc::process_vm_readv(libc::getpid(), &to, 1, from.as_ptr(), count, 0) };
        if len >= 0 || std::io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT) {
            return len as usize == bytes.len();
        }
    }
    // SAFETY: the kernel cannot make the copy, so the caller has met the conditions of `gather`.
    unsafe { gather(pieces, offset, bytes) };
    true
}

/// Sets the load's bytes from `offset` on.
///
/// # Safety
///
/// The pieces are allocated memory of this process, which may be written.
pub(crate) unsafe fn scatter(pieces: &[Piece], offset: usize, bytes: &[u8]) {
    let _hush = Hush::new();
    for (part, target) in clip(pieces, &(offset..offset + bytes.len())) {
        let from = &bytes[part.start - offset..part.end - offset];
        // SAFETY: `clip` keeps within a piece, which the caller knows to be allocated and writable.
        unsafe { ptr::copy(from.as_ptr(), target, from.len()) };
    }
}

/// Where the process has the bytes in `range`.
pub(crate) fn addresses_of(
    pieces: &[Piece],
    range: &Range<usize>,
) -> impl Iterator<Item = Range<usize>> {
    clip(pieces, range).map(|(part, start)| start.addr()..start.addr() + part.len())
}

/// The bytes of the load that lie at `addresses`.
pub(crate) fn offsets_at(
    pieces: &[Piece],
    addresses: Range<u64>,
) -> impl Iterator<Item = Range<usize>> {
    pieces.iter().filter_map(move |piece| {
        let from = addresses.start.max(piece.address);
        let to = addresses.end.min(piece.address + piece.len as u64);
        let offset = |address: u64| piece.offset + (address - piece.address) as usize;
        (from < to).then(|| offset(from)..offset(to))
    })
}
