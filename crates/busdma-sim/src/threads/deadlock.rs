//! Who waits for whom, and the `deadlock` finding that says so.

use std::{collections::HashMap, fmt::Write};

use kthread::{Channel, Kernel};

use super::{
    activity::{self, Activity, Awaited},
    machines::Watched,
};
use crate::{finding::Kind, site::Site};

/// The threads at one moment. A thread is an index into them.
pub(super) struct Waits {
    pub(super) threads: Vec<Activity>,
    /// The one thread that can end a wait on each channel: a mutex's holder, or the thread to be joined.
    holders: HashMap<Channel, usize>,
}

impl Waits {
    pub(super) fn now() -> Self {
        let (threads, mut holders) = (activity::snapshot(), HashMap::new());
        for (index, activity) in threads.iter().enumerate() {
            let locks = activity.held.iter().map(|(lock, _)| lock.channel);
            let joiners = activity.thread.iter().map(|(_, joiners)| *joiners);
            holders.extend(locks.chain(joiners).map(|channel| (channel, index)));
        }
        Self { threads, holders }
    }

    fn awaited_by(&self, thread: usize) -> Option<usize> {
        let channel = match self.threads[thread].wait?.awaited {
            Awaited::Unlock(lock) => lock.channel,
            Awaited::Exit(channel) => channel,
            Awaited::Wakeup | Awaited::Release => return None,
        };
        self.holders.get(&channel).copied()
    }

    /// `start`, the thread that it waits for, and so on, with none twice.
    fn chain(&self, start: usize) -> Vec<usize> {
        let mut chain = vec![start];
        while let Some(next) = self.awaited_by(chain[chain.len() - 1])
            && !chain.contains(&next)
        {
            chain.push(next);
        }
        chain
    }

    /// The ring of threads that wait for each other, if `start` is in one or waits for one.
    pub(super) fn ring_behind(&self, start: usize) -> Option<Vec<usize>> {
        let mut chain = self.chain(start);
        let back = self.awaited_by(*chain.last()?)?;
        let mut ring = chain.split_off(chain.iter().position(|&it| it == back)?);
        // The same ring is then told in the same way, from wherever it is reached.
        let first = (0..ring.len()).min_by_key(|&place| ring[place])?;
        ring.rotate_left(first);
        Some(ring)
    }

    /// The likeliest cause of a standstill: the last waiter behind a thread of the program's own, or
    /// behind one that waits for a mutex. A daemon that sleeps by itself is the last resort.
    pub(super) fn culprit(&self) -> Option<usize> {
        let waiters = (0..self.threads.len()).filter_map(|it| Some((it, self.threads[it].wait?)));
        let (start, _) = waiters.max_by_key(|&(it, wait)| {
            let sleeps = matches!(wait.awaited, Awaited::Wakeup | Awaited::Release);
            (self.threads[it].thread.is_none(), !sleeps, it)
        })?;
        let chain = self.chain(start).into_iter();
        chain.rev().find(|&it| self.threads[it].wait.is_some())
    }

    /// What a waiting thread waits for, where, and what it holds.
    pub(super) fn describe(&self, thread: usize) -> Option<String> {
        let activity = &self.threads[thread];
        let other = self.awaited_by(thread).map(|it| &self.threads[it].name);
        let what = match (activity.wait?.awaited, other) {
            (Awaited::Unlock(lock), Some(holder)) => {
                format!("waits for {lock}, which `{holder}` holds,")
            }
            (Awaited::Unlock(lock), None) => format!("waits for {lock}, whose holder has ended,"),
            (Awaited::Exit(_), Some(target)) => format!("waits for `{target}` to exit"),
            (Awaited::Exit(_), None) => "waits for a process to exit".into(),
            (Awaited::Wakeup, _) => format!("sleeps on `{}`", activity.reason),
            (Awaited::Release, _) => "waits to be started or resumed".into(),
        };
        let mut text = format!("`{}` {what} at {}", activity.name, activity.wait?.site);
        for (lock, site) in &activity.held {
            let _ = write!(text, "; it took {lock} at {site}");
        }
        Some(text)
    }

    /// Reports a deadlock at `culprit`'s line, with a listing of the kernels of the threads that are `caught`.
    pub(super) fn report(
        &self,
        machine: &Watched,
        culprit: Option<usize>,
        message: &str,
        caught: &[usize],
        others: &[String],
    ) {
        let mut notes: Vec<_> = caught.iter().filter_map(|&it| self.describe(it)).collect();
        notes.extend_from_slice(others);
        let mut kernels = Vec::<&Kernel>::new();
        for (thread, _) in caught.iter().flat_map(|&it| &self.threads[it].thread) {
            if !kernels.contains(&thread.kernel()) {
                kernels.push(thread.kernel());
                let listing = format!("ps:\n{}", thread.kernel().ps());
                notes.push(listing.trim_end().replace('\n', "\n           "));
            }
        }
        let wait = culprit.and_then(|it| self.threads[it].wait);
        let site = wait.map_or(Site::outside("a wait outside kthread"), |it| it.site);
        machine.judge.report(Kind::Deadlock, site, message, &notes);
    }
}
