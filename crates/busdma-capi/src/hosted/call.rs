//! The line of C that a call on a thread or a mutex came from.

use std::{
    cell::Cell,
    collections::BTreeMap,
    ffi::{CStr, CString},
    fmt,
    ops::Range,
    sync::{Mutex, PoisonError},
};

use busdma_sim::{
    Kind, Machine,
    threads::{self, ForeignMutex, Style},
};

use super::{checker, fatal};
use crate::abi::{Misuse, Text};

const MTX_SPIN: usize = 0x1;
const MTX_NOWITNESS: usize = 0x8;

thread_local! {
    /// The line of the call that is about to be made.
    static NEXT_SITE: Cell<Text> = const { Cell::new(Text::NULL) };
}

#[unsafe(no_mangle)]
extern "C" fn busdma_at(site: Text) {
    NEXT_SITE.set(site);
}

/// A call from C that is under way.
#[derive(Clone, Copy)]
pub(crate) struct Call(Text);

impl Call {
    pub(crate) const UNKNOWN: Self = Self(Text::NULL);

    /// Every function whose macro uses `BUSDMA_AT` starts with this, so that no line goes stale.
    pub(crate) fn begin() -> Self {
        Self(NEXT_SITE.replace(Text::NULL))
    }

    pub(crate) fn site(self) -> Text {
        self.0
    }

    pub(super) fn line(self) -> &'static str {
        // SAFETY: the header asks that a site lasts for good.
        unsafe { self.0.get_static() }.unwrap_or("a call through a function pointer")
    }

    /// Has the checker lay what `work` waits for at this call's line.
    pub(crate) fn run<T>(self, work: impl FnOnce() -> T) -> T {
        threads::during(self.line(), None, work)
    }

    /// The same for work that takes the mutex at `address`, with those options, whose name is from [`lasting`].
    pub(crate) unsafe fn take<T>(
        self,
        (address, options): (usize, usize),
        name: Text,
        work: impl FnOnce() -> T,
    ) -> T {
        // SAFETY: `lasting` never frees its copies.
        let name = unsafe { name.get_static() };
        let style = match name {
            Some("Giant") => Style::Giant,
            _ if options & MTX_SPIN != 0 => Style::Spin,
            _ => Style::Mutex,
        };
        let is_unordered = options & MTX_NOWITNESS != 0;
        let mutex = ForeignMutex {
            address,
            name,
            style,
            is_unordered,
        };
        threads::during(self.line(), Some(mutex), work)
    }

    pub(crate) fn leave_thread(self) {
        self.run(threads::leaving);
    }

    /// Reports a thread that holds a mutex in `bytes`, where this call makes a new one.
    pub(crate) fn initialise(self, bytes: Range<usize>) {
        for hold in threads::end_holds_within(bytes) {
            let message = format!("a mutex was initialised again while {hold}");
            self.report(Kind::MutexMisuse, &message);
        }
    }

    /// Reports the threads that have yet to take the mutex at `address`, which this call destroys.
    pub(crate) fn destroy(self, address: usize, label: impl fmt::Display) {
        for (thread, site) in threads::waiters_for(address) {
            let message = format!("{label} was destroyed while `{thread}` needs it, at {site}");
            self.report(Kind::UseAfterDestroy, &message);
        }
    }

    fn report(self, kind: Kind, message: &str) {
        if let Some(checker) = checker::first() {
            let report = |machine: &Machine| machine.report(kind, message, &[]);
            checker.blame(self.0, || checker.with_machine(report));
        }
    }

    /// Makes it a finding.
    pub(crate) fn object(self, misuse: Misuse, message: fmt::Arguments<'_>) {
        let kind = match misuse {
            Misuse::AfterDestroy => Kind::UseAfterDestroy,
            Misuse::Relock => Kind::Deadlock,
            Misuse::Other => Kind::MutexMisuse,
        };
        self.report(kind, &message.to_string());
    }

    /// Makes it a finding, and panics.
    pub(crate) fn fail(self, misuse: Misuse, message: fmt::Arguments<'_>) -> ! {
        self.object(misuse, message);
        match self.0.get() {
            Some(site) => fatal(format_args!("{site}: {message}")),
            None => fatal(message),
        }
    }
}

/// A copy of `name` that stays for good, or NULL once there are very many different ones. Each line
/// gets its own, since the checker gives the locks that share one a single place in the order of locks.
pub(crate) fn lasting(name: Text, call: Call) -> Text {
    const MOST: usize = 4096;
    static NAMES: Mutex<BTreeMap<(CString, &str), &CStr>> = Mutex::new(BTreeMap::new());

    let Some(name) = name.bytes().and_then(|bytes| CString::new(bytes).ok()) else {
        return Text::NULL;
    };
    let key = (name, call.line());
    let mut names = NAMES.lock().unwrap_or_else(PoisonError::into_inner);
    if !names.contains_key(&key) && names.len() < MOST {
        names.insert(key.clone(), Box::leak(key.0.clone().into_boxed_c_str()));
    }
    names.get(&key).map_or(Text::NULL, |&kept| kept.into())
}
