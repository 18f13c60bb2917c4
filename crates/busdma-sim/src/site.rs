//! The line of a driver that a finding names, and the calls that led there.

use std::{cell::Cell, collections::BTreeSet, fmt, panic::Location, path::Path, ptr};

use parking_lot::RwLock;
use scopeguard::defer;

use crate::{
    report::{self, Record},
    stack::Stack,
    symbols::{self, Frame},
};

/// How many callers a finding shows, and how many of those may lie inside an adapted crate.
const SHOWN: usize = 6;
const SHOWN_INSIDE: usize = 3;

#[derive(Clone, Copy)]
pub(crate) struct Site {
    given: Place,
    /// Whether the driver's line is to be looked for in the stack. `given` is then the last resort.
    is_hidden: bool,
    stack: Option<&'static Stack>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Place {
    Line {
        line: u32,
        file: &'static str,
    },
    /// What another language has called it.
    Named(&'static str),
}

thread_local! {
    static BLAMED: Cell<Option<&'static str>> = const { Cell::new(None) };
}

impl Site {
    /// The call that is under way, which has given `location` unless it is [blamed](blame) on another place.
    pub(crate) fn of(location: &'static Location<'static>) -> Self {
        thread_local! {
            /// Most calls come from the same file as the one before.
            static A_DRIVERS_FILE: Cell<*const u8> = const { Cell::new(ptr::null()) };
        }
        if let Some(place) = BLAMED.get() {
            return Self::named(place);
        }
        let (file, line) = (location.file(), location.line());
        let is_hidden = A_DRIVERS_FILE.get() != file.as_ptr() && symbols::passes_calls_on(file);
        if !is_hidden {
            A_DRIVERS_FILE.set(file.as_ptr());
        }
        let stack = Stack::current(line as usize);
        Self::new(Place::Line { file, line }, is_hidden, Some(stack))
    }

    fn new(given: Place, is_hidden: bool, stack: Option<&'static Stack>) -> Self {
        Self {
            given,
            is_hidden,
            stack,
        }
    }

    #[track_caller]
    pub(crate) fn caller() -> Self {
        Self::of(Location::caller())
    }

    /// The call that is under way, from another language.
    pub(crate) fn named(place: &'static str) -> Self {
        let stack = Stack::current(place.as_ptr().addr());
        Self::new(Place::Named(place), false, Some(stack))
    }

    /// Something that is no call.
    pub(crate) fn outside(place: &'static str) -> Self {
        Self::new(Place::Named(place), false, None)
    }

    /// The driver's innermost line in `stack`.
    pub(crate) fn within(stack: &'static Stack) -> Self {
        let unknown = Place::Named("code without line numbers; build it with -g");
        Self::new(unknown, true, Some(stack))
    }

    /// The driver's innermost line, for a call that does not give it.
    pub(crate) fn somewhere() -> Self {
        Self::within(Stack::current(0))
    }

    pub(crate) fn is_rust(self) -> bool {
        matches!(self.given, Place::Line { .. })
    }

    /// Tells lines apart, without the debugging information.
    pub(crate) fn key(self) -> (Place, usize) {
        let stack = self.stack.filter(|_| self.is_hidden);
        (self.given, stack.map_or(0, |it| ptr::from_ref(it).addr()))
    }

    pub(crate) fn place(self) -> Place {
        let stack = self.stack.filter(|_| self.is_hidden);
        let mut frames = stack.into_iter().flat_map(Stack::frames);
        let own = frames.find_map(|it| it.place.as_ref().filter(|_| !it.acts_for_its_caller()));
        own.map_or(self.given, |(file, line)| Place::Line { file, line: *line })
    }

    /// The driver's frames from the one with this line outwards, and how many of them are not its callers.
    fn frames(self) -> (&'static [Frame], usize) {
        let (frames, place) = (self.stack.map_or(&[][..], Stack::frames), self.to_string());
        let inside = frames.iter().take_while(|it| it.acts_for_its_caller());
        let name = |path: &str| Path::new(path).file_name().map(ToOwned::to_owned);
        let is_here =
            |(file, line): &(String, u32)| name(&format!("{file}:{line}")) == name(&place);
        let here = frames.iter().position(|it| it.place.iter().any(is_here));
        match (inside.count(), here) {
            (0, Some(here)) => (&frames[here..], 1),
            (inside, _) => (&frames[inside.saturating_sub(SHOWN_INSIDE)..], 0),
        }
    }

    /// A note for each caller.
    pub(crate) fn callers(self) -> impl Iterator<Item = String> {
        let (frames, own) = self.frames();
        frames[own..].iter().take(SHOWN).map(Frame::note)
    }

    /// The function with this line, and its callers.
    pub(crate) fn functions(self) -> Vec<String> {
        Vec::from_iter(self.frames().0.iter().map(|it| it.function.clone()))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line { file, line } => write!(f, "{file}:{line}"),
            Self::Named(place) => f.write_str(place),
        }
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.place().fmt(f)
    }
}

/// Runs `calls`, and has findings about them name `place`, such as `if_em.c:120`, instead of a line
/// of Rust. It is for bindings to other languages. Each different place is kept for good.
pub fn blame<T>(place: &str, calls: impl FnOnce() -> T) -> T {
    let outer = BLAMED.replace(Some(intern(place)));
    defer! { BLAMED.set(outer) }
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
        report::send(|| Record::Ran(place.into()));
        kept
    })
}
