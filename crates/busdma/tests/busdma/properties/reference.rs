//! What the pool and the planner should do, worked out from the addresses that the device is given.

use std::collections::BTreeSet;

use busdma::{Direction, Segment};

use super::{Limits, Packet};
use crate::rig::*;

/// The physical address, if it lies in memory that the pool has allocated.
fn in_the_pool(rig: &Rig, address: u64) -> Option<u64> {
    Some(rig.physical(address, Direction::Bidirectional)).filter(|it| !(LOW..2 * HIGH).contains(it))
}

/// The pages of the pool that a load has a part of.
pub(super) fn bounce_pages(rig: &Rig, segments: &[Segment]) -> Vec<u64> {
    let pages = segments.iter().flat_map(|it| {
        let first = it.addr.0 - it.addr.0 % PAGE as u64;
        (first..it.addr.0 + it.len as u64).step_by(PAGE)
    });
    pages.filter_map(|page| in_the_pool(rig, page)).collect()
}

/// Bounce space that surely holds a packet.
#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    pages: usize,
    contiguous: bool,
}

impl Room {
    pub(super) fn of(packet: &Packet, limits: &Limits) -> Self {
        let pages = |piece: &TestBuffer| match keeps_offsets(limits) || piece.len() > PAGE {
            true => (piece.as_ptr().addr() % PAGE + piece.len()).div_ceil(PAGE),
            false => 1,
        };
        let pages = packet.0.iter().map(pages).sum();
        let contiguous = pages > limits.max_segments;
        Self { pages, contiguous }
    }

    /// Whether the pool has it beside the pages that are `taken`, and the half that reserves may have.
    pub(super) fn is_free(self, rig: &Rig, taken: &BTreeSet<u64>) -> bool {
        let arenas = rig.platform.allocated_pages();
        let runs = arenas
            .iter()
            .flat_map(|it| it.split(|page| taken.contains(page)));
        let runs: Vec<_> = runs.map(<[_]>::len).collect();
        self.pages + arenas.concat().len() / 2 <= runs.iter().sum()
            && (!self.contiguous || runs.iter().any(|&run| run >= self.pages))
    }
}

fn keeps_offsets(limits: &Limits) -> bool {
    limits.options[0] || limits.boundary == PAGE as u64
}

/// For a tag that has segments enough, and whose limits are a page or more.
pub(super) fn check_cuts(
    rig: &Rig,
    limits: &Limits,
    pieces: &[(usize, usize)],
    segments: &[Segment],
) {
    let (mut offset, mut follows_bounced) = (0, false);
    for segment in segments {
        let (mut within, mut pieces) = (offset, pieces.iter());
        let address = loop {
            match *pieces.next().unwrap() {
                (address, len) if within < len => break address,
                (_, len) => within -= len,
            }
        };
        let in_page = ((address + within) % PAGE) as u64;
        let is_bounced = in_the_pool(rig, segment.addr.0).is_some();
        if is_bounced || follows_bounced || limits.options[0] {
            assert!(
                within == 0 || in_page == 0,
                "a cut inside a page, at {offset}"
            );
        }
        if limits.options[0] {
            assert_eq!(
                segment.addr.0 % PAGE as u64,
                in_page - in_page % limits.alignment
            );
        }
        (offset, follows_bounced) = (offset + segment.len, is_bounced);
    }
}
