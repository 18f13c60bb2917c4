//! The line of a driver that a finding names.

use std::{cell::Cell, collections::BTreeSet, fmt, panic::Location};

use parking_lot::RwLock;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Site {
    Rust { file: &'static str, line: u32 },
    Named(&'static str),
}

thread_local! {
    static BLAMED: Cell<Option<&'static str>> = const { Cell::new(None) };
}

impl Site {
    pub(crate) fn of(location: &'static Location<'static>) -> Self {
        let (file, line) = (location.file(), location.line());
        BLAMED.get().map_or(Self::Rust { file, line }, Self::Named)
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
