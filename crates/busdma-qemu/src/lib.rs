#![doc = include_str!("../README.md")]
#![cfg(target_os = "linux")]

mod interrupts;
mod iommu;
mod mailbox;
mod pci;
mod process;
mod protocol;
mod ram;
mod trace;
mod window;

use std::{
    ffi::{OsStr, OsString},
    io,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::Path,
    sync::{Arc, Weak},
    thread,
    time::Duration,
};

use busdma_device::{Device, DeviceError};
use busdma_sim::{Dma, Machine, MachineBuilder};

use self::{
    iommu::Iommu,
    pci::{Board, FIRST_SLOT},
    process::Process,
    ram::OwnMemory,
    trace::Trace,
};

/// Why QEMU could not be started.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// QEMU is not installed.
    #[error("cannot find {}: install Debian's qemu-system-x86 package, or name the program in BUSDMA_QEMU", .0.display())]
    NotInstalled(OsString),
    /// QEMU's devices cannot run on this machine. They can on all of today's.
    #[error("QEMU's devices cannot run on `{0}`")]
    UnsupportedMachine(&'static str),
    /// QEMU exited or did not answer. The message has what it printed.
    #[error(transparent)]
    Device(#[from] DeviceError),
    /// The system refused a file, a socket or a process.
    #[error("cannot start QEMU: {0}")]
    Io(#[from] io::Error),
}

/// The devices of one QEMU process. It ends when the last of them is dropped, or when this process does.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Qemu {
    arguments: Vec<OsString>,
    devices: u8,
    /// Whether some device may do DMA that the IOMMU does not see.
    bypasses_iommu: bool,
    timeout: Option<Duration>,
}

impl Qemu {
    /// No devices yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a PCI device, as `-device` takes it, without an address.
    pub fn device(mut self, description: &str) -> Self {
        let slot = FIRST_SLOT.saturating_add(self.devices);
        self.devices = self.devices.saturating_add(1);
        let options = pci::virtio::options(description);
        self.bypasses_iommu |= pci::virtio::bypasses_iommu(&format!("{description}{options}"));
        self.option("-device", format!("{description}{options},addr={slot:x}"))
    }

    /// Makes a raw image available to devices as `drive=ID`. The path may hold any characters.
    pub fn drive(self, id: &str, image: impl AsRef<Path>) -> Self {
        let mut value = escaped("if=none,driver=raw,file.driver=file,id=", id);
        value.push(escaped(",file.filename=", image.as_ref()));
        self.option("-drive", value)
    }

    /// Makes a port on a private hub available to a network device as `netdev=ID`.
    pub fn hub_port(self, id: &str) -> Self {
        self.option("-netdev", escaped("hubport,hubid=0,id=", id))
    }

    /// How long QEMU may be silent, once started, before it is taken for stuck and ended: 20 seconds by
    /// default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    fn option(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.arguments.extend([name.into(), value.into()]);
        self
    }

    /// Starts the machine and QEMU, and returns the devices in the order in which they were added.
    ///
    /// # Errors
    ///
    /// If QEMU is missing, or refuses a device.
    pub fn start(self, machine: MachineBuilder) -> Result<(Machine, Vec<Arc<dyn Device>>), Error> {
        let ram = ram::create()?;
        // SAFETY: the file cannot shrink. It has no name, and only QEMU is given it.
        let machine = unsafe { machine.shared_ram(ram.try_clone()?) }.build();
        let memory = Arc::new(OwnMemory::new(&ram)?);
        let timeout = self.timeout.unwrap_or(process::TIMEOUT);
        // The IOMMU serves only the devices that come after it.
        let mut arguments = vec!["-device".into(), iommu::DEVICE.into()];
        arguments.extend(self.arguments);
        let trace = machine.dma().is_checked().then(Trace::new).transpose()?;
        let (trace, trace_options) = trace.unzip();
        arguments.extend(trace_options.into_iter().flatten());
        let process = Process::start(ram, &arguments, timeout)?;
        let iommu = Iommu::start(&process, memory.clone(), trace, self.bypasses_iommu);
        let board = Board {
            machine: &machine,
            process: &process,
            memory: &memory,
            iommu: &iommu,
        };
        let devices = board.set_up(self.devices);
        machine.dma().connect(iommu);
        process.health()?;
        keep_looking(machine.dma(), Arc::downgrade(&process))?;
        Ok((machine, devices))
    }
}

/// A driver that has misled its device may wait for ever, and make no call that would bring the finding.
fn keep_looking(dma: Dma, process: Weak<Process>) -> io::Result<()> {
    let look = move || {
        while process.strong_count() > 0 && dma.is_checked() {
            dma.look_at_devices();
            thread::sleep(Duration::from_millis(250));
        }
    };
    thread::Builder::new()
        .name("qemu watch".into())
        .spawn(look)
        .map(drop)
}

/// `options`, and the last one's value. In a value, QEMU wants each comma twice.
fn escaped(options: &str, value: impl AsRef<OsStr>) -> OsString {
    let value = value.as_ref().as_bytes().iter();
    let value = value.flat_map(|&byte| std::iter::repeat_n(byte, 1 + usize::from(byte == b',')));
    OsString::from_vec(options.bytes().chain(value).collect())
}
