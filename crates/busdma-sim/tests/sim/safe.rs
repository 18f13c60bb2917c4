//! A test with no `unsafe` cannot make the machine touch memory that is borrowed or freed.

use std::thread;

use busdma::{Bidirectional, Map, Memory};
use busdma_sim::{Kind, Machine, Spec};

use crate::rig::tag;

fn kinds(machine: Machine) -> Vec<Kind> {
    machine.finish().iter().map(|it| it.kind).collect()
}

use crate::rig::{at, twins};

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

/// It takes descriptors of a length and a mark, from the address in its one register on.
struct Poller(Option<busdma::BusAddr>);

impl busdma_sim::DeviceModel for Poller {
    fn size(&self) -> usize {
        8
    }

    fn read(&mut self, _offset: usize, _width: busdma_device::Width) -> u64 {
        self.0.map_or(0, |it| it.0)
    }

    fn write(&mut self, _: usize, _: busdma_device::Width, value: u64, _: &busdma_sim::Dma) {
        self.0 = Some(busdma::BusAddr(value));
    }

    fn poll(&mut self, dma: &busdma_sim::Dma) {
        let mut bytes = [0; 16];
        while let Some(at) = self
            .0
            .filter(|&at| dma.read(at, &mut bytes).is_ok() && bytes[8] == 1)
        {
            self.0 = Some(at.offset(16));
        }
    }
}

#[test]
fn a_device_that_polls_needs_publish_in_place_of_write() {
    let machines = busdma_sim::Spec::all().map(busdma_sim::Spec::strict);
    twins(machines, Kind::MissingBarrier, |machine, mistaken| {
        let mut ring = busdma::Memory::<[u64; 2]>::new(machine.tag(), 4).unwrap();
        let registers = machine.plug(Poller(None)).registers(0).unwrap();
        // SAFETY: the device only reads the ring, and goes first.
        unsafe { registers.write64(0, ring.address().0) };
        ring.publish(0, [60, 1], |it| &it[1]).unwrap();
        let (_, line) = match mistaken {
            true => at!(ring.write(1, [60, 1])),
            false => at!(ring.publish(1, [60, 1], |it| &it[1])),
        };
        assert_eq!(registers.read64(0), ring.address().0 + 32);
        line
    });
}
