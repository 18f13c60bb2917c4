//! What Memcheck says of the program's accesses, and of an address.

use std::{ops::Range, sync::Arc};

use foldhash::HashMap;

use super::{launch::logged_by, requests};
use crate::{site::Site, stack::Stack};

/// From the frames that `lines` start with, such as `   by 0x1094C0: main (a.c:10)`.
fn site_of(lines: &[String]) -> Option<Site> {
    let last_byte = |line: &String| {
        let rest = (line.strip_prefix("   at 0x")).or_else(|| line.strip_prefix("   by 0x"))?;
        usize::from_str_radix(rest.split(':').next()?, 16).ok()
    };
    let addresses: Vec<_> = lines.iter().map_while(last_byte).map(|it| it + 1).collect();
    (!addresses.is_empty()).then(|| Site::within(Stack::of(&addresses)))
}

/// Accesses to forbidden or freed bytes. Memcheck counts as one those that have the same size and the same
/// four innermost frames, and keeps only the first one's address and stack.
pub(crate) struct BadAccess {
    /// Tells it from the others.
    pub(crate) id: usize,
    pub(crate) first: Range<usize>,
    pub(crate) site: Site,
    pub(crate) writes: bool,
    /// Where the first lay, if that was beside a block of the heap or in a freed one; and that block's line.
    pub(crate) off_block: Option<(String, Option<Site>)>,
}

#[derive(Default)]
pub(crate) struct BadAccesses {
    /// Memcheck's count of all its errors, when they were last looked at.
    errors: usize,
    /// Each with its count, by its size and the addresses of its frames.
    known: HashMap<String, (Arc<BadAccess>, u64)>,
}

impl BadAccesses {
    /// Those since the last call, each with how often it happened.
    pub(crate) fn fresh(&mut self) -> Vec<(Arc<BadAccess>, u64)> {
        let errors = requests::count_errors();
        let before = std::mem::replace(&mut self.errors, errors);
        if errors == before {
            return Vec::new();
        }
        // A poll makes one error at a time, and the whole list is slow to print.
        if errors == before + 1 {
            let lines = logged_by(|| requests::command("v.info last_error"));
            if requests::count_errors() == errors {
                return Vec::from_iter(self.count(&lines, |before| before + 1));
            }
        }
        let lines = logged_by(|| requests::command("v.info all_errors"));
        // Another thread may have made an error since they were counted.
        let summary = lines
            .iter()
            .find_map(|line| line.strip_prefix("ERROR SUMMARY: "));
        self.errors = summary
            .and_then(|it| it.split(' ').next()?.parse().ok())
            .unwrap_or(errors);
        let paragraphs = lines.split(|line| line.is_empty());
        let fresh = paragraphs.filter_map(|lines| {
            let count = lines
                .first()?
                .split_once(" errors in context ")?
                .0
                .parse()
                .ok()?;
            self.count(lines, |_| count)
        });
        fresh.collect()
    }

    /// From a paragraph that ends with the error, its frames, and its address.
    fn count(
        &mut self,
        lines: &[String],
        total: impl FnOnce(u64) -> u64,
    ) -> Option<(Arc<BadAccess>, u64)> {
        let start = lines.iter().position(|line| line.starts_with("   at "))?;
        let end = lines
            .iter()
            .position(|line| line.starts_with(" Address 0x"))?;
        let (error, frames) = (&lines[start.checked_sub(1)?], lines.get(start..end)?);
        let written = error.strip_prefix("Invalid write of size ");
        let size = match error.strip_prefix("Invalid read of size ").or(written) {
            Some(size) => size.parse().ok()?,
            None => {
                let call = error.strip_prefix("Syscall param ")?;
                let fills = ["read", "pread", "recv", "getrandom"]
                    .iter()
                    .any(|it| call.starts_with(it));
                (call.contains("unaddressable") && !fills).then_some(1)?
            }
        };
        let key = frames.iter().fold(error.clone(), |key, line| {
            key + line.split(':').next().unwrap_or(line)
        });
        if !self.known.contains_key(&key) {
            let (digits, place) = lines[end].strip_prefix(" Address 0x")?.split_once(" is ")?;
            // The loader's own string functions read whole words, past the ends of their blocks.
            let is_off_block = (place.ends_with("free'd") && place.contains(" a block ")
                || place.contains(" after a block ")
                || place.contains(" before a block "))
                && !frames
                    .iter()
                    .any(|it| it.contains("ld-linux") || it.contains(": _dl_"));
            let address = usize::from_str_radix(digits, 16).ok()?;
            let read = BadAccess {
                id: self.known.len(),
                first: address..address.saturating_add(size),
                site: site_of(frames)?,
                writes: written.is_some(),
                off_block: is_off_block.then(|| (place.into(), site_of(&lines[end + 1..]))),
            };
            self.known.insert(key.clone(), (Arc::new(read), 0));
        }
        let (read, count) = self.known.get_mut(&key)?;
        let before = std::mem::replace(count, total(*count));
        (*count > before).then(|| (read.clone(), *count - before))
    }
}

pub(crate) enum Place {
    /// A block of the heap, and where it was allocated or freed.
    Allocated(Option<Site>),
    Freed(Option<Site>),
    /// Unmapped, or freed long ago.
    Nowhere,
    ThreadStack,
    Elsewhere,
}

/// It searches the heap, so it is slow.
pub(crate) fn locate(address: usize) -> Place {
    let lines = logged_by(|| requests::command(&format!("v.info location {address:#x}")));
    let start = format!(" Address {address:#x} is ");
    let Some(at) = lines.iter().rposition(|line| line.starts_with(&start)) else {
        return Place::Elsewhere;
    };
    let (line, stack) = (&lines[at], || site_of(&lines[at + 1..]));
    match (line.contains(" inside a block "), line.rsplit(' ').next()) {
        (true, Some("alloc'd")) => Place::Allocated(stack()),
        (true, Some("free'd")) => Place::Freed(stack()),
        (_, Some("stack")) => Place::ThreadStack,
        _ if line.contains("is not stack'd") => Place::Nowhere,
        _ => Place::Elsewhere,
    }
}
