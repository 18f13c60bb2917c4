//! The line of C that a call on a thread or a mutex came from.

use std::{
    cell::Cell,
    collections::BTreeSet,
    ffi::{CStr, CString},
    fmt,
    sync::{Mutex, PoisonError},
};

use busdma_sim::Kind;

use super::{checker, fatal};
use crate::abi::{Misuse, Text};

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

    pub(crate) fn run<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }

    /// Makes it a finding, and panics.
    pub(crate) fn fail(self, misuse: Misuse, message: fmt::Arguments<'_>) -> ! {
        let kind = match misuse {
            Misuse::AfterDestroy => Kind::UseAfterDestroy,
            Misuse::Relock => Kind::Deadlock,
            Misuse::Other => Kind::MutexMisuse,
        };
        if let Some(checker) = checker::first() {
            let report =
                |machine: &busdma_sim::Machine| machine.report(kind, &message.to_string(), &[]);
            checker.blame(self.0, || checker.with_machine(report));
        }
        match self.0.get() {
            Some(site) => fatal(format_args!("{site}: {message}")),
            None => fatal(message),
        }
    }
}

/// A copy of `name` that stays for good, or NULL once there are very many different ones.
pub(crate) fn lasting(name: Text) -> Text {
    const MOST: usize = 4096;
    static NAMES: Mutex<BTreeSet<&CStr>> = Mutex::new(BTreeSet::new());

    let Some(name) = name.bytes().and_then(|bytes| CString::new(bytes).ok()) else {
        return Text::NULL;
    };
    let mut names = NAMES.lock().unwrap_or_else(PoisonError::into_inner);
    if !names.contains(&*name) && names.len() < MOST {
        names.insert(Box::leak(name.clone().into_boxed_c_str()));
    }
    names.get(&*name).map_or(Text::NULL, |&kept| kept.into())
}
