//! Devices that are not on PCI, and virtio's legacy interface.

use std::{
    fs,
    io::{Read, Write},
    os::unix::net::UnixStream,
    sync::mpsc,
    time::Duration,
};

use busdma::{Memory, Tag};
use busdma_qemu::Qemu;
use busdma_sim::{Machine, Spec};

use crate::card::wait_until;

const PATIENCE: Duration = Duration::from_secs(20);

#[test]
#[ignore = "needs QEMU"]
fn a_serial_port_on_the_isa_bus_talks_to_the_test() {
    const DATA: usize = 0;
    const INTERRUPTS: usize = 1;
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    ours.set_read_timeout(Some(PATIENCE)).unwrap();
    let qemu = Qemu::new().character_device("line", theirs).device("edu");
    let qemu = qemu.isa_device("isa-serial,chardev=line", &[0x3f8..=0x3ff], Some(4));
    let (_machine, devices) = qemu.start(Machine::builder(Spec::default())).unwrap();
    let (port, (sender, heard)) = (devices[1].registers(0).unwrap(), mpsc::channel());
    assert!(devices[1].configuration().is_err() && port.pointer().is_err());
    let registers = port.clone();
    let handler = move || sender.send(registers.read8(DATA)).is_ok();
    devices[1].attach_interrupt(Box::new(handler)).unwrap();
    // SAFETY: it does no DMA.
    unsafe {
        port.write8(INTERRUPTS, 1);
        port.write8(DATA, b'?');
    }
    let mut question = [0];
    ours.read_exact(&mut question).unwrap();
    ours.write_all(b"ok").unwrap();
    let answer = [(); 2].map(|()| heard.recv_timeout(PATIENCE).unwrap());
    assert_eq!((&question, &answer), (b"?", b"ok"));
}

/// The same driver runs on the bridge's legacy interface, and on QEMU's own.
#[test]
#[ignore = "needs QEMU"]
fn a_legacy_virtio_driver_reads_a_disk() {
    for (spec, options) in [("offset", ""), ("direct", ",disable-legacy=off")] {
        let image = tempfile::NamedTempFile::new().unwrap();
        fs::write(&image, [0x5a; 3 * 512]).unwrap();
        let qemu = Qemu::new()
            .drive("d", &image)
            .device(&format!("virtio-blk-pci,drive=d{options}"));
        let (machine, devices) = qemu.start(Machine::builder(spec.parse().unwrap())).unwrap();
        let (space, ports) = (
            devices[0].configuration().unwrap(),
            devices[0].registers(0).unwrap(),
        );
        let identity = (
            space.read16(2),
            space.read8(8),
            space.read16(0x2e),
            space.read8(0x10) & 1,
        );
        assert_eq!(identity, (0x1001, 0, 2, 1));
        assert_eq!(
            (ports.size(), ports.read16(12), ports.read32(20)),
            (128, 256, 3)
        );

        // Pages of descriptors, the available ring, the used ring, and one request.
        let tag = Tag::builder(machine.tag()).alignment(4096).build().unwrap();
        let mut memory = Memory::<u64>::new(&tag, 4 * 512).unwrap();
        let (page, request) = (memory.address().0 >> 12, memory.address().0 + 3 * 4096);
        let (next, writes) = (1 << 32, 2 << 32);
        let chain = [request, 16 | next | 1 << 48, request + 16, 513 | writes];
        memory.write_slice(0, &chain).unwrap();
        memory.write(512, 1 << 16).unwrap();
        // SAFETY: the device is given only that memory, and is reset before it is freed.
        unsafe {
            ports.write8(18, 3);
            ports.write32(4, 0);
            ports.write32(8, page as u32);
            ports.write8(18, 7);
            ports.write16(16, 0);
            wait_until(|| ports.read8(19) & 1 != 0);
            assert_eq!(
                (
                    u64::from(ports.read32(8)),
                    memory.read(1024).unwrap() >> 16 & 0xffff
                ),
                (page, 1)
            );
            ports.write8(18, 0);
        }
        assert_eq!(memory.read(1536 + 2).unwrap(), 0x5a5a_5a5a_5a5a_5a5a);
    }
}
