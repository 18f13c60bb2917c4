//! A hash table for use under a leaf lock: it allocates only when it is made, and a key may repeat.

use alloc::vec::Vec;

use busdma::Error;

/// All that the adapted traits give back of a mapping.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Key {
    pub(crate) bus: u64,
    pub(crate) cpu: usize,
    pub(crate) len: usize,
}

/// It probes linearly. Its slots are a power of two, and at least half of them are empty.
pub(super) struct Table<T> {
    slots: Vec<Option<(Key, T)>>,
    len: usize,
}

impl<T> Table<T> {
    pub(super) fn with_room(room: usize) -> Result<Self, Error> {
        let count = (room.max(1).saturating_mul(2)).checked_next_power_of_two();
        let (count, mut slots) = (count.unwrap_or(usize::MAX), Vec::new());
        let bytes = count.saturating_mul(size_of::<(Key, T)>());
        (slots.try_reserve_exact(count)).or(Err(Error::OutOfMemory { bytes }))?;
        slots.resize_with(count, || None);
        Ok(Self { slots, len: 0 })
    }

    pub(super) fn room(&self) -> usize {
        self.slots.len() / 2
    }

    pub(super) fn is_full(&self) -> bool {
        self.len == self.room()
    }

    /// The table is not full.
    #[inline]
    pub(super) fn insert(&mut self, key: Key, value: T) {
        let mut index = self.home(key);
        while self.slots[index].is_some() {
            index = self.wrap(index + 1);
        }
        self.slots[index] = Some((key, value));
        self.len += 1;
    }

    /// The values that have `key`, each with its index.
    #[inline]
    pub(super) fn find(&self, key: Key) -> impl Iterator<Item = (usize, &T)> {
        let indexes = (self.home(key)..).map(|index| self.wrap(index));
        let run = indexes.map_while(|index| Some((index, self.slots[index].as_ref()?)));
        run.filter_map(move |(index, it)| (it.0 == key).then_some((index, &it.1)))
    }

    #[inline]
    pub(super) fn remove(&mut self, mut hole: usize) -> Option<T> {
        let (_, value) = self.slots[hole].take()?;
        self.len -= 1;
        // A search stops at an empty slot, so whatever was placed past the hole moves back into it.
        let mut index = self.wrap(hole + 1);
        while let Some((key, _)) = self.slots[index] {
            let distance = |from: usize| self.wrap(index.wrapping_sub(from));
            if distance(self.home(key)) >= distance(hole) {
                self.slots.swap(hole, index);
                hole = index;
            }
            index = self.wrap(index + 1);
        }
        Some(value)
    }

    #[cfg(feature = "dma-api")]
    pub(super) fn keys(&self) -> impl Iterator<Item = Key> {
        self.slots.iter().flatten().map(|it| it.0)
    }

    pub(super) fn drain(&mut self) -> impl Iterator<Item = (Key, T)> {
        self.len = 0;
        self.slots.iter_mut().filter_map(Option::take)
    }

    /// The high bits of a product, since addresses differ little in their low ones.
    fn home(&self, key: Key) -> usize {
        let mixed = (key.bus ^ key.bus >> 12).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed >> (64 - self.slots.len().trailing_zeros())) as usize
    }

    fn wrap(&self, index: usize) -> usize {
        index & (self.slots.len() - 1)
    }
}

#[test]
fn each_value_is_found_until_it_is_removed() {
    let key = |value: u64| Key {
        bus: value % 11 * 4096,
        cpu: 0,
        len: 0,
    };
    let (mut table, mut present) = (Table::with_room(16).unwrap(), [false; 16]);
    for step in 0..2000_u64 {
        let value = (step * step / 7 + step) % 16;
        let index = |table: &Table<u64>, value| {
            (table.find(key(value))).find_map(|(index, &it)| (it == value).then_some(index))
        };
        match index(&table, value) {
            Some(index) => assert_eq!(table.remove(index), Some(value)),
            None => table.insert(key(value), value),
        }
        present[value as usize] ^= true;
        let found = core::array::from_fn(|value| index(&table, value as u64).is_some());
        assert_eq!(found, present);
    }
}
