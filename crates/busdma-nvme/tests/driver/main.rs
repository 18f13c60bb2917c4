//! The driver on the simulated controller. A finding on any machine fails its test.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use busdma::{
    BusAddr,
    source::{Chain, Part},
};
use busdma_device::Width;
use busdma_nvme::{Error, Nvme, Options};
use busdma_sim::{DeviceModel, Dma, Machine, Spec, nvme::Controller};

fn machine(spec: &str) -> Machine {
    Machine::new(spec.parse().unwrap())
}

fn controller() -> Controller {
    Controller::in_memory(2 << 20).max_transfer(16 << 10)
}

/// Six writes and then six reads in flight, in buffers that start `skew` bytes into an allocation.
fn round_trip(
    machine: &Machine,
    controller: Controller,
    options: Options,
    skew: usize,
) -> Result<(), Error> {
    let disk = Nvme::attach(machine.plug(controller), machine.kernel(), options.depth(6))?;
    let block_size = disk.identity().block_size;
    let requests =
        [1, 2, 3, 8, 9, 11].map(|blocks| (blocks as u64 * 16, blocks * block_size.max(3584)));
    let data = |block: u64, len| {
        (0..len)
            .map(|i| (i % 251) as u8 ^ block as u8)
            .collect::<Vec<u8>>()
    };
    let part = |bytes: Vec<u8>| Part::new([vec![0; skew], bytes].concat(), skew..).unwrap();
    let requests = requests.map(|(block, len)| (block * (4096 / block_size) as u64, len));
    let writes = || requests.map(|(block, len)| disk.write(block, part(data(block, len))));
    for pending in disk.batch(writes) {
        pending.wait()?;
    }
    disk.flush()?;
    for (pending, (block, len)) in requests
        .map(|(block, len)| disk.read(block, part(vec![0; len])))
        .into_iter()
        .zip(requests)
    {
        assert!(pending.wait()?.into_inner()[skew..] == data(block, len));
    }
    disk.shut_down()
}

#[test]
fn data_comes_back_clean_on_every_machine_over_20_seeds() {
    for spec in Spec::all() {
        for seed in 0..20 {
            let options = if seed % 2 == 0 {
                Options::new()
            } else {
                Options::new().polled()
            };
            let controller = if seed % 3 == 0 {
                controller().large_blocks()
            } else {
                controller()
            };
            round_trip(
                &Machine::new(spec.with_seed(seed)),
                controller,
                options,
                seed as usize * 211,
            )
            .unwrap();
        }
    }
}

#[test]
fn large_pages_and_cache_lines_make_no_difference() {
    for spec in Spec::all() {
        let spec = format!("{spec},page-size=65536,cache-line=256");
        round_trip(&machine(&spec), controller(), Options::new(), 1).unwrap();
    }
}

#[test]
fn a_tiny_pool_is_shared_through_deferred_loads() {
    let machine = machine("dma32,bounce-pages=2");
    round_trip(&machine, controller(), Options::new().polled(), 100).unwrap();
    assert!(machine.counters().deferred_loads >= 10);
    round_trip(&machine, controller(), Options::new(), 100).unwrap();
}

#[test]
fn each_failed_allocation_or_load_is_an_error_and_leaks_nothing() {
    let attempt = |nth| {
        round_trip(
            &Machine::new(Spec::default().failing(nth)),
            controller(),
            Options::new().polled(),
            0,
        )
    };
    let failures = (1..)
        .map_while(|nth| attempt(nth).err())
        .inspect(|error| assert!(matches!(error, Error::Dma(_))));
    assert!(failures.count() > 30);
}

