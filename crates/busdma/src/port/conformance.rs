//! Checks that a [`Platform`] keeps its contract, for a port to run at boot or in a test.
//!
//! They need no test harness and no device, and hold at most 32 pages at once. Without a device they can
//! show that the platform's answers agree with each other and lose no data, but not that a device finds
//! memory there, that maintenance reaches far enough, or that interrupts are masked.
//!
//! ```
//! # let machine = busdma_sim::Machine::new("noncoherent".parse().unwrap());
//! # let tag = machine.tag();
//! assert_eq!(busdma::port::conformance::run(tag), Ok(()));
//! ```

use alloc::vec::Vec;
use core::{mem::ManuallyDrop, ops::Range, ptr::NonNull};

use super::{CacheOp, Caching, MemoryRequest, Platform, Region, Run};
use crate::{BusAddr, Errno, PhysAddr, Tag, support::heap::try_vec};

/// The first check that a platform failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{check}: {problem}")]
#[non_exhaustive]
pub struct Failure {
    /// The check's name.
    pub check: &'static str,
    /// What went wrong.
    pub problem: &'static str,
}

type Outcome<T = ()> = Result<T, &'static str>;
type Check = fn(&Tag) -> Outcome;

/// Each check relies only on what those before it have shown.
const CHECKS: [(&str, Check); 7] = [
    ("translate", heap_memory_translates),
    ("allocate", allocations_meet_their_requests),
    ("overlap", allocations_are_apart),
    ("reach", memory_is_in_reach_or_refused),
    ("exhaustion", an_impossible_size_is_refused),
    ("free", freed_memory_is_used_again),
    ("cache", maintenance_loses_nothing),
];
const NO_HEAP: &str = "the heap has no room for the check";
const CACHINGS: [Caching; 3] = [Caching::Normal, Caching::Coherent, Caching::Uncached];

/// Runs every check that needs only one thread on the platform behind `tag`, which is a bus's own tag
/// or a bridge's. Call it from a thread that may sleep. Caches are checked if the tag is not coherent.
///
/// # Errors
///
/// The first failure.
pub fn run(tag: &Tag) -> Result<(), Failure> {
    CHECKS
        .iter()
        .try_for_each(|&(check, run)| run(tag).map_err(|problem| Failure { check, problem }))
}

/// Like [`run`], and also contends for the platform's lock from a thread of `kernel`.
///
/// # Errors
///
/// The first failure.
#[cfg(feature = "kthread")]
pub fn run_with_threads(tag: &Tag, kernel: &kthread::Kernel) -> Result<(), Failure> {
    run(tag)?;
    let check = "lock";
    the_lock_excludes(tag, kernel).map_err(|problem| Failure { check, problem })
}

fn ensure(holds: bool, problem: &'static str) -> Outcome {
    holds.then_some(()).ok_or(problem)
}

/// A request, and the platform to put it to.
type Order<'a> = (&'a dyn Platform, MemoryRequest<'a>);

fn request(tag: &Tag, size: usize, alignment: usize, caching: Caching) -> Order<'_> {
    (
        tag.platform(),
        tag.rules().request(size, alignment, caching),
    )
}

/// Memory straight from the platform, which meets its request.
struct Allocation<'a> {
    platform: &'a dyn Platform,
    region: ManuallyDrop<Region>,
    size: usize,
}

impl<'a> Allocation<'a> {
    /// `None` if the platform says that it has no such memory.
    fn try_new((platform, request): Order<'a>) -> Outcome<Option<Self>> {
        let size = request.size();
        let region = match platform.allocate(&request).map_err(|error| error.errno()) {
            Ok(region) => ManuallyDrop::new(region),
            Err(Errno::ENOMEM) => return Ok(None),
            Err(_) => return Err("a refusal is neither `OutOfMemory` nor `Exhausted`"),
        };
        let it = Self {
            platform,
            region,
            size,
        };
        let start = it.region.start();
        ensure(
            it.region.size() >= size,
            "a region is smaller than its request",
        )?;
        let placed = request.place(start..=start.offset(size - 1));
        ensure(
            placed.is_some(),
            "a region is misaligned, out of reach or across a boundary",
        )?;
        Ok(Some(it))
    }

    fn new(request: Order<'a>) -> Outcome<Self> {
        Self::try_new(request)?.ok_or("a request for a few pages was refused")
    }

    fn fill(&self, range: Range<usize>, byte: u8) {
        for offset in range {
            // SAFETY: the checks stay within `size`, and the memory is theirs.
            unsafe { self.region.pointer().add(offset).write_volatile(byte) };
        }
    }

    fn holds(&self, mut range: Range<usize>, byte: u8) -> bool {
        // SAFETY: as in `fill`, which has written these bytes.
        range.all(|offset| unsafe { self.region.pointer().add(offset).read_volatile() } == byte)
    }

