//! The driver on the simulated controller. A finding on any machine fails its test.

mod controllers;
mod devices;
mod faulty;
mod futures;
mod queues;
mod quirks;

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    thread,
    time::Duration,
};

use busdma::{
    Map, ToDevice,
    source::{Chain, Part},
};
use busdma_nvme::{Error, Nvme, Options};
use busdma_sim::{Machine, Spec, nvme::Controller};

fn machine(spec: &str) -> Machine {
    Machine::new(spec.parse().unwrap())
}

fn controller() -> Controller {
    Controller::in_memory(2 << 20).max_transfer(16 << 10)
}

/// Six writes and then six reads in flight, in buffers that start `skew` bytes into an allocation.
fn round_trip(
    machine: &Machine,
    controller: Controller,
    options: Options,
    skew: usize,
) -> Result<(), Error> {
    let disk = Nvme::attach(machine.plug(controller), machine.kernel(), options.depth(6))?;
    let block_size = disk.identity().block_size;
    let requests =
        [1, 2, 3, 8, 9, 11].map(|blocks| (blocks as u64 * 16, blocks * block_size.max(3584)));
    let data = |block: u64, len| {
        (0..len)
            .map(|i| (i % 251) as u8 ^ block as u8)
            .collect::<Vec<u8>>()
    };
    let part = |bytes: Vec<u8>| Part::new([vec![0; skew], bytes].concat(), skew..).unwrap();
    let requests = requests.map(|(block, len)| (block * (4096 / block_size) as u64, len));
    let writes = || requests.map(|(block, len)| disk.write(block, part(data(block, len))));
    for pending in disk.batch(writes) {
        pending.wait()?;
    }
    disk.flush()?;
    for (pending, (block, len)) in requests
        .map(|(block, len)| disk.read(block, part(vec![0; len])))
        .into_iter()
        .zip(requests)
    {
        assert!(pending.wait()?.into_inner()[skew..] == data(block, len));
    }
    disk.shut_down()
}

#[test]
fn data_comes_back_clean_on_every_machine_over_20_seeds() {
    for spec in Spec::all() {
        for seed in 0..20 {
            let options = if seed % 2 == 0 {
                Options::new()
            } else {
                Options::new().polled()
            };
            let controller = if seed % 3 == 0 {
                controller().large_blocks()
            } else {
                controller()
            };
            round_trip(
                &Machine::new(spec.with_seed(seed)),
                controller,
                options,
                seed as usize * 211,
            )
            .unwrap();
        }
    }
}

#[test]
fn large_pages_and_cache_lines_make_no_difference() {
    for spec in Spec::all() {
        let spec = format!("{spec},page-size=65536,cache-line=256");
        round_trip(&machine(&spec), controller(), Options::new(), 1).unwrap();
    }
}

#[test]
fn a_tiny_pool_is_shared_through_deferred_loads() {
    let machine = machine("dma32,bounce-pages=2");
    round_trip(&machine, controller(), Options::new().polled(), 100).unwrap();
    assert!(machine.counters().deferred_loads >= 10);
    round_trip(&machine, controller(), Options::new(), 100).unwrap();
}

#[test]
fn each_failed_allocation_or_load_is_an_error_and_leaks_nothing() {
    for (spec, options) in [
        ("direct", Options::new().polled()),
        ("dma32", Options::new()),
        ("iommu", Options::new().polled()),
    ] {
        let spec: Spec = spec.parse().unwrap();
        let attempt = |nth| round_trip(&Machine::new(spec.failing(nth)), controller(), options, 0);
        let errors: Vec<_> = (1..150).filter_map(|nth| attempt(nth).err()).collect();
        assert!(errors.iter().all(|error| matches!(error, Error::Dma(_))));
        assert!(errors.len() > 30 && attempt(150).is_ok(), "{spec}");
    }
}

