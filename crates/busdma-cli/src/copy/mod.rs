//! `busdma copy`: a file to an NVMe namespace by DMA, and back.

mod files;
mod stream;

use std::{
    io::Write,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::{Arc, atomic::AtomicBool},
};

use anyhow::{Context, Result};
use busdma_nvme::Nvme;
use busdma_sim::{Machine, Spec, Trace, nvme::Controller};
use serde_json::json;
use signal_hook::{consts, flag};

use self::{files::Output, stream::Stream};
use crate::{BadInput, remark};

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
    /// The controller
    #[arg(long, value_enum, default_value_t = Device::Sim)]
    device: Device,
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

#[derive(Clone, Copy, clap::ValueEnum)]
enum Device {
    /// The simulated controller
    Sim,
}

pub(crate) fn create_trace(path: &Path) -> Result<Trace> {
    Trace::create(path).with_context(|| BadInput(format!("cannot create {}", path.display())))
}

pub(crate) fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let spec = match options.machine {
        Some(spec) => spec,
        None => Spec::from_env()
            .map_err(|error| BadInput(error.to_string()))?
            .unwrap_or_default(),
    };
    files::require_distinct(&[
        ("IN", Some(&options.input)),
        ("OUT", Some(&options.output)),
        ("the image", options.image.as_deref()),
        ("the trace", options.trace.as_deref()),
    ])?;
    let (mut input, size) = files::open_input(&options.input)?;
    // From here on a signal must let OUT's temporary file be removed.
    let interrupted = watch_signals()?;
    let mut output = Output::create(&options.output)?;
    let image = files::open_image(options.image.as_deref(), &output)?;
    let trace = options.trace.as_deref().map(create_trace).transpose()?;

    let machine = Machine::builder(spec).checker(!options.no_check);
    let machine = trace
        .iter()
        .cloned()
        .fold(machine, |it, trace| it.trace(trace))
        .build();
    let copied = (|| {
        let device = match options.device {
            Device::Sim => machine.plug(Controller::with_image(image, NAMESPACE_SIZE)),
        };
        let disk = Nvme::attach(
            device,
            machine.kernel(),
            busdma_nvme::Options::new().depth(stream::DEPTH),
        )
        .context("cannot start the controller")?;
        let mut stream = Stream::new(&disk, machine.kernel(), &interrupted, size);
        let bytes = stream.write_from(&mut input)?;
        disk.flush().context("cannot flush the disk")?;
        stream.read_into(bytes, output.file())?;
        disk.shut_down()
            .context("cannot shut the controller down")?;
        anyhow::Ok(bytes)
    })();
    let counters = machine.counters();
    let findings = machine.finish();
    findings.iter().for_each(remark);
    let traced = trace.map_or(Ok(()), |trace| trace.finish());
    let bytes = copied?;
    traced.context("cannot write the trace")?;
    if findings.is_empty() {
        output.keep()?;
    }

    let (loads, segments, bounced, deferred) = (
        counters.loads,
        counters.segments,
        counters.bounced_bytes,
        counters.deferred_loads,
    );
    let found = findings.len();
    let summary = if options.json {
        json!({ "bytes": bytes, "loads": loads, "segments": segments, "bounced_bytes": bounced, "deferred_loads": deferred, "findings": found }).to_string()
    } else {
        let verdict = if options.no_check {
            "not checked".into()
        } else {
            format!("{found} findings")
        };
        format!(
            "copied {bytes} bytes on {spec}: {loads} loads, {segments} segments, {bounced} bytes bounced, {deferred} loads deferred, {verdict}"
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
    // A limit on file sizes then gives an error, like a full disk.
    #[cfg(unix)]
    flag::register(consts::SIGXFSZ, Arc::default())?;
    Ok(interrupted)
}
