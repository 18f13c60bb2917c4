//! Drivers from crates.io, unmodified, on QEMU's devices.

use std::{
    alloc::Layout,
    error::Error,
    fs,
    io::{Read, Write},
    os::unix::net::UnixStream,
    sync::Arc,
    thread,
    time::Duration,
};

use busdma_adapters::{
    dma_api::Adapter,
    mmio_api::{Bar, Bars},
    rdif_block::PolledDisk,
    virtio::{Slot, TagHal},
    virtio_slot,
};
use busdma_device::Device;
use busdma_qemu::Qemu;
use busdma_sim::{Kind, Machine, Spec};
use dma_api::{DmaConstraints, DmaDirection};
use eth_intel::E1000;
use nvme_driver::{Config, Nvme, NvmeBlockDriver};
use rdif_eth::{DmaBuffer, NetDevice};
use tempfile::NamedTempFile;
use virtio_drivers::device::{
    blk::VirtIOBlk,
    console::VirtIOConsole,
    net::{TxBuffer, VirtIONet},
};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const ANYWHERE: DmaConstraints = DmaConstraints::new(u64::MAX);

fn on_each_machine(qemu: &Qemu, test: impl Fn(Machine, &[Arc<dyn Device>]) -> Outcome) {
    for spec in Spec::all() {
        let (machine, devices) = qemu.clone().start(Machine::builder(spec.strict())).unwrap();
        test(machine, &devices).unwrap_or_else(|error| panic!("{spec}: {error}"));
    }
}

fn disk(model: &str) -> (Qemu, NamedTempFile) {
    let image = NamedTempFile::new().unwrap();
    image.as_file().set_len(1 << 20).unwrap();
    (
        Qemu::new()
            .drive("d", &image)
            .device(&format!("{model},drive=d")),
        image,
    )
}

fn two_cards(model: &str) -> Qemu {
    let card = |qemu: Qemu, port| {
        qemu.hub_port(port)
            .device(&format!("{model},netdev={port},romfile="))
    };
    ["a", "b"].into_iter().fold(Qemu::new(), card)
}

/// Bytes that differ from one machine to the next.
fn data(machine: &Machine, len: usize) -> Vec<u8> {
    let name = machine.spec().name().bytes().cycle();
    (0..len)
        .zip(name)
        .map(|(index, letter)| (index % 251) as u8 ^ letter)
        .collect()
}

fn broadcast(round: usize) -> Vec<u8> {
    [vec![0xff; 6], vec![round as u8; 54 + 70 * round]].concat()
}

fn wait_for<T>(mut attempt: impl FnMut() -> Option<T>) -> Outcome<T> {
    let tries = (0..20_000).inspect(|_| thread::sleep(Duration::from_millis(1)));
    Ok(tries
        .filter_map(|_| attempt())
        .next()
        .ok_or("nothing came")?)
}

/// Checks that the findings are `count` of one kind, each through the driver's `function`.
fn assert_only(machine: Machine, kind: Kind, count: u64, function: &str) {
    let findings = machine.finish();
    for finding in &findings {
        let through = finding.notes.iter().any(|note| note.contains(function));
        assert!(
            finding.kind == kind && finding.location.starts_with(file!()) && through,
            "{finding}"
        );
    }
    assert_eq!(findings.iter().map(|it| it.count).sum::<u64>(), count);
}

#[test]
#[ignore = "needs QEMU"]
fn virtio_drivers_writes_and_reads_a_disk() {
    virtio_slot!(Disk);
    let (qemu, image) = disk("virtio-blk-pci");
    on_each_machine(&qemu, |machine, devices| {
        Disk::adapter().install(machine.tag(), 16, 64 << 10)?;
        // SAFETY: it is the device's one driver.
        let transport = unsafe { TagHal::<Disk>::pci_transport(&*devices[0]) }?;
        let mut disk = VirtIOBlk::<TagHal<Disk>, _>::new(transport)?;
        let (sent, mut back) = (data(&machine, 48 << 10), vec![0; 48 << 10]);
        disk.write_blocks(0, &sent)?;
        disk.read_blocks(0, &mut back)?;
        drop(disk);
        // SAFETY: the driver has gone, and its transport has reset the device.
        unsafe { Disk::adapter().uninstall() };
        assert!(back == sent && fs::read(&image)?.starts_with(&sent));
        Ok(())
    });
}

#[test]
#[ignore = "needs QEMU"]
fn virtio_drivers_passes_frames_and_leaks_its_receive_buffers() {
    virtio_slot!(Net);
    on_each_machine(&two_cards("virtio-net-pci"), |machine, devices| {
        Net::adapter().install(machine.tag(), 32, 2048)?;
        let mut cards = Vec::new();
        for device in devices {
            // SAFETY: it is the device's one driver.
            let transport = unsafe { TagHal::<Net>::pci_transport(&**device) }?;
            cards.push(VirtIONet::<TagHal<Net>, _, 4>::new(transport, 2048)?);
        }
        for round in 0..20 {
            cards[round % 2].send(TxBuffer::from(&broadcast(round)))?;
            let receiver = &mut cards[(round + 1) % 2];
            let arrived = wait_for(|| receiver.receive().ok())?;
            assert_eq!(arrived.packet(), broadcast(round));
            receiver.recycle_rx_buffer(arrived)?;
        }
        drop(cards);
        // SAFETY: the drivers have gone, and their transports have reset the devices.
        unsafe { Net::adapter().uninstall() };
        assert_only(machine, Kind::Leak, 2 * 4, "receive_begin");
        Ok(())
    });
}

