//! Lists that are linked through their members, so that joining one does not allocate.

use core::{cell::Cell, iter, marker::PhantomPinned, ptr::NonNull};

type Pointer<T> = Cell<Option<NonNull<T>>>;

/// A member's place in a [`List`].
pub(crate) struct Link<T> {
    previous: Pointer<T>,
    next: Pointer<T>,
    /// A member's `drop` has `&mut` to it before it has left its list, while its neighbours may write
    /// here. The compiler takes such a reference to be unique unless the type is `!Unpin`.
    _shared: PhantomPinned,
}

impl<T> Default for Link<T> {
    fn default() -> Self {
        let (previous, next, _shared) = Default::default();
        Self {
            previous,
            next,
            _shared,
        }
    }
}

pub(crate) trait Linked: Sized {
    fn link(&self) -> &Link<Self>;
}

/// Invariant: every member is alive, stays where it is, and is on no other list.
pub(crate) struct List<T>(Link<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Link::default())
    }
}

impl<T: Linked> List<T> {
    #[inline]
    pub(crate) fn first(&self) -> Option<&T> {
        self.follow(&self.0.next)
    }

    #[inline]
    pub(crate) fn after(&self, member: &T) -> Option<&T> {
        self.follow(&member.link().next)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.next.get().is_none()
    }

    #[inline]
    pub(crate) fn is_only(&self, member: &T) -> bool {
        let member = Some(NonNull::from(member));
        self.0.next.get() == member && self.0.previous.get() == member
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        iter::successors(self.first(), |member| self.after(member))
    }

    /// Puts `member` before `next`, or last.
    ///
    /// # Safety
    ///
    /// `member` is on no list, and is removed before it moves or is freed. `next` is on this list.
    #[inline]
    pub(crate) unsafe fn insert(&self, member: &T, next: Option<&T>) {
        let (link, this) = (member.link(), Some(NonNull::from(member)));
        let previous = next.map_or(&self.0, T::link).previous.replace(this);
        link.previous.set(previous);
        link.next
            .set(self.link_of(&link.previous).next.replace(this));
    }

    /// # Safety
    ///
    /// `member` is on this list.
    #[inline]
    pub(crate) unsafe fn remove(&self, member: &T) {
        let Link { previous, next, .. } = member.link();
        self.link_of(previous).next.set(next.get());
        self.link_of(next).previous.set(previous.get());
    }

    /// # Safety
    ///
    /// `member` is the first.
    #[inline]
    pub(crate) unsafe fn remove_first(&self, member: &T) {
        let next = &member.link().next;
        self.0.next.set(next.get());
        self.link_of(next).previous.set(None);
    }

    #[inline]
    fn follow(&self, pointer: &Pointer<T>) -> Option<&T> {
        // SAFETY: the invariant.
        pointer.get().map(|member| unsafe { member.as_ref() })
    }

    /// The list's own link stands for the ends.
    #[inline]
    fn link_of(&self, pointer: &Pointer<T>) -> &Link<T> {
        self.follow(pointer).map_or(&self.0, T::link)
    }
}
