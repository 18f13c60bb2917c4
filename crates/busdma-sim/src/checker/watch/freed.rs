//! `freed-while-mapped`.

use std::ops::Range;

use super::guards;
use crate::{
    Kind,
    checker::{log::Log, mapping::Mapping, pieces::clip},
    site::Site,
    valgrind::{self, Frame, Place},
};

/// Contiguous bytes of a load that were all allocated when it was made.
pub(super) struct Held {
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

impl Mapping {
    pub(super) fn hold_buffers(&mut self, log: &mut Log) {
        let (mut held, mut lost) = (Vec::new(), None);
        for (bytes, start) in clip(&self.originals, &(0..self.len())) {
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
        if let Some(watch) = &mut self.watch {
            watch.held = held;
        }
        if let Some((bytes, place)) = lost {
            self.abandon(&bytes, place, "before the load was done", log);
        }
    }

    pub(super) fn check_allocated(&mut self, range: &Range<usize>, log: &mut Log) {
        let held = self.watch.iter().flat_map(|watch| &watch.held);
        let mut touched =
            held.filter(|it| it.bytes.start < range.end && range.start < it.bytes.end);
        if let Some((bytes, place)) =
            touched.find_map(|held| Some((held.bytes.clone(), held.loss()?)))
        {
            self.abandon(&bytes, place, "while it was loaded", log);
        }
    }

    /// Reports the loss, and from then on leaves the caller's memory alone.
    fn abandon(&mut self, bytes: &Range<usize>, place: Place, when: &str, log: &mut Log) {
        let message = match place {
            Place::ThreadStack => {
                format!("the stack frame that held bytes {bytes:?} of a mapping ended {when}")
            }
            _ => format!("bytes {bytes:?} of a mapping were freed {when}"),
        };
        let mut account = self.account(Kind::FreedWhileMapped, message);
        let mut site = self.loaded_at;
        if let Place::Freed(Some(stack)) = place {
            site = Site::named(stack.innermost());
            account.notes.splice(..0, stack.notes());
        }
        log.report(Kind::FreedWhileMapped, site, || account);

        for held in self.watch.iter().flat_map(|watch| &watch.held) {
            if held.loss().is_some() {
                guards::forget(&held.addresses);
            }
        }
        self.release_guards();
        (self.originals, self.targets) = (Vec::new(), Vec::new());
        (self.watch, self.strict, self.checked) = (None, None, false);
    }
}
