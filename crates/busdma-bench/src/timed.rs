//! The workloads that are measured in time, each in turn with its baseline.

use std::{hint::black_box, sync::Barrier, thread, time::Instant};

use busdma::{Bus, Map};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::{
    platform::{Scattered, TABLE_PAGES, pages},
    workloads::{PACKET, cycles, tag},
};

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

/// The time until the last thread has done what `prepare` made for it. Each has a CPU of its own:
/// left alone, the scheduler may start two on one CPU and leave them there for a short run.
fn on_threads<F: FnOnce() + Send>(count: usize, prepare: impl Fn() -> F) -> f64 {
    let allowed = sched_getaffinity(None).expect("this thread's CPUs");
    let cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    let cpus: Vec<_> = cpus.take(count).collect();
    assert_eq!(cpus.len(), count, "too few CPUs");
    let start = Barrier::new(count);
    let run_on = |cpu, work: F| {
        let mut only = CpuSet::new();
        only.set(cpu);
        sched_setaffinity(None, &only).expect("an allowed CPU");
        start.wait();
        let began = Instant::now();
        work();
        (began, Instant::now())
    };
    let (began, ended): (Vec<_>, Vec<_>) = thread::scope(|scope| {
        // One thread makes them all, as a driver does, so they are neighbours on the heap.
        let works: Vec<_> = cpus.iter().map(|&cpu| (cpu, prepare())).collect();
        let threads = (works.into_iter()).map(|(cpu, work)| scope.spawn(move || run_on(cpu, work)));
        let threads: Vec<_> = threads.collect();
        (threads.into_iter().map(|it| it.join().expect("no panic"))).unzip()
    });
    let span = ended.into_iter().max().zip(began.into_iter().min());
    span.map_or(0.0, |(last, first)| (last - first).as_secs_f64())
}

/// The throughput of two threads over that of one. Other work on the machine can only slow a round,
/// and is twice as likely to slow two threads, so each side counts its fastest.
fn scaling<F: FnOnce() + Send>(prepare: impl Fn() -> F) -> f64 {
    let rounds = (0..31).map(|_| (on_threads(1, &prepare), on_threads(2, &prepare)));
    let (one, two) = rounds.fold((f64::MAX, f64::MAX), |best, it| {
        (best.0.min(it.0), best.1.min(it.1))
    });
    2.0 * one / two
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
            let map = new_map();
            move || drop(cycles(map, packet, 500_000))
        }),
        "W7_memcpy" => scaling(|| {
            let target = &mut pages(1)[..PACKET];
            move || copies(packet, target, 1_000_000)
        }),
        _ => return None,
    })
}