#[test]
fn bad_requests_are_refused_with_their_buffer() {
    let machine = machine("direct");
    let disk = Nvme::attach(
        machine.plug(controller()),
        machine.kernel(),
        Options::new().depth(1),
    )
    .unwrap();
    let pieces = |lengths: &[usize]| {
        Chain(
            lengths
                .iter()
                .map(|&len| vec![0_u8; len])
                .collect::<Vec<_>>(),
        )
    };
    let refusal = |block, lengths: &[usize]| {
        let failed = disk.read(block, pieces(lengths)).wait().unwrap_err();
        assert_eq!(failed.buffer, Some(pieces(lengths)));
        failed.error
    };
    assert_eq!(
        refusal(0, &[500]),
        Error::PartialBlock {
            len: 500,
            block_size: 512
        }
    );
    assert_eq!(
        refusal(4095, &[1024]),
        Error::OutOfRange {
            first: 4095,
            count: 2,
            blocks: 4096
        }
    );
    assert_eq!(refusal(0, &[4, 4, 504]), Error::Gap);
    let first = disk.read(0, pieces(&[512]));
    assert_eq!(refusal(0, &[512]), Error::QueueFull);
    disk.poll();
    assert!(first.is_done());
    drop(first);
    assert_eq!(
        (disk.identity().serial.as_str(), disk.flush()),
        ("SIM0001", Ok(()))
    );
}

/// What a [`Faulty`] controller does about the first I/O command.
#[derive(Clone, Copy)]
enum Fault {
    Silence,
    /// Silence, and it ignores a reset.
    Wedged,
    /// It posts these last words of completions.
    Posts(&'static [u32]),
}

struct Faulty {
    real: Controller,
    fault: Option<Fault>,
    admin_ring: u64,
    completions: BusAddr,
    wedged: bool,
    shut_down: Arc<AtomicBool>,
    unmasked_by: Arc<Mutex<Option<String>>>,
}

impl Faulty {
    fn new(fault: Option<Fault>) -> Self {
        let (shut_down, unmasked_by) = Default::default();
        Self {
            real: controller(),
            fault,
            admin_ring: 0,
            completions: BusAddr(0),
            wedged: false,
            shut_down,
            unmasked_by,
        }
    }
}

impl DeviceModel for Faulty {
    fn size(&self) -> usize {
        self.real.size()
    }

    fn read(&mut self, offset: usize, width: Width) -> u64 {
        self.real.read(offset, width)
    }

    fn write(&mut self, offset: usize, width: Width, value: u64, dma: &Dma) {
        match (offset, self.fault) {
            (0x10, _) => {
                *self.unmasked_by.lock().unwrap() = thread::current().name().map(Into::into)
            }
            (0x14, _) if self.wedged => return,
            (0x14, _) => _ = self.shut_down.fetch_or(value >> 14 & 3 == 1, SeqCst),
            (0x28, _) => self.admin_ring = value,
            (0x1000, _) => {
                let mut command = [[0; 8]; 4];
                dma.read(
                    BusAddr(self.admin_ring + (value + 3) % 4 * 64),
                    command.as_flattened_mut(),
                )
                .unwrap();
                if command[0][0] == 0x05 {
                    self.completions = BusAddr(u64::from_le_bytes(command[3]));
                }
            }
            (0x1008, Some(Fault::Posts(words))) => {
                let post = |(slot, word): (usize, &u32)| {
                    dma.write(self.completions.offset(16 * slot + 12), &word.to_le_bytes())
                };
                return words.iter().enumerate().try_for_each(post).unwrap();
            }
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
    let (shut_down, unmasked_by) = (device.shut_down.clone(), device.unmasked_by.clone());
    let disk = Nvme::attach(machine.plug(device), machine.kernel(), Options::new()).unwrap();
    let write = |block| disk.write(block, vec![1_u8; 64 << 10]);
    write(0).wait().unwrap();
    let pending = [0, 128, 256].map(write);

    machine.kernel().shutdown(0);
    assert_eq!(
        (
            shut_down.load(SeqCst),
            unmasked_by.lock().unwrap().as_deref()
        ),
        (true, Some("nvme"))
    );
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
fn threads_share_one_controller() {
    let machine = machine("noncoherent");
    let (disk, done) = (
        Nvme::attach(machine.plug(controller()), machine.kernel(), Options::new()).unwrap(),
        AtomicUsize::new(0),
    );
    thread::scope(|scope| {
        for id in 0..4_u8 {
            let (disk, done) = (&disk, &done);
            scope.spawn(move || {
                for round in 0..300_u32 {
                    let sent = disk
                        .write(id.into(), vec![id ^ round as u8; 512])
                        .wait()
                        .unwrap();
                    done.fetch_add(
                        usize::from(disk.read(id.into(), vec![0; 512]).wait().unwrap() == sent),
                        SeqCst,
                    );
                }
            });
        }
    });
    assert_eq!(done.into_inner(), 1200);
}
