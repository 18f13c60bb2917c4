//! The maps and memory behind an adapter's addresses: a table of those in use, and a few that are idle.
//!
//! The lock is held only to move an entry. Creating, loading, copying and freeing are done outside it.

use alloc::collections::VecDeque;
use core::mem;

use busdma::{
    Bus, Direction, Error,
    raw::{RawMap, RawMemory},
    source::Fragment,
};
use triomphe::Arc;

use super::{
    cells::{Locked, try_arc},
    table::{Key, Table},
};

/// How much is kept idle by default. It makes a steady load cheap, and lets a burst's memory go back.
pub(crate) const IDLE_ENTRIES: usize = 64;
pub(crate) const IDLE_BYTES: usize = 512 << 10;

pub(crate) enum Backing {
    Map(RawMap),
    Memory(RawMemory),
}

/// Entries of one `kind` can stand in for each other.
pub(crate) struct Entry<K> {
    kind: K,
    /// The DMA memory that it holds, or has the bounce pool keep ready.
    bytes: usize,
    pub(crate) backing: Backing,
}

impl<K> Entry<K> {
    pub(crate) fn new(kind: K, bytes: usize, backing: Backing) -> Result<Arc<Self>, Error> {
        try_arc(Self {
            kind,
            bytes,
            backing,
        })
    }

    pub(crate) fn device_writes(&self) -> bool {
        self.map().direction().device_writes()
    }

    pub(crate) fn map(&self) -> &RawMap {
        match &self.backing {
            Backing::Map(map) => map,
            Backing::Memory(memory) => memory.map(),
        }
    }
}

pub(crate) struct Mappings<K>(Locked<Lists<K>>);

struct Lists<K> {
    /// A buffer that is mapped twice in place has one key for both, and either entry can serve either user.
    /// An entry is shared while a sync is using it.
    live: Table<Arc<Entry<K>>>,
    /// Those that hold no DMA memory, and those that do. Each has its newest last.
    idle: [VecDeque<Arc<Entry<K>>>; 2],
    idle_bytes: usize,
    most_idle_bytes: usize,
}

impl<K: Copy + PartialEq> Mappings<K> {
    /// It keeps up to `entries` idle ones of either sort, and `bytes` of their memory.
    pub(crate) fn new(bus: &Bus, entries: usize, bytes: usize) -> Result<Self, Error> {
        let mut idle = [VecDeque::new(), VecDeque::new()];
        for list in &mut idle {
            let room = list.try_reserve_exact(entries.max(1));
            let bytes = entries.saturating_mul(size_of::<usize>());
            room.or(Err(Error::OutOfMemory { bytes }))?;
        }
        let lists = Lists {
            live: Table::with_room(entries)?,
            idle,
            idle_bytes: 0,
            most_idle_bytes: bytes,
        };
        Ok(Self(Locked::new(bus, lists)))
    }

    /// An unloaded entry of `kind`: an idle one, or else a new one. If `create` fails, the idle ones make way.
    #[inline]
    pub(crate) fn take(
        &self,
        kind: &K,
        bytes: usize,
        create: impl Fn() -> Result<Backing, Error>,
    ) -> Result<Arc<Entry<K>>, Error> {
        let idle = self.0.with(|lists| {
            let list = &mut lists.idle[usize::from(bytes != 0)];
            let entry = list.remove(list.iter().rposition(|it| it.kind == *kind)?)?;
            lists.idle_bytes -= entry.bytes;
            Some(entry)
        });
        idle.map_or_else(|| self.create(kind, bytes, &create), Ok)
    }

    #[cold]
    fn create(
        &self,
        kind: &K,
        bytes: usize,
        create: &dyn Fn() -> Result<Backing, Error>,
    ) -> Result<Arc<Entry<K>>, Error> {
        let again = |error| {
            if self.free_idle() {
                create()
            } else {
                Err(error)
            }
        };
        Entry::new(*kind, bytes, create().or_else(again)?)
    }

    /// Unloads an entry and keeps it for the next of its kind, in place of the oldest if need be.
    ///
    /// # Safety
    ///
    /// The device has finished with it, and nothing else uses it.
    #[track_caller]
    pub(crate) unsafe fn give_back(&self, entry: Arc<Entry<K>>) {
        // SAFETY: those are `unload`'s conditions.
        unsafe { entry.map().unload() };
        let mut homeless = Some(entry);
        while homeless.is_some() {
            let surplus = self.0.with(|lists| {
                let entry = homeless.take()?;
                let list = &mut lists.idle[usize::from(entry.bytes != 0)];
                if entry.bytes > lists.most_idle_bytes {
                    return Some(entry);
                }
                let spare = lists.most_idle_bytes - lists.idle_bytes;
                if list.len() < list.capacity() && entry.bytes <= spare {
                    lists.idle_bytes += entry.bytes;
                    list.push_back(entry);
                    return None;
                }
                homeless = Some(entry);
                list.pop_front().inspect(|it| lists.idle_bytes -= it.bytes)
            });
            drop(surplus);
        }
    }

