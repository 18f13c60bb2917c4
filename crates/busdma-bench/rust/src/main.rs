//! `workloads NAME`: the work of real drivers, through the safe API. `../c` has the same in C.
//!
//! For each line `WARM COUNT` of its input it runs that many cycles and then that many more, and prints
//! the nanoseconds that one of the latter took.

mod buffers;
mod machine;
mod pool;
mod rings;
mod tags;

use std::{env, hint::black_box, io, process::ExitCode, thread};

use busdma::{
    Buffer, Bus, DirectionFor, DmaBuffer, Fill, FromDevice, Map, ObjectPool, Tag, TagBuilder,
    ToDevice,
};
use libc::{CLOCK_MONOTONIC, CLOCK_THREAD_CPUTIME_ID, clockid_t};

use crate::{
    buffers::{bare_pages, clusters, packets, requests, tso_chains, vectors},
    machine::{ABOVE_4G, BELOW_4G, boot},
    rings::Ring,
    tags::{disk, nic, roomy, root, rx, sized, tx},
};

/// How many maps are loaded at once, and how many there are.
type Depth = (usize, usize);
const CARD: Depth = (256, 256);
const DISK: Depth = (64, 64);
const COLD: Depth = (256, 16384);
const SHALLOW: Depth = (2, 64);

/// Callgrind counts the instructions of this function alone.
#[inline(never)]
fn measured(cycles: &mut dyn FnMut(usize), count: usize) {
    black_box(cycles)(count);
    // A tail call would hide its end.
    black_box(());
}

#[inline(never)]
fn serve(clock: clockid_t, cycles: &mut dyn FnMut(usize)) {
    let nanoseconds = || {
        let mut now = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: it writes only to `now`.
        assert_eq!(unsafe { libc::clock_gettime(clock, &mut now) }, 0);
        now.tv_sec * 1_000_000_000 + now.tv_nsec
    };
    for line in io::stdin().lines().map(Result::unwrap) {
        let (warm, count) = line.split_once(' ').expect("two numbers");
        let count = count.parse().unwrap();
        cycles(warm.parse().unwrap());
        let start = nanoseconds();
        measured(cycles, count);
        println!("{:.3}", (nanoseconds() - start) as f64 / count as f64);
    }
}

fn repeat<T>(mut cycle: impl FnMut() -> T) {
    let mut cycles = |count| (0..count).for_each(|_| drop(black_box(cycle())));
    serve(CLOCK_THREAD_CPUTIME_ID, &mut cycles);
}

fn ring<B: Buffer, D: DirectionFor<B> + Copy>(tag: TagBuilder, depth: Depth, list: Vec<B>, way: D) {
    let mut ring = black_box(Ring::new(&tag.build().unwrap(), depth, list, way));
    serve(CLOCK_THREAD_CPUTIME_ID, &mut |count| ring.turn(count));
}

/// Rings that share a tag and a pool, each with a thread of its own that runs every cycle.
fn threads<B: Buffer + Send>(tag: TagBuilder, depth: Depth, lists: [Vec<B>; 2], count: usize) {
    let tag = tag.build().unwrap();
    let mut rings = lists.map(|list| Ring::new(&tag, depth, list, ToDevice));
    serve(CLOCK_MONOTONIC, &mut |cycles| {
        thread::scope(|scope| {
            for ring in &mut rings[..count] {
                scope.spawn(move || ring.turn(cycles));
            }
        });
    });
}

fn unmapped(first_frame: u64, bits: u32) {
    let (machine, mut ram) = boot(first_frame);
    let list = bare_pages(&machine, &mut ram);
    let root = roomy(Bus::builder(machine)).build().unwrap();
    ring(disk(&root).address_bits(bits), DISK, list, ToDevice);
}