#[test]
#[ignore = "needs QEMU"]
fn virtio_drivers_talks_through_a_console_and_leaks_its_receive_buffer() -> Outcome {
    virtio_slot!(Console);
    let (mut ours, theirs) = UnixStream::pair()?;
    ours.set_read_timeout(Some(Duration::from_secs(20)))?;
    let qemu = Qemu::new().character_device("line", theirs);
    let qemu = qemu
        .device("virtio-serial-pci")
        .child("virtconsole,chardev=line");
    let (machine, devices) = qemu.start(Machine::builder("iommu".parse()?))?;
    Console::adapter().install(machine.tag(), 4, 4096)?;
    // SAFETY: it is the device's one driver.
    let transport = unsafe { TagHal::<Console>::pci_transport(&*devices[0]) }?;
    let mut console = VirtIOConsole::<TagHal<Console>, _>::new(transport)?;

    console.send_bytes(b"login: ")?;
    let mut prompt = [0; 7];
    ours.read_exact(&mut prompt)?;
    ours.write_all(b"me")?;
    let answer = [(); 2].map(|()| wait_for(|| console.recv(true).unwrap()).unwrap());
    assert_eq!((&prompt, &answer), (b"login: ", b"me"));
    drop(console);
    // SAFETY: the driver has gone, and its transport has reset the device.
    unsafe { Console::adapter().uninstall() };
    assert_only(machine, Kind::Leak, 1, "poll_retrieve");
    Ok(())
}

#[test]
#[ignore = "needs QEMU"]
fn nvme_driver_writes_and_reads_a_disk_but_does_not_sync_its_identify_buffers() {
    static ADAPTER: Adapter = Adapter::new();
    let (qemu, image) = disk("nvme,serial=1");
    on_each_machine(&qemu, |machine, devices| {
        // SAFETY: the driver keeps its memory until the controller has stopped, and is its only one.
        let (dma, bar) = unsafe {
            (
                ADAPTER.install(machine.tag(), ANYWHERE)?,
                Bar::new(&*devices[0], 0)?,
            )
        };
        devices[0].enable_vectors(2)?;
        let nvme = Nvme::new(
            bar.address(),
            bar.size(),
            dma.clone(),
            &Bars,
            Config::msix(4096, [0, 1]).unwrap(),
        );
        let mut disk = PolledDisk::start(
            NvmeBlockDriver::from_nvme(nvme.unwrap()),
            dma,
            thread::sleep,
        )?;
        let (sent, mut back) = (data(&machine, 200 << 10), vec![0; 200 << 10]);
        disk.write(0, &sent)?;
        disk.read(0, &mut back)?;
        drop(disk);
        // SAFETY: the driver has gone.
        unsafe { ADAPTER.uninstall() };
        assert!(back == sent && fs::read(&image)?.starts_with(&sent));
        assert_only(machine, Kind::MissingPreread, 3, "submit_identify");
        Ok(())
    });
}

#[test]
#[ignore = "needs QEMU"]
fn eth_intel_passes_frames() {
    static ADAPTER: Adapter = Adapter::new();
    on_each_machine(&two_cards("e1000"), |machine, devices| {
        // SAFETY: the cards are shut down before their buffers go.
        let dma = unsafe { ADAPTER.install(machine.tag(), ANYWHERE) }?;
        let mut cards = Vec::new();
        for device in devices {
            // SAFETY: it is the device's one driver.
            let bar = unsafe { Bar::new(&**device, 0) }?;
            let card = E1000::new(bar.address(), bar.size(), dma.clone(), &Bars)?;
            cards.extend(Box::new(card).into_parts()?.poll_groups);
        }
        let pool = dma.contiguous_buffer_pool(
            Layout::new::<[u128; 128]>(),
            DmaDirection::Bidirectional,
            2,
        );
        for frame in (0..20).map(broadcast) {
            let [empty, mut full] = [2048, frame.len()]
                .map(|len| DmaBuffer::new(pool.alloc().unwrap(), len).ok().unwrap());
            full.write_with_cpu(|bytes| bytes.copy_from_slice(&frame));
            empty.prepare_for_device();
            full.prepare_for_device();
            cards[1].queues.rx.submit(empty).unwrap();
            cards[0].queues.tx.submit(full).unwrap();
            let arrived = wait_for(|| cards[1].queues.rx.reclaim())?;
            arrived.buffer.complete_for_cpu(arrived.packet_len);
            assert!(
                arrived
                    .buffer
                    .read_with_cpu(arrived.packet_len, |bytes| bytes == frame)
            );
            wait_for(|| cards[0].queues.tx.reclaim())?;
        }
        cards
            .iter_mut()
            .try_for_each(|card| card.irq_control.shutdown())?;
        drop((cards, pool));
        // SAFETY: the drivers have gone.
        unsafe { ADAPTER.uninstall() };
        Ok(())
    });
}
