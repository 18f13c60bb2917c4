//! Checks that a [`Platform`] keeps its contract, for a port to run at boot or in a test.
//!
//! They need no test harness and no device, and hold at most 32 pages at once, unless `free` leaks.
//! Without a device they can show that the platform's answers agree with each other and lose no data, but
//! not that a device finds memory there, that maintenance reaches far enough, or that interrupts are masked.
//!
//! ```
//! # let machine = busdma_sim::Machine::new("noncoherent".parse().unwrap());
//! # let tag = machine.tag();
//! assert_eq!(busdma::port::conformance::run(tag), Ok(()));
//! ```

use alloc::vec::Vec;
use core::{mem::ManuallyDrop, ops::Range, ptr::NonNull};

use super::{
    memory::{Caching, Region},
    platform::{CacheOp, Platform, Run},
};
use crate::{
    base::{BusAddr, Errno, PhysAddr},
    support::try_vec,
    tag::Tag,
};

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
const CHECKS: [(&str, Check); 6] = [
    ("translate", heap_memory_translates),
    ("allocate", allocations_meet_their_requests),
    ("exhaustion", refusals_say_enomem),
    ("free", freed_memory_is_used_again),
    ("overlap", allocations_are_apart),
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
    let run = |&(check, run): &(_, Check)| run(tag).map_err(|problem| Failure { check, problem });
    CHECKS.iter().try_for_each(run)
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

/// Memory straight from the platform.
struct Allocation<'a> {
    platform: &'a dyn Platform,
    region: ManuallyDrop<Region>,
    size: usize,
    /// Whether it meets every limit of its request.
    fits: bool,
}

impl<'a> Allocation<'a> {
    /// `None` if the platform says that it has no such memory.
    fn ask(tag: &'a Tag, size: usize, align: usize, caching: Caching) -> Outcome<Option<Self>> {
        let (platform, request) = (tag.platform(), tag.rules().request(size, align, caching));
        let region = match platform.allocate(&request) {
            Ok(region) => ManuallyDrop::new(region),
            Err(error) if error.errno() == Errno::ENOMEM => return Ok(None),
            Err(_) => return Err("a refusal is neither `OutOfMemory` nor `Exhausted`"),
        };
        let fits = request.is_met_by(&region);
        Ok(Some(Self {
            platform,
            region,
            size,
            fits,
        }))
    }

    fn new(tag: &'a Tag, size: usize, align: usize, caching: Caching) -> Outcome<Self> {
        let it = Self::ask(tag, size, align, caching)?.ok_or("a few pages were refused")?;
        ensure(it.fits, "a region is misaligned, short or out of reach")?;
        Ok(it)
    }

