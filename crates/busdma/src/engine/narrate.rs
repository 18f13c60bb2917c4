//! Telling an observer what a load has come to.
//!
//! The pass reports each decision as it makes it. The quicker ways report nothing, so that they are the
//! same code with an observer and without, and what they have done is read from the mapping afterwards.

use alloc::boxed::Box;

use super::{Cause, Decision, Holds, Mapping, Terms, feed::Piece, packer::cause_of_limit};

pub(crate) struct Listener {
    pub(super) hear: Box<dyn Fn(&Decision) + Send + Sync>,
    /// A pointer, so that a program with no observer does not link it.
    pub(super) narrate: fn(&mut Mapping, Holds, Terms),
}

impl Listener {
    pub(crate) fn new(hear: Box<dyn Fn(&Decision) + Send + Sync>) -> Self {
        Self { hear, narrate }
    }
}

fn narrate(mapping: &mut Mapping, holds: Holds, terms: Terms) {
    let rules = mapping.rules();
    if core::mem::take(&mut mapping.is_narrated) || holds.is_empty() {
        return;
    }
    let is_bounced = holds.intersects(Holds::BOUNCE_SPACE | Holds::PLAN);
    let copies = if is_bounced { mapping.copies() } else { &[] };
    for copy in copies {
        let (offset, len) = (copy.load_offset, copy.len as usize);
        let piece = Piece {
            address: copy.original,
            len,
        };
        let start = piece.translate(rules.backend().engine());
        // A bare page's copy may have no translation. It is only bounced when it is out of reach.
        let address = start.map_or(u64::MAX, |run| {
            run.start.0.wrapping_add(rules.plain.bus_offset)
        });
        let cause = match rules.reach.judge(address).excluded_by {
            _ if piece.shares_a_line(rules.guarded_line(terms)) => Cause::CacheLine,
            excluded_by => excluded_by.map_or(Cause::Alignment, Cause::Window),
        };
        rules.report(|| Decision::Bounce { offset, len, cause });
    }
    let (mut copies, mut offset) = (copies.iter().peekable(), 0);
    let mut is_bounced_at = |offset| {
        while copies
            .next_if(|it| it.load_offset + it.len as usize <= offset)
            .is_some()
        {}
        copies.peek().is_some_and(|it| it.load_offset <= offset)
    };
    for (this, next) in mapping
        .segments()
        .iter()
        .zip(mapping.segments().iter().skip(1))
    {
        let (room, was_bounced) = (rules.limits.room_at(this.addr.0), is_bounced_at(offset));
        offset += this.len;
        let is_near = match was_bounced {
            true => next.len > room - this.len,
            false => this.addr.offset(this.len) == next.addr,
        };
        let cause = match was_bounced == is_bounced_at(offset) {
            true if is_near => cause_of_limit(rules, room),
            true => Cause::Gap,
            false => Cause::BounceEdge,
        };
        rules.report(|| Decision::Cut { offset, cause });
    }
}
