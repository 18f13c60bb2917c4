//! Tags and their templates.

use core::{
    ffi::{c_char, c_int},
    ptr,
    sync::atomic::{AtomicPtr, Ordering::SeqCst},
};

use busdma::{BusAddr, Tag, raw::SyncOps};
use triomphe::{Arc, ArcBorrow};

use super::{
    BUS_DMA_ALLOCNOW, BUS_DMA_COHERENT, BUS_DMA_KEEP_PG_OFFSET,
    lock::{DriverLock, LockFunction},
};
use crate::{
    abi::{EBUSY, EINVAL, Errno, Opaque, Out, Text, allocate, status},
    system::{self, Checker},
    threads::without_exit,
};

type Filter = unsafe extern "C" fn(Opaque, BusAddr) -> c_int;

const BUS_SPACE_UNRESTRICTED: c_int = -1;

/// `bus_dma_template_t`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Template {
    parent: *const TagHandle,
    alignment: usize,
    boundary: u64,
    lowaddr: BusAddr,
    highaddr: BusAddr,
    maxsize: usize,
    nsegments: c_int,
    maxsegsize: usize,
    flags: c_int,
    lockfunc: Option<LockFunction>,
    lockfuncarg: Opaque,
    name: *const c_char,
}

impl Template {
    fn unrestricted(parent: *const TagHandle) -> Self {
        Self {
            parent,
            alignment: 1,
            boundary: 0,
            lowaddr: BusAddr::MAX,
            highaddr: BusAddr::MAX,
            maxsize: usize::MAX,
            nsegments: BUS_SPACE_UNRESTRICTED,
            maxsegsize: usize::MAX,
            flags: 0,
            lockfunc: None,
            lockfuncarg: Opaque(ptr::null_mut()),
            name: ptr::null(),
        }
    }
}

/// What a `bus_dma_tag_t` points to. It always lives in an `Arc`, of which C has one count.
pub(crate) struct TagHandle {
    pub(super) tag: Tag,
    pub(super) checker: Option<Checker>,
    barrier: Barrier,
    /// `None` for a bus's own tag.
    child: Option<Child>,
}

/// What a bus's barrier does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Barrier {
    /// No more than the header's, which holds back the compiler.
    CompilerOnly,
    /// More, or it is not known.
    Real,
}

struct Child {
    template: Template,
    lock: Arc<DriverLock>,
    /// Keeps `template.parent` valid, for a clone, after C has destroyed it.
    _parent: Arc<TagHandle>,
}

// SAFETY: the template's pointers are only copied.
unsafe impl Send for TagHandle {}
// SAFETY: as for `Send`.
unsafe impl Sync for TagHandle {}

/// The program's only bus, which a NULL parent stands for: null at first, and [`UNCLEAR`] once there
/// has been more than one or that one has gone.
static ONLY_BUS: AtomicPtr<TagHandle> = AtomicPtr::new(ptr::null_mut());
const UNCLEAR: *mut TagHandle = ptr::dangling_mut();

/// The handle of a bus's own tag, which C cannot destroy.
pub(crate) struct Root(Arc<TagHandle>);

impl Root {
    pub(crate) fn new(tag: Tag, checker: Option<Checker>, barrier: Barrier) -> Result<Self, Errno> {
        let child = None;
        let root = Self(allocate(TagHandle {
            tag,
            checker,
            barrier,
            child,
        })?);
        let first =
            ONLY_BUS.compare_exchange(ptr::null_mut(), root.as_ptr().cast_mut(), SeqCst, SeqCst);
        if first.is_err() {
            ONLY_BUS.store(UNCLEAR, SeqCst);
        }
        Ok(root)
    }

    pub(crate) fn as_ptr(&self) -> *const TagHandle {
        Arc::as_ptr(&self.0)
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        ONLY_BUS.store(UNCLEAR, SeqCst);
    }
}

fn only_bus() -> Result<*const TagHandle, Errno> {
    if ONLY_BUS.load(SeqCst).is_null() {
        system::start_default_bus();
    }
    let bus = ONLY_BUS.load(SeqCst);
    let clear = !bus.is_null() && bus != UNCLEAR;
    clear.then_some(bus.cast_const()).ok_or(EINVAL)
}

impl TagHandle {
    /// Runs `call`, which the checker, if there is one, lays at `site`.
    pub(super) fn at<T>(&self, site: Text, call: impl FnOnce() -> T) -> T {
        match self.checker {
            Some(checker) => checker.blame(site, call),
            None => call(),
        }
    }

    /// Whether the engine has a checker to tell, or caches to maintain.
    pub(super) fn reads_segments_again(&self) -> bool {
        self.checker.is_some() || !self.tag.is_coherent()
    }

