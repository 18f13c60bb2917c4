//! Keeping each thread's record up to date.

use std::panic::Location;

use kthread::watch::{Event, Until};

use super::{
    activity::{self, Awaited, Wait},
    machines, witness,
};

pub(super) fn record(event: Event<'_>) {
    // It may come from inside the checker, as that drops a kernel.
    if let Event::Dropped(id) = event {
        return witness::forget(id);
    }
    activity::with_own(|own| match event {
        Event::Locked {
            channel,
            id,
            waits,
            sleepable,
            line,
        } => own.take(own.lock(channel, id, sleepable), waits, own.site(line)),
        Event::Unlocking(channel) => {
            // It was taken before there was a machine, or it has been moved since and left an entry behind.
            if own.release(channel).is_none() && !kthread::holds_mutex() {
                own.held.clear();
            }
        }
        Event::Dropped(_) => {}
        // The C library reaps threads and awaits its own work inside calls that never sleep for their caller.
        Event::Sleeping(line) if own.call.is_none() && line.file().contains("busdma-capi") => {}
        Event::Sleeping(line) => own.check_sleep("a thread slept", own.site(line)),
        Event::Blocking(wait) if wait.timed => {}
        Event::Blocking(wait) => {
            let awaited = match wait.until {
                Until::Unlocked(channel) => Awaited::Unlock(own.lock(channel, 0, false)),
                Until::Exited(channel) => Awaited::Exit(channel),
                Until::Released => Awaited::Release,
                Until::Woken(reason) => {
                    own.reason.replace_range(.., reason);
                    Awaited::Wakeup
                }
            };
            let site = own.site(wait.line);
            own.wait = Some(Wait { awaited, site });
        }
        Event::Resumed => own.wait = None,
        Event::Created(thread) => own.machine().iter().for_each(|it| it.adopt(thread)),
        Event::Started(thread, joiners) => {
            own.name = thread.name().into();
            own.thread = Some((thread.clone(), joiners));
            own.made = machines::adopter_of(thread);
        }
        Event::Leaving(line) => own.left_at = Some(own.site(line)),
        Event::Finished => {
            own.report_held_locks();
            own.thread = None;
        }
    });
}

/// Notes that the thread leaves its function by the call that it is [`during`](super::during).
pub fn leaving() {
    record(Event::Leaving(Location::caller()));
}
