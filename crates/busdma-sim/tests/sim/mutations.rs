//! A descriptor-ring driver as a list of steps, with each sync removed, swapped or moved in turn.

use busdma::{BusAddr, raw::SyncOps};
use busdma_sim::{Machine, Spec};

use crate::rig::*;

const RING: usize = 0;
const SEND: usize = 1;
const RECEIVE: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    FillPacket,
    WriteDescriptor,
    Doorbell,
    ReadStatus,
    ReadReply,
    Sync(usize, SyncOps),
}

/// The device copies the packet into the receive buffer, and marks the descriptor as done.
fn echo(machine: &Machine, descriptor: BusAddr) -> Option<()> {
    let (dma, mut addresses, mut packet) = (machine.dma(), [[0; 8]; 2], [0; 64]);
    dma.read(descriptor, addresses.as_flattened_mut()).ok()?;
    let [from, to] = addresses.map(|address| BusAddr(u64::from_le_bytes(address)));
    dma.read(from, &mut packet).ok()?;
    dma.write(to, &packet).ok()?;
    dma.write(descriptor.offset(16), &[1]).ok()
}

/// Sends two packets. Returns whether the data was right, and whether the checker objected.
fn run(spec: Spec, steps: &[Step]) -> (bool, bool) {
    let (machine, pages) = (Machine::new(spec), [(); 3].map(|()| Page::new()));
    let maps = [(); 3].map(|()| map(&machine));
    let (ring, mut right) = (load(&maps[RING], pages[RING].part(0, 128)), true);
    for round in 0..2 {
        let buffers =
            [SEND, RECEIVE].map(|it| load(&maps[it], pages[it].part(0, 64)).0.to_le_bytes());
        let (slot, packet) = (64 * round, [round as u8 + 1; 64]);
        for &step in steps {
            match step {
                Step::FillPacket => pages[SEND].set(0, &packet),
                Step::WriteDescriptor => pages[RING].set(slot, buffers.as_flattened()),
                Step::Doorbell => right &= echo(&machine, ring.offset(slot)).is_some(),
                Step::ReadStatus => right &= pages[RING].get(slot + 16, 1) == [1],
                Step::ReadReply => right &= pages[RECEIVE].get(0, 64) == packet,
                Step::Sync(map, ops) => sync(&maps[map], ops),
            }
        }
        maps[SEND..].iter().for_each(unload);
    }
    unload(&maps[RING]);
    drop(maps);
    (right, !machine.finish().is_empty())
}

const DRIVER: [Step; 12] = [
    Step::FillPacket,
    Step::Sync(SEND, PREWRITE),
    Step::Sync(RECEIVE, PREREAD),
    Step::WriteDescriptor,
    Step::Sync(RING, PREWRITE),
    Step::Sync(RING, PREREAD),
    Step::Doorbell,
    Step::Sync(RING, POSTREAD),
    Step::ReadStatus,
    Step::Sync(RECEIVE, POSTREAD),
    Step::ReadReply,
    Step::Sync(SEND, POSTWRITE),
];

fn mutants() -> Vec<Vec<Step>> {
    let mut mutants = Vec::new();
    for (index, &step) in DRIVER.iter().enumerate() {
        let Step::Sync(map, ops) = step else { continue };
        let without = [&DRIVER[..index], &DRIVER[index + 1..]].concat();
        let with = |at: usize, step| [&without[..at], &[step], &without[at..]].concat();
        mutants.extend(
            SyncOps::all()
                .difference(ops)
                .iter()
                .map(|other| with(index, Step::Sync(map, other))),
        );
        mutants.extend(
            (0..DRIVER.len())
                .filter(|&at| at != index)
                .map(|at| with(at, step)),
        );
        mutants.push(without);
    }
    mutants
}

/// A CPU's reads leave no trace, so a POSTREAD that comes just after one shows only in the data.
fn reads_before_its_postread(steps: &[Step]) -> bool {
    let place = |step| steps.iter().position(|&it| it == step);
    [(Step::ReadStatus, RING), (Step::ReadReply, RECEIVE)]
        .iter()
        .any(|&(read, map)| place(Step::Sync(map, POSTREAD)) > place(read))
}

#[test]
fn every_change_that_corrupts_data_is_caught() {
    let mutants = mutants();
    let (mut corrupting, mut reported) = (0, 0);
    assert!(Spec::all().all(|spec| run(spec, &DRIVER) == (true, false)));
    for steps in &mutants {
        let results: Vec<_> = Spec::all().map(|spec| run(spec, steps)).collect();
        if results.iter().any(|result| !result.0) {
            let everywhere = results.iter().all(|result| result.1);
            let wrong_everywhere = results.iter().all(|result| !result.0);
            assert!(everywhere || wrong_everywhere, "{steps:?}");
            assert!(everywhere || reads_before_its_postread(steps), "{steps:?}");
            corrupting += 1;
            reported += usize::from(everywhere);
        }
    }
    // docs/checker.md gives these counts.
    assert_eq!((mutants.len(), corrupting, reported), (105, 39, 33));
}

#[test]
fn taking_out_a_sync_corrupts_data_on_noncoherent() {
    for needed in [1, 7, 9] {
        let steps = [&DRIVER[..needed], &DRIVER[needed + 1..]].concat();
        assert_eq!(run("noncoherent".parse().unwrap(), &steps), (false, true));
    }
}