    /// Whether a sync has nothing to do but for bytes that are bounced.
    pub(super) fn syncs_only_copy(&self) -> bool {
        !self.reads_segments_again() && self.barrier == Barrier::CompilerOnly
    }

    pub(super) fn effective_syncs(&self) -> SyncOps {
        let never_bounces = self.tag.bounce_capacity().is_none();
        match self.checker {
            Some(_) => SyncOps::all(),
            None if never_bounces && self.syncs_only_copy() => SyncOps::empty(),
            None => SyncOps::all() - SyncOps::POSTWRITE,
        }
    }

    /// A bus's own tag has no lock function, not even the default.
    pub(super) fn lock(&self) -> Option<&DriverLock> {
        self.child.as_ref().map(|child| &*child.lock)
    }
}

/// `filter` must suit its argument for as long as the tag lives.
unsafe fn build(
    parent: &Tag,
    template: &Template,
    filter: Option<(Filter, Opaque)>,
    lock: Arc<DriverLock>,
) -> Result<Tag, Errno> {
    // A count of segments has to fit in a callback's `int`.
    let segments = match template.nsegments {
        BUS_SPACE_UNRESTRICTED | 0 => c_int::MAX,
        count => count,
    };
    let mut tag = Tag::builder(parent)
        .alignment(template.alignment as u64)
        .boundary(template.boundary)
        .window(template.lowaddr, template.highaddr)
        .max_size(template.maxsize)
        .max_segments(usize::try_from(segments).or(Err(EINVAL))?)
        .max_segment_size(template.maxsegsize)
        .lock(move |callback| lock.around(callback));
    if let Some((filter, arg)) = filter {
        // SAFETY: the caller's promise.
        tag = tag.filter(move |address| without_exit(|| unsafe { filter(arg, address) }) == 0);
    }
    if template.flags & BUS_DMA_ALLOCNOW != 0 {
        tag = tag.allocate_now();
    }
    if template.flags & BUS_DMA_COHERENT != 0 {
        tag = tag.coherent();
    }
    if template.flags & BUS_DMA_KEEP_PG_OFFSET != 0 {
        tag = tag.keep_page_offset();
    }
    Ok(tag.build()?)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_tag_create(
    template: Option<&Template>,
    filter: Option<Filter>,
    filter_arg: Opaque,
    out: Out<'_, *const TagHandle>,
    site: Text,
) -> c_int {
    status(|| {
        // As on FreeBSD, a failure leaves NULL, which drivers' error paths test for.
        let out = out.ok_or(EINVAL)?.write(ptr::null());
        let mut template = *template.ok_or(EINVAL)?;
        template.name = ptr::null();
        if template.parent.is_null() {
            template.parent = only_bus()?;
        }
        // SAFETY: it is a live handle, and those are in an `Arc`.
        let parent = unsafe { ArcBorrow::from_ptr(template.parent) }.clone_arc();
        // SAFETY: the manual page asks for functions that suit their arguments.
        let lock = allocate(unsafe { DriverLock::new(template.lockfunc, template.lockfuncarg) })?;
        let filter = filter.map(|filter| (filter, filter_arg));
        // SAFETY: as above.
        let tag = parent.at(site, || unsafe {
            build(&parent.tag, &template, filter, lock.clone())
        })?;
        *out = Arc::into_raw(allocate(TagHandle {
            tag,
            checker: parent.checker,
            barrier: parent.barrier,
            child: Some(Child {
                template,
                lock,
                _parent: parent,
            }),
        })?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_tag_destroy(pointer: *const TagHandle) -> c_int {
    // SAFETY: the same promise.
    unsafe { busdma_tag_destroy_at(pointer, Text::NULL) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_tag_destroy_at(pointer: *const TagHandle, site: Text) -> c_int {
    status(|| {
        // SAFETY: it is NULL or a live handle.
        let handle = unsafe { pointer.as_ref() }.ok_or(EINVAL)?;
        let child = handle.child.as_ref().ok_or(EINVAL)?;
        let destroyed = handle.at(site, || handle.tag.clone().destroy());
        destroyed.or(Err(EBUSY))?;
        child.lock.retire()?;
        // SAFETY: this is C's count, and C does not use the handle again.
        drop(unsafe { Arc::from_raw(pointer) });
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_template_init(out: Out<'_, Template>, parent: *const TagHandle) {
    if let Some(out) = out {
        out.write(Template::unrestricted(parent));
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_template_clone(out: Out<'_, Template>, pointer: *const TagHandle) {
    // SAFETY: it is NULL or a live handle.
    if let (Some(out), Some(handle)) = (out, unsafe { pointer.as_ref() }) {
        let own = handle.child.as_ref().map(|child| child.template);
        out.write(own.unwrap_or(Template::unrestricted(pointer)));
    }
}