    /// Its physical address, and its address for the CPU.
    fn addresses(&self) -> [u64; 2] {
        let pointer = self.region.pointer().addr().get();
        [self.region.start().0, pointer as u64]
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
///
/// `to_virtual` gives a cached alias, so it is tried only on memory that is `cached` too. Through two
/// mappings that are cached differently, a correct machine can show different bytes.
fn walk(
    platform: &dyn Platform,
    (base, size): (NonNull<u8>, usize),
    cached: bool,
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
        ensure(again == Some(run.start), "a translation changes")?;
        match promised.filter(|(from, run)| offset - from < run.len.get()) {
            Some((from, earlier)) => ensure(
                earlier.start.offset(offset - from) == run.start,
                "a run is longer than its memory is contiguous",
            )?,
            None => promised = Some((offset, run)),
        }
        if let Some(alias) = platform.to_virtual(run.start).filter(|_| cached) {
            let shows = |&value: &u8| {
                // SAFETY: the byte is the caller's, and the platform vouches that `alias` is mapped.
                unsafe {
                    byte.write_volatile(value);
                    alias.read_volatile() == value
                }
            };
            let undone = [0x55, 0xaa].iter().all(shows);
            ensure(undone, "`to_virtual` does not undo `translate`")?;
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
    walk(tag.platform(), (base, 4 * page), true, |offset, address| {
        let new = ((base.addr().get() + offset) / page, address.0 / page as u64);
        let agrees = |old: &(usize, u64)| (old.0 == new.0) == (old.1 == new.1);
        seen.push(new);
        let paired = seen.iter().all(agrees);
        ensure(paired, "virtual and physical pages do not pair off")
    })
}

fn allocations_meet_their_requests(tag: &Tag) -> Outcome {
    let (page, line) = (tag.bus().page_size(), tag.bus().cache_line());
    let bounded = Tag::builder(tag).boundary(2 * page as u64).build();
    let bounded = bounded.or(Err(NO_HEAP))?;
    for caching in CACHINGS {
        // It leaves the next free address odd.
        let _wedge = Allocation::new(tag, line, line, caching)?;
        for (tag, size, alignment) in [
            (tag, line, line),
            (tag, page + line, page),
            (tag, 3 * page, 8 * page),
            (&bounded, 2 * page, line),
        ] {
            let memory = Allocation::new(tag, size, alignment, caching)?;
            let (region, platform) = (&memory.region, tag.platform());
            let cached = caching == Caching::Normal && !region.is_coherent();
            walk(platform, (region.pointer(), size), cached, |at, address| {
                let expected = region.start().offset(at);
                ensure(address == expected, "`translate` and `allocate` disagree")
            })?;
        }
    }
    Ok(())
}

/// A tag that reaches only the physical addresses below `end`.
fn below(tag: &Tag, end: u64) -> Outcome<Tag> {
    let end = end.wrapping_add(tag.rules().reach.offset as u64);
    let narrow = Tag::builder(tag).window(BusAddr(end.saturating_sub(1)), BusAddr::MAX);
    narrow.build().or(Err(NO_HEAP))
}

/// The platform may also answer with memory that is out of reach, which busdma then gives back; and a
/// 32-bit machine may have that much to spare.
fn refusals_say_enomem(tag: &Tag) -> Outcome {
    let page = tag.bus().page_size();
    Allocation::ask(&below(tag, page as u64)?, 2 * page, page, Caching::Normal)?;
    let largest = isize::MAX as usize & !(page - 1);
    Allocation::ask(tag, largest, page, Caching::Normal).map(drop)
}

/// Allocates and frees until an address comes round again, for up to 262,144 pages. Every other request
/// reaches no higher than the memory looked for, so that an allocator which roves must turn back.
fn freed_memory_is_used_again(tag: &Tag) -> Outcome {
    let page = tag.bus().page_size();
    let size = 4 * page;
    'cachings: for caching in CACHINGS {
        let mut freed = Allocation::new(tag, size, page, caching)?.addresses();
        let mut narrow = below(tag, freed[0] + size as u64)?;
        for round in 1..1_u32 << 16 {
            let tag_now = if round % 2 == 0 { tag } else { &narrow };
            let given = Allocation::ask(tag_now, size, page, caching)?;
            let Some(new) = given.map(|it| it.addresses()) else {
                continue;
            };
            if (0..2).any(|it| new[it].abs_diff(freed[it]) < size as u64) {
                continue 'cachings;
            }
            // The allocator may settle into a cycle that leaves out the memory looked for.
            if round.is_power_of_two() {
                (freed, narrow) = (new, below(tag, new[0] + size as u64)?);
            }
        }
        return Err("memory that was freed is never given out again");
    }
    Ok(())
}

fn allocations_are_apart(tag: &Tag) -> Outcome {
    let (page, line) = (tag.bus().page_size(), tag.bus().cache_line());
    let mut live: [Option<Allocation<'_>>; 8] = Default::default();
    // Slots are refilled out of order, so that new memory goes into holes.
    for round in 0..64 {
        let slot = round * round / 3 % 8;
        let size = [line, page, page + line, line, 2 * page][round % 5];
        live[slot] = None;
        let new = Allocation::new(tag, size, line, CACHINGS[round % 3])?;
        let holds_start_of = |a: &Allocation<'_>, b: &Allocation<'_>| {
            b.region.start().0.wrapping_sub(a.region.start().0) < a.size as u64
        };
        let apart = |old| !holds_start_of(old, &new) && !holds_start_of(&new, old);
        ensure(live.iter().flatten().all(apart), "two live regions overlap")?;
        new.fill(0..size, slot as u8);
        live[slot] = Some(new);
    }
    (live.iter().zip(0..)).try_for_each(|(it, slot)| {
        let intact = it.iter().all(|it| it.holds(0..it.size, slot));
        ensure(intact, "a live region was overwritten")
    })
}

fn maintenance_loses_nothing(tag: &Tag) -> Outcome {
    let line = tag.bus().cache_line();
    let memory = Allocation::new(tag, 4 * line, line, Caching::Normal)?;
    if tag.is_coherent() || memory.region.is_coherent() {
        return Ok(());
    }
    let (all, inner) = (|| 0..4 * line, || line..3 * line);
    for (op, byte) in [(CacheOp::Clean, 2), (CacheOp::CleanAndInvalidate, 3)] {
        memory.fill(all(), 1);
        memory.maintain(CacheOp::CleanAndInvalidate, all());
        memory.fill(all(), byte);
        memory.maintain(op, line + line / 2..3 * line - line / 4);
        ensure(memory.holds(all(), byte), "cleaning changed memory")?;
        memory.maintain(CacheOp::Invalidate, inner());
        ensure(memory.holds(inner(), byte), "cleaning missed a line")?;
        let kept = memory.holds(all(), byte);
        ensure(kept, "invalidating discarded a line outside its run")?;
    }
    Ok(())
}

#[cfg(feature = "kthread")]
fn the_lock_excludes(tag: &Tag, kernel: &kthread::Kernel) -> Outcome {
    use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use core::time::Duration;

    use kthread::{Channel, Exit, Kernel};

    fn pause(kernel: &Kernel) {
        let sleep = kernel.sleep(Channel::of(kernel), "pause");
        let _ = sleep.timeout(Duration::from_micros(100)).until(|| false);
    }

    let held = crate::support::try_arc(AtomicBool::new(false)).or(Err(NO_HEAP))?;
    let (bus, seen) = (tag.bus().clone(), held.clone());
    let rival = kernel.spawn("conformance", move |me| {
        while me.keep_running() {
            if bus.with_lock(|| seen.load(SeqCst)) {
                return me.set_exit_code(1);
            }
            pause(me.kernel());
        }
    });
    let rival = rival.or(Err("no thread could be created for the check"))?;
    for _ in 0..50 {
        pause(kernel);
        let deadline = kernel.now() + Duration::from_millis(2);
        tag.bus().with_lock(|| {
            held.store(true, SeqCst);
            // The count ends the wait on a clock that stops while interrupts are masked.
            let _ = (0..100_000).find(|_| kernel.now() >= deadline);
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
