//! What to do about each kind of finding, in the words of the API that the driver used.

use busdma::Direction;

use crate::{finding::Kind, site::Site};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Api {
    Safe,
    Explicit,
    C,
}

impl Api {
    /// Only a sync shows that a call from Rust came through the safe API.
    pub(crate) fn at(site: Site) -> Self {
        if site.is_rust() {
            Self::Explicit
        } else {
            Self::C
        }
    }

    pub(crate) fn help(self, kind: Kind) -> &'static str {
        match (kind, self) {
            (Kind::MissingPrewrite | Kind::MissingPreread | Kind::MissingPostread, Self::Safe) => {
                "tell the device only after `load` or `resume`, and wait for it before `pause` or `finish`"
            }
            (Kind::MissingPrewrite, _) => {
                "sync with PREWRITE after the CPU's last write, and before the device is told"
            }
            (Kind::MissingPreread, _) => "sync with PREREAD before the device is told",
            (Kind::MissingPostread, _) => {
                "sync with POSTREAD once the device is done, before reading and before the unload"
            }
            (Kind::WriteConflict, Self::Safe) => {
                "leave these bytes alone while the device may write them"
            }
            (Kind::WriteConflict, _) => {
                "leave these bytes alone from the PREREAD until the POSTREAD"
            }
            (Kind::MixedSync, _) => "make two syncs: PRE before the transfer, and POST after it",
            (Kind::SyncUnloaded, _) => {
                "sync between the load and the unload; a deferred map is loaded only once its callback runs"
            }
            (Kind::DoubleLoad, _) => {
                "unload the map first, or use one map for each transfer in flight"
            }
            (Kind::WrongTag, _) => "use the tag that the map was created from",
            (Kind::UseAfterUnload, Self::Safe) => {
                "stop the device, and wait until it has stopped, before `finish` or a drop of its `Memory`"
            }
            (Kind::UseAfterUnload, _) => {
                "stop the device, and wait until it has stopped, before the unload"
            }
            (Kind::UnmappedAccess, _) => {
                "give the device only the addresses and lengths of loaded segments, in all 64 bits"
            }
            (Kind::DeferredWithoutLock, Self::C) => {
                "give the tag a lockfunc, or load with BUS_DMA_NOWAIT"
            }
            (Kind::DeferredWithoutLock, _) => {
                "give the tag a lock function, or load without waiting"
            }
            (Kind::LockNotHeld, _) => "hold the tag's lock for each load, sync and unload",
            (Kind::SleepUnderLock, _) => "do this before taking the lock, or after releasing it",
            (Kind::SleepInHandler, _) => {
                "leave this to a thread or a task, and have the handler wake that"
            }
            (Kind::LockOrder, _) => {
                "take these locks in one order on every path, or release one before taking the next"
            }
            (Kind::SyncPastEnd, _) => {
                "check a length against the load's before the sync, above all one that the device gave"
            }
            (Kind::MissingBarrier, Self::Safe) => {
                "hand an item over with `publish`, which writes its mark last, and take it back with `read_if`"
            }
            (Kind::MissingBarrier, _) => {
                "write the fields, sync with PREWRITE, and then set the mark; test the mark, sync with POSTREAD, and then read the fields"
            }
            (Kind::InvalidAccess, _) => "keep within the block, and do not use it after its free",
            (Kind::RefusedTag, _) => "correct that argument, and look at what the call returns",
            (Kind::Leak, Self::Safe) => {
                "`finish` each transfer, and drop maps, memory and tags before the machine, on error paths too"
            }
            (Kind::Leak, Self::Explicit) => {
                "finish or unload each mapping, then drop maps, memory and tags, on error paths too"
            }
            (Kind::Leak, Self::C) => {
                "unload each mapping, then destroy or free maps and memory, then tags, on error paths too"
            }
            (Kind::UseAfterDestroy, _) => "wait until every user has finished before the destroy",
            (Kind::ExitHoldingLock, _) => "unlock on every path out of the thread",
            (Kind::MutexMisuse, _) => {
                "initialise a mutex before its first use, and unlock it once for each lock, on the same thread"
            }
            (Kind::Deadlock, _) => {
                "take locks in one order, and test a sleep's condition under the lock that its waker holds"
            }
            (Kind::SharedCacheLine, Self::C) => {
                "allocate it with BUS_DMA_COHERENT, or give each side cache lines of its own"
            }
            (Kind::SharedCacheLine, _) => {
                "allocate it as `Caching::Coherent`, or give each side cache lines of its own"
            }
            (Kind::ReadBeforeSync, _) => {
                "sync with POSTREAD once the device is done, and only then read"
            }
            (Kind::FreedWhileMapped, _) => {
                "stop the device and unload the map before the buffer goes"
            }
            (Kind::UninitialisedData, _) => {
                "set every byte that the device is told to read, padding and reserved fields too"
            }
            (Kind::InheritedLimit, _) => {
                "a tag can only tighten its parent's limits: loosen the parent's, or choose another parent"
            }
        }
    }

    /// For a device that went against the direction of the load.
    pub(crate) fn direction_help(self, loaded: Direction) -> &'static str {
        match (loaded, self) {
            (Direction::ToDevice, Self::C) => "load it without BUS_DMA_NOWRITE",
            (Direction::ToDevice, _) => "load it as `FromDevice`, or as `Bidirectional`",
            _ => "load it as `ToDevice`, or as `Bidirectional`",
        }
    }
}
