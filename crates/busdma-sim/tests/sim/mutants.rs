//! A descriptor-ring driver as a list of steps, with each sync removed, swapped or moved in turn.

use busdma::{BusAddr, port::Caching, raw::SyncOps};
use busdma_sim::{Kind, Machine, Spec};

use crate::rig::*;

pub(crate) const RING: usize = 0;
const SEND: usize = 1;
pub(crate) const RECEIVE: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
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

pub(crate) struct Outcome {
    pub(crate) data_is_right: bool,
    pub(crate) findings: Vec<Kind>,
}

/// What the descriptors are kept in: an ordinary buffer, or DMA memory.
pub(crate) const RINGS: [Option<Caching>; 3] =
    [None, Some(Caching::Normal), Some(Caching::Coherent)];

/// Sends two packets.
pub(crate) fn run(spec: Spec, ring: Option<Caching>, steps: &[Step]) -> Outcome {
    let machine = Machine::new(spec);
    let ([page, packet, reply], own) = (
        [(); 3].map(|()| Page::new()),
        [(); 3].map(|()| map(&machine)),
    );
    let (memory, mut right) = (ring.map(|caching| Ring::new(&machine, caching)), true);
    let (ring_map, ring, address) = match &memory {
        Some(memory) => (memory.map(), memory.at(0), memory.address),
        None => (&own[RING], page.at(0), load(&own[RING], page.part(0, 128))),
    };
    let maps = [ring_map, &own[SEND], &own[RECEIVE]];
    for round in 0..2 {
        let addresses = [(SEND, &packet), (RECEIVE, &reply)]
            .map(|(it, page)| load(maps[it], page.part(0, 64)).0.to_le_bytes());
        let (slot, bytes) = (64 * round, [round as u8 + 1; 64]);
        for &step in steps {
            match step {
                Step::FillPacket => packet.set(0, &bytes),
                // SAFETY: the slot lies in the ring.
                Step::WriteDescriptor => unsafe {
                    ring.add(slot).cast::<[[u8; 8]; 2]>().write(addresses)
                },
                Step::Doorbell => right &= echo(&machine, address.offset(slot)).is_some(),
                // SAFETY: as above.
                Step::ReadStatus => right &= unsafe { ring.add(slot + 16).read_volatile() } == 1,
                Step::ReadReply => right &= reply.get(0, 64) == bytes,
                Step::Sync(map, ops) => sync(maps[map], ops),
            }
        }
        own[SEND..].iter().for_each(unload);
    }
    unload(&own[RING]);
    drop((memory, own));
    Outcome {
        data_is_right: right,
        findings: machine.finish().iter().map(|it| it.kind).collect(),
    }
}

pub(crate) const DRIVER: [Step; 12] = [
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

pub(crate) fn mutants() -> Vec<Vec<Step>> {
    let mut mutants = Vec::new();
    for (index, &step) in DRIVER.iter().enumerate() {
        let Step::Sync(map, ops) = step else { continue };
        let without = [&DRIVER[..index], &DRIVER[index + 1..]].concat();
        let with = |at: usize, step| [&without[..at], &[step], &without[at..]].concat();
        mutants.extend(
            (SyncOps::PRE | SyncOps::POST)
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

/// The mutants that give wrong data on one of `machines`. A coherent ring hides that here, but not on a CPU
/// that reorders its accesses, so the cached one answers for it.
pub(crate) fn corrupting(ring: Option<Caching>, machines: &[Spec]) -> Vec<Vec<Step>> {
    let ring = ring.and(Some(Caching::Normal));
    let mut mutants = mutants();
    mutants.retain(|steps| {
        machines
            .iter()
            .any(|&spec| !run(spec, ring, steps).data_is_right)
    });
    mutants
}
