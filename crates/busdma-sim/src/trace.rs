//! A timeline in Chrome's trace format.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use foldhash::HashMap;
use kthread::{State, Thread};
use parking_lot::Mutex;
use serde_json::{Value, json};

/// A file that Perfetto opens: a track for each map and each kernel thread. A clone writes to the
/// same file, so several machines can share one.
#[derive(Clone, Debug)]
pub struct Trace(Arc<Mutex<Writer>>);

#[derive(Debug)]
struct Writer {
    /// `None` once it is finished, and the error once it has failed.
    file: io::Result<Option<BufWriter<File>>>,
    separator: &'static str,
}

impl Writer {
    fn attempt(&mut self, work: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if let Ok(Some(file)) = &mut self.file
            && let Err(error) = work(file)
        {
            self.file = Err(error);
        }
    }
}

impl Trace {
    /// Starts a trace file. Events are written as they happen.
    ///
    /// # Errors
    ///
    /// If the file cannot be created.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let mut file = BufWriter::new(File::create(path)?);
        file.write_all(b"[")?;
        let (file, separator) = (Ok(Some(file)), "\n");
        Ok(Self(Arc::new(Mutex::new(Writer { file, separator }))))
    }

    /// Ends the file. Later events are dropped.
    ///
    /// # Errors
    ///
    /// The first error that writing has met.
    pub fn finish(&self) -> io::Result<()> {
        let file = std::mem::replace(&mut self.0.lock().file, Ok(None))?;
        file.map_or(Ok(()), |mut file| {
            file.write_all(b"\n]\n").and_then(|()| file.flush())
        })
    }

    /// Adds one event, as JSON text.
    pub(crate) fn append(&self, event: impl std::fmt::Display) {
        let writer = &mut *self.0.lock();
        let separator = std::mem::replace(&mut writer.separator, ",\n");
        writer.attempt(|file| write!(file, "{separator}{event}"));
    }

    pub(crate) fn flush(&self) {
        self.0.lock().attempt(Write::flush);
    }

    pub(crate) fn track(&self, name: &str) -> Track {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let track = Track {
            trace: self.clone(),
            id: NEXT.fetch_add(1, Relaxed),
            in_state: false,
        };
        track.event("M", "thread_name", json!({ "name": name }));
        track
    }

    pub(crate) fn thread_observer(&self) -> impl kthread::Observer {
        let (trace, tracks) = (self.clone(), Mutex::new(HashMap::default()));
        move |thread: &Thread, state: State| {
            let mut tracks = tracks.lock();
            let track = tracks
                .entry(thread.id())
                .or_insert_with(|| trace.track(&format!("thread {}", thread.name())));
            match state {
                State::Exited => drop(tracks.remove(&thread.id())),
                State::Sleeping { reason, .. } => track.enter(Some(&format!("sleeping: {reason}"))),
                state => track.enter(Some(&state.to_string())),
            }
        }
    }
}

/// One row of the timeline, which is in at most one state at a time.
pub(crate) struct Track {
    trace: Trace,
    id: u64,
    in_state: bool,
}

impl Track {
    pub(crate) fn enter(&mut self, state: Option<&str>) {
        if std::mem::replace(&mut self.in_state, state.is_some()) {
            self.event("E", "", json!({}));
        }
        if let Some(state) = state {
            self.event("B", state, json!({}));
        }
    }

    pub(crate) fn mark(&self, name: &str, details: Value) {
        self.event("i", name, details);
    }

    fn event(&self, phase: &str, name: &str, args: Value) {
        // The wall clock lines up the processes of one run.
        let ts = SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |time| time.as_micros() as u64);
        let pid = std::process::id();
        self.trace.append(json!({ "ph": phase, "name": name, "ts": ts, "pid": pid, "tid": self.id, "args": args }));
    }
}

impl Drop for Track {
    fn drop(&mut self) {
        self.enter(None);
    }
}
