//! Choosing the devices, and starting them.

use std::{
    ffi::{OsStr, OsString},
    io,
    ops::RangeInclusive,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{
            ffi::{OsStrExt, OsStringExt},
            net::UnixStream,
        },
    },
    path::Path,
    sync::{Arc, Weak},
    thread,
    time::Duration,
};

use busdma_device::Device;
use busdma_sim::{Dma, Machine, MachineBuilder};

use crate::{
    Error,
    board::{Board, Place},
    iommu::{self, Iommu},
    pci::{FIRST_SLOT, virtio},
    process::{self, Process},
    ram::{self, OwnMemory},
    trace::Trace,
};

/// The devices of one QEMU process. It ends when the last of them is dropped, or when this process does.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Qemu {
    arguments: Vec<OsString>,
    sockets: Vec<Arc<OwnedFd>>,
    places: Vec<Place>,
    timeout: Option<Duration>,
}

impl Qemu {
    /// No devices yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a PCI device, as `-device` takes it, without an address.
    pub fn device(mut self, description: &str) -> Self {
        let on_pci = self
            .places
            .iter()
            .filter(|it| matches!(it, Place::Pci { .. }));
        let slot = FIRST_SLOT.saturating_add(on_pci.count().try_into().unwrap_or(u8::MAX));
        let virtio = virtio::Mode::of(description);
        self.places.push(Place::Pci { slot, virtio });
        self.option(
            "-device",
            format!("{description}{},addr={slot:x}", virtio.options()),
        )
    }

    /// Adds an ISA device, with the ports and the interrupt line that its description gives it or that
    /// it has by default. Each range of ports is a block of its [registers](Device::registers).
    ///
    /// ```
    /// let qemu = busdma_qemu::Qemu::new().isa_device("isa-serial", &[0x3f8..=0x3ff], Some(4));
    /// ```
    pub fn isa_device(
        mut self,
        description: &str,
        ports: &[RangeInclusive<u16>],
        line: Option<u8>,
    ) -> Self {
        self.places.push(Place::Isa {
            ports: ports.to_vec(),
            line,
        });
        self.option("-device", description)
    }

    /// Adds a device on the bus of an earlier one, such as `virtconsole`, `usb-storage` or `scsi-hd`. It
    /// is reached through that one, so [`start`](Self::start) does not return it.
    pub fn child(self, description: &str) -> Self {
        self.option("-device", description)
    }

    /// Makes `socket` available to a device as `chardev=ID`. The test keeps the other end of the
    /// [pair](UnixStream::pair).
    pub fn character_device(mut self, id: &str, socket: UnixStream) -> Self {
        let value = escaped(&format!("socket,fd={},id=", socket.as_raw_fd()), id);
        self.sockets.push(Arc::new(socket.into()));
        self.option("-chardev", value)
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

    /// Starts the machine and QEMU, and returns the PCI and ISA devices in the order in which they were
    /// added.
    ///
    /// # Errors
    ///
    /// If QEMU is missing, or refuses a device.
    pub fn start(self, machine: MachineBuilder) -> Result<(Machine, Vec<Arc<dyn Device>>), Error> {
        let ram = ram::create()?;
        // SAFETY: the file cannot shrink. It has no name, and only QEMU is given it.
        let machine = unsafe { machine.shared_ram(ram.try_clone()?) }.build();
        let memory = Arc::new(OwnMemory::new(&ram)?);
        let (trace, trace_options) = machine
            .dma()
            .is_checked()
            .then(Trace::new)
            .transpose()?
            .unzip();

        // The IOMMU serves only the devices that come after it.
        let mut arguments = vec!["-device".into(), iommu::DEVICE.into()];
        arguments.extend(self.arguments);
        arguments.extend(trace_options.into_iter().flatten());
        let timeout = self.timeout.unwrap_or(process::TIMEOUT);
        let process = Process::start(ram, &arguments, self.sockets, timeout)?;

        let is_bypassed = self.places.iter().any(Place::bypasses_iommu);
        let iommu = Iommu::start(&process, memory.clone(), trace, is_bypassed);
        let board = Board {
            machine: &machine,
            process: &process,
            memory: &memory,
            iommu: &iommu,
        };
        let devices = board.set_up(&self.places);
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
