//! A bus on a C table of platform functions.

use core::{
    ffi::c_int,
    mem::ManuallyDrop,
    ptr::{self, NonNull},
};

use busdma::{
    Bus, Error, PhysAddr,
    port::{AddressSpace, CacheOp, Caching, MemoryRequest, Platform, Region, Run, conformance},
};

use super::{
    BUS_DMA_COHERENT, BUS_DMA_NOCACHE, BUS_DMA_NOWAIT,
    tag::{Root, TagHandle},
};
use crate::{
    abi::{EINVAL, EIO, Errno, Opaque, Out, Text, read_table, status},
    system, threads,
};

/// `struct busdma_run`.
#[repr(C)]
struct CRun(PhysAddr, usize);

/// `struct busdma_request`.
#[repr(C)]
struct CRequest {
    size: usize,
    alignment: u64,
    highest: PhysAddr,
    flags: c_int,
}

/// `struct busdma_region`.
#[repr(C)]
struct CRegion {
    pointer: *mut u8,
    physical: PhysAddr,
    coherent: c_int,
}

type Translate = unsafe extern "C" fn(Opaque, *const u8, usize) -> CRun;
type Allocate = unsafe extern "C" fn(Opaque, &CRequest, &mut CRegion) -> c_int;
type Free = unsafe extern "C" fn(Opaque, &CRegion, usize);
type Lock = unsafe extern "C" fn(Opaque) -> usize;
type Unlock = unsafe extern "C" fn(Opaque, usize);

/// `struct busdma_platform`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Table {
    size: usize,
    context: Opaque,
    page_size: usize,
    cache_line: usize,
    bus_offset: i64,
    bounce_pages: usize,
    translate: Option<Translate>,
    allocate: Option<Allocate>,
    free: Option<Free>,
    lock: Option<Lock>,
    unlock: Option<Unlock>,
    maintain: Option<unsafe extern "C" fn(Opaque, c_int, PhysAddr, usize)>,
    barrier: Option<unsafe extern "C" fn(Opaque)>,
    translate_user: Option<unsafe extern "C" fn(Opaque, usize, usize, usize) -> CRun>,
    to_virtual: Option<unsafe extern "C" fn(Opaque, PhysAddr) -> *mut u8>,
    deferred_ready: Option<unsafe extern "C" fn(Opaque)>,
}

/// A table that has the functions that it must.
///
/// Invariant: they do what the header says.
struct TablePlatform {
    table: Table,
    translate: Translate,
    allocate: Allocate,
    free: Free,
    lock: Lock,
    unlock: Unlock,
}

impl TablePlatform {
    /// `table` must be NULL, or as the header says.
    unsafe fn new(table: *const Table) -> Result<Self, Errno> {
        // SAFETY: the caller says that it is NULL or a whole table, whose fields are numbers and optional pointers.
        let table = unsafe { read_table(table) }?;
        Ok(Self {
            table,
            translate: table.translate.ok_or(EINVAL)?,
            allocate: table.allocate.ok_or(EINVAL)?,
            free: table.free.ok_or(EINVAL)?,
            lock: table.lock.ok_or(EINVAL)?,
            unlock: table.unlock.ok_or(EINVAL)?,
        })
    }
}

// SAFETY: the invariant. The header asks of each function what this trait does.
unsafe impl Platform for TablePlatform {
    #[inline]
    fn page_size(&self) -> usize {
        self.table.page_size
    }

    fn cache_line(&self) -> usize {
        self.table.cache_line
    }

    #[inline]
    fn translate(&self, address: *const u8, len: usize) -> Option<Run> {
        // SAFETY: the invariant.
        let CRun(start, len) = unsafe { (self.translate)(self.table.context, address, len) };
        Run::new(start, len)
    }

