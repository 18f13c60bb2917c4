//! One request's way through DMA: load a part of its buffer, run a command, take the part back.

use core::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use busdma::{
    BufferMut, BusAddr, Fill, Loading, Map, Object, Rejected, Segment, ToDevice, Transfer,
    source::Part,
};

use crate::{
    Error,
    admin::LARGEST_COMMAND,
    command::{Command, NAMESPACE, PAGE, READ, WRITE},
};

/// The pages of the largest command, if it does not start at a page edge.
pub(crate) const MOST_PAGES: usize = LARGEST_COMMAND / PAGE + 1;

/// A part of a buffer that may be waiting for bounce space.
pub(crate) enum Load<B> {
    Write(Loading<Part<B>, ToDevice>),
    Read(Loading<Part<B>, Fill>),
}

/// A part of a buffer that the controller has.
pub(crate) enum Flight<B> {
    Write(Transfer<Part<B>, ToDevice>),
    Read(Transfer<Part<B>, Fill>),
}

impl<B: BufferMut> Load<B> {
    pub(crate) fn begin(map: Map, part: Part<B>, write: bool) -> Self {
        match write {
            true => Self::Write(map.load_or_wait(part, ToDevice)),
            false => Self::Read(map.load_or_wait(part, Fill)),
        }
    }

    #[expect(clippy::type_complexity, reason = "it is the output of `Loading`")]
    pub(crate) fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Flight<B>, Rejected<(Map, Part<B>)>>> {
        Poll::Ready(match self {
            Self::Write(loading) => ready!(Pin::new(loading).poll(context)).map(Flight::Write),
            Self::Read(loading) => ready!(Pin::new(loading).poll(context)).map(Flight::Read),
        })
    }

    pub(crate) fn cancel(self) -> Option<(Map, Part<B>)> {
        match self {
            Self::Write(loading) => loading.cancel(),
            Self::Read(loading) => loading.cancel(),
        }
    }
}

impl<B: BufferMut> Flight<B> {
    /// The command for these blocks. Its data pointers are the first page, and then the second or a
    /// list of the rest.
    pub(crate) fn command(
        &self,
        first_block: u64,
        blocks: usize,
        list: &mut Object<u64>,
    ) -> Result<Command, Error> {
        let (opcode, segments) = match self {
            Self::Write(transfer) => (WRITE, transfer.segments()),
            Self::Read(transfer) => (READ, transfer.segments()),
        };
        let at_page_edge = |address: BusAddr| address.0.is_multiple_of(PAGE as u64);
        let meet = |pair: &[Segment]| {
            at_page_edge(pair[0].addr.offset(pair[0].len)) && at_page_edge(pair[1].addr)
        };
        if !segments.windows(2).all(meet) {
            return Err(Error::Gap);
        }
        let pages = segments.iter().flat_map(|segment| {
            let last = segment.addr.offset(segment.len - 1).0;
            (segment.addr.0 & !(PAGE as u64 - 1)..=last).step_by(PAGE)
        });
        let (mut rest, mut count) = ([0; MOST_PAGES - 1], 0);
        for (entry, page) in rest.iter_mut().zip(pages.skip(1)) {
            *entry = page.to_le();
            count += 1;
        }
        let second = match count {
            0 | 1 => BusAddr(u64::from_le(rest[0])),
            _ => list
                .write_slice(0, &rest[..count])
                .map(|()| list.address())?,
        };
        let command = Command::new(opcode, NAMESPACE).blocks(first_block, blocks);
        Ok(command.data(segments[0].addr, second))
    }

    /// The controller must have completed the command, or have been reset, or never have seen it.
    ///
    /// A read that has not `succeeded` takes nothing back, since bounce space that the controller left
    /// alone still holds an earlier request's data.
    pub(crate) fn finish(self, succeeded: bool) -> (Map, Part<B>) {
        match self {
            Self::Write(transfer) => transfer.finish(),
            Self::Read(transfer) if succeeded => transfer.finish(),
            Self::Read(transfer) => transfer.finish_first(0),
        }
    }
}
