//! The QEMU process: its start, its answers, and its end.

use std::{
    env,
    ffi::OsString,
    fs::File,
    io::{self, BufRead, BufReader, Write},
    net::Shutdown,
    os::{
        fd::OwnedFd,
        unix::{fs::FileExt, net::UnixStream, process::CommandExt},
    },
    process::Command,
    sync::{Arc, OnceLock, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use busdma_device::DeviceError;
use parking_lot::Mutex;
use rustix::{
    io::{FdFlags, fcntl_setfd},
    process::{Signal, getpid, getppid, set_parent_process_death_signal},
};

use crate::{Error, interrupts::Interrupts, protocol::Message};

/// For QEMU to start, and by default for each answer.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) struct Process {
    socket: UnixStream,
    /// Held from a command until its answer.
    answers: Mutex<mpsc::Receiver<Result<Option<u64>, String>>>,
    timeout: Duration,
    failure: OnceLock<String>,
    log: File,
    pub(crate) interrupts: Arc<Interrupts>,
    keeper: Option<JoinHandle<()>>,
}

impl Process {
    pub(crate) fn start(
        ram: File,
        devices: &[OsString],
        sockets: Vec<Arc<OwnedFd>>,
        timeout: Duration,
    ) -> Result<Arc<Self>, Error> {
        // Debian's QEMU cannot run without a CPU, so this firmware turns off interrupts and halts.
        let (mut firmware, mut code) = (tempfile::NamedTempFile::new()?, vec![0xf4; 64 << 10]);
        code[0xfff0..0xfff4].copy_from_slice(&[0xfa, 0xf4, 0xeb, 0xfd]);
        firmware.write_all(&code)?;
        let (socket, theirs) = UnixStream::pair()?;
        let (log, size) = (tempfile::tempfile()?, ram.metadata()?.len() >> 20);
        let program = env::var_os("BUSDMA_QEMU").unwrap_or_else(|| "qemu-system-x86_64".into());

        // The socket and the RAM go as descriptors 0 and 1, so that no other child can inherit them.
        let options = format!(
            "-accel tcg -nodefaults -display none -machine q35,memory-backend=ram -m {size}M \
             -object memory-backend-file,id=ram,size={size}M,mem-path=/proc/self/fd/1,share=on \
             -chardev socket,id=driver,fd=0 -object qtest,id=qtest,chardev=driver,log=none -bios"
        );
        let mut command = Command::new(&program);
        command
            .args(options.split(' '))
            .arg(firmware.path())
            .args(devices);
        command
            .stdin(OwnedFd::from(theirs))
            .stdout(ram)
            .stderr(log.try_clone()?);
        // In a group of its own, it outlasts a Ctrl-C for as long as the driver needs to shut down.
        command.process_group(0);
        let parent = getpid();
        let prepare = move || {
            for socket in &sockets {
                fcntl_setfd(socket, FdFlags::empty())?;
            }
            set_parent_process_death_signal(Some(Signal::KILL))?;
            // No signal comes for a parent that has died already.
            (getppid() == Some(parent))
                .then_some(())
                .ok_or(io::ErrorKind::Other.into())
        };
        // SAFETY: it only makes system calls, which is safe after a fork.
        unsafe { command.pre_exec(prepare) };

        let (interrupts, reader) = (Arc::new(Interrupts::start()?), socket.try_clone()?);
        let ((answer, answers), (report, started)) = (mpsc::channel(), mpsc::channel());
        let lines = interrupts.clone();
        // The death signal comes when the spawning thread ends, so that thread lives as long as QEMU.
        let keeper = thread::Builder::new().name("qemu".into()).spawn(move || {
            let child = command.spawn();
            drop(command);
            let mut child = match child {
                Ok(child) => child,
                Err(error) => return drop(report.send(error)),
            };
            drop(report);
            for line in BufReader::new(reader).split(b'\n').map_while(Result::ok) {
                match Message::parse(&line) {
                    Message::Interrupt { line, raised } => lines.set_level(line, raised),
                    Message::Done(value) => _ = answer.send(Ok(value)),
                    Message::Other(text) => _ = answer.send(Err(text)),
                }
            }
            let _ = (child.kill(), child.wait());
        })?;
        match started.recv() {
            Ok(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(Error::NotInstalled(program));
            }
            Ok(error) => return Err(error.into()),
            Err(mpsc::RecvError) => {}
        }
        let (answers, failure, keeper) = (Mutex::new(answers), OnceLock::new(), Some(keeper));
        let mut process = Self {
            socket,
            answers,
            failure,
            log,
            timeout: timeout.max(TIMEOUT),
            interrupts,
            keeper,
        };
        process.ask(&["irq_intercept_in ioapic"]);
        process.health()?;
        process.timeout = timeout;
        Ok(Arc::new(process))
    }

    /// Runs commands with no others between them. Returns the last one's value, or all ones.
    pub(crate) fn ask(&self, commands: &[&str]) -> u64 {
        let (answers, mut value) = (self.answers.lock(), u64::MAX);
        for command in commands.iter().take_while(|_| self.failure.get().is_none()) {
            // A failed write shows as a missing answer.
            let _ = (&self.socket).write_all(format!("{command}\n").as_bytes());
            match answers.recv_timeout(self.timeout) {
                Ok(Ok(answer)) => value = answer.unwrap_or(u64::MAX),
                Ok(Err(text)) => self.fail(&format!("answered `{command}` with {text:?}")),
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    self.fail(&format!("did not answer within {:?}", self.timeout))
                }
                Err(mpsc::RecvTimeoutError::Disconnected) => self.fail("has exited"),
            }
        }
        if self.failure.get().is_some() {
            u64::MAX
        } else {
            value
        }
    }

    pub(crate) fn health(&self) -> Result<(), DeviceError> {
        self.ask(&["endianness"]);
        self.failure
            .get()
            .map_or(Ok(()), |cause| Err(DeviceError::Failed(cause.clone())))
    }

    /// Ends QEMU, and keeps the cause.
    pub(crate) fn fail(&self, what: &str) {
        let mut printed = [0; 2000];
        let len = self.log.read_at(&mut printed, 0).unwrap_or(0);
        let message = format!("QEMU {what}\n{}", String::from_utf8_lossy(&printed[..len]));
        self.failure.get_or_init(|| message.trim_end().into());
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // The keeper sees the end of its input, and ends QEMU.
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = self.keeper.take().map(JoinHandle::join);
    }
}