#[test]
fn a_load_gives_up_on_a_pool_that_someone_else_keeps() {
    let (machine, timeout) = (machine("dma32,bounce-pages=1"), Duration::from_millis(20));
    let options = Options::new().polled().depth(1).timeout(timeout);
    let disk = Nvme::attach(machine.plug(controller()), machine.kernel(), options).unwrap();
    let hog = Map::new(machine.tag())
        .unwrap()
        .load(vec![0_u8; 8], ToDevice)
        .unwrap();
    // One page of bounce space holds a block only if the block lies within a page.
    let memory = vec![7_u8; 8192];
    let start = memory.as_ptr().align_offset(4096);
    let block = Part::new(memory, start..start + 512).unwrap();
    let failed = disk.read(0, block).wait().unwrap_err();
    assert_eq!(failed.error, Error::NoBounceSpace(timeout));
    hog.finish();
    let block = disk
        .read(0, failed.buffer.unwrap())
        .wait()
        .unwrap()
        .into_inner();
    assert_eq!(block[start..][..512], [0; 512]);
}

#[test]
fn requests_past_the_bytes_in_flight_start_in_their_turn() {
    // Each read counts for two pages, and one command always runs.
    for (bytes, at_once) in [(0, 1), (16 << 10, 2)] {
        let (machine, options) = (machine("direct"), Options::new().polled());
        let options = options.bytes_in_flight(bytes);
        let disk = Nvme::attach(machine.plug(controller()), machine.kernel(), options).unwrap();
        let read = || disk.read(0, vec![1_u8; 512]);
        let mut pending = VecDeque::from([(); 6].map(|()| read()));
        for _ in 0..10 {
            disk.poll();
            let done = Vec::from_iter(pending.iter().map(|it| it.is_done()));
            assert_eq!(done, Vec::from_iter((0..6).map(|place| place < at_once)));
            for _ in 0..at_once {
                assert_eq!(pending.pop_front().unwrap().wait().unwrap(), [0; 512]);
                pending.push_back(read());
            }
        }
    }
}

#[test]
fn a_slow_batch_is_not_held_against_the_controller() {
    let (machine, timeout) = (machine("direct"), Duration::from_millis(5));
    let options = Options::new().polled().timeout(timeout);
    let disk = Nvme::attach(machine.plug(controller()), machine.kernel(), options).unwrap();
    let pending = disk.batch(|| (disk.read(0, vec![1_u8; 512]), thread::sleep(2 * timeout)).0);
    assert_eq!(pending.wait().unwrap(), [0; 512]);
}

#[test]
fn bad_requests_are_refused_with_their_buffer() {
    let machine = machine("direct");
    let disk = Nvme::attach(
        machine.plug(controller()),
        machine.kernel(),
        Options::new().depth(1),
    )
    .unwrap();
    let pieces = |lengths: &[usize]| {
        Chain(
            lengths
                .iter()
                .map(|&len| vec![0_u8; len])
                .collect::<Vec<_>>(),
        )
    };
    let refusal = |block, lengths: &[usize]| {
        let failed = disk.read(block, pieces(lengths)).wait().unwrap_err();
        assert_eq!(failed.buffer, Some(pieces(lengths)));
        failed.error
    };
    assert_eq!(
        refusal(0, &[500]),
        Error::PartialBlock {
            len: 500,
            block_size: 512
        }
    );
    assert_eq!(
        refusal(4095, &[1024]),
        Error::OutOfRange {
            first: 4095,
            count: 2,
            blocks: 4096
        }
    );
    assert_eq!(refusal(0, &[4, 4, 504]), Error::Gap);
    let first = disk.read(0, pieces(&[512]));
    assert_eq!(refusal(0, &[512]), Error::QueueFull);
    disk.poll();
    assert!(first.is_done());
    drop(first);
    assert_eq!(
        (disk.identity().serial.as_str(), disk.flush()),
        ("SIM0001", Ok(()))
    );
}

#[test]
fn threads_share_one_controller() {
    let machine = machine("noncoherent");
    let (disk, done) = (
        Nvme::attach(machine.plug(controller()), machine.kernel(), Options::new()).unwrap(),
        AtomicUsize::new(0),
    );
    thread::scope(|scope| {
        for id in 0..4_u8 {
            let (disk, done) = (&disk, &done);
            scope.spawn(move || {
                for round in 0..300_u32 {
                    let sent = disk
                        .write(id.into(), vec![id ^ round as u8; 512])
                        .wait()
                        .unwrap();
                    done.fetch_add(
                        usize::from(disk.read(id.into(), vec![0; 512]).wait().unwrap() == sent),
                        SeqCst,
                    );
                }
            });
        }
    });
    assert_eq!(done.into_inner(), 1200);
}
