//! One load, and the rules that hear of what happens to it.

use std::sync::atomic::Ordering::Relaxed;

use super::{
    help::Api,
    log::Log,
    mapping::{History, Mapping},
    rules::{
        cache_lines::CacheLines,
        cpu::{early_reads::EarlyReads, freed::Freed, read_order::ReadOrder, unset::Unset},
        rule::Rule,
        sighted::coherent::Sighted,
        syncs::Syncs,
    },
};
use crate::{
    cpu,
    hardware::{event::Event, view::View},
    site::Site,
    spec::Spec,
};

pub(crate) struct Load {
    pub(crate) mapping: Mapping,
    pub(crate) rules: Rules,
}

/// Each is present if the machine's level asks for it, and it applies to the load.
#[derive(Default)]
pub(crate) struct Rules {
    early_reads: Option<EarlyReads>,
    freed: Option<Freed>,
    pub(crate) sighted: Option<Sighted>,
    syncs: Option<Syncs>,
    cache_lines: Option<CacheLines>,
    unset: Option<Unset>,
    read_order: Option<ReadOrder>,
}

/// How DMA memory came to be.
#[derive(Clone, Copy)]
pub(crate) struct Allocation {
    pub(crate) site: Site,
    /// Whether its owner orders its accesses without syncs.
    pub(crate) self_ordered: bool,
}

impl Load {
    /// On the thread that made the load, and inside that call.
    pub(crate) fn new(
        view: View,
        loaded_at: Site,
        memory: Option<Allocation>,
        spec: &Spec,
        log: &mut Log,
    ) -> Self {
        let self_ordered = memory.is_some_and(|it| it.self_ordered);
        let mut mapping = Mapping {
            view,
            loaded_at,
            allocated_at: memory.map(|it| it.site),
            api: Api::at(loaded_at),
            strict: spec.strict && log.checks && !self_ordered,
            history: History::default(),
            snapshot: Vec::new(),
        };
        let (whole, needs_syncs) = (mapping.view.whole(), mapping.needs_syncs());
        if !log.checks {
            let rules = Rules::default();
            return Self { mapping, rules };
        }
        if needs_syncs {
            mapping.snapshot = vec![0; whole.end];
        }
        // Where another process writes too, a change is all that tells of a write.
        if mapping.has_two_writers() {
            mapping.remember(&whole);
        }
        let is_instrumented = cpu::IS_INSTRUMENTED.load(Relaxed);
        let rules = Rules {
            read_order: (is_instrumented && mapping.strict && memory.is_some())
                .then(|| ReadOrder::new(&mapping))
                .flatten(),
            early_reads: ((spec.watch_cpu || is_instrumented) && needs_syncs && !self_ordered)
                .then(EarlyReads::new),
            // Freeing DMA memory unloads it.
            freed: (spec.watch_cpu && memory.is_none()).then(|| Freed::new(&mapping, log)),
            sighted: (mapping.view.is_shared() && needs_syncs).then(|| Sighted::new(&mapping)),
            syncs: Some(Syncs::default()),
            cache_lines: (mapping.strict && !mapping.view.coherent)
                .then(|| CacheLines::new(spec.cache_line as usize)),
            unset: spec.watch_cpu.then(Unset::default),
        };
        let mut load = Self { mapping, rules };
        load.leave_if_freed();
        load
    }

    /// The rules judge an event by the history before it.
    pub(crate) fn tell(&mut self, event: Event<'_>, log: &mut Log) {
        fn erase(rule: &mut Option<impl Rule>) -> Option<&mut dyn Rule> {
            rule.as_mut().map(|it| it as _)
        }
        let Self { mapping, rules } = self;
        // The compiler watches a buffer that the safe API owns.
        if matches!(event, Event::Syncing(sync) if sync.safe) {
            (mapping.api, mapping.strict) = (Api::Safe, false);
            (rules.early_reads, rules.freed, rules.cache_lines) = (None, None, None);
        }
        let all = [
            erase(&mut rules.early_reads),
            erase(&mut rules.freed),
            erase(&mut rules.sighted),
            erase(&mut rules.syncs),
            erase(&mut rules.cache_lines),
            erase(&mut rules.unset),
            erase(&mut rules.read_order),
        ];
        for rule in all.into_iter().flatten() {
            rule.on(event, mapping, log);
        }
        mapping.record(event);
        self.leave_if_freed();
    }

    /// Tells that no more will happen to the load.
    pub(crate) fn end(&mut self, log: &mut Log) {
        self.tell(Event::Touching(&self.mapping.view.whole()), log);
        self.tell(Event::Ending, log);
        self.rules = Rules::default();
    }

    pub(crate) fn watches_reads(&self) -> bool {
        self.rules.early_reads.is_some()
    }

    fn leave_if_freed(&mut self) {
        if self.rules.freed.as_ref().is_some_and(Freed::has_happened) {
            self.rules = Rules::default();
            self.mapping.view.disconnect();
            (self.mapping.snapshot, self.mapping.history) = Default::default();
        }
    }
}
