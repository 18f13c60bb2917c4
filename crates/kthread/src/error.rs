//! Why a call failed.

/// Why a call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The time-out passed first.
    #[doc(alias = "EWOULDBLOCK")]
    #[error("timed out")]
    TimedOut,
    /// A request to the sleeper ended its sleep, or a resume withdrew a waiting suspend.
    #[doc(alias = "EINTR")]
    #[error("interrupted")]
    Interrupted,
    /// The thread or process has exited, or is exiting.
    #[doc(alias = "ESRCH")]
    #[error("the thread or process has exited")]
    Exited,
    /// The target is thread 0 or process 0, which stand for the host's own threads.
    #[error("not a kernel thread or process")]
    NotKernelThread,
    /// An argument is wrong in the way stated.
    #[doc(alias = "EINVAL")]
    #[error("invalid argument: {0}")]
    Invalid(&'static str),
    /// The kernel already has as many processes as it may.
    #[doc(alias = "EAGAIN")]
    #[error("the limit of {limit} processes is reached")]
    ProcessLimit {
        /// The limit, which does not count process 0.
        limit: usize,
    },
    /// There is no room for a stack, a thread or a record.
    #[doc(alias = "ENOMEM")]
    #[error("out of memory")]
    NoMemory,
    /// The caller would wait for itself for ever.
    #[doc(alias = "EDEADLK")]
    #[error("the calling thread would wait for itself")]
    Deadlock,
}

impl Error {
    /// The `errno` value: the BSDs' on those and on Apple's systems, and elsewhere that of Linux on x86.
    pub const fn errno(self) -> i32 {
        let bsd = cfg!(any(
            target_vendor = "apple",
            target_os = "dragonfly",
            target_os = "freebsd",
            target_os = "netbsd",
            target_os = "openbsd"
        ));
        let (eagain, edeadlk) = if bsd { (35, 11) } else { (11, 35) };
        match self {
            Self::Exited => 3,
            Self::Interrupted => 4,
            Self::NoMemory => 12,
            Self::NotKernelThread | Self::Invalid(_) => 22,
            Self::TimedOut | Self::ProcessLimit { .. } => eagain,
            Self::Deadlock => edeadlk,
        }
    }
}
