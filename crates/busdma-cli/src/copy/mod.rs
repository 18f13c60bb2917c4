//! `busdma copy`: a file to an NVMe namespace by DMA, and back.

mod batch;
mod files;
mod partial;
#[cfg(target_os = "linux")]
mod qemu;
mod stream;
#[cfg(target_os = "linux")]
mod vfio;

use std::{
    fs::File,
    io::Write,
    path::PathBuf,
    process::ExitCode,
    sync::{Arc, atomic::AtomicBool},
};

use anyhow::{Context, Result, ensure};
use busdma::Counters;
use busdma_nvme::Nvme;
use busdma_sim::{Machine, Spec, nvme::Controller};
use kthread::Kernel;
use serde_json::json;
use signal_hook::{consts, flag};

use self::{batch::Buffer, files::Output, stream::Stream};
use crate::{BadInput, create_trace, remark};

/// The image grows as it is written, so the namespace can be larger than any input.
const NAMESPACE_SIZE: u64 = 1 << 50;

/// Write IN to an NVMe namespace by DMA, read it back by DMA, and write that to OUT
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  busdma copy README.md copy.md --machine dma32\n  busdma copy big.iso out.iso --machine dma32,bounce-pages=4 --image disk.img"
)]
pub(crate) struct Options {
    /// The file to read; it is never changed
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The file to write; it appears only once it is whole
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// direct, dma32, isa, offset, noncoherent, iommu or encrypted, then any of ,seed=N
    /// ,bounce-pages=N ,page-size=N ,cache-line=N ,fail-nth=N [default: $BUSDMA_MACHINE, or direct]
    #[arg(long, value_name = "M")]
    machine: Option<Spec>,
    /// The controller: sim, or on Linux qemu, or vfio:ADDRESS for a real one, such as vfio:0000:03:00.0
    #[arg(long, default_value = "sim", value_parser = parse_device)]
    device: Device,
    /// Let a real controller's disk be overwritten
    #[arg(long)]
    overwrite_device: bool,
    /// The raw disk behind the controller: created if missing, and kept
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,
    /// Do not look for DMA mistakes
    #[arg(long)]
    no_check: bool,
    /// Write a timeline for Perfetto
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Print the summary as one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy)]
enum Device {
    Sim,
    #[cfg(target_os = "linux")]
    Qemu,
    #[cfg(target_os = "linux")]
    Vfio(busdma_vfio::PciAddress),
}

fn parse_device(text: &str) -> Result<Device> {
    #[cfg(target_os = "linux")]
    if let Some(address) = text.strip_prefix("vfio:") {
        return Ok(Device::Vfio(address.parse()?));
    } else if text == "qemu" {
        return Ok(Device::Qemu);
    }
    ensure!(
        text == "sim",
        "the devices are sim and, on Linux, qemu and vfio:ADDRESS"
    );
    Ok(Device::Sim)
}

/// The two ends of a copy.
struct Job {
    input: File,
    size: Option<u64>,
    output: Output,
    interrupted: Arc<AtomicBool>,
}

impl Job {
    /// Returns the bytes copied.
    fn run(&mut self, disk: &Nvme<Buffer>, kernel: &Kernel) -> Result<u64> {
        let stream = Stream::new(disk, kernel, &self.interrupted, self.size);
        let before = files::version(&self.input)?;
        let written = stream.write_from(&mut self.input)?;
        disk.flush().context("cannot flush the disk")?;
        stream.read_into(&written, self.output.file())?;
        disk.shut_down()
            .context("cannot shut the controller down")?;
        ensure!(
            files::version(&self.input)? == before,
            "IN changed during the copy"
        );
        Ok(written.len)
    }
}

struct Outcome {
    bytes: u64,
    /// The machine or the real device.
    place: String,
    counters: Counters,
    /// `None` if no checker looked.
    findings: Option<usize>,
}

fn attach(device: Arc<dyn busdma_device::Device>, kernel: &Kernel) -> Result<Nvme<Buffer>> {
    let options = busdma_nvme::Options::new().depth(batch::DEPTH);
    Nvme::attach(device, kernel, options).context("cannot start the controller")
}

