//! Keeping each thread's record up to date, and `exit-holding-lock`.

use std::{mem, panic::Location};

use kthread::watch::{Event, Until};

use super::{
    activity::{self, Activity, Awaited, Wait},
    machines,
};
use crate::Kind;

pub(super) fn record(event: Event<'_>) {
    activity::with_own(|own| match event {
        Event::Locked(channel, line) => own.held.push((own.lock(channel), own.site(line))),
        Event::Unlocking(channel) => {
            match own.held.iter().rposition(|it| it.0.channel == channel) {
                Some(index) => _ = own.held.remove(index),
                // It was moved while it was held, so no entry can be trusted.
                None => own.held.clear(),
            }
        }
        Event::Blocking(wait) if wait.timed => {}
        Event::Blocking(wait) => {
            let awaited = match wait.until {
                Until::Unlocked(channel) => Awaited::Unlock(own.lock(channel)),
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
            report_held_locks(own);
            own.thread = None;
        }
    });
}

/// Notes that the thread leaves its function by the call that it is [`during`](super::during).
pub fn leaving() {
    record(Event::Leaving(Location::caller()));
}

pub(super) fn report_held_locks(own: &mut Activity) {
    for (lock, site) in mem::take(&mut own.held) {
        let how = own
            .left_at
            .map_or("returned".into(), |at| format!("exited at {at}"));
        let message = format!("the thread `{}` {how} with {lock} still held", own.name);
        if let Some(machine) = own.machine() {
            machine
                .checker
                .report(Kind::ExitHoldingLock, site, &message, &[]);
        }
    }
}
