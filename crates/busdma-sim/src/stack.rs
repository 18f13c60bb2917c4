//! Backtraces, for calls whose own line says nothing of the driver.

use std::{
    cell::Cell,
    collections::BTreeMap,
    env,
    ffi::c_void,
    panic::Location,
    path::{Path, PathBuf},
    sync::{LazyLock, OnceLock},
};

use parking_lot::Mutex;

/// How many frames are kept, most of which are the machine's own, and how many a finding shows.
const KEPT: usize = 64;
const SHOWN: usize = 6;
/// How many of those may lie inside an adapted crate, counted from its caller.
const SHOWN_INSIDE: usize = 3;

/// Crates whose frames are not shown.
const MACHINERY: [&str; 11] = [
    "alloc",
    "backtrace",
    "busdma",
    "busdma-adapters",
    "busdma-device",
    "busdma-qemu",
    "busdma-sim",
    "core",
    "kthread",
    "std",
    "test",
];
/// Crates whose frames are shown, but which act for their caller.
const ADAPTED: [&str; 5] = [
    "dma-api",
    "mmio-api",
    "safe-mmio",
    "tock-registers",
    "virtio-drivers",
];

/// The calls that led to one into busdma. Each different one is kept for good.
pub(crate) struct Stack {
    given: &'static Location<'static>,
    addresses: &'static [usize],
    resolved: OnceLock<Resolved>,
}

pub(crate) struct Resolved {
    /// The line of the first caller that acts for itself, or else the one that the call gave.
    pub(crate) file: String,
    pub(crate) line: u32,
    pub(crate) notes: Vec<String>,
}

impl Stack {
    /// The present stack, if `location` lies in code that only passes calls on.
    pub(crate) fn behind(location: &'static Location<'static>) -> Option<&'static Self> {
        thread_local! {
            /// Most calls come from the same file as the one before.
            static A_DRIVERS_FILE: Cell<*const u8> = const { Cell::new(std::ptr::null()) };
        }
        let file = location.file();
        if A_DRIVERS_FILE.get() == file.as_ptr() {
            return None;
        }
        let passes_on = crate_of(file).is_some_and(|name| {
            name == "busdma-adapters"
                || ADAPTED.contains(&name)
                || (name == "busdma-sim" && file.contains("/pointer/"))
        });
        if !passes_on {
            A_DRIVERS_FILE.set(file.as_ptr());
        }
        passes_on.then(|| Self::capture(location))
    }

    fn capture(given: &'static Location<'static>) -> &'static Self {
        static STACKS: Mutex<BTreeMap<&[usize], &Stack>> = Mutex::new(BTreeMap::new());
        let mut addresses = Vec::with_capacity(KEPT);
        backtrace::trace(|frame| {
            addresses.push(frame.ip().addr());
            addresses.len() < KEPT
        });
        let mut stacks = STACKS.lock();
        stacks.get(&addresses[..]).copied().unwrap_or_else(|| {
            let (addresses, resolved) = (&*addresses.leak(), OnceLock::new());
            let stack = &*Box::leak(Box::new(Self {
                given,
                addresses,
                resolved,
            }));
            stacks.insert(addresses, stack);
            stack
        })
    }

    /// Reads the program's debugging information, which is slow the first time.
    pub(crate) fn resolve(&self) -> &Resolved {
        self.resolved.get_or_init(|| {
            let mut frames = Vec::new();
            for &address in self.addresses {
                backtrace::resolve(address as *mut c_void, |it| frames.extend(Frame::new(it)));
            }
            frames.retain(|frame| !MACHINERY.contains(&&*frame.owner));
            frames.dedup_by(|a, b| a.place.is_some() && a.place == b.place);
            let inside = frames
                .iter()
                .take_while(|it| ADAPTED.contains(&&*it.owner))
                .count();
            let drivers = frames.iter().filter(|it| !ADAPTED.contains(&&*it.owner));
            let place = drivers.filter_map(|frame| frame.place.clone()).next();
            let (file, line) = place.unwrap_or((self.given.file().into(), self.given.line()));
            Resolved {
                file,
                line,
                notes: frames[inside.saturating_sub(SHOWN_INSIDE)..]
                    .iter()
                    .take(SHOWN)
                    .map(Frame::note)
                    .collect(),
            }
        })
    }
}

impl PartialEq for Stack {
    fn eq(&self, other: &Self) -> bool {
        self.addresses == other.addresses
    }
}

impl Eq for Stack {}

impl PartialOrd for Stack {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Stack {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.addresses.cmp(other.addresses)
    }
}

struct Frame {
    function: String,
    /// The crate.
    owner: String,
    place: Option<(String, u32)>,
}

impl Frame {
    /// `None` for one that is not Rust's, such as the C library's.
    fn new(symbol: &backtrace::Symbol) -> Option<Self> {
        let function = format!("{:#}", symbol.name()?);
        let file = symbol.filename();
        let owner = match file.and_then(Path::to_str) {
            Some(file) if !file.ends_with(".rs") => return None,
            Some(file) => crate_of(file).unwrap_or_default().into(),
            None => (function.trim_start_matches(['<', '&']).split_once("::")?.0).replace('_', "-"),
        };
        let place = file.zip(symbol.lineno());
        let place = place.map(|(file, line)| (shorten(file).display().to_string(), line));
        Some(Self {
            function,
            owner,
            place,
        })
    }

    fn note(&self) -> String {
        match &self.place {
            Some((file, line)) => format!("called from {} at {file}:{line}", self.function),
            None => format!("called from {}", self.function),
        }
    }
}

/// The folder that holds a source file's `src`, without any version.
fn crate_of(file: &str) -> Option<&str> {
    let folder = file.rsplit_once("/src/")?.0.rsplit('/').next()?;
    let is_version = |rest: &str| rest.starts_with(|it: char| it.is_ascii_digit());
    let version = (folder.match_indices('-')).find(|&(at, _)| is_version(&folder[at + 1..]));
    Some(version.map_or(folder, |(at, _)| &folder[..at]))
}

/// Gives the workspace's own files as the compiler does, so that all findings name a file alike.
fn shorten(file: &Path) -> &Path {
    static WORKSPACE: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
        let current = env::current_dir().ok()?;
        let root = current
            .ancestors()
            .find(|it| it.join("Cargo.lock").exists());
        root.map(Path::to_owned)
    });
    let inside = WORKSPACE
        .as_ref()
        .and_then(|root| file.strip_prefix(root).ok());
    inside.unwrap_or(file)
}
