//! Putting a machine together, and its verdict at the end.

use std::{
    fmt,
    fs::File,
    panic::{self, AssertUnwindSafe},
    sync::Arc,
    time::Duration,
};

use busdma::{Bus, BusAddr, Counters, Error, PhysAddr, Tag, observe::Observer, raw::RawMap};
use busdma_device::Device;
use kthread::{Kernel, StdHost};

use crate::{
    checker::failure::NO_LOCK,
    device::{DeviceModel, Dma, Plugged},
    finding::{Finding, Kind},
    hardware::{layout::BUS_OFFSET, memory::Memory, shared_ram::SharedRam},
    report::{self, Record},
    simulator::{platform::SimPlatform, state::Simulator},
    site::Site,
    spec::{Model, Spec},
    threads::{Judge, Watch},
    trace::Trace,
    valgrind,
};

/// A simulated machine. Any number can live in one process.
///
/// Dropping it looks for leaks, and panics if there are findings that nobody has taken. So make it
/// before the driver, which is then dropped first.
pub struct Machine {
    tag: Tag,
    kernel: Kernel,
    simulator: Simulator,
    /// The process that started it, which a forked child is not.
    process: u32,
    _watch: Option<Watch>,
}

/// The settings of a new [`Machine`].
#[derive(Debug)]
#[must_use]
pub struct MachineBuilder {
    spec: Spec,
    checks: bool,
    trace: Option<Trace>,
    ram: Option<File>,
}

impl MachineBuilder {
    /// Whether to look for mistakes, which is the default. Data goes stale just the same without.
    pub fn checker(self, checks: bool) -> Self {
        Self { checks, ..self }
    }

    /// Records a timeline.
    pub fn trace(mut self, trace: Trace) -> Self {
        self.trace = Some(trace);
        self
    }

    /// Keeps the devices' copy of memory in `ram`, an empty file, for devices in another process.
    ///
    /// The file is made sparse and several gigabytes long. Its first 2 GiB are at physical address 0, and
    /// the rest at 4 GiB. Call [`Dma::before_register_write`] whenever such a device is told something.
    ///
    /// # Safety
    ///
    /// Nothing shortens the file while the machine's memory is in use, and only devices write it.
    pub unsafe fn shared_ram(mut self, ram: File) -> Self {
        self.ram = Some(ram);
        self
    }

    /// Starts the machine.
    ///
    /// # Panics
    ///
    /// If the process cannot get memory or a thread, or `watch-cpu` cannot start Valgrind.
    pub fn build(self) -> Machine {
        self.try_build()
            .unwrap_or_else(|error| panic!("cannot start a machine: {error}"))
    }

    fn try_build(self) -> Result<Machine, Box<dyn std::error::Error>> {
        let mut spec = self.spec;
        // The flags of `busdma check` hold for the machines that a test chooses itself, too.
        if let (true, Ok(Some(asked))) = (report::is_listening(), Spec::from_env()) {
            spec.strict |= asked.strict;
            spec.keep_going |= asked.keep_going;
            spec.watch_cpu |= asked.watch_cpu;
        }
        if spec.watch_cpu && self.checks && !valgrind::is_watching() {
            report::withdraw();
            valgrind::restart_under_valgrind()?;
        }
        let trace = self.trace.or_else(report::trace);
        let mut kernel = Kernel::builder(StdHost);
        if let Some(trace) = &trace {
            kernel = kernel.observer(trace.thread_observer());
        }
        let kernel = kernel.build()?;
        let shared = self.ram.map(|ram| SharedRam::new(&ram, &spec));
        let memory = Memory::new(&spec, shared.transpose()?);
        let iommu = memory.iommu.clone();
        let simulator = Simulator::new(spec, self.checks, memory, trace);
        let watch = self.checks.then(|| Watch::new(simulator.clone(), &kernel));

        let platform = SimPlatform::new(simulator.clone());
        let mut bus = Bus::builder(platform)
            .observer(simulator.clone())
            .callback_thread(&kernel);
        if let Some(pages) = spec.bounce_pages {
            bus = bus.bounce_pages(usize::try_from(pages).unwrap_or(usize::MAX));
        }
        let root = match (spec.model, iommu) {
            (Model::Offset, _) => bus.offset(BUS_OFFSET as i64),
            (Model::Noncoherent, _) => bus.noncoherent(),
            (Model::Encrypted, _) => bus.confidential(),
            // The holes are x86's interrupt window and AMD's HyperTransport range.
            (_, Some(iommu)) => bus
                .iommu(iommu, [BusAddr(0)..=BusAddr((1 << 48) - 1)])
                .reserve(BusAddr(0xfee0_0000)..=BusAddr(0xfeef_ffff))
                .reserve(BusAddr(0xfd_0000_0000)..=BusAddr(0xff_ffff_ffff)),
            _ => bus,
        };
        let tag = bridge(spec.model, &root.build()?)?;
        simulator.arm();
        Ok(Machine {
            tag,
            kernel,
            simulator,
            process: std::process::id(),
            _watch: watch.transpose()?,
        })
    }
}

