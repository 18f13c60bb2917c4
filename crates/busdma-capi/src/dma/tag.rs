//! Tags and their templates.

use core::{
    cell::UnsafeCell,
    ffi::{c_char, c_int},
    iter, ptr,
    sync::atomic::{AtomicPtr, Ordering::SeqCst},
};

use busdma::{BusAddr, Tag, raw::SyncOps};
use triomphe::{Arc, ArcBorrow};

use super::{
    BUS_DMA_ALLOCNOW, BUS_DMA_COHERENT, BUS_DMA_KEEP_PG_OFFSET, BUS_DMA_STRICT_ORDER,
    graveyard::Graveyard,
    handle::MapHandle,
    lock::{DriverLock, LockFunction},
};
use crate::{
    abi::{EBUSY, EINVAL, Errno, Opaque, Out, Text, allocate, status},
    system::{self, Checker, Grave},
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
    /// Only a checker keeps the handle of a tag that has been destroyed. That is when this changes.
    tag: UnsafeCell<Result<Tag, Grave>>,
    pub(super) checker: Option<Checker>,
    /// Whether the bus's barrier does more than the header's, which holds back the compiler.
    has_real_barrier: bool,
    pub(super) freed_memory: Graveyard<MapHandle>,
    /// `None` for a bus's own tag.
    child: Option<Child>,
}

struct Child {
    template: Template,
    lock: Arc<DriverLock>,
    /// Keeps `template.parent` valid, for a clone, after C has destroyed it.
    parent: Arc<TagHandle>,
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
    pub(crate) fn new(
        tag: Tag,
        checker: Option<Checker>,
        has_real_barrier: bool,
    ) -> Result<Self, Errno> {
        let root = Self(TagHandle::create(tag, checker, has_real_barrier, None)?);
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
    fn create(
        tag: Tag,
        checker: Option<Checker>,
        has_real_barrier: bool,
        child: Option<Child>,
    ) -> Result<Arc<Self>, Errno> {
        allocate(Self {
            tag: Ok(tag).into(),
            checker,
            has_real_barrier,
            freed_memory: Graveyard::new(),
            child,
        })
    }

    /// The tag, unless it has been destroyed, which the checker then lays at `site`.
    #[inline]
    pub(super) fn live(&self, site: Text) -> Result<&Tag, Errno> {
        // SAFETY: only a destroy changes it, and nothing may use a tag during that.
        unsafe { &*self.tag.get() }.as_ref().map_err(|grave| {
            (self.checker.iter())
                .for_each(|it| it.blame(site, || it.used_after_destroy("tag", grave)));
            EINVAL
        })
    }

    /// Runs `call`, which the checker, if there is one, lays at `site`.
    pub(super) fn at<T>(&self, site: Text, call: impl FnOnce() -> T) -> T {
        match self.checker {
            Some(checker) => checker.blame(site, call),
            None => call(),
        }
    }

    /// Whether the library has a checker to tell, or caches to maintain.
    pub(super) fn reads_segments_again(&self, tag: &Tag) -> bool {
        self.checker.is_some() || !tag.is_coherent()
    }

    /// The syncs that do anything for a load in place, and for one that is bounced.
    pub(super) fn effective_syncs(&self, tag: &Tag) -> [SyncOps; 2] {
        let some = SyncOps::all() - SyncOps::POSTWRITE;
        match self.checker {
            Some(_) => [SyncOps::all(); 2],
            None if tag.is_coherent() && !self.has_real_barrier => [SyncOps::empty(), some],
            None => [some; 2],
        }
    }

    /// A bus's own tag has no lock function, not even the default.
    pub(super) fn lock(&self) -> Option<&DriverLock> {
        self.child.as_ref().map(|child| &*child.lock)
    }
}

/// `filter` must suit its argument for as long as the tag lives. It answers for pages of the size beside it.
unsafe fn build(
    parent: &Tag,
    template: &Template,
    filter: Option<(Filter, Opaque, usize)>,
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
        .window(template.lowaddr, template.highaddr.max(template.lowaddr))
        .max_size(template.maxsize)
        .max_segments(usize::try_from(segments).or(Err(EINVAL))?)
        .max_segment_size(template.maxsegsize)
        .lock(move |callback| lock.around(callback));
    // The manual page has a filter asked only about its window, so with none it is never asked.
    if let Some((filter, arg, step)) = filter.filter(|_| template.lowaddr < template.highaddr) {
        let (page_mask, high) = (parent.bus().page_size() as u64 - 1, template.highaddr.0);
        // SAFETY: the caller says that the filter suits its argument while the tag lives.
        let accepts = move |address| without_exit(|| unsafe { filter(arg, BusAddr(address)) }) == 0;
        // The machine's page may hold several of the program's, and is used only if all of those are.
        tag = tag.filter(move |BusAddr(first)| {
            let next = |&address: &u64| (address | (step as u64 - 1)).checked_add(1);
            let starts = iter::successors(Some(first), next);
            starts
                .take_while(|&it| it <= high.min(first | page_mask))
                .all(accepts)
        });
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
    if template.flags & BUS_DMA_STRICT_ORDER != 0 {
        tag = tag.strict_order();
    }
    Ok(tag.build()?)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_tag_create(
    template: Option<&Template>,
    filter: Option<Filter>,
    filter_arg: Opaque,
    page_size: usize,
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
        let filter = filter.map(|filter| (filter, filter_arg, page_size.max(1)));
        let inherited = parent.live(site)?;
        // SAFETY: as above.
        let tag = parent.at(site, || unsafe {
            build(inherited, &template, filter, lock.clone())
        })?;
        let (checker, has_real_barrier) = (parent.checker, parent.has_real_barrier);
        let child = Child {
            template,
            lock,
            parent,
        };
        *out = Arc::into_raw(TagHandle::create(
            tag,
            checker,
            has_real_barrier,
            Some(child),
        )?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_tag_destroy(pointer: *const TagHandle, site: Text) -> c_int {
    status(|| {
        // SAFETY: it is NULL or a live handle.
        let handle = unsafe { pointer.as_ref() }.ok_or(EINVAL)?;
        let tag = handle.live(site)?.clone();
        let child = handle.child.as_ref().ok_or(EINVAL)?;
        let destroyed = handle.at(site, || tag.destroy());
        destroyed.or(Err(EBUSY))?;
        child.lock.retire()?;
        // SAFETY: this is C's count, and nothing uses the tag during its destroy.
        unsafe { release(Arc::from_raw(pointer), site) };
        Ok(())
    })
}

/// Drops a count of a handle. A checker keeps the last, without the tag, to know it if it is used again.
///
/// # Safety
///
/// If the count is the last, nothing is using the handle.
unsafe fn release(mut handle: Arc<TagHandle>, site: Text) {
    while let Some((checker, last)) = handle.checker.zip(Arc::get_mut(&mut handle)) {
        let parent = last.child.take().map(|child| child.parent);
        let pointer = Arc::into_raw(handle);
        // SAFETY: this was the last count, and the caller says that nothing is using the handle.
        unsafe { *(*pointer).tag.get() = Err(checker.keep_grave(pointer, site)) };
        let Some(parent) = parent else { return };
        handle = parent;
    }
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
