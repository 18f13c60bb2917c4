//! The orders in which live locks have been taken.

use std::{collections::VecDeque, iter::successors};

use foldhash::{HashMap, HashSet};

use super::lock::Lock;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Node {
    /// The locks with one name, such as the same lock of two cards.
    Class(usize),
    Lock(u64),
}

#[derive(Default)]
pub(super) struct Order<T> {
    /// For each lock, those that have been taken while it was held, and the first such occasion.
    later: HashMap<Node, HashMap<Node, T>>,
    earlier: HashMap<Node, HashSet<Node>>,
    classes: HashMap<u64, Node>,
    members: HashMap<Node, usize>,
}

impl<T> Order<T> {
    /// Notes that `second` was taken with `first` held. If that is news and closes a ring, gives the
    /// occasions that lead from `second` back to `first`.
    pub(super) fn add(
        &mut self,
        first: &Lock,
        second: &Lock,
        occasion: impl FnOnce() -> T,
    ) -> Option<Vec<&T>> {
        let (from, to) = match (self.class(first), self.class(second)) {
            (from, to) if from == to => (Node::Lock(first.id), Node::Lock(second.id)),
            different => different,
        };
        if from == to || !self.earlier.entry(to).or_default().insert(from) {
            return None;
        }
        self.later.entry(from).or_default().insert(to, occasion());
        // A lock that has never been taken under another cannot close a ring, which spares most searches.
        self.earlier.get(&from)?;
        let (mut reached_from, mut queue) = (HashMap::default(), VecDeque::from([to]));
        while let Some(node) = queue
            .pop_front()
            .filter(|_| !reached_from.contains_key(&from))
        {
            for &next in self.later.get(&node).into_iter().flat_map(|it| it.keys()) {
                if next != to && !reached_from.contains_key(&next) {
                    reached_from.insert(next, node);
                    queue.push_back(next);
                }
            }
        }
        let step_to = |node| Some((*reached_from.get(&node)?, node));
        let steps = successors(Some(step_to(from)?), |&(before, _)| step_to(before));
        Some(steps.map(|(a, b)| &self.later[&a][&b]).collect())
    }

    fn class(&mut self, lock: &Lock) -> Node {
        let Some(class) = lock.sort.name.map(|it| Node::Class(it.as_ptr().addr())) else {
            return Node::Lock(lock.id);
        };
        if self.classes.insert(lock.id, class).is_none() {
            *self.members.entry(class).or_default() += 1;
        }
        class
    }

    /// A name's orders last as long as any of its locks.
    pub(super) fn forget(&mut self, id: u64) {
        self.remove(Node::Lock(id));
        if let Some(class) = self.classes.remove(&id)
            && let Some(members) = self.members.get_mut(&class)
        {
            *members -= 1;
            if *members == 0 {
                self.remove(class);
            }
        }
    }

    fn remove(&mut self, node: Node) {
        for next in self.later.remove(&node).unwrap_or_default().keys() {
            self.earlier.get_mut(next).map(|it| it.remove(&node));
        }
        for before in self.earlier.remove(&node).unwrap_or_default() {
            self.later.get_mut(&before).map(|it| it.remove(&node));
        }
    }
}