fn simulate(options: &Options, job: &mut Job) -> Result<Outcome> {
    let spec = match options.machine {
        Some(spec) => spec,
        None => Spec::from_env()
            .map_err(|error| BadInput(error.to_string()))?
            .unwrap_or_default(),
    };
    let image = files::open_image(options.image.as_deref(), &job.output)?;
    let trace = options.trace.as_deref().map(create_trace).transpose()?;

    let machine = Machine::builder(spec).checker(!options.no_check);
    let machine = trace
        .iter()
        .cloned()
        .fold(machine, |it, trace| it.trace(trace));
    let (machine, device) = match options.device {
        #[cfg(target_os = "linux")]
        Device::Qemu => qemu::start(machine, &image, job.size)?,
        _ => {
            let machine = machine.build();
            let device = machine.plug(Controller::with_image(image, NAMESPACE_SIZE));
            (machine, device)
        }
    };
    let copied = attach(device, machine.kernel()).and_then(|disk| job.run(&disk, machine.kernel()));
    let counters = machine.counters();
    let findings = machine.finish();
    findings.iter().for_each(remark);
    let traced = trace.map_or(Ok(()), |trace| trace.finish());
    let bytes = copied?;
    traced.context("cannot write the trace")?;
    Ok(Outcome {
        bytes,
        place: spec.to_string(),
        counters,
        findings: (!options.no_check).then_some(findings.len()),
    })
}

pub(crate) fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    if options.machine.is_some_and(|it| it.watches_cpu()) {
        busdma_sim::restart_under_valgrind()?;
    }
    files::require_distinct(&[
        ("IN", Some(&options.input)),
        ("OUT", Some(&options.output)),
        ("the image", options.image.as_deref()),
        ("the trace", options.trace.as_deref()),
    ])?;
    let (input, size) = files::open_input(&options.input)?;
    // From here on a signal must let OUT's temporary file be removed.
    let interrupted = watch_signals()?;
    let output = Output::create(&options.output)?;
    let mut job = Job {
        input,
        size,
        output,
        interrupted,
    };
    let Outcome {
        bytes,
        place,
        counters,
        findings,
    } = match options.device {
        #[cfg(target_os = "linux")]
        Device::Vfio(address) => vfio::copy(address, options, &mut job)?,
        _ => simulate(options, &mut job)?,
    };
    let found = findings.unwrap_or(0);
    if found == 0 {
        job.output.keep()?;
    }

    let (loads, segments, bounced, deferred) = (
        counters.loads,
        counters.segments,
        counters.bounced_bytes,
        counters.deferred_loads,
    );
    let summary = if options.json {
        json!({ "bytes": bytes, "loads": loads, "segments": segments, "bounced_bytes": bounced, "deferred_loads": deferred, "findings": found }).to_string()
    } else {
        let verdict = if findings.is_none() {
            "not checked".into()
        } else {
            format!("{found} findings")
        };
        format!(
            "copied {bytes} bytes on {place}: {loads} loads, {segments} segments, {bounced} bytes bounced, {deferred} loads deferred, {verdict}"
        )
    };
    // The summary must not land among the copied bytes.
    if files::is_standard_output(&options.output) {
        remark(summary);
    } else {
        writeln!(out, "{summary}")?;
    }
    Ok(ExitCode::from(u8::from(found != 0)))
}

/// The first signal asks for an orderly end. A second one does not wait for it.
fn watch_signals() -> Result<Arc<AtomicBool>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [consts::SIGINT, consts::SIGTERM] {
        flag::register_conditional_shutdown(signal, 1, interrupted.clone())?;
        flag::register(signal, interrupted.clone())?;
    }
    // A terminal that closes sends this twice, and `nohup` asks that it end nothing.
    #[cfg(unix)]
    if !is_ignored(consts::SIGHUP) {
        flag::register(consts::SIGHUP, interrupted.clone())?;
    }
    // A limit on file sizes then gives an error, like a full disk.
    #[cfg(unix)]
    flag::register(consts::SIGXFSZ, Arc::default())?;
    Ok(interrupted)
}

#[cfg(unix)]
fn is_ignored(signal: libc::c_int) -> bool {
    let mut action = std::mem::MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: the call changes nothing, and zeros are a valid action if it fails.
    unsafe {
        libc::sigaction(signal, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}
