//! From an address in the program to the driver's function and line.

use std::{
    env,
    ffi::c_void,
    path::{Path, PathBuf},
    sync::LazyLock,
};

/// Crates whose frames are not shown.
const MACHINERY: &str = "alloc backtrace busdma busdma-adapters busdma-capi busdma-device busdma-qemu \
    busdma-sim core kthread std test";
/// Crates whose frames are shown, but which act for their caller.
const ADAPTED: &str = "dma-api mmio-api safe-mmio tock-registers virtio-drivers";
/// How the names of the system's, the instrumentation's and our own C functions start.
const FOREIGN_MACHINERY: &str = "__ _start busdma_ bus_dma start_thread clone3";
/// The folders of their sources.
const FOREIGN_SOURCES: &str = "/usr/include/ /sysdeps/ /include/busdma busdma-freebsd/";

fn is_among(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|it| it == name)
}

pub(crate) struct Frame {
    pub(crate) function: String,
    /// The crate, if it is Rust.
    owner: Option<String>,
    pub(crate) place: Option<(String, u32)>,
}

/// The driver's frames among `return_addresses`. The first call reads the debugging information, which is slow.
pub(crate) fn frames(return_addresses: &[usize]) -> Vec<Frame> {
    let mut frames = Vec::new();
    for &address in return_addresses.iter().filter(|&&it| !is_in_a_library(it)) {
        backtrace::resolve(address as *mut c_void, |it| frames.extend(Frame::new(it)));
    }
    frames.retain(|frame| !frame.is_machinery());
    frames.dedup_by(|a, b| a.place.is_some() && a.place == b.place);
    // A test's harness calls it through a closure.
    if let [.., test, last] = &frames[..]
        && (last
            .function
            .ends_with(&format!("{}::{{{{closure}}}}", test.function))
            || last.function == "{closure#0}")
    {
        frames.pop();
    }
    frames
}

/// Whether `address` lies in a shared library of the system's, of Valgrind's or of ours.
#[cfg(target_os = "linux")]
fn is_in_a_library(address: usize) -> bool {
    const LIBRARIES: &str = "libc.so libpthread libstdc++ libgcc ld-linux vgpreload_ libbusdma.so";
    // SAFETY: zeros are a valid `Dl_info`. If `dladdr` succeeds, the name is a string that the loader keeps.
    let path = unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        let found = libc::dladdr(address as *const c_void, &mut info) != 0;
        (found && !info.dli_fname.is_null()).then(|| std::ffi::CStr::from_ptr(info.dli_fname))
    };
    let path = path.map(|it| it.to_string_lossy()).unwrap_or_default();
    let name = path.rsplit('/').next().unwrap_or_default();
    LIBRARIES.split(' ').any(|it| name.starts_with(it))
}

#[cfg(not(target_os = "linux"))]
fn is_in_a_library(_address: usize) -> bool {
    false
}

impl Frame {
    fn new(symbol: &backtrace::Symbol) -> Option<Self> {
        let (mut function, file) = (format!("{:#}", symbol.name()?), symbol.filename());
        let owner = match file.and_then(Path::to_str) {
            Some(file) if file.contains("/rustc/") || file.contains("/rust/deps/") => {
                Some("std".into())
            }
            Some(file) => file
                .ends_with(".rs")
                .then(|| crate_of(file).unwrap_or_default().into()),
            // From `core::ptr::read`, or `<T as alloc::slice::ConvertVec>::to_vec`.
            None => (function.split_once("::"))
                .and_then(|(head, _)| Some(head.rsplit(['<', '&', ' ']).next()?.replace('_', "-"))),
        };
        // An inlined function's name comes with all of its type parameters.
        if let Some(end) = function
            .find('<')
            .filter(|&end| end != 0 && !function[..end].contains("::"))
        {
            function.truncate(end);
        }
        let place = file.zip(symbol.lineno());
        let place = place.map(|(file, line)| (shorten(file).display().to_string(), line));
        Some(Self {
            function,
            owner,
            place,
        })
    }

    fn is_machinery(&self) -> bool {
        let file = self.place.as_ref().map_or("", |(file, _)| file);
        match &self.owner {
            Some(owner) => is_among(MACHINERY, owner),
            None => {
                FOREIGN_MACHINERY
                    .split(' ')
                    .any(|it| self.function.starts_with(it))
                    || FOREIGN_SOURCES.split(' ').any(|it| file.contains(it))
            }
        }
    }

    pub(crate) fn acts_for_its_caller(&self) -> bool {
        self.owner.as_ref().is_some_and(|it| is_among(ADAPTED, it))
    }

    pub(crate) fn note(&self) -> String {
        match &self.place {
            Some((file, line)) => format!("called from {} at {file}:{line}", self.function),
            None => format!("called from {}", self.function),
        }
    }
}

/// Whether the code in `file` only passes calls on, so that its lines say nothing of the driver.
pub(crate) fn passes_calls_on(file: &str) -> bool {
    crate_of(file).is_some_and(|name| {
        name == "busdma-adapters"
            || is_among(ADAPTED, name)
            || (name == "busdma-sim" && file.contains("/pointer/"))
    })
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
    let is_rust = |it: &&Path| it.extension().is_some_and(|it| it == "rs");
    inside.filter(is_rust).unwrap_or(file)
}