    /// Frees the idle entries that hold DMA memory, and says whether there were any.
    fn free_idle(&self) -> bool {
        let oldest = |lists: &mut Lists<K>| {
            (lists.idle[1].pop_front()).inspect(|it| lists.idle_bytes -= it.bytes)
        };
        core::iter::from_fn(|| self.0.with(oldest)).count() != 0
    }

    /// Loads `buffer` into an entry's map, or as many bytes of its memory, and enters it in the table as
    /// the mapping of the bytes at `cpu`. Returns the bus address, or else gives the entry back.
    ///
    /// # Safety
    ///
    /// The entry is from `take`, and the buffer stays allocated until the entry is given back.
    #[inline]
    #[track_caller]
    pub(crate) unsafe fn enter(
        &self,
        entry: Arc<Entry<K>>,
        buffer: Fragment,
        cpu: usize,
        direction: Direction,
    ) -> Result<u64, Error> {
        let len = buffer.len();
        // SAFETY: the caller has the entry to itself, and keeps the buffer. Memory shares no cache lines.
        let loaded = unsafe {
            match &entry.backing {
                Backing::Map(map) => map.load(buffer, direction),
                Backing::Memory(memory) => memory.load(..len, direction),
            }
        };
        let entered = loaded.and_then(|segments| {
            let bus = segments.first().map_or(0, |it| it.addr.0);
            self.insert(Key { bus, cpu, len }, &entry).map(|()| bus)
        });
        if entered.is_err() {
            // SAFETY: no device has heard of it, and it is not in the table.
            unsafe { self.give_back(entry) };
        }
        entered
    }

    #[inline]
    fn insert(&self, key: Key, entry: &Arc<Entry<K>>) -> Result<(), Error> {
        let insert_unless_full = |Lists { live, .. }: &mut Lists<K>| match live.is_full() {
            true => Err(live.room()),
            false => {
                live.insert(key, entry.clone());
                Ok(())
            }
        };
        while let Err(room) = self.0.with(insert_unless_full) {
            self.grow(2 * room)?;
        }
        Ok(())
    }

    #[cold]
    fn grow(&self, room: usize) -> Result<(), Error> {
        let mut other = Table::with_room(room)?;
        self.0.with(|Lists { live, .. }| {
            if room > live.room() {
                mem::swap(live, &mut other);
                other
                    .drain()
                    .for_each(|(key, entry)| live.insert(key, entry));
            }
        });
        Ok(())
    }

    /// Of several with the key, it leaves any that is being synced, and one that allows every sync.
    #[inline]
    pub(crate) fn remove(&self, key: Key) -> Option<Arc<Entry<K>>> {
        self.0.with(|Lists { live, .. }| {
            let need = |entry: &Arc<Entry<K>>| (!entry.is_unique(), entry.device_writes());
            let least = (live.find(key)).reduce(|a, b| if need(b.1) < need(a.1) { b } else { a });
            live.remove(least?.0)
        })
    }

    #[cfg(feature = "dma-api")]
    #[inline]
    pub(crate) fn get(&self, key: Key) -> Option<Arc<Entry<K>>> {
        self.0.with(|Lists { live, .. }| {
            let best = (live.find(key)).reduce(|a, b| if b.1.device_writes() { b } else { a });
            Some(best?.1.clone())
        })
    }

    /// The key of a mapping that holds these bytes. It searches the whole table.
    #[cfg(feature = "dma-api")]
    pub(crate) fn holder_of(&self, cpu: usize, len: usize) -> Option<Key> {
        let holds = |key: &Key| len <= key.len && cpu.wrapping_sub(key.cpu) <= key.len - len;
        (self.0).with(|lists| lists.live.keys().find(holds))
    }

    /// Frees what is still in use, and tells a checker of it as a leak.
    ///
    /// # Safety
    ///
    /// No device or driver uses any of it again.
    pub(crate) unsafe fn free_leaks(&mut self) {
        for (_, entry) in self.0.get_mut().live.drain() {
            entry.map().report_leak();
            // SAFETY: nothing uses it. An unload does not touch the buffer, which may have gone.
            unsafe { entry.map().unload() };
        }
    }
}
