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

enum Loss {
    FrameEnded,
    Heap(Place),
}

impl Held {
    fn loss(&self) -> Option<Loss> {
        if let Some(frame) = &self.frame {
            return frame.has_ended().then_some(Loss::FrameEnded);
        }
        // A guarded byte looks like a freed one, so with no other only the slow search can tell.
        let open = guards::unguarded(&self.addresses);
        let ends = open
            .first()
            .zip(open.last())
            .map(|(first, last)| [first.start, last.end - 1]);
        let missing = match ends {
            Some(ends) => Some(ends.into_iter().find(|&it| !valgrind::is_allocated(it))?),
            None => None,
        };
        match valgrind::locate(missing.unwrap_or(self.addresses.start)) {
            Place::InUse if missing.is_none() => None,
            place => Some(Loss::Heap(place)),
        }
    }
}

impl Mapping {
    pub(super) fn hold_buffers(&mut self, log: &mut Log) {
        let (mut all, mut lost) = (Vec::new(), None);
        for (bytes, start) in clip(&self.originals, &(0..self.len())) {
            let addresses = start.addr()..start.addr() + bytes.len();
            let mut open = guards::unguarded(&addresses).into_iter();
            let (first, last) = (addresses.start, addresses.end - 1);
            let mut held = Held {
                bytes,
                addresses,
                frame: None,
            };
            if open.all(|part| valgrind::unset_bytes(part).is_some()) {
                held.frame = Frame::holding(first);
                all.push(held);
            // A load of whole pages takes in their other blocks, free ones too.
            } else if let [place @ Place::Freed(_), Place::Freed(_)] =
                [first, last].map(valgrind::locate)
            {
                lost = Some((held.bytes, place));
            }
        }
        if let Some(watch) = &mut self.watch {
            watch.held = all;
        }
        if let Some((bytes, place)) = lost {
            let message = format!("bytes {bytes:?} had been freed when they were loaded");
            self.abandon(message, Some(place), log);
        }
    }

    pub(super) fn check_allocated(&mut self, range: &Range<usize>, log: &mut Log) {
        let held = self.watch.iter().flat_map(|watch| &watch.held);
        let mut touched =
            held.filter(|it| it.bytes.start < range.end && range.start < it.bytes.end);
        match touched.find_map(|held| Some((held.bytes.clone(), held.loss()?))) {
            Some((bytes, Loss::FrameEnded)) => {
                let message = format!(
                    "the stack frame that held bytes {bytes:?} ended while this mapping was loaded"
                );
                self.abandon(message, None, log);
            }
            Some((bytes, Loss::Heap(place))) => {
                let message =
                    format!("bytes {bytes:?} of a mapping were freed while it was loaded");
                self.abandon(message, Some(place), log);
            }
            None => {}
        }
    }

    /// Reports the loss, and from then on leaves the caller's memory alone.
    fn abandon(&mut self, message: String, place: Option<Place>, log: &mut Log) {
        let mut account = self.account(Kind::FreedWhileMapped, message);
        let mut site = self.loaded_at;
        if let Some(Place::Freed(Some(stack))) = place {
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
