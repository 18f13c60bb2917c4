//! The device's reads and writes.

use busdma::BusAddr;
use serde_json::json;

use super::{keep_going, state::Simulator};
use crate::{
    checker::records::Use,
    hardware::{event::Event, poll::Touch},
    site::Site,
};

/// A device's access that the machine refused. The checker has a finding for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the device may not access {address}")]
#[non_exhaustive]
pub struct Fault {
    /// The first address that was refused. The bytes before it were moved.
    pub address: BusAddr,
}

pub(crate) enum Access<'a> {
    Read(&'a mut [u8]),
    Write(&'a [u8]),
}

impl Simulator {
    /// `cause` is blamed if the address leads to no mapping, live or dead.
    pub(crate) fn access(
        &self,
        start: BusAddr,
        mut access: Access<'_>,
        cause: Site,
    ) -> Result<(), Fault> {
        let mut guard = self.state.lock();
        let (total, writes) = match &access {
            Access::Read(bytes) => (bytes.len(), false),
            Access::Write(bytes) => (bytes.len(), true),
        };
        let mut done = 0;
        while done < total {
            let (state, address) = (&mut *guard, start.offset(done));
            let found = state.find(address.0, total - done, writes);
            // A real device would race with the CPU here, which a thread may not.
            let other_use = found.as_ref().and_then(|it| state.maps[&it.0].other_use());
            if matches!(other_use, Some(Use::Access | Use::Sync)) {
                self.map_left.wait(&mut guard);
                continue;
            }
            let polled = state.note_if_polled(Touch {
                map: found.as_ref().map(|it| it.0),
                bytes: found.as_ref().map_or(0..0, |it| it.1.clone()),
                writes,
            });
            let Some((map, range)) = found else {
                let verb = if writes { "wrote" } else { "read" };
                let what = format!("the device {verb} {} bytes at {address}", total - done);
                // If a poll has been misled, the missing barrier is the finding.
                if !(polled && state.poll_is_misled()) {
                    state.report_stray(address, what, cause);
                }
                return Err(Fault { address });
            };
            let record = (state.maps.get_mut(&map)).expect("a segment belongs to a map");
            let (load, log) = (record.load.as_mut(), &mut state.log);
            let (load, range) = (load.expect("a segment belongs to a load"), &range);
            load.mapping.history.polled = polled;
            load.tell(Event::Touching(range), log);
            load.tell(Event::Accessing(range, writes), log);
            if self.spec.keep_going && !writes {
                keep_going::before_read(&mut load.mapping, range);
            }
            let view = &mut load.mapping.view;
            if !view.permits(writes) {
                return Err(Fault { address });
            }
            let part = done..done + range.len();
            done = part.end;
            let (name, event) = match &mut access {
                Access::Read(bytes) => {
                    view.read(range.start, &mut bytes[part.clone()]);
                    view.order(range.start, &bytes[part]);
                    ("device read", Event::Read(range))
                }
                Access::Write(bytes) => {
                    view.write(range.start, &bytes[part]);
                    view.export(range);
                    if self.spec.keep_going {
                        keep_going::after_write(&mut load.mapping, range);
                    }
                    ("device write", Event::Wrote(range))
                }
            };
            load.tell(event, log);
            if let Some(track) = &record.track {
                track.mark(name, json!({ "address": address.to_string(), "offset": range.start, "len": range.len() }));
            }
        }
        Ok(())
    }
}