    fn translate_in(&self, space: AddressSpace, address: usize, len: usize) -> Option<Run> {
        let translate = self.table.translate_user?;
        // SAFETY: the invariant.
        let CRun(start, len) = unsafe { translate(self.table.context, space.0, address, len) };
        Run::new(start, len)
    }

    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        // SAFETY: the invariant.
        NonNull::new(unsafe { self.table.to_virtual?(self.table.context, address) })
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let caching = match request.caching() {
            Caching::Coherent => BUS_DMA_COHERENT,
            Caching::Uncached => BUS_DMA_NOCACHE,
            _ => 0,
        };
        let request = CRequest {
            size: request.size(),
            alignment: request.alignment(),
            highest: request.highest(),
            flags: caching
                | if request.may_sleep() {
                    0
                } else {
                    BUS_DMA_NOWAIT
                },
        };
        let mut given = CRegion {
            pointer: ptr::null_mut(),
            physical: PhysAddr(0),
            coherent: 0,
        };
        // SAFETY: the invariant.
        let error = unsafe { (self.allocate)(self.table.context, &request, &mut given) };
        let pointer = NonNull::new(given.pointer).filter(|_| error == 0);
        let pointer = pointer.ok_or(Error::OutOfMemory {
            bytes: request.size,
        })?;
        let region = Region::new(pointer, given.physical, request.size);
        Ok(if given.coherent != 0 {
            region.coherent()
        } else {
            region
        })
    }

    unsafe fn free(&self, region: Region) {
        let given = CRegion {
            pointer: region.pointer().as_ptr(),
            physical: region.start(),
            coherent: region.is_coherent().into(),
        };
        // SAFETY: by the invariant the function asks no more than this method does.
        unsafe { (self.free)(self.table.context, &given, region.size()) }
    }

    unsafe fn maintain(&self, op: CacheOp, run: Run) {
        let op = match op {
            CacheOp::Clean => 1,
            CacheOp::Invalidate => 2,
            CacheOp::CleanAndInvalidate => 3,
        };
        if let Some(maintain) = self.table.maintain {
            // SAFETY: by the invariant the function asks no more than this method does.
            unsafe { maintain(self.table.context, op, run.start, run.len.get()) }
        }
    }

    #[inline]
    fn barrier(&self) {
        match self.table.barrier {
            // SAFETY: the invariant.
            Some(barrier) => unsafe { barrier(self.table.context) },
            None => busdma::port::barrier(),
        }
    }

    fn lock(&self) -> usize {
        // SAFETY: the invariant.
        unsafe { (self.lock)(self.table.context) }
    }

    unsafe fn unlock(&self, saved: usize) {
        // SAFETY: by the invariant the function asks no more than this method does.
        unsafe { (self.unlock)(self.table.context, saved) }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_bus_create(
    table: *const Table,
    out: Out<'_, *const TagHandle>,
) -> c_int {
    status(|| {
        let out = out.ok_or(EINVAL)?;
        // SAFETY: the header.
        let platform = unsafe { TablePlatform::new(table) }?;
        let table = platform.table;
        let mut bus = Bus::builder(platform).offset(table.bus_offset);
        if table.maintain.is_some() {
            bus = bus.noncoherent();
        }
        if table.bounce_pages != 0 {
            bus = bus.bounce_pages(table.bounce_pages);
        }
        if let (Some(ready), context) = (table.deferred_ready, table.context) {
            // SAFETY: the header.
            bus = bus.on_ready(move |_| unsafe { ready(context) });
        } else if system::has_threads() {
            bus = bus.callback_thread(threads::kernel());
        }
        let has_real_barrier =
            table.barrier.is_some() || !cfg!(any(target_arch = "x86", target_arch = "x86_64"));
        out.write(ManuallyDrop::new(Root::new(bus.build()?, None, has_real_barrier)?).as_ptr());
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_run_deferred(tag: *const TagHandle) {
    // SAFETY: it is NULL or a live handle. A callback may destroy it, so the bus is cloned.
    let tag = unsafe { tag.as_ref() }.and_then(|handle| handle.live(Text::NULL).ok());
    if let Some(bus) = tag.map(|tag| tag.bus().clone()) {
        bus.run_deferred();
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_bus_test(tag: Option<&TagHandle>) -> c_int {
    status(|| {
        let tag = tag.ok_or(EINVAL)?.live(Text::NULL)?;
        let outcome = match system::has_threads() {
            true => conformance::run_with_threads(tag, threads::kernel()),
            false => conformance::run(tag),
        };
        outcome
            .inspect_err(|failure| system::log(format_args!("{failure}")))
            .or(Err(EIO))
    })
}
