//! A test with no `unsafe` cannot make the machine touch memory that is borrowed or freed.

use std::thread;

use busdma::{Bidirectional, Map, Memory};
use busdma_sim::{Kind, Machine, Spec};

use crate::rig::tag;

fn kinds(machine: Machine) -> Vec<Kind> {
    machine.finish().iter().map(|it| it.kind).collect()
}

#[test]
fn a_device_that_uses_a_paused_buffer_is_reported_and_leaves_the_borrowed_bytes_alone() {
    for machine in Spec::all().map(Machine::new) {
        let map = Map::new(&tag(&machine).build().unwrap()).unwrap();
        let transfer = map.load(vec![1_u8; 4], Bidirectional).unwrap();
        let (segments, dma) = (transfer.segments().to_vec(), machine.dma());
        let mut mapped = transfer.pause();
        let bytes: &mut [u8] = &mut mapped;
        assert_eq!(dma.gather(&segments).unwrap(), [1; 4]);
        dma.scatter(&segments, &[2]).unwrap();
        bytes[3] = 3;
        assert_eq!(bytes, [1, 1, 1, 3]);
        let transfer = mapped.resume();
        assert_eq!(dma.gather(&segments).unwrap()[3], 3);
        drop(transfer.finish());
        let expected = [Kind::MissingPrewrite, Kind::MissingPreread];
        assert_eq!(kinds(machine), expected);
    }
}

#[test]
fn a_device_that_outlives_its_buffers_and_its_machine_faults() {
    for machine in Spec::all().map(Machine::new) {
        let tag = tag(&machine).build().unwrap();
        let ring = Memory::<u8>::new(&tag, 4).unwrap();
        let map = Map::new(&tag).unwrap();
        let transfer = map.load(vec![1_u8; 4], Bidirectional).unwrap();
        let addresses = [ring.address(), transfer.segments()[0].addr];
        let dma = machine.dma();
        drop((ring, transfer.finish(), tag));
        assert_eq!(kinds(machine), []);
        for address in addresses {
            assert!(dma.read(address, &mut [0]).is_err() && dma.write(address, &[0]).is_err());
        }
    }
}

#[test]
fn a_device_on_its_own_thread_never_races_with_the_cpus_use_of_dma_memory() {
    const LEN: usize = 4096;
    let is_whole = |bytes: &[u8]| bytes.iter().all(|&byte| byte == bytes[0]);
    let machine = Machine::new("direct".parse().unwrap());
    let mut memory = Memory::<u8>::new(machine.tag(), LEN).unwrap();
    let (dma, address) = (machine.dma(), memory.address());
    thread::scope(|scope| {
        let device = scope.spawn(|| {
            let mut seen = [0; LEN];
            for round in 0..5000 {
                dma.write(address, &[round as u8; LEN]).unwrap();
                dma.read(address, &mut seen).unwrap();
                assert!(is_whole(&seen));
            }
        });
        let mut seen = [0; LEN];
        while !device.is_finished() {
            memory.read_slice(0, &mut seen).unwrap();
            assert!(is_whole(&seen));
            memory.write_slice(0, &[!seen[0]; LEN]).unwrap();
        }
    });
}
