//! Devices that stop answering.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use busdma_device::{Device, Pci, pci_types::capability::PciCapability};

use crate::machine::{BEHIND_PORT, DISK, EDU, PORT, open};

const COMMAND: usize = 4;
const MEMORY_SPACE: u16 = 2;

pub(crate) fn a_device_that_has_vanished_is_not_well() {
    const BUS_NUMBERS: u64 = 0x19;
    let device = open(BEHIND_PORT);
    assert_eq!(device.health(), Ok(()));
    let port = format!("/sys/bus/pci/devices/{PORT}/config");
    let port = File::options().write(true).open(port).unwrap();
    // Once its port leads to another bus, nothing answers at its address.
    port.write_all_at(&[9, 9], BUS_NUMBERS).unwrap();
    let health = device.health();
    port.write_all_at(&[1, 1], BUS_NUMBERS).unwrap();
    assert!(
        health
            .unwrap_err()
            .to_string()
            .contains("no longer answers")
    );
    assert_eq!(device.health(), Ok(()));
}

pub(crate) fn registers_read_all_ones_while_decoding_is_off() {
    const IDENTITY: u32 = 0x0100_00ed;
    let device = open(EDU);
    let (registers, configuration) = (
        device.registers(0).unwrap(),
        device.configuration().unwrap(),
    );
    let (on, done) = (configuration.read16(COMMAND), AtomicBool::new(false));
    // SAFETY: it starts no DMA.
    let set_command = |command| unsafe { configuration.write16(COMMAND, command) };
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                assert!(matches!(registers.read32(0), IDENTITY | u32::MAX));
            }
        });
        for _ in 0..50 {
            set_command(on & !MEMORY_SPACE);
            // SAFETY: this register only echoes.
            unsafe { registers.write32(4, 1) };
            assert_eq!(registers.read32(0), u32::MAX);
            assert_eq!(device.registers(0).unwrap().read32(0), u32::MAX);
            set_command(on);
            assert_eq!(registers.read32(0), IDENTITY);
            thread::yield_now();
        }
        done.store(true, Relaxed);
    });
}

pub(crate) fn a_device_that_is_powered_down_raises_no_signal() {
    const VERSION: usize = 8;
    let device = open(DISK);
    let (registers, configuration) = (
        device.registers(0).unwrap(),
        device.configuration().unwrap(),
    );
    let pci = Pci::of(&*device).unwrap();
    assert_eq!((pci.id(), pci.class()), ((0x1b36, 0x10), (1, 8, 2)));
    let power = pci.capabilities().find_map(|capability| match capability {
        PciCapability::PowerManagement(at) => Some(usize::from(at.offset) + 4),
        _ => None,
    });
    let version = registers.read32(VERSION);
    for (state, expected) in [(3, u32::MAX), (0, version)] {
        // SAFETY: it starts no DMA.
        unsafe { configuration.write16(power.unwrap(), state) };
        assert_eq!(registers.read32(VERSION), expected);
    }
}
