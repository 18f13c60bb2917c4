//! Lists that are linked through their members, so that joining one does not allocate.

use core::{cell::Cell, iter, marker::PhantomPinned, ptr::NonNull};

type Pointer<T> = Cell<Option<NonNull<T>>>;

/// A member's place in a [`List`]: the member before it, and the one after.
///
/// A member's `drop` has `&mut` to it before it has left its list, while its neighbours may write
/// here. The compiler takes such a reference to be unique unless the type is `!Unpin`.
pub(crate) struct Link<T> {
    previous: Pointer<T>,
    next: Pointer<T>,
    _shared: PhantomPinned,
}

impl<T> Default for Link<T> {
    fn default() -> Self {
        Self {
            previous: None.into(),
            next: None.into(),
            _shared: PhantomPinned,
        }
    }
}

/// A type that can be on a list. To be on two at once, it has a link for each `KIND`.
pub(crate) trait Linked<const KIND: u8 = 0>: Sized {
    fn link(&self) -> &Link<Self>;
}

/// Implements [`Linked`] for a type, given the way to its link.
macro_rules! linked {
    ($name:ty, $($field:ident).+ $(, $kind:expr)?) => {
        impl crate::support::Linked$(<{ $kind }>)? for $name {
            fn link(&self) -> &crate::support::Link<Self> {
                &self.$($field).+
            }
        }
    };
}
pub(crate) use linked;

/// # Invariants
///
/// Every member is alive, stays where it is, and is on no other list of this kind.
pub(crate) struct List<T, const KIND: u8 = 0>(Link<T>);

impl<T, const KIND: u8> Default for List<T, KIND> {
    fn default() -> Self {
        Self(Link::default())
    }
}

impl<T: Linked<KIND>, const KIND: u8> List<T, KIND> {
    pub(crate) fn first(&self) -> Option<&T> {
        self.follow(&self.0.next)
    }

    pub(crate) fn after(&self, member: &T) -> Option<&T> {
        self.follow(&member.link().next)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.next.get().is_none()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        iter::successors(self.first(), |member| self.after(member))
    }

    /// Puts `member` before `next`, or last.
    ///
    /// # Safety
    ///
    /// `member` is alive and on no list of this kind, and is removed before it moves or is freed.
    /// `next` is on this list.
    pub(crate) unsafe fn insert(&self, member: NonNull<T>, next: Option<&T>) {
        // SAFETY: the caller says that it is alive.
        let link = unsafe { member.as_ref() }.link();
        let previous = next.map_or(&self.0, T::link).previous.replace(Some(member));
        link.previous.set(previous);
        let next = self.link_of(&link.previous).next.replace(Some(member));
        link.next.set(next);
    }

    /// Returns the pointer that `member` was inserted with, which may have the right to free it.
    ///
    /// # Safety
    ///
    /// `member` is on this list.
    pub(crate) unsafe fn remove(&self, member: &T) -> NonNull<T> {
        let Link { previous, next, .. } = member.link();
        self.link_of(next).previous.set(previous.get());
        let inserted = self.link_of(previous).next.replace(next.get());
        inserted.unwrap_or(member.into())
    }

    fn follow(&self, pointer: &Pointer<T>) -> Option<&T> {
        // SAFETY: links point only at members, which by the invariant are alive.
        pointer.get().map(|member| unsafe { member.as_ref() })
    }

    /// The list's own link stands for both ends.
    fn link_of(&self, pointer: &Pointer<T>) -> &Link<T> {
        self.follow(pointer).map_or(&self.0, T::link)
    }
}
