//! Devices that are taken, of another kind, limited, or failing.

use std::{
    ptr::NonNull,
    sync::{Arc, Mutex},
    time::Duration,
};

use busdma::Tag;
use busdma_device::{
    Device, DeviceError, InterruptHandler, InterruptKind, Mmio, Ownership, Registers,
};
use busdma_nvme::{Error, Nvme, Options};
use busdma_sim::Machine;
use kthread::{Host, Kernel, Start, StdHost, Task};

use crate::{controller, machine};

/// The simulated controller as a PCI function of some class, with a call that fails.
struct Function {
    real: Arc<dyn Device>,
    tag: Tag,
    configuration: &'static [u64; 2],
    failing: &'static str,
    /// Only a test calls it.
    handler: Mutex<Option<InterruptHandler>>,
}

impl Function {
    fn new(machine: &Machine) -> Self {
        Self {
            real: machine.plug(controller()),
            tag: machine.tag().clone(),
            configuration: &const { [0, 0x0108_0200_u64.to_le()] },
            failing: "",
            handler: Mutex::default(),
        }
    }

    fn call(&self, name: &str) -> Result<(), DeviceError> {
        match name == self.failing {
            true => Err(DeviceError::Failed(name.into())),
            false => Ok(()),
        }
    }
}

// SAFETY: it is the real device, under a tag of the same bus.
unsafe impl Device for Function {
    fn dma_tag(&self) -> &Tag {
        &self.tag
    }

    fn ownership(&self) -> &Ownership {
        self.real.ownership()
    }

    fn registers(&self, bar: u8) -> Result<Arc<dyn Registers>, DeviceError> {
        self.call("registers").and(self.real.registers(bar))
    }

    fn configuration(&self) -> Result<Arc<dyn Registers>, DeviceError> {
        self.call("configuration")?;
        // SAFETY: it lasts for ever, and the driver only reads it.
        Ok(Arc::new(unsafe {
            Mmio::new(NonNull::from(self.configuration).cast(), 16)
        }))
    }

    fn attach_interrupt(&self, handler: InterruptHandler) -> Result<InterruptKind, DeviceError> {
        self.call("attach_interrupt")?;
        *self.handler.lock().unwrap() = Some(handler);
        Ok(InterruptKind::Line)
    }

    fn health(&self) -> Result<(), DeviceError> {
        self.call("health")
    }
}

fn attach(machine: &Machine, device: Arc<dyn Device>) -> Result<Nvme, Error> {
    Nvme::attach(device, machine.kernel(), Options::new())
}

#[test]
fn a_device_has_one_driver_at_a_time() {
    let machine = machine("direct");
    let device = machine.plug(controller());
    let first = attach(&machine, device.clone()).unwrap();
    let refusal = attach(&machine, device.clone()).unwrap_err();
    assert_eq!(refusal, Error::Device(DeviceError::Busy));
    first.write(0, vec![7; 512]).wait().unwrap();
    drop(first);
    let second = attach(&machine, device).unwrap();
    assert_eq!(second.read(0, vec![0; 512]).wait().unwrap(), [7; 512]);
}

#[test]
fn a_shared_line_is_claimed_only_while_the_controller_holds_it() {
    const QUIET: [u64; 2] = [0, 0x0108_0200_u64.to_le()];
    const INTERRUPTING: [u64; 2] = [(1_u64 << 51).to_le(), QUIET[1]];
    for (configuration, claimed) in [(&QUIET, false), (&INTERRUPTING, true)] {
        let machine = machine("direct");
        let function = Arc::new(Function {
            configuration,
            ..Function::new(&machine)
        });
        let _disk = attach(&machine, function.clone()).unwrap();
        let handler = function.handler.lock().unwrap().take().unwrap();
        assert_eq!(handler(), claimed);
    }
}

#[test]
fn a_network_card_is_refused_before_its_registers_are_touched() {
    let machine = machine("direct");
    let card = Function {
        configuration: &const { [0, 0x0200_0003_u64.to_le()] },
        failing: "registers",
        ..Function::new(&machine)
    };
    let refusal = attach(&machine, Arc::new(card)).unwrap_err();
    assert_eq!(refusal, Error::WrongClass(0x02_0000));
}

#[test]
fn each_failed_call_of_the_device_is_an_error_and_leaves_it_free() {
    for failing in ["configuration", "health", "registers", "attach_interrupt"] {
        let machine = machine("dma32");
        let function = Function {
            failing,
            ..Function::new(&machine)
        };
        let real = function.real.clone();
        let error = attach(&machine, Arc::new(function)).unwrap_err();
        assert_eq!(error, Error::Device(DeviceError::Failed(failing.into())));
        attach(&machine, real).unwrap();
    }
}

#[test]
fn a_thread_that_cannot_start_is_an_error_and_leaves_the_device_free() {
    struct NoStacks;
    // SAFETY: it starts no thread, and its tasks are `StdHost`'s. It never blocks, so none needs waking.
    unsafe impl Host for NoStacks {
        fn spawn(&self, _: Start) -> Result<(), kthread::Error> {
            Err(kthread::Error::NoMemory)
        }
        fn now(&self) -> Duration {
            StdHost.now()
        }
        fn mask_interrupts(&self) -> usize {
            0
        }
        unsafe fn restore_interrupts(&self, _: usize) {}
        unsafe fn unpark(&self, _: NonNull<Task>) {}
        fn park(&self, _: Option<Duration>) {}
        fn current(&self) -> NonNull<Task> {
            StdHost.current()
        }
    }
    let (machine, kernel) = (machine("dma32"), Kernel::builder(NoStacks).build().unwrap());
    let device = machine.plug(controller());
    let error = Nvme::<Vec<u8>>::attach(device.clone(), &kernel, Options::new()).unwrap_err();
    assert_eq!(error, Error::Thread(kthread::Error::NoMemory));
    attach(&machine, device).unwrap();
}

#[test]
fn a_bus_that_takes_few_segments_gets_shorter_commands() {
    let machine = machine("direct");
    let function = Function {
        tag: Tag::builder(machine.tag()).max_segments(2).build().unwrap(),
        ..Function::new(&machine)
    };
    let disk = attach(&machine, Arc::new(function)).unwrap();
    let data: Vec<u8> = (0..64 << 10).map(|i| (i % 251) as u8).collect();
    disk.write(0, data.clone()).wait().unwrap();
    assert!(disk.read(0, vec![0; data.len()]).wait().unwrap() == data);
}
