//! Starting QEMU, and losing it.

use std::{fs, thread, time::Duration};

use busdma_device::DeviceError;
use busdma_nvme::{Nvme, Options};
use busdma_qemu::Qemu;
use busdma_sim::{Kind, Machine};
use rustix::process::{Pid, Signal, kill_process};

#[test]
#[ignore = "needs QEMU"]
fn a_stuck_qemu_fails_the_request_and_is_ended() {
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(1 << 20).unwrap();
    let (machine, devices) = Qemu::new()
        .drive("stuck", image.path())
        .device("nvme,serial=1,drive=stuck")
        .timeout(Duration::from_secs(2))
        .start(Machine::builder(Default::default()))
        .unwrap();
    let disk = Nvme::attach(devices[0].clone(), machine.kernel(), Options::new()).unwrap();

    let read = |path: String| fs::read_to_string(path).unwrap_or_default();
    let runs = |child: &str| read(format!("/proc/{child}/cmdline")).contains("drive=stuck");
    let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
    let children: String = tasks
        .map(|task| read(format!("{}/children", task.path().display())))
        .collect();
    let qemu = children.split(' ').find(|child| runs(child)).unwrap();
    kill_process(Pid::from_raw(qemu.parse().unwrap()).unwrap(), Signal::STOP).unwrap();

    let failed = disk.read(0, vec![0_u8; 512]).wait().unwrap_err();
    assert!(
        failed.to_string().contains("did not answer within 2s"),
        "{failed}"
    );
    assert_eq!(failed.buffer, None, "no reset was seen");
    drop((disk, devices));
    assert!(!runs(qemu));
    assert!(machine.finish().iter().all(|it| it.kind == Kind::Leak));
}

#[test]
#[ignore = "needs QEMU"]
fn a_bar_that_fits_nowhere_is_left_out() {
    let qemu = Qemu::new().device("pci-testdev,membar=1G").device("edu");
    let (_machine, devices) = qemu.start(Machine::builder(Default::default())).unwrap();
    assert_eq!(
        devices[0].registers(2).err(),
        Some(DeviceError::NoRegisters(2))
    );
    assert_eq!(devices[1].registers(0).unwrap().read32(0) & 0xff, 0xed);
}

#[test]
#[ignore = "needs QEMU"]
fn a_qemu_that_refuses_a_device_or_exits_gives_an_error() {
    let start = |device| {
        Qemu::new()
            .device(device)
            .start(Machine::builder(Default::default()))
    };
    assert!(
        start("no-such-card")
            .err()
            .unwrap()
            .to_string()
            .contains("no-such-card")
    );

    // This device makes QEMU exit when it is written to.
    let (machine, devices) = start("pvpanic-pci").unwrap();
    let registers = devices[0].registers(0).unwrap();
    // SAFETY: it does no DMA.
    unsafe { registers.write8(0, 1) };
    let error = (0..2000).find_map(|_| {
        (
            thread::sleep(Duration::from_millis(10)),
            devices[0].health().err(),
        )
            .1
    });
    assert!(error.unwrap().to_string().contains("QEMU has exited"));
    assert_eq!(registers.read8(0), 0xff);
    assert!(Nvme::<Vec<u8>>::attach(devices[0].clone(), machine.kernel(), Options::new()).is_err());
}