fn run(name: &str, thread_count: usize) -> Option<()> {
    let (root, mut ram) = match name {
        "R3" | "R3fill" | "R3cold" | "R4" | "R6" | "R6r" | "R6fill" | "R6q" | "R11tx" | "R11st"
        | "jumboB" => root(ABOVE_4G, roomy),
        "R6default" => root(ABOVE_4G, |bus| bus),
        "R7rx" | "R7tx" => root(BELOW_4G, |bus| roomy(bus).noncoherent()),
        "R8rx" | "R8st" => root(ABOVE_4G, tags::translated),
        "R9" => root(ABOVE_4G, |bus| bus.bounce_pages(16)),
        _ => root(BELOW_4G, roomy),
    };
    let (root, ram) = (&root, &mut ram);
    let (tx32, disk32) = (tx(root).address_bits(32), disk(root).address_bits(32));
    let jumbo = sized(root, 9216, 4);
    match name {
        "R1" | "R7rx" | "R8rx" => ring(rx(root), CARD, clusters(ram, 2048), FromDevice),
        "R1cold" => ring(rx(root), COLD, clusters(ram, 2048), FromDevice),
        "R2" | "R7tx" => ring(tx(root), CARD, packets(ram), ToDevice),
        "R2cold" => ring(tx(root), COLD, packets(ram), ToDevice),
        "R3" => ring(nic(root), CARD, clusters(ram, 2048), FromDevice),
        "R3fill" => ring(nic(root), CARD, clusters(ram, 2048), Fill),
        "R3cold" => ring(nic(root), COLD, clusters(ram, 2048), FromDevice),
        "R4" => ring(tx32, CARD, packets(ram), ToDevice),
        "R5" | "R8st" => ring(disk(root), DISK, requests(ram, 64), ToDevice),
        "R6" | "R6default" => ring(disk32, DISK, requests(ram, 64), ToDevice),
        "R6r" => ring(disk32, DISK, requests(ram, 64), FromDevice),
        "R6fill" => ring(disk32, DISK, requests(ram, 64), Fill),
        "R6q" => ring(disk32, SHALLOW, requests(ram, 64), ToDevice),
        "jumbo" => ring(jumbo, CARD, clusters(ram, 9216), FromDevice),
        "jumboB" => ring(jumbo.address_bits(32), CARD, clusters(ram, 9216), ToDevice),
        "tso" => ring(sized(root, 65536, 40), DISK, tso_chains(ram), ToDevice),
        "uio" => ring(tx(root), DISK, vectors(ram), ToDevice),
        "bio" => unmapped(BELOW_4G, 64),
        "bioB" => unmapped(ABOVE_4G, 32),
        "seg512" => {
            let tag = sized(root, 65536, 128).max_segment_size(512);
            ring(tag, DISK, requests(ram, 16), ToDevice);
        }
        "coalesce" => ring(
            sized(root, 2048, 2).coalesce(),
            CARD,
            packets(ram),
            ToDevice,
        ),
        "R9" => {
            let mut cycles = rings::waiters(&nic(root).build().unwrap(), ram);
            serve(CLOCK_THREAD_CPUTIME_ID, &mut cycles);
        }
        "R10tag" => repeat(|| nic(root).build().unwrap()),
        "R10map" => {
            let tag = tx32.build().unwrap();
            let _others = rings::maps(&tag, 512);
            repeat(|| Map::new(&tag).unwrap());
        }
        "R10mem" => {
            let tag = sized(root, 4096, 1).address_bits(32).alignment(4096);
            let tag = tag.build().unwrap();
            repeat(|| DmaBuffer::new(&tag, 4096).unwrap());
        }
        "R10obj" | "R10objfull" => {
            let tag = Tag::builder(root).build().unwrap();
            let pool = ObjectPool::<u64>::new(&tag, 64, 4096).unwrap();
            let out = if name == "R10obj" { 0 } else { 4000 };
            let _out = Vec::from_iter((0..out).map(|_| pool.take()));
            repeat(|| black_box(&pool).take().unwrap().address());
        }
        "R11tx" => threads(tx32, CARD, [packets(ram), packets(ram)], thread_count),
        "R11st" => {
            let lists = [requests(ram, 64), requests(ram, 64)];
            threads(disk32, DISK, lists, thread_count);
        }
        "reserve" => pool::reserve(),
        "pressure" => pool::pressure(),
        _ => return None,
    }
    Some(())
}

fn main() -> ExitCode {
    let arguments = Vec::from_iter(env::args().skip(1));
    let ran = match &arguments[..] {
        [name] => run(name, 1),
        [name, flag] if flag == "--two-threads" => run(name, 2),
        _ => None,
    };
    if ran.is_none() {
        eprintln!("usage: workloads NAME [--two-threads]");
        return ExitCode::from(2);
    }
    ExitCode::SUCCESS
}
