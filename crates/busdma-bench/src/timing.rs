//! Measuring time on a machine that others use too.

use std::{
    sync::Barrier,
    thread,
    time::{Duration, Instant},
};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

const ROUND: Duration = Duration::from_millis(15);

/// How long `work` takes.
pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// The median of that many samples.
pub fn median(samples: usize, mut measure: impl FnMut() -> f64) -> f64 {
    let mut all: Vec<f64> = (0..samples).map(|_| measure()).collect();
    all.sort_by(f64::total_cmp);
    all[samples / 2]
}

/// Batches a second, summed over a thread on each of the CPUs.
fn throughput<F: FnMut() + Send>(work: &mut [(usize, F)]) -> f64 {
    let start = Barrier::new(work.len());
    let run_on = |cpu, batch: &mut F| {
        let mut only = CpuSet::new();
        only.set(cpu);
        sched_setaffinity(None, &only).expect("an allowed CPU");
        start.wait();
        let (began, mut batches) = (Instant::now(), 0.0);
        while began.elapsed() < ROUND {
            batch();
            batches += 1.0;
        }
        batches / began.elapsed().as_secs_f64()
    };
    thread::scope(|scope| {
        let threads = (work.iter_mut()).map(|(cpu, batch)| scope.spawn(|| run_on(*cpu, batch)));
        let threads: Vec<_> = threads.collect();
        (threads.into_iter().map(|it| it.join().expect("no panic"))).sum()
    })
}

/// The throughput of two threads, each repeating one of `batches`, over that of one. Virtual CPUs differ
/// in speed from moment to moment, so one thread's is the mean of its turns on each.
///
/// One thread has prepared both, as a driver does, so their maps are neighbours on the heap.
pub fn scaling<F: FnMut() + Send>(batches: [F; 2]) -> f64 {
    let allowed = sched_getaffinity(None).expect("this thread's CPUs");
    let cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    let mut work: Vec<_> = cpus.zip(batches).collect();
    assert_eq!(work.len(), 2, "this needs two CPUs");
    median(51, || {
        let [one, both, other] = [0..1, 0..2, 1..2].map(|threads| throughput(&mut work[threads]));
        both / one.midpoint(other)
    })
}
