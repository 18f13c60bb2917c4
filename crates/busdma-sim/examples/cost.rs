//! The workload behind the costs in `docs/checker.md`: packets echoed through a coherent ring, with the
//! explicit API. Usage: `cost PACKETS [unchecked]`, with the machine in `BUSDMA_MACHINE`.

use std::{env, error::Error, hint::black_box};

use busdma::{
    Direction, Tag,
    port::Caching,
    raw::{MemoryOptions, RawMap, RawMemory, SyncOps},
};
use busdma_sim::{Machine, Spec};

const SLOTS: usize = 256;
const DESCRIPTOR: usize = 16;
const PACKET: usize = 1500;

fn main() -> Result<(), Box<dyn Error>> {
    let packets: usize = env::args().nth(1).ok_or("how many packets?")?.parse()?;
    let machine = Machine::builder(Spec::from_env()?.unwrap_or_default());
    let machine = machine.checker(env::args().nth(2).is_none()).build();
    let (tag, device) = (
        Tag::builder(machine.tag()).max_size(4096).build()?,
        machine.dma(),
    );
    let options = MemoryOptions::new().size(SLOTS * DESCRIPTOR).zeroed();
    let memory = RawMemory::new(&tag, options.caching(Caching::Coherent))?;
    let (ring, send, receive) = (memory.map(), RawMap::new(&tag)?, RawMap::new(&tag)?);
    // SAFETY: one thread uses the maps, each buffer outlives its mapping, and each slot lies in the ring.
    unsafe {
        let ring_address = memory.load(.., Direction::Bidirectional)?[0].addr;
        for number in 0..packets {
            let (packet, mut reply) = (vec![number as u8; PACKET], vec![0; PACKET]);
            let slot = number % SLOTS * DESCRIPTOR;
            send.load(&packet[..], Direction::ToDevice)?;
            send.sync(SyncOps::PREWRITE)?;
            receive.load(&mut reply[..], Direction::FromDevice)?;
            receive.sync(SyncOps::PREREAD)?;
            memory
                .pointer()
                .add(slot)
                .write_bytes(number as u8, DESCRIPTOR);
            ring.sync(SyncOps::PRE)?;

            device.read(ring_address.offset(slot), &mut [0; DESCRIPTOR])?;
            device.scatter(receive.segments(), &device.gather(send.segments())?)?;
            device.write(ring_address.offset(slot), &[1])?;

            ring.sync(SyncOps::POST)?;
            black_box(memory.pointer().add(slot).read_volatile());
            receive.sync(SyncOps::POSTREAD)?;
            send.sync(SyncOps::POSTWRITE)?;
            receive.unload();
            send.unload();
            assert_eq!(reply, packet);
        }
        memory.free();
    }
    Ok(())
}
