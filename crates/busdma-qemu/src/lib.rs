#![doc = include_str!("../README.md")]
#![cfg(target_os = "linux")]

mod interrupts;
mod pci;
mod process;
mod protocol;

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::Path,
    sync::Arc,
    time::Duration,
};

use busdma_device::{Device, DeviceError};
use busdma_sim::{Machine, MachineBuilder};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

use self::{pci::FIRST_SLOT, process::Process};

/// Why QEMU could not be started.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// QEMU is not installed.
    #[error("cannot find {}: install Debian's qemu-system-x86 package, or name the program in BUSDMA_QEMU", .0.display())]
    NotInstalled(OsString),
    /// QEMU's devices use physical addresses, and this machine's do not.
    #[error(
        "QEMU's devices cannot run on `{0}`; they can on direct, dma32, isa, noncoherent and encrypted"
    )]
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
        self.option("-device", format!("{description},addr={slot:x}"))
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
    /// If QEMU is missing, refuses a device, or cannot stand behind this machine.
    pub fn start(self, machine: MachineBuilder) -> Result<(Machine, Vec<Arc<dyn Device>>), Error> {
        let ram = create_ram()?;
        // SAFETY: the file cannot shrink. It has no name, and only QEMU is given it.
        let machine = unsafe { machine.shared_ram(ram.try_clone()?) }.build();
        if let name @ ("offset" | "iommu") = machine.spec().name() {
            return Err(Error::UnsupportedMachine(name));
        }
        let timeout = self.timeout.unwrap_or(process::TIMEOUT);
        let process = Process::start(ram, &self.arguments, timeout)?;
        let devices = pci::set_up(&process, self.devices, &machine);
        process.health()?;
        Ok((machine, devices))
    }
}

fn create_ram() -> io::Result<File> {
    let ram = memfd_create(
        "busdma-ram",
        MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING,
    )?;
    fcntl_add_seals(&ram, SealFlags::SHRINK)?;
    Ok(ram.into())
}

/// `options`, and the last one's value. In a value, QEMU wants each comma twice.
fn escaped(options: &str, value: impl AsRef<OsStr>) -> OsString {
    let value = value.as_ref().as_bytes().iter();
    let value = value.flat_map(|&byte| std::iter::repeat_n(byte, 1 + usize::from(byte == b',')));
    OsString::from_vec(options.bytes().chain(value).collect())
}
