//! The workloads that are measured in time, each in turn with its baseline.

use std::{
    hint::black_box,
    sync::Barrier,
    thread,
    time::{Duration, Instant},
};

use busdma::{Bus, Map};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::{
    platform::{Scattered, TABLE_PAGES, pages},
    workloads::{PACKET, cycles, tag},
};

const ROUND: Duration = Duration::from_millis(15);

pub(crate) fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub(crate) fn median(samples: usize, mut measure: impl FnMut() -> f64) -> f64 {
    let mut all: Vec<f64> = (0..samples).map(|_| measure()).collect();
    all.sort_by(f64::total_cmp);
    all[samples / 2]
}

fn copies(source: &[u8], target: &mut [u8], count: usize) {
    (0..count).for_each(|_| black_box(&mut *target).copy_from_slice(black_box(source)));
}

/// Batches a second, summed over a thread on each of `cpus`. One thread prepares them all, as a
/// driver does, so their maps are neighbours on the heap.
fn throughput<F: FnMut() + Send>(cpus: &[usize], prepare: impl Fn() -> F) -> f64 {
    let start = Barrier::new(cpus.len());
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
    let mut work: Vec<_> = cpus.iter().map(|&cpu| (cpu, prepare())).collect();
    thread::scope(|scope| {
        let threads = (work.iter_mut()).map(|(cpu, batch)| scope.spawn(|| run_on(*cpu, batch)));
        let threads: Vec<_> = threads.collect();
        (threads.into_iter().map(|it| it.join().expect("no panic"))).sum()
    })
}

/// The throughput of two threads over that of one. Virtual CPUs differ in speed from moment to
/// moment, so one thread's is the mean of its turns on each.
fn scaling<F: FnMut() + Send>(prepare: impl Fn() -> F) -> f64 {
    let allowed = sched_getaffinity(None).expect("this thread's CPUs");
    let mut cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    let (first, second) = cpus.next().zip(cpus.next()).expect("two CPUs");
    median(51, || {
        let [one, both, other] =
            [&[first][..], &[first, second], &[second]].map(|cpus| throughput(cpus, &prepare));
        both / one.midpoint(other)
    })
}

pub(crate) fn ratio(name: &str) -> Option<f64> {
    let memory: &'static [u8] = pages(TABLE_PAGES);
    // With one segment, nothing lies between two maps on the heap.
    let narrow = tag(Bus::builder(Scattered::new(memory)))
        .address_bits(32)
        .max_segments(1);
    let narrow = narrow.build().expect("a tag");
    let new_map = || Map::new(&narrow).expect("a map");
    let packet = &memory[..PACKET];
    Some(match name {
        "W6" => {
            let (source, target, mut map) = (&memory[..64 << 10], pages(16), Some(new_map()));
            median(201, || {
                seconds(|| map = map.take().map(|map| cycles(map, source, 500)))
                    / seconds(|| copies(source, target, 500))
            })
        }
        "W7" => scaling(|| {
            let mut map = Some(new_map());
            move || map = map.take().map(|map| cycles(map, packet, 1000))
        }),
        "W7_memcpy" => scaling(|| {
            let target = &mut pages(1)[..PACKET];
            move || copies(packet, target, 1000)
        }),
        _ => return None,
    })
}