/// The limits of the bus that devices sit on.
fn bridge(model: Model, root: &Tag) -> Result<Tag, Error> {
    let tag = Tag::builder(root);
    match model {
        Model::Dma32 => tag.address_bits(32),
        Model::Isa => tag.address_bits(24).boundary(64 << 10),
        Model::Direct | Model::Offset | Model::Noncoherent | Model::Iommu | Model::Encrypted => tag,
    }
    .build()
}

impl Machine {
    /// Starts a machine, with the checker on.
    ///
    /// # Panics
    ///
    /// As for [`MachineBuilder::build`].
    pub fn new(spec: Spec) -> Self {
        Self::builder(spec).build()
    }

    /// Starts the machine that `BUSDMA_MACHINE` names, as `busdma check` sets it, or `direct`.
    ///
    /// # Panics
    ///
    /// If the variable names no machine.
    pub fn from_env() -> Self {
        Self::new(spec_from_env().unwrap_or_default())
    }

    /// For a machine with a trace, or without the checker.
    pub fn builder(spec: Spec) -> MachineBuilder {
        MachineBuilder {
            spec,
            checks: true,
            trace: None,
            ram: None,
        }
    }

    /// What machine this is.
    pub fn spec(&self) -> Spec {
        self.simulator.spec
    }

    /// The parent tag of the machine's devices.
    #[doc(alias = "bus_get_dma_tag")]
    pub fn tag(&self) -> &Tag {
        &self.tag
    }

    /// The machine's threads and shutdown events. Deferred callbacks run on one of its threads.
    pub fn kernel(&self) -> &Kernel {
        &self.kernel
    }

    /// The bus's totals so far.
    pub fn counters(&self) -> Counters {
        self.tag.bus().counters()
    }

    /// Lets the test itself act as a device.
    pub fn dma(&self) -> Dma {
        Dma::new(self.simulator.clone())
    }

    /// Adds a device, for a driver to attach to.
    pub fn plug(&self, model: impl DeviceModel) -> Arc<dyn Device> {
        Arc::new(Plugged::new(model, self.tag.clone(), self.dma()))
    }

    /// The physical address of a byte of the process, for loading bare pages. `None` for page 0.
    pub fn physical_address(&self, byte: *const u8) -> Option<PhysAddr> {
        let run = self.simulator.memory().translate(byte.expose_provenance());
        run.map(|run| run.start)
    }

    /// Makes the pages that `len` bytes from `start` touch physically contiguous, as a kernel's jumbo
    /// clusters are. They stay out of a 32-bit device's reach. No part of them may be loaded at the time.
    pub fn make_contiguous(&self, start: *const u8, len: usize) {
        let start = start.expose_provenance();
        (self.simulator.memory()).make_contiguous(start..start.saturating_add(len));
    }

    /// Reports nothing that is left at the end as a leak: for a driver that cannot be detached.
    pub fn forgive_leaks(&self) {
        self.simulator.forgive_leaks();
    }

    /// Reports `wrong-tag` unless `map` was created from `tag`.
    ///
    /// The Rust API cannot make this mistake, because a map knows its tag. This is for a layer whose
    /// calls take both, as the manual page's do.
    #[track_caller]
    pub fn check_tag(&self, tag: &Tag, map: &RawMap) {
        if tag.id() != map.tag().id() {
            let message = "a map was used with a tag other than its own";
            self.simulator
                .misuse(Kind::WrongTag, message, map.id(), Site::caller());
        }
    }

    /// Reports `deferred-without-lock` for `map`.
    ///
    /// The Rust API refuses such a load, which the checker sees by itself. This is for a layer that
    /// gives the tag a default lock instead, as the manual page does.
    #[track_caller]
    pub fn report_default_lock(&self, map: &RawMap) {
        self.simulator
            .misuse(Kind::DeferredWithoutLock, NO_LOCK, map.id(), Site::caller());
    }

    /// Notes that a destroy of `map` was refused, so that a leak can name it.
    ///
    /// The checker sees that of [`RawMap::destroy`] by itself. This is for a layer that refuses first.
    #[doc(hidden)]
    #[track_caller]
    pub fn note_refused_destroy(&self, map: &RawMap) {
        self.simulator
            .refused_destroy(map.tag().id(), Some(map), panic::Location::caller());
    }