    fn maintain(&self, op: CacheOp, range: Range<usize>) {
        if let Some(run) = Run::new(self.region.start().offset(range.start), range.len()) {
            // SAFETY: the memory is whole lines that nothing else uses.
            unsafe { self.platform.maintain(op, run) };
        }
        self.platform.barrier();
    }
}

impl Drop for Allocation<'_> {
    fn drop(&mut self) {
        // SAFETY: it came from this platform, and no device has heard of it.
        unsafe { self.platform.free(ManuallyDrop::take(&mut self.region)) }
    }
}

/// Checks what the platform says of some bytes in each page of `size` writable bytes at `base`, and
/// passes each one's offset and physical address to `visit`.
fn walk(
    platform: &dyn Platform,
    (base, size): (NonNull<u8>, usize),
    mut visit: impl FnMut(usize, PhysAddr) -> Outcome,
) -> Outcome {
    let page = platform.page_size();
    let mut promised: Option<(usize, Run)> = None;
    for offset in (0..size).step_by(page / 2 - 1).chain([size - 1]) {
        let byte = base.as_ptr().wrapping_add(offset);
        let run = platform.translate(byte, size - offset);
        let run = run.ok_or("allocated memory has no translation")?;
        let kept = (run.start.0 ^ byte.addr() as u64).is_multiple_of(page as u64);
        ensure(kept, "a translation changes the offset within the page")?;
        let again = platform.translate(byte, 1).map(|run| run.start);
        ensure(
            again == Some(run.start),
            "a byte's physical address changes",
        )?;
        match promised.filter(|(from, run)| offset - from < run.len.get()) {
            Some((from, earlier)) => ensure(
                earlier.start.offset(offset - from) == run.start,
                "a run is longer than its memory is contiguous",
            )?,
            None => promised = Some((offset, run)),
        }
        if let Some(alias) = platform.to_virtual(run.start) {
            let shows = |&value: &u8| {
                // SAFETY: the byte is the caller's, and the platform vouches that `alias` is mapped.
                unsafe {
                    byte.write_volatile(value);
                    alias.read_volatile() == value
                }
            };
            ensure(
                [0x55, 0xaa].iter().all(shows),
                "`to_virtual` does not undo `translate`",
            )?;
        }
        visit(offset, run.start)?;
    }
    Ok(())
}

fn heap_memory_translates(tag: &Tag) -> Outcome {
    let page = tag.bus().page_size();
    let mut buffer: Vec<u8> = try_vec(4 * page).or(Err(NO_HEAP))?;
    let base = NonNull::from(buffer.spare_capacity_mut()).cast::<u8>();
    // A virtual and a physical page for each byte visited.
    let mut seen: Vec<(usize, u64)> = try_vec(16).or(Err(NO_HEAP))?;
    walk(tag.platform(), (base, 4 * page), |offset, address| {
        let new = ((base.addr().get() + offset) / page, address.0 / page as u64);
        let agrees = |old: &(usize, u64)| (old.0 == new.0) == (old.1 == new.1);
        ensure(
            seen.iter().all(agrees),
            "virtual and physical pages do not pair off",
        )?;
        seen.push(new);
        Ok(())
    })
}

fn allocations_meet_their_requests(tag: &Tag) -> Outcome {
    let (page, line) = (tag.bus().page_size(), tag.bus().cache_line());
    let bounded = Tag::builder(tag)
        .boundary(2 * page as u64)
        .build()
        .or(Err(NO_HEAP))?;
    for caching in CACHINGS {
        // It leaves the next free address odd.
        let _wedge = Allocation::new(request(tag, line, line, caching))?;
        for (tag, size, alignment) in [
            (tag, line, line),
            (tag, page + line, page),
            (tag, 3 * page, 8 * page),
            (&bounded, 2 * page, line),
        ] {
            let memory = Allocation::new(request(tag, size, alignment, caching))?;
            walk(
                tag.platform(),
                (memory.region.pointer(), size),
                |offset, address| {
                    let expected = memory.region.start().offset(offset);
                    ensure(address == expected, "`translate` and `allocate` disagree")
                },
            )?;
        }
    }
    Ok(())
}

