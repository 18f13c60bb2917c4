//! A preemptive round-robin scheduler. Each interrupt is a chance to switch, and the timer gives one
//! every millisecond.

use alloc::vec::Vec;
use core::{mem, ptr::NonNull, time::Duration};

use kthread::{Start, Task};

use super::{
    cpu::{self, SAVED_REGISTERS},
    interrupts,
    lock::{Masked, masked},
};

const MOST_THREADS: usize = 16;

unsafe extern "C" {
    fn switch_stack(save: *mut usize, load: usize);
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Vacant,
    Runnable,
    ParkedUntil(Duration),
}

struct Thread {
    state: State,
    has_token: bool,
    stack_pointer: usize,
    /// It is freed when the next thread takes this place, so never while in use.
    stack: Vec<u128>,
    start: Option<Start>,
}

struct Scheduler {
    current: usize,
    threads: [Thread; MOST_THREADS],
}

impl Thread {
    const fn new(state: State) -> Self {
        Self {
            state,
            has_token: false,
            stack_pointer: 0,
            stack: Vec::new(),
            start: None,
        }
    }
}

static SCHEDULER: Masked<Scheduler> = Masked::new({
    let mut threads = [const { Thread::new(State::Vacant) }; MOST_THREADS];
    threads[0].state = State::Runnable;
    Scheduler {
        current: 0,
        threads,
    }
});

/// They are lent out by pointer, so they stay outside the scheduler's lock.
static TASKS: [Task; MOST_THREADS] = {
    let (mut tasks, mut id) = ([const { Task::new(0) }; MOST_THREADS], 0);
    while id < MOST_THREADS {
        tasks[id] = Task::new(id);
        id += 1;
    }
    tasks
};

fn with_current<T>(work: impl FnOnce(&mut Thread) -> T) -> T {
    SCHEDULER.with(|it| work(&mut it.threads[it.current]))
}

/// Returns `false` if there is no room for the thread or its stack.
pub fn spawn(start: Start, stack_size: usize) -> bool {
    let (mut stack, mut start) = (Vec::<u128>::new(), Some(start));
    if stack
        .try_reserve_exact(stack_size.div_ceil(16) + SAVED_REGISTERS)
        .is_err()
    {
        return false;
    }
    let saved = stack
        .spare_capacity_mut()
        .last_chunk_mut::<SAVED_REGISTERS>()
        .expect("it was reserved");
    saved.fill(mem::MaybeUninit::new(0));
    saved[SAVED_REGISTERS - 1].write(run as *const () as u128);
    let stack_pointer = saved.as_mut_ptr().expose_provenance();
    // A `Start` that finds no place is dropped afterwards, because that may sleep.
    SCHEDULER.with(|it| {
        let Some(id) = it.threads.iter().position(|it| it.state == State::Vacant) else {
            return false;
        };
        let thread = &mut it.threads[id];
        *thread = Thread::new(State::Runnable);
        (thread.stack_pointer, thread.stack, thread.start) = (stack_pointer, stack, start.take());
        true
    })
}

extern "C" fn run() -> ! {
    let start = with_current(|me| me.start.take()).expect("a new thread has a start");
    // SAFETY: a new thread holds nothing.
    unsafe { cpu::restore_interrupts(cpu::INTERRUPTS_ON) };
    start.run();
    cpu::mask_interrupts();
    with_current(|me| me.state = State::Vacant);
    reschedule();
    unreachable!("an ended thread ran")
}

pub fn current_task() -> NonNull<Task> {
    NonNull::from(&TASKS[SCHEDULER.with(|it| it.current)])
}

/// Blocks until the calling thread has a token, and takes it; or until `deadline`.
pub fn park(deadline: Duration) {
    masked(|| {
        with_current(|me| me.state = State::ParkedUntil(deadline));
        reschedule();
        with_current(|me| (me.state, me.has_token) = (State::Runnable, false));
    });
}

pub fn unpark(id: usize) {
    SCHEDULER.with(|it| it.threads[id].has_token = true);
}

/// Runs the next thread that can run, which may be the caller.
pub(super) fn reschedule() {
    masked(|| {
        loop {
            match SCHEDULER.with(Scheduler::choose) {
                Some((from, to)) if from == to => return,
                // SAFETY: the table is static, `to` was saved by `switch_stack` or made by `spawn`, and
                // interrupts are masked.
                Some((from, to)) => return unsafe { switch_stack(from, *to) },
                None => {
                    cpu::wait_for_interrupt();
                    interrupts::dispatch();
                }
            }
        }
    });
}

impl Scheduler {
    /// Makes the next thread current. Returns where the old and the new stack pointer are kept.
    fn choose(&mut self) -> Option<(*mut usize, *mut usize)> {
        let (from, now) = (self.current, cpu::now());
        let mut in_turn = (1..=MOST_THREADS).map(|step| (from + step) % MOST_THREADS);
        self.current = in_turn.find(|&id| match self.threads[id].state {
            State::Vacant => false,
            State::Runnable => true,
            State::ParkedUntil(deadline) => self.threads[id].has_token || now >= deadline,
        })?;
        Some((
            &raw mut self.threads[from].stack_pointer,
            &raw mut self.threads[self.current].stack_pointer,
        ))
    }
}
