//! kthread's `Host`.

use core::{
    ptr::NonNull,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use ax_runtime::{
    CPU_CAPACITY,
    hal::{self, percpu::this_cpu_id},
    task::{
        sched::{CpuId, CpuSet},
        sync::{PreemptIrqSaveGuard, RawSpinLock},
        thread::{
            ThreadWakeHandle,
            current::{self, CurrentParkStart},
        },
        time::MonotonicDeadline,
    },
};
use kthread::{Error, Host, Start, Task};

use super::stash::Stash;

const SMALLEST_STACK: usize = 32 << 10;
const MOST_THREADS: usize = 1024;
const IN_A_THREAD: &str = "kthread is called by a thread that may sleep";

/// What is kept for each thread, ArceOS's own among them. A thread's one extension belongs to its
/// creator, so these are in a table, by the scheduler's slot.
#[repr(C)]
struct Slot {
    task: Task,
    token: AtomicBool,
    parked: RawSpinLock<Option<ThreadWakeHandle>>,
}

static SLOTS: [Slot; MOST_THREADS] = [const {
    Slot {
        task: Task::new(0),
        token: AtomicBool::new(false),
        parked: RawSpinLock::new(None),
    }
}; _];
static MASKS: [Stash<PreemptIrqSaveGuard>; CPU_CAPACITY] = [const { Stash::new() }; _];

fn own_slot() -> &'static Slot {
    &SLOTS[current::current_thread_id().expect(IN_A_THREAD).slot() as usize]
}

pub struct Scheduler;

// SAFETY: no two live threads have one slot, the slots are static, and nothing unwinds.
unsafe impl Host for Scheduler {
    fn spawn(&self, start: Start) -> Result<(), Error> {
        let mut builder = ax_runtime::thread::builder(start.name().into());
        if let Some(size) = start.stack_size() {
            builder = builder.stack_size(size.max(SMALLEST_STACK).next_multiple_of(4096));
        }
        if let Some(cpu) = start.cpu() {
            if cpu >= hal::cpu_num() {
                return Err(Error::Invalid("there is no such CPU"));
            }
            let mut cpus = CpuSet::empty(hal::cpu_num());
            cpus.insert(CpuId::new(cpu as u32));
            builder = builder.affinity(cpus);
        }
        let spawned = builder.spawn(move || start.run());
        spawned.map(drop).or(Err(Error::NoMemory))
    }

    fn current(&self) -> NonNull<Task> {
        NonNull::from(own_slot()).cast()
    }

    fn park(&self, deadline: Option<Duration>) {
        let (slot, me) = (own_slot(), current::current_thread_handle());
        *slot.parked.lock_irqsave() = Some(me.expect(IN_A_THREAD).into_wake_handle());
        // From here on, a wake that comes before the commit makes that return at once.
        if !slot.token.swap(false, SeqCst) {
            let start = current::begin_current_park().expect(IN_A_THREAD);
            if let CurrentParkStart::Prepared(mut park) = start {
                if let Some(deadline) = deadline.map(MonotonicDeadline::from_duration) {
                    park.arm_deadline(deadline).expect(IN_A_THREAD);
                }
                park.commit().expect(IN_A_THREAD);
            }
            slot.token.swap(false, SeqCst);
        }
        let _dropped_after_the_unlock = slot.parked.lock_irqsave().take();
    }

    unsafe fn unpark(&self, task: NonNull<Task>) {
        // SAFETY: `current` made the pointer from a whole slot.
        let slot = unsafe { task.cast::<Slot>().as_ref() };
        slot.token.store(true, SeqCst);
        if let Some(thread) = &*slot.parked.lock_irqsave() {
            thread.wake();
        }
    }

    fn now(&self) -> Duration {
        hal::time::monotonic_time()
    }

    fn mask_interrupts(&self) -> usize {
        let guard = PreemptIrqSaveGuard::new();
        // SAFETY: the guard keeps this thread on this CPU, and everything else off it.
        unsafe { MASKS[this_cpu_id()].put(guard) }.into()
    }

    unsafe fn restore_interrupts(&self, outermost: usize) {
        if outermost != 0 {
            // SAFETY: this thread put it there, and has not left the CPU since.
            unsafe { MASKS[this_cpu_id()].release() }
        }
    }
}
