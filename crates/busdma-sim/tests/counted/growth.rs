//! What a long run costs, in bytes and in instructions.

use std::{env, fs, process::Command};

use busdma::{
    BusAddr, Direction, Memory, Tag,
    raw::{RawMap, SyncOps},
};
use busdma_sim::{Kind, Machine, Spec};

use crate::allocator::HELD;

/// Has a test do so many rounds of its work, and nothing else.
const ROUNDS_VARIABLE: &str = "BUSDMA_TEST_ROUNDS";

static BUFFER: [u8; 1 << 16] = [1; 1 << 16];

fn loaded_map(machine: &Machine, bytes: &'static [u8]) -> RawMap {
    let map = RawMap::new(machine.tag()).unwrap();
    // SAFETY: one thread uses the map, and the bytes are constant.
    unsafe {
        map.load(bytes, Direction::ToDevice).unwrap();
        map.sync(SyncOps::PREWRITE).unwrap();
    }
    map
}

fn unload(map: RawMap) {
    // SAFETY: no device is at work.
    unsafe { map.unload() };
}

#[test]
fn nothing_is_kept_of_destroyed_maps_and_freed_memory_beyond_the_last_unloads() {
    let machine = Machine::new(Spec::default().strict());
    let [filled, later] = [1024, 1024].map(|rounds| {
        for _ in 0..rounds {
            unload(loaded_map(&machine, &BUFFER[..64]));
            Memory::<u8>::new(machine.tag(), 64).unwrap();
        }
        HELD.get()
    });
    assert!(later - filled < 1024, "{filled} bytes, and then {later}");
}

/// Only this call is counted. The machine's watchdog runs by the clock, and its work differs from run to run.
#[inline(never)]
fn counted_call(work: fn(usize), rounds: usize) {
    work(rounds);
}

/// Runs the calling test again under Callgrind, with more and more rounds of `work`.
fn assert_linear(work: fn(usize)) {
    if let Ok(rounds) = env::var(ROUNDS_VARIABLE) {
        return counted_call(work, rounds.parse().unwrap());
    }
    let [none, some, twice] = [1, 500, 999].map(|rounds| {
        let counts = tempfile::NamedTempFile::new().unwrap();
        let output = Command::new("valgrind")
            .args(["--tool=callgrind", "--toggle-collect=*::counted_call"])
            .arg(format!("--callgrind-out-file={}", counts.path().display()))
            .arg(env::current_exe().unwrap())
            .args([
                "--ignored",
                "--exact",
                std::thread::current().name().unwrap(),
            ])
            .env(ROUNDS_VARIABLE, rounds.to_string())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        let counts = fs::read_to_string(counts).unwrap();
        let total = counts.rsplit_once("totals: ").unwrap().1;
        total.trim().parse::<u64>().unwrap()
    });
    // If each round went over all the earlier ones, the second half would cost up to three times the first.
    let (first, second) = (some - none, twice - some);
    println!("{first} instructions, and then {second}");
    assert!(first > 500_000 && second < first + first / 5);
}

#[test]
#[ignore = "needs Valgrind"]
fn an_allocation_does_not_go_over_the_earlier_ones() {
    assert_linear(|rounds| {
        let machine = Machine::new(Spec::default());
        // Each leaves a gap that no later one can use.
        let tag = Tag::builder(machine.tag()).alignment(8192).build().unwrap();
        Vec::from_iter((0..rounds).map(|_| Memory::<u8>::new(&tag, 64).unwrap())).clear();
    });
}

#[test]
#[ignore = "needs Valgrind"]
fn a_stray_access_does_not_go_over_the_loads() {
    assert_linear(|rounds| {
        let (machine, mut maps) = (Machine::new(Spec::default()), Vec::new());
        for bytes in BUFFER.chunks(64).take(rounds) {
            maps.push(loaded_map(&machine, bytes));
            machine.dma().read(BusAddr(8), &mut [0]).unwrap_err();
        }
        maps.into_iter().for_each(unload);
        let found = Vec::from_iter(machine.finish().iter().map(|it| (it.kind, it.count)));
        assert_eq!(found, [(Kind::UnmappedAccess, rounds as u64)]);
    });
}