    /// Whether an allocation that a layer above the bus is about to make should succeed.
    ///
    /// One that may sleep always does, and is `sleep-under-lock` if a mutex is held. Any other counts
    /// for `fail-nth`.
    #[track_caller]
    pub fn admit_allocation(&self, may_sleep: bool) -> bool {
        self.simulator.admit_allocation(may_sleep, Site::caller())
    }

    /// Adds a finding that a layer above the bus has made, at the caller's line or the place that
    /// [`blame`](crate::blame) gives.
    #[track_caller]
    pub fn report(&self, kind: Kind, message: &str, notes: &[String]) {
        self.simulator.report(kind, Site::caller(), message, notes);
    }

    /// The findings since the last call. Those that are taken fail neither the test nor `busdma check`.
    pub fn take_findings(&self) -> Vec<Finding> {
        taken(self.simulator.take_findings())
    }

    /// The warnings since the last call. They fail nothing, and those not taken are printed at the end.
    pub fn take_warnings(&self) -> Vec<Finding> {
        taken(self.simulator.take_warnings())
    }

    /// Says that the test cannot run on this machine, so that `busdma check` shows it as skipped and not
    /// as clean. The test then returns.
    pub fn skip(&self, reason: &str) {
        report::send(|| Record::Skipped(self.spec().name().into(), reason.into()));
    }

    /// Ends the machine, and returns its findings, leaks included, instead of panicking.
    #[must_use]
    pub fn finish(self) -> Vec<Finding> {
        taken(self.conclude())
    }

    /// Ends the machine as the program exits, and prints and counts its findings. They still fail `busdma check`.
    #[doc(hidden)]
    pub fn finish_and_print(self) -> usize {
        let findings = self.conclude();
        report::print(&findings);
        if self.is_inherited() {
            // Its threads are the parent's, and may have held its locks.
            std::mem::forget(self);
        }
        findings.len()
    }

    /// Prints the findings so far, as the program panics. They still fail `busdma check`.
    #[doc(hidden)]
    pub fn print_findings(&self) {
        report::print(&self.simulator.take_findings());
    }

    fn is_inherited(&self) -> bool {
        self.process != std::process::id()
    }

    fn conclude(&self) -> Vec<Finding> {
        if self.is_inherited() && self.simulator.is_busy() {
            return Vec::new();
        }
        // The thread that runs callbacks holds their tag for a moment after the last one returns.
        // It may be waiting for a mutex that a C program holds as it exits.
        let can_wait = !kthread::holds_mutex();
        let threads = (!self.is_inherited()).then(|| self.kernel.process0().threads());
        for thread in threads.into_iter().flatten() {
            if thread.name() == "busdma" && thread.request_stop().is_ok() && can_wait {
                let _ = thread.join_timeout(Duration::from_secs(5));
            }
        }
        self.simulator.conclude();
        // `busdma check` shows each warning once, at its end.
        let warnings = self.simulator.take_warnings();
        if !report::is_listening() {
            warnings.iter().for_each(|it| eprintln!("{it}\n"));
        }
        self.simulator.take_findings()
    }
}

fn taken(findings: Vec<Finding>) -> Vec<Finding> {
    for finding in &findings {
        report::send(|| Record::Taken(finding.clone()));
    }
    findings
}

impl Drop for Machine {
    fn drop(&mut self) {
        let panicking = std::thread::panicking();
        if panicking {
            // A failing test leaks what it had in flight, which is not the news.
            self.simulator.forgive_leaks();
        }
        let findings: Vec<String> = self.conclude().iter().map(Finding::to_string).collect();
        let text = match report::is_quiet() {
            true => "`busdma check` lists the findings at its end".into(),
            false => findings.join("\n\n"),
        };
        match findings.len() {
            0 => {}
            _ if panicking => eprintln!("{text}"),
            count => panic!("{count} DMA finding(s):\n\n{text}\n"),
        }
    }
}

impl fmt::Debug for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Machine({})", self.spec())
    }
}

/// Runs `test` on each of the seven machines, or only on the one that `BUSDMA_MACHINE` names.
///
/// # Panics
///
/// If `test` does, or leaves findings. It says which machine that was.
pub fn on_every_machine(mut test: impl FnMut(&Machine)) {
    for spec in spec_from_env().map_or_else(|| Spec::all().collect(), |spec| vec![spec]) {
        if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(|| test(&Machine::new(spec)))) {
            eprintln!("failed with BUSDMA_MACHINE={spec}");
            panic::resume_unwind(payload);
        }
    }
}

fn spec_from_env() -> Option<Spec> {
    Spec::from_env().unwrap_or_else(|error| panic!("{error}"))
}
