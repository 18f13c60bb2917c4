//! A model's PCI configuration space.

use busdma_device::{DeviceError, Width};
use busdma_sim::{Configuration, DeviceModel, Dma, Machine};

struct Card(Option<Configuration>);

impl DeviceModel for Card {
    fn size(&self) -> usize {
        0x1800
    }

    fn read(&mut self, _offset: usize, _width: Width) -> u64 {
        0
    }

    fn write(&mut self, _offset: usize, _width: Width, _value: u64, _dma: &Dma) {}

    fn configuration(&self) -> Option<Configuration> {
        self.0.clone()
    }
}

#[test]
fn a_driver_finds_identity_and_capabilities_and_changes_only_what_it_may() {
    let machine = Machine::from_env();
    let none = machine.plug(Card(None)).configuration().err();
    assert_eq!(none, Some(DeviceError::Unsupported("configuration space")));

    let configuration = Configuration::new(0x1234, 0x5678)
        .revision(9)
        .class(1, 8, 2)
        .subsystem(3, 4);
    let configuration = configuration.capability(9, &[7; 3]).capability(1, &[]);
    let space = machine
        .plug(Card(Some(configuration)))
        .configuration()
        .unwrap();
    let words =
        || [0x00, 0x04, 0x08, 0x10, 0x2c, 0x34, 0x40, 0x48, 0x100].map(|at| space.read32(at));
    let first = [
        0x5678_1234,
        0x10_0006,
        0x0108_0209,
        1 << 31,
        0x4_0003,
        0x40,
        0x0707_4809,
        1,
        !0,
    ];
    assert_eq!(words(), first);
    // SAFETY: the device does no DMA.
    (0..=0x100)
        .step_by(4)
        .for_each(|at| unsafe { space.write32(at, !0) });
    let mut changed = first;
    (changed[1], changed[3], changed[6]) = (0x10_0546, 0xffff_e000, 0xffff_4809);
    assert_eq!(words(), changed);
}
