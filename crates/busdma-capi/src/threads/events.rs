//! `<sys/eventhandler.h>`. Each event has arguments of its own, so C calls the handlers itself.

use alloc::vec::Vec;
use core::{
    ffi::{CStr, c_char, c_int},
    mem, ptr,
};

use kthread::{Channel, Kernel, Mutex, MutexGuard};

use super::{Running, exit::WayOut, kernel, this_thread, world};
use crate::abi::Opaque;

type Function = unsafe extern "C" fn();
type ShutdownFunction = unsafe extern "C" fn(Opaque, c_int);

const SHUTDOWN_EVENTS: [&CStr; 3] = [
    c"shutdown_pre_sync",
    c"shutdown_post_sync",
    c"shutdown_final",
];

/// A handler's place in the order.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
struct Position {
    priority: c_int,
    /// Counts registrations from 1. It is also the `eventhandler_tag`.
    serial: usize,
}

struct Handler {
    position: Position,
    event: &'static CStr,
    function: Function,
    arg: Opaque,
    /// How many calls are under way. One thread runs a handler at a time, but may nest.
    calls: usize,
    /// The thread that makes them, if there are any.
    runner: usize,
}

impl Handler {
    fn runs_elsewhere(&self) -> bool {
        self.calls != 0 && Some(self.runner) != this_thread()
    }
}

#[derive(Default)]
struct List {
    sorted: Vec<Handler>,
    registered: usize,
}

pub(super) struct Events(Mutex<List>);

impl Events {
    pub(super) fn new(kernel: &Kernel) -> Self {
        Self(Mutex::new_in(List::default(), kernel))
    }

    fn add(
        &self,
        event: &'static CStr,
        function: Function,
        arg: Opaque,
        priority: c_int,
    ) -> Option<usize> {
        let mut list = self.0.lock();
        list.sorted.try_reserve(1).ok()?;
        let serial = list.registered.checked_add(1)?;
        list.registered = serial;
        let position = Position { priority, serial };
        let index = list.sorted.partition_point(|it| it.position < position);
        let handler = Handler {
            position,
            event,
            function,
            arg,
            calls: 0,
            runner: 0,
        };
        list.sorted.insert(index, handler);
        Some(serial)
    }

    /// The index of the first handler that is `wanted`, once no other thread is running it.
    fn claim(
        &self,
        list: &mut MutexGuard<'_, List>,
        wanted: impl Fn(&Handler) -> bool,
    ) -> Option<usize> {
        loop {
            let index = list.sorted.iter().position(&wanted)?;
            if !list.sorted[index].runs_elsewhere() {
                return Some(index);
            }
            // It has no time-out and no request ends it, so it cannot fail.
            let _ = kernel().sleep(Channel::of(self), "event").wait_with(list);
        }
    }

    fn remove(&self, serial: usize) {
        let mut list = self.0.lock();
        if let Some(index) = self.claim(&mut list, |it| it.position.serial == serial) {
            list.sorted.remove(index);
            kernel().wakeup(Channel::of(self));
        }
    }

    /// Ends the call of the handler at `last`, and begins that of the next one for `event`.
    fn advance(&self, event: &CStr, last: &mut Position) -> Option<(Function, Opaque)> {
        let mut list = self.0.lock();
        if let Some(handler) = list.sorted.iter_mut().find(|it| it.position == *last) {
            handler.calls -= 1;
            kernel().wakeup(Channel::of(self));
        }
        // A shutdown handler that shuts down again must not come back to itself for ever.
        let nests = !SHUTDOWN_EVENTS.contains(&event);
        let index = self.claim(&mut list, |it| {
            (last.serial == 0 || it.position > *last)
                && it.event == event
                && (nests || it.calls == 0 || it.runs_elsewhere())
        })?;
        let handler = &mut list.sorted[index];
        handler.calls += 1;
        handler.runner = this_thread()?;
        *last = handler.position;
        Some((handler.function, handler.arg))
    }
}

/// `struct busdma_event_walk`.
#[repr(C)]
struct Walk {
    event: *const c_char,
    function: Option<Function>,
    arg: Opaque,
    last: Position,
    /// Withheld from a handler, whose call would otherwise never be seen to end.
    way_out: WayOut,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_event_add(
    event: *const c_char,
    function: Option<Function>,
    arg: Opaque,
    priority: c_int,
) -> Opaque {
    let serial = function.filter(|_| !event.is_null()).and_then(|function| {
        // SAFETY: the header asks for a string that outlasts the handler.
        let event = unsafe { CStr::from_ptr(event) };
        world().events.add(event, function, arg, priority)
    });
    Opaque(ptr::without_provenance_mut(serial.unwrap_or(0)))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_event_deregister(tag: Opaque) {
    world().events.remove(tag.0.addr());
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_event_next(walk: &mut Walk) -> c_int {
    if walk.last.serial == 0 {
        walk.way_out = Running::withhold_exit();
    }
    // SAFETY: the header asks for a name.
    let event = unsafe { CStr::from_ptr(walk.event) };
    let Some((function, arg)) = world().events.advance(event, &mut walk.last) else {
        Running::allow_exit(walk.way_out);
        return 0;
    };
    (walk.function, walk.arg) = (Some(function), arg);
    1
}

fn shutdown_event(number: c_int) -> Option<&'static CStr> {
    SHUTDOWN_EVENTS.get(usize::try_from(number).ok()?).copied()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_event_register(
    number: c_int,
    function: Option<Function>,
    arg: Opaque,
    priority: c_int,
) -> Opaque {
    let event = shutdown_event(number).map_or(ptr::null(), CStr::as_ptr);
    // SAFETY: the name is null or static.
    unsafe { busdma_event_add(event, function, arg, priority) }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_event_invoke(number: c_int, howto: c_int) {
    let (Some(event), mut last) = (shutdown_event(number), Position::default()) else {
        return;
    };
    while let Some((function, arg)) = world().events.advance(event, &mut last) {
        // SAFETY: the header gives a shutdown event's handlers this type, and they suit their argument.
        super::without_exit(|| unsafe {
            mem::transmute::<Function, ShutdownFunction>(function)(arg, howto);
        });
    }
}