fn allocations_are_apart(tag: &Tag) -> Outcome {
    let (page, line) = (tag.bus().page_size(), tag.bus().cache_line());
    let mut live: [Option<Allocation<'_>>; 8] = Default::default();
    // Slots are refilled out of order, so that new memory goes into holes.
    for round in 0..64 {
        let (slot, size) = (
            round * round / 3 % 8,
            [line, page, page + line, line, 2 * page][round % 5],
        );
        live[slot] = None;
        let new = Allocation::new(request(tag, size, line, CACHINGS[round % 3]))?;
        let holds_start_of = |a: &Allocation<'_>, b: &Allocation<'_>| {
            b.region.start().0.wrapping_sub(a.region.start().0) < a.size as u64
        };
        let clashes = |old| holds_start_of(old, &new) || holds_start_of(&new, old);
        ensure(
            !live.iter().flatten().any(clashes),
            "two live regions overlap",
        )?;
        new.fill(0..size, slot as u8);
        live[slot] = Some(new);
    }
    let intact =
        |(it, slot): (&Option<Allocation<'_>>, u8)| it.iter().all(|it| it.holds(0..it.size, slot));
    ensure(
        live.iter().zip(0..).all(intact),
        "a live region was overwritten",
    )
}

fn memory_is_in_reach_or_refused(tag: &Tag) -> Outcome {
    let page = tag.bus().page_size();
    let usual = Allocation::new(request(tag, page, page, Caching::Normal))?
        .region
        .start();
    let below = BusAddr(
        usual
            .0
            .wrapping_add(tag.rules().reach.offset as u64)
            .saturating_sub(1),
    );
    let narrow = Tag::builder(tag)
        .window(below, BusAddr::MAX)
        .build()
        .or(Err(NO_HEAP))?;
    Allocation::try_new(request(&narrow, page, page, Caching::Normal)).map(drop)
}

/// Or met, on a 32-bit machine with that much to spare.
fn an_impossible_size_is_refused(tag: &Tag) -> Outcome {
    let page = tag.bus().page_size();
    let largest = isize::MAX as usize & !(page - 1);
    Allocation::try_new(request(tag, largest, page, Caching::Normal)).map(drop)
}

/// It finds a leak if less than 4,096 pages are free.
fn freed_memory_is_used_again(tag: &Tag) -> Outcome {
    let page = tag.bus().page_size();
    (0..1024).try_for_each(|_| {
        let memory = Allocation::try_new(request(tag, 4 * page, page, Caching::Normal))?;
        ensure(
            memory.is_some(),
            "memory ran out, though all of it was freed",
        )
    })
}

fn maintenance_loses_nothing(tag: &Tag) -> Outcome {
    if tag.is_coherent() {
        return Ok(());
    }
    let line = tag.bus().cache_line();
    let memory = Allocation::new(request(tag, 4 * line, line, Caching::Normal))?;
    let (all, inner) = (0..4 * line, line..3 * line);
    let ragged = inner.start + line / 2..inner.end - line / 4;
    for (op, byte) in [(CacheOp::Clean, 2), (CacheOp::CleanAndInvalidate, 3)] {
        memory.fill(all.clone(), 1);
        memory.maintain(CacheOp::CleanAndInvalidate, all.clone());
        memory.fill(all.clone(), byte);
        memory.maintain(op, ragged.clone());
        ensure(memory.holds(all.clone(), byte), "cleaning changed memory")?;
        memory.maintain(CacheOp::Invalidate, inner.clone());
        ensure(
            memory.holds(inner.clone(), byte),
            "cleaning missed a line that its run touches",
        )?;
        ensure(
            memory.holds(all.clone(), byte),
            "invalidating discarded a line outside its run",
        )?;
    }
    Ok(())
}

#[cfg(feature = "kthread")]
fn the_lock_excludes(tag: &Tag, kernel: &kthread::Kernel) -> Outcome {
    use core::{
        sync::atomic::{AtomicBool, Ordering::SeqCst},
        time::Duration,
    };

    use kthread::{Channel, Exit, Kernel};

    fn pause(kernel: &Kernel) {
        let sleep = kernel.sleep(Channel::of(kernel), "pause");
        let _ = sleep.timeout(Duration::from_micros(100)).until(|| false);
    }
    fn locked(tag: &Tag, work: impl FnOnce()) {
        let saved = tag.platform().lock();
        work();
        // SAFETY: it has just been taken.
        unsafe { tag.platform().unlock(saved) };
    }

    let held = crate::support::heap::try_arc(AtomicBool::new(false)).or(Err(NO_HEAP))?;
    let (its_tag, seen) = (tag.clone(), held.clone());
    let rival = kernel.spawn("conformance", move |me| {
        while me.keep_running() {
            let mut intruded = false;
            locked(&its_tag, || intruded = seen.load(SeqCst));
            if intruded {
                return me.set_exit_code(1);
            }
            pause(me.kernel());
        }
    });
    let rival = rival.or(Err("no thread could be created for the check"))?;
    for _ in 0..50 {
        pause(kernel);
        let deadline = kernel.now() + Duration::from_millis(2);
        locked(tag, || {
            held.store(true, SeqCst);
            // The count ends the wait on a clock that stops while interrupts are masked.
            (0..100_000)
                .take_while(|_| kernel.now() < deadline)
                .for_each(|_| core::hint::spin_loop());
            held.store(false, SeqCst);
        });
    }
    let _ = rival.request_stop();
    match rival.join_timeout(Duration::from_secs(10)) {
        Ok(Exit::Code(0)) => Ok(()),
        Ok(_) => Err("two threads held the lock at once"),
        Err(_) => Err("a thread never got the lock"),
    }
}
