//! `freed-while-mapped`.

use std::ops::Range;

use super::guards;
use crate::{
    checker::{log::Log, mapping::Mapping, rules::rule::Rule},
    finding::Kind,
    hardware::{event::Event, pieces::clip},
    valgrind::{self, Frame, Place},
};

pub(crate) struct Freed {
    held: Vec<Held>,
    has_happened: bool,
}

/// Contiguous bytes of a load that were all allocated when it was made.
struct Held {
    bytes: Range<usize>,
    addresses: Range<usize>,
    frame: Option<Frame>,
}

impl Held {
    /// Memcheck keeps blocks apart, so an allocated neighbour in the same page belongs to the same one.
    fn lies_in_live_memory(&self) -> bool {
        const PAGE: usize = 4096;
        let Range { start, end } = self.addresses;
        (start % PAGE != 0 && valgrind::is_allocated(start - 1))
            || (end % PAGE != 0 && valgrind::is_allocated(end))
            || valgrind::starts_block(start)
    }

    /// Where the bytes lie, if they are no longer the driver's.
    fn loss(&self) -> Option<Place> {
        if let Some(frame) = &self.frame {
            return frame.has_ended().then_some(Place::ThreadStack);
        }
        // A guarded byte looks like a freed one, so with no other its surroundings or the slow search must tell.
        let open = guards::unguarded(&self.addresses);
        let ends = open
            .first()
            .zip(open.last())
            .map(|(first, last)| [first.start, last.end - 1]);
        let missing = match ends {
            Some(ends) => Some(ends.into_iter().find(|&it| !valgrind::is_allocated(it))?),
            None if self.lies_in_live_memory() => return None,
            None => None,
        };
        match valgrind::locate(missing.unwrap_or(self.addresses.start)) {
            place @ (Place::Freed(_) | Place::Nowhere) => Some(place),
            place => missing.map(|_| place),
        }
    }
}

impl Rule for Freed {
    fn on(&mut self, event: Event<'_>, mapping: &Mapping, log: &mut Log) {
        let Event::Touching(range) = event else {
            return;
        };
        let mut touched = (self.held.iter())
            .filter(|it| it.bytes.start < range.end && range.start < it.bytes.end);
        if let Some((bytes, place)) = touched.find_map(|it| Some((it.bytes.clone(), it.loss()?))) {
            self.report(&bytes, place, "while it was loaded", mapping, log);
        }
    }
}

impl Freed {
    pub(crate) fn new(mapping: &Mapping, log: &mut Log) -> Self {
        let (mut held, mut lost) = (Vec::new(), None);
        for (bytes, start) in clip(&mapping.view.originals, &mapping.view.whole()) {
            let addresses = start.addr()..start.addr() + bytes.len();
            let mut open = guards::unguarded(&addresses).into_iter();
            if open.all(|part| valgrind::unset_bytes(part).is_some()) {
                let frame = Frame::holding(addresses.start);
                held.push(Held {
                    bytes,
                    addresses,
                    frame,
                });
                continue;
            }
            // A load of whole pages takes in their other blocks, free ones too, so one end proves nothing.
            let ends = [addresses.start, addresses.end - 1];
            lost = match ends.map(|it| (!valgrind::is_allocated(it)).then(|| valgrind::locate(it)))
            {
                [Some(place @ Place::Freed(_)), Some(Place::Freed(_))]
                | [Some(place @ Place::ThreadStack), Some(_)] => Some((bytes, place)),
                _ => lost,
            };
        }
        let mut freed = Self {
            held,
            has_happened: false,
        };
        if let Some((bytes, place)) = lost {
            freed.report(&bytes, place, "before the load was done", mapping, log);
        }
        freed
    }

    pub(crate) fn has_happened(&self) -> bool {
        self.has_happened
    }

    fn report(
        &mut self,
        bytes: &Range<usize>,
        place: Place,
        when: &str,
        mapping: &Mapping,
        log: &mut Log,
    ) {
        let message = match place {
            Place::ThreadStack => {
                format!("the stack frame that held bytes {bytes:?} of a mapping ended {when}")
            }
            _ => format!("bytes {bytes:?} of a mapping were freed {when}"),
        };
        let site = match place {
            Place::Freed(Some(site)) => site,
            _ => mapping.loaded_at,
        };
        mapping.report(Kind::FreedWhileMapped, site, message, log);
        for held in self.held.iter().filter(|it| it.loss().is_some()) {
            guards::forget(&held.addresses);
        }
        self.has_happened = true;
    }
}
