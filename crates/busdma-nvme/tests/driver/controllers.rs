//! Controllers that are faulty, slow or unusual.

use std::{
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use busdma::BusAddr;
use busdma_device::Width;
use busdma_nvme::{Error, Nvme, Options};
use busdma_sim::{DeviceModel, Dma, nvme::Controller};

use crate::{controller, machine};

/// What a [`Faulty`] controller does about the first I/O command.
#[derive(Clone, Copy)]
enum Fault {
    Silence,
    /// Silence, and it ignores a reset.
    Wedged,
    /// Silence, with the fatal bit in its status until it is reset.
    Fatal,
    /// It posts these last words of completions.
    Posts(&'static [u32]),
}

const SHUTDOWN_NOTICE: u8 = 0xff;

struct Faulty {
    real: Controller,
    fault: Option<Fault>,
    admin_ring: u64,
    completions: BusAddr,
    wedged: bool,
    /// For this many reads of its status, it is enabled but not ready.
    starting_for: u32,
    /// Bytes to change in what it says of its namespace.
    namespace: Vec<(usize, u8)>,
    /// The admin commands' opcodes, and `SHUTDOWN_NOTICE`.
    told: Arc<Mutex<Vec<u8>>>,
    unmasked_by: Arc<Mutex<Option<String>>>,
}

impl Faulty {
    fn new(fault: Option<Fault>) -> Self {
        let (told, unmasked_by) = Default::default();
        Self {
            real: controller(),
            fault,
            admin_ring: 0,
            completions: BusAddr(0),
            wedged: false,
            starting_for: 0,
            namespace: Vec::new(),
            told,
            unmasked_by,
        }
    }
}

impl DeviceModel for Faulty {
    fn size(&self) -> usize {
        self.real.size()
    }

    fn read(&mut self, offset: usize, width: Width) -> u64 {
        match (offset, self.starting_for) {
            (0x14, 1..) => return 1,
            (0x1c, 1) => return u64::from(std::mem::take(&mut self.starting_for)),
            (0x1c, 2..) => self.starting_for -= 1,
            _ => {}
        }
        self.real.read(offset, width)
    }

    fn write(&mut self, offset: usize, width: Width, value: u64, dma: &Dma) {
        match (offset, self.fault) {
            (0x10, _) => {
                *self.unmasked_by.lock().unwrap() = thread::current().name().map(Into::into)
            }
            (0x14, _) if self.wedged => return,
            (0x14, _) if value >> 14 & 3 == 1 => self.told.lock().unwrap().push(SHUTDOWN_NOTICE),
            (0x14, _) => assert_eq!(self.starting_for, 0, "it is still starting"),
            (0x28, _) => self.admin_ring = value,
            (0x1000, _) => {
                let mut command = [[0; 8]; 4];
                dma.read(
                    BusAddr(self.admin_ring + (value + 3) % 4 * 64),
                    command.as_flattened_mut(),
                )
                .unwrap();
                let (opcode, data) = (command[0][0], BusAddr(u64::from_le_bytes(command[3])));
                self.told.lock().unwrap().push(opcode);
                self.real.write(offset, width, value, dma);
                if opcode == 0x05 {
                    self.completions = data;
                }
                for &(at, byte) in self.namespace.iter().filter(|_| opcode == 0x06) {
                    dma.write(data.offset(at), &[byte]).unwrap();
                }
                return;
            }
            (0x1008, Some(Fault::Posts(words))) => {
                let post = |(slot, word): (usize, &u32)| {
                    dma.write(self.completions.offset(16 * slot + 12), &word.to_le_bytes())
                };
                return words.iter().enumerate().try_for_each(post).unwrap();
            }
            // The model takes an impossible doorbell so.
            (0x1008, Some(Fault::Fatal)) => return self.real.write(offset, width, 0xffff, dma),
            (0x1008.., Some(fault)) => return self.wedged = matches!(fault, Fault::Wedged),
            _ => {}
        }
        self.real.write(offset, width, value, dma);
    }

    fn interrupting(&self) -> bool {
        self.real.interrupting()
    }
}

#[test]
fn a_faulty_controller_gives_an_error_and_never_a_hang() {
    const FIRST: u32 = 1 << 16 | 0x0100;
    let timeout = Duration::from_millis(20);
    let stranger = Error::Controller("completed a command that is not in flight");
    for (fault, expected, returned) in [
        (Fault::Silence, Error::TimedOut(timeout), true),
        (Fault::Wedged, Error::TimedOut(timeout), false),
        (Fault::Posts(&[FIRST | 0xff]), stranger.clone(), true),
        (Fault::Posts(&[FIRST ^ 0x300]), stranger.clone(), true),
        (Fault::Posts(&[FIRST, FIRST]), stranger, true),
        (
            Fault::Posts(&[FIRST | 0x281 << 17]),
            Error::Status {
                kind: 2,
                code: 0x81,
            },
            true,
        ),
    ] {
        let machine = machine("dma32");
        let device = machine.plug(Faulty::new(Some(fault)));
        let disk = Nvme::attach(device, machine.kernel(), Options::new().timeout(timeout)).unwrap();
        let failed = disk.read(0, vec![0_u8; 32 << 10]).wait().unwrap_err();
        assert_eq!(
            (failed.error, failed.buffer.is_some()),
            (expected, returned)
        );
        drop(disk);
        assert_eq!(
            machine.finish().is_empty(),
            returned,
            "what the controller may still use is leaked"
        );
    }
}

#[test]
fn the_interrupt_wakes_a_kernel_thread_and_the_shutdown_events_end_it_all() {
    let (machine, device) = (machine("dma32,bounce-pages=4"), Faulty::new(None));
    let (told, unmasked_by) = (device.told.clone(), device.unmasked_by.clone());
    let disk = Nvme::attach(machine.plug(device), machine.kernel(), Options::new()).unwrap();
    let write = |block| disk.write(block, vec![1_u8; 64 << 10]);
    write(0).wait().unwrap();
    let pending = [0, 128, 256].map(write);

    machine.kernel().shutdown(0);
    let deletions_then_notice = [0x00, 0x04, SHUTDOWN_NOTICE];
    assert!(told.lock().unwrap().ends_with(&deletions_then_notice));
    assert_eq!(unmasked_by.lock().unwrap().as_deref(), Some("nvme"));
    assert!(
        machine
            .kernel()
            .ps()
            .iter()
            .all(|(thread, _)| thread.name() != "nvme")
    );
    assert_eq!(machine.counters().pool_pages_in_use, 0);
    assert!(pending.into_iter().all(|it| it.wait().is_ok()));
    assert_eq!(write(0).wait().unwrap_err().error, Error::ShutDown);
}

#[test]
fn a_fatal_error_is_noticed_without_a_time_out() {
    let machine = machine("direct");
    let device = machine.plug(Faulty::new(Some(Fault::Fatal)));
    let options = Options::new().timeout(Duration::MAX);
    let disk = Nvme::attach(device, machine.kernel(), options).unwrap();
    let failed = disk.read(0, vec![0_u8; 512]).wait().unwrap_err();
    assert_eq!(failed.error, Error::Controller("reported a fatal error"));
}

#[test]
fn a_controller_that_is_still_starting_is_not_disabled_until_it_is_ready() {
    let (machine, mut model) = (machine("direct"), Faulty::new(None));
    model.starting_for = 5;
    let device = machine.plug(model);
    Nvme::<Vec<u8>>::attach(device, machine.kernel(), Options::new()).unwrap();
}

#[test]
fn the_block_size_comes_from_the_format_in_use() {
    // Format 1 has 512 bytes, and format 17 has 4,096. Only past 16 formats does bit 5 count.
    for (last_format, block_size) in [(15, 512), (17, 4096)] {
        let (machine, mut model) = (machine("direct"), Faulty::new(None));
        model.namespace = vec![(25, last_format), (26, 0x21), (134, 9), (198, 12)];
        let disk = Nvme::<Vec<u8>>::attach(machine.plug(model), machine.kernel(), Options::new());
        assert_eq!(disk.unwrap().identity().block_size, block_size);
    }
}
