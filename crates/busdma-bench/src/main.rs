//! `busdma-bench W1 1000` runs that many cycles, for counting instructions. `W6` and `W7` print a ratio.
//!
//! A cycle is a load, a PREWRITE, a POSTWRITE and an unload, through the safe API.

mod platform;

use std::{hint::black_box, thread, time::Instant};

use busdma::{Buffer, Bus, Map, Tag, TagBuilder, ToDevice, source::Chain};
use platform::{PAGE, Table, pages};

#[inline(never)]
fn cycles<B: Buffer + Copy>(mut map: Map, buffer: B, count: usize) -> Map {
    for _ in 0..count {
        let Ok(transfer) = map.load(black_box(buffer), ToDevice) else {
            panic!("the load failed")
        };
        let segments = transfer.segments();
        black_box(segments[0].addr.0 ^ segments.len() as u64);
        map = transfer.finish().0;
    }
    map
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn median(samples: usize, mut measure: impl FnMut() -> f64) -> f64 {
    let mut all: Vec<f64> = (0..samples).map(|_| measure()).collect();
    all.sort_by(f64::total_cmp);
    all[samples / 2]
}

fn main() {
    let mut arguments = std::env::args().skip(1);
    let workload = arguments.next().unwrap_or_default();
    let count = arguments
        .next()
        .map_or(0, |it| it.parse().expect("a number of cycles"));
    let memory: &'static [u8] = pages(256);
    let root = (if workload == "W4" {
        Bus::builder(Table::<true>::new(memory))
    } else {
        Bus::builder(Table::<false>::new(memory))
    })
    .build()
    .expect("a bus");
    let tag = || Tag::builder(&root).max_size(1 << 20).max_segments(64);
    let map = |tag: TagBuilder| black_box(Map::new(&tag.build().expect("a tag")).expect("a map"));
    let narrow = || map(tag().address_bits(32));
    let packet = &memory[..2048];
    match workload.as_str() {
        "W1" => drop(cycles(map(tag()), packet, count)),
        "W2" => drop(cycles(
            map(tag()),
            Chain([
                &memory[..54],
                &memory[PAGE..][..1000],
                &memory[2 * PAGE..][..460],
            ]),
            count,
        )),
        "W3" => drop(cycles(
            map(tag().boundary(4096).max_segment_size(4096)),
            &memory[..128 << 10],
            count,
        )),
        "W4" => drop(cycles(map(tag()), memory, count)),
        "W5" => drop(cycles(narrow(), packet, count)),
        "W6" => {
            let (source, target, mut map) = (&memory[..64 << 10], pages(16), Some(narrow()));
            let ratio = median(201, || {
                let bounced = seconds(|| map = map.take().map(|map| cycles(map, source, 500)));
                bounced
                    / seconds(|| {
                        (0..500).for_each(|_| {
                            black_box(&mut *target).copy_from_slice(black_box(source))
                        })
                    })
            });
            println!("{ratio:.2}");
        }
        "W7" => {
            let shared = tag().address_bits(32).build().expect("a tag");
            let on_threads = |threads| {
                let work = || cycles(Map::new(&shared).expect("a map"), packet, 500_000);
                seconds(|| {
                    thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))))
                })
            };
            println!("{:.2}", median(21, || 2.0 * on_threads(1) / on_threads(2)));
        }
        _ => panic!("the workloads are W1 to W7"),
    }
}
