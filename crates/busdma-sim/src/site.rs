//! The line of a driver that a finding names.

use std::{cell::Cell, collections::BTreeSet, fmt, panic::Location};

use parking_lot::RwLock;

use crate::stack::Stack;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Site {
    Rust {
        file: &'static str,
        line: u32,
    },
    Named(&'static str),
    /// A call through an adapter or a pointer.
    Stack(&'static Stack),
}

thread_local! {
    static BLAMED: Cell<Option<&'static str>> = const { Cell::new(None) };
}

impl Site {
    pub(crate) fn of(location: &'static Location<'static>) -> Self {
        let (file, line) = (location.file(), location.line());
        let named = BLAMED.get().map(Self::Named);
        let site = named.or_else(|| Stack::behind(location).map(Self::Stack));
        site.unwrap_or(Self::Rust { file, line })
    }

    /// The one line that it stands for, and notes on the calls that led there.
    pub(crate) fn resolve(self) -> (Self, &'static [String]) {
        match self {
            Self::Stack(stack) => {
                let resolved = stack.resolve();
                let (file, line) = (&*resolved.file, resolved.line);
                (Self::Rust { file, line }, &resolved.notes)
            }
            line => (line, &[]),
        }
    }

    pub(crate) fn named(place: &str) -> Self {
        Self::Named(intern(place))
    }

    #[track_caller]
    pub(crate) fn caller() -> Self {
        Self::of(Location::caller())
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rust { file, line } => write!(f, "{file}:{line}"),
            Self::Named(place) => f.write_str(place),
            Self::Stack(_) => self.resolve().0.fmt(f),
        }
    }
}

/// Runs `calls`, and has findings about them name `place`, such as `if_em.c:120`, instead of a line
/// of Rust. It is for bindings to other languages. Each different place is kept for good.
pub fn blame<T>(place: &str, calls: impl FnOnce() -> T) -> T {
    struct Restore(Option<&'static str>);
    impl Drop for Restore {
        fn drop(&mut self) {
            BLAMED.set(self.0);
        }
    }
    let _restore = Restore(BLAMED.replace(Some(intern(place))));
    calls()
}

fn intern(place: &str) -> &'static str {
    static PLACES: RwLock<BTreeSet<&'static str>> = RwLock::new(BTreeSet::new());
    if let Some(known) = PLACES.read().get(place) {
        return known;
    }
    let mut places = PLACES.write();
    places.get(place).copied().unwrap_or_else(|| {
        let kept = &*place.to_owned().leak();
        places.insert(kept);
        kept
    })
}
