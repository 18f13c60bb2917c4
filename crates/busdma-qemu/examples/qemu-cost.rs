//! What it costs to watch QEMU's devices, and to reach their registers through a pointer.
//!
//! Each figure is the CPU time of this process and QEMU together: the least of several alternating runs.

#[path = "../tests/qemu/card.rs"]
#[allow(dead_code)]
mod card;

use std::fs;

use busdma::{FromDevice, Map, Memory, Tag, ToDevice};
use busdma_nvme::{Nvme, Options};
use busdma_qemu::Qemu;
use busdma_sim::{Machine, MachineBuilder, Spec};

use crate::card::{Cards, SLOTS, to_send};

const RUNS: usize = 5;

fn main() {
    let machine = |checks| Machine::builder(Spec::default()).checker(checks);
    compare("NVMe, 4 KiB requests", 2000, |checks, count| {
        disk(machine(checks), count, 4 << 10)
    });
    compare("NVMe, 128 KiB requests", 200, |checks, count| {
        disk(machine(checks), count, 128 << 10)
    });
    compare("1,500-byte frames", 2000, |checks, count| {
        network(machine(checks), count)
    });
    compare("Register reads, by pointer", 10_000, |by_pointer, count| {
        let (_machine, devices) = Qemu::new().device("edu").start(machine(true)).unwrap();
        let registers = devices[0].registers(0).unwrap();
        let pointer = registers.pointer().unwrap().cast::<u32>();
        let read = |_| {
            if by_pointer {
                // SAFETY: the registers are mapped.
                unsafe { pointer.read_volatile() }
            } else {
                registers.read32(0)
            }
        };
        assert!((0..count).map(read).all(|identity| identity & 0xff == 0xed));
    });
}

/// `work` runs without the feature and with it. A run of no operations gives the cost of starting.
fn compare(name: &str, count: usize, work: impl Fn(bool, usize)) {
    let time = |with, count| {
        let before = cpu_ticks();
        work(with, count);
        cpu_ticks() - before
    };
    let runs = [(); RUNS].map(|()| [time(false, 0), time(false, count), time(true, count)]);
    let [start, without, with] =
        [0, 1, 2].map(|kind| runs.iter().map(|it| it[kind]).min().unwrap());
    let [without, with] = [without, with].map(|ticks| (ticks - start) as f64 * 1e4 / count as f64);
    println!(
        "{name}: {without:.0} µs without, {with:.0} µs with, {:.1} times",
        with / without
    );
}

/// In hundredths of a second, with those of the children that have ended.
fn cpu_ticks() -> u64 {
    let status = fs::read_to_string("/proc/self/stat").unwrap();
    let fields = status.rsplit(')').next().unwrap().split_whitespace();
    fields
        .skip(11)
        .take(4)
        .map(|it| it.parse::<u64>().unwrap())
        .sum()
}

/// Writes and reads in turn.
fn disk(machine: MachineBuilder, count: usize, size: usize) {
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(size as u64).unwrap();
    let qemu = Qemu::new()
        .drive("d", &image)
        .device("nvme,serial=1,drive=d");
    let (machine, devices) = qemu.start(machine).unwrap();
    let disk = Nvme::attach(devices[0].clone(), machine.kernel(), Options::new()).unwrap();
    for round in 0..count / 2 {
        let mut buffer = disk.write(0, vec![round as u8; size]).wait().unwrap();
        buffer.fill(!(round as u8));
        assert_eq!(disk.read(0, buffer).wait().unwrap()[size - 1], round as u8);
    }
}

/// One frame at a time, beside 256 receive buffers that stay loaded.
fn network(machine: MachineBuilder, count: usize) {
    let (machine, cards) = Cards::start_on(machine);
    let tag = Tag::builder(machine.tag())
        .max_segments(1)
        .max_size(2048)
        .coalesce()
        .build()
        .unwrap();
    let map = || Map::new(&tag).unwrap();
    let [mut sending, mut receiving] = [(); 2].map(|()| Memory::new(&tag, SLOTS).unwrap());
    cards.start_sender(sending.address());
    cards.start_receiver(receiving.address());
    let waiting: Vec<_> = (0..256)
        .map(|_| map().load(vec![0_u8; 2048], FromDevice).unwrap())
        .collect();
    for index in 0..count {
        let room = map().load(vec![!(index as u8); 2048], FromDevice).unwrap();
        receiving
            .write(index % SLOTS, [room.segments()[0].addr.0, 0])
            .unwrap();
        cards.offer(index + 1);
        let frame = map().load(vec![index as u8; 1500], ToDevice).unwrap();
        sending
            .write(index % SLOTS, to_send(frame.segments()[0].addr, 1500))
            .unwrap();
        cards.send(index + 1);
        assert!(frame.finish().1 == room.finish().1[..1500]);
    }
    cards.stop_receiver();
    waiting.into_iter().for_each(|it| drop(it.finish()));
}
