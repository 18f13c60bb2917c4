//! Handing a source to the engine, which is compiled for the platform and not for the source.

use core::{mem::MaybeUninit, ptr, slice};

use super::{Mapping, Terms, bare, packer::Stop, scan::Scanned};
use crate::{
    PhysAddr,
    port::{AddressSpace, Platform, Run},
    source::{Fragment, Place, Source},
};

/// A fragment of the kernel's address space, whose provenance has been exposed.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Piece {
    pub(super) address: usize,
    pub(super) len: usize,
}

/// Any fragment.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub(super) address: u64,
    pub(super) len: usize,
    pub(super) home: Home,
    pub(super) owns_lines: bool,
}

/// The address space that a [`Span`] is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Home {
    Kernel,
    Physical,
    Foreign(AddressSpace),
}

/// A load's fragments, which can be gone through again.
pub(crate) enum Feed<'a> {
    One(Piece),
    List(&'a [Piece]),
    Any(&'a mut dyn Walk),
}

/// Room for a [`Feed::List`] of up to `N` pieces.
pub(crate) struct ListRoom<const N: usize>([MaybeUninit<Piece>; N]);

impl<const N: usize> ListRoom<N> {
    #[inline(always)]
    pub(crate) const fn new() -> Self {
        Self([const { MaybeUninit::uninit() }; N])
    }

    /// The source as a list, if it is a short one in the kernel's memory, and what that leaves to the terms.
    #[inline(always)]
    pub(crate) fn list(&mut self, source: &mut impl Source) -> Option<(Feed<'_>, Terms)> {
        let (mut count, mut own_lines) = (0, false);
        let mut fragments = source.fragments();
        // Most sources' types say that they are one fragment, and the compiler then drops the list.
        let is_one = fragments.size_hint() == (1, Some(1));
        fragments.try_for_each(|fragment| {
            let (Place::Virtual(pointer), len) = (fragment.place, fragment.len()) else {
                return None;
            };
            self.0.get_mut(count)?.write(Piece::new(pointer, len));
            let is_alike = count == 0 || fragment.owns_lines == own_lines;
            (own_lines, count) = (fragment.owns_lines, count + 1);
            is_alike.then_some(())
        })?;
        let terms = if own_lines {
            Terms::OWN_LINES
        } else {
            Terms::empty()
        };
        // SAFETY: so many pieces have been written.
        Some(
            match unsafe { slice::from_raw_parts(self.0.as_ptr().cast(), count) } {
                &[piece] if is_one => (Feed::One(piece), terms),
                pieces => (Feed::List(pieces), terms),
            },
        )
    }
}

/// A source with its type erased.
pub(crate) trait Walk {
    fn walk(&mut self, visit: &mut dyn FnMut(&mut dyn Iterator<Item = Span>));

    fn keep_bare(&mut self, mapping: &mut Mapping, line_mask: usize) -> bool;

    fn scan_bare(&mut self, mapping: &mut Mapping, terms: Terms) -> Option<Scanned>;
}

impl<S: Source> Walk for S {
    fn walk(&mut self, visit: &mut dyn FnMut(&mut dyn Iterator<Item = Span>)) {
        /// `Map` would put all of its methods in the table.
        struct Spans<I>(I);
        impl<I: Iterator<Item = Fragment>> Iterator for Spans<I> {
            type Item = Span;
            fn next(&mut self) -> Option<Span> {
                self.0.next().map(Span::from)
            }
        }
        visit(&mut Spans(self.fragments()));
    }

    #[inline(always)]
    fn keep_bare(&mut self, mapping: &mut Mapping, line_mask: usize) -> bool {
        bare::keep(mapping, self.fragments(), line_mask).is_some()
    }

    fn scan_bare(&mut self, mapping: &mut Mapping, terms: Terms) -> Option<Scanned> {
        bare::scan(mapping, self.fragments(), terms)
    }
}

/// One way through a [`Feed`]. It skips empty fragments.
pub(super) enum Spans<'a> {
    List(slice::Iter<'a, Piece>),
    Any(&'a mut dyn Iterator<Item = Span>),
}

impl Feed<'_> {
    #[inline(always)]
    pub(super) fn walk<T>(
        &mut self,
        mut visit: impl FnMut(Spans<'_>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let pieces = match self {
            Self::One(piece) => slice::from_ref(piece),
            Self::List(pieces) => pieces,
            Self::Any(source) => {
                let mut outcome = Err(Stop::Inconsistent);
                source.walk(&mut |spans| outcome = visit(Spans::Any(spans)));
                return outcome;
            }
        };
        visit(Spans::List(pieces.iter()))
    }

    /// It saturates.
    pub(super) fn total_len(&mut self) -> usize {
        let sum = |spans: Spans<'_>| Ok(spans.fold(0, |sum, it| it.len.saturating_add(sum)));
        self.walk(sum).unwrap_or(0)
    }
}

impl Iterator for Spans<'_> {
    type Item = Span;

    #[inline]
    fn next(&mut self) -> Option<Span> {
        loop {
            let span = match self {
                Self::List(pieces) => (*pieces.next()?).into(),
                Self::Any(spans) => spans.next()?,
            };
            if span.len != 0 {
                return Some(span);
            }
        }
    }
}

impl Piece {
    #[inline(always)]
    pub(crate) fn new(start: *const u8, len: usize) -> Self {
        let address = start.expose_provenance();
        Self { address, len }
    }

    /// The page that starts at `address`. The mask tells a platform's inlined code that there is no offset.
    #[inline(always)]
    pub(super) fn page(address: usize, len: usize) -> Self {
        let address = address & !(len - 1);
        Self { address, len }
    }

    #[inline(always)]
    pub(super) fn translate(self, platform: &(impl Platform + ?Sized)) -> Option<Run> {
        platform.translate(ptr::with_exposed_provenance(self.address), self.len)
    }

    /// Where the piece starts, if its first `len` bytes are contiguous. `len` is not 0.
    #[inline(always)]
    pub(super) fn start_of(self, platform: &impl Platform, len: usize) -> Option<PhysAddr> {
        let run = self.translate(platform)?;
        (len - 1 < run.len.get()).then_some(run.start)
    }

    #[inline(always)]
    pub(super) fn rest_of_page(self, platform: &impl Platform) -> usize {
        platform.page_size() - (self.address & (platform.page_size() - 1))
    }

    /// Whether either end lies inside a cache line. `line_mask` is 0 if that is no harm.
    #[inline(always)]
    pub(super) fn shares_a_line(self, line_mask: usize) -> bool {
        (self.address | self.len) & line_mask != 0
    }

    #[inline(always)]
    pub(super) fn skip(self, bytes: usize) -> Self {
        let (address, len) = (self.address.wrapping_add(bytes), self.len - bytes);
        Self { address, len }
    }
}

impl From<Piece> for Span {
    #[inline(always)]
    fn from(Piece { address, len }: Piece) -> Self {
        let (address, home, owns_lines) = (address as u64, Home::Kernel, false);
        Self {
            address,
            len,
            home,
            owns_lines,
        }
    }
}

impl From<Fragment> for Span {
    #[inline]
    fn from(fragment: Fragment) -> Self {
        let (address, home) = match fragment.place {
            Place::Virtual(pointer) => (pointer.expose_provenance() as u64, Home::Kernel),
            Place::Physical(start) => (start.0, Home::Physical),
            Place::Foreign(space, address) => (address as u64, Home::Foreign(space)),
        };
        let (len, owns_lines) = (fragment.len(), fragment.owns_lines);
        Self {
            address,
            len,
            home,
            owns_lines,
        }
    }
}

impl Span {
    /// The address of the byte at `offset`, in the span's own space.
    #[inline(always)]
    pub(super) fn at(&self, offset: usize) -> u64 {
        self.address.wrapping_add(offset as u64)
    }

    /// The physical run that starts at the byte at `offset`, cut off at the span's end.
    #[inline(always)]
    pub(super) fn run_at(
        &self,
        platform: &(impl Platform + ?Sized),
        offset: usize,
    ) -> Result<(PhysAddr, usize), Stop> {
        let (address, len) = (self.at(offset), self.len - offset);
        let run = match self.home {
            Home::Kernel => Piece {
                address: address as usize,
                len,
            }
            .translate(platform),
            Home::Physical => Run::new(PhysAddr(address), len),
            Home::Foreign(space) => platform.translate_in(space, address as usize, len),
        };
        run.map(|run| (run.start, run.len.get().min(len)))
            .filter(|(start, len)| start.0.checked_add(*len as u64 - 1).is_some())
            .ok_or(Stop::Unmapped(address))
    }

    /// Where the CPU finds the byte at `offset`, and how many of the span's bytes follow there.
    #[inline(always)]
    pub(super) fn window_at(
        &self,
        platform: &impl Platform,
        offset: usize,
    ) -> Result<(usize, usize), Stop> {
        #[inline(never)]
        fn look_up(
            span: Span,
            platform: &impl Platform,
            offset: usize,
        ) -> Result<(usize, usize), Stop> {
            let (start, len) = span.run_at(platform, offset)?;
            let rest_of_page =
                platform.page_size() - (start.0 as usize & (platform.page_size() - 1));
            let pointer = platform
                .to_virtual(start)
                .ok_or(Stop::Unmapped(span.at(offset)))?;
            Ok((pointer.as_ptr().expose_provenance(), len.min(rest_of_page)))
        }
        match self.home {
            Home::Kernel => Ok((self.at(offset) as usize, self.len - offset)),
            _ => look_up(*self, platform, offset),
        }
    }

    /// As for a [`Piece`], unless the lines are its own.
    #[inline(always)]
    pub(super) fn shares_a_line(&self, line_mask: usize) -> bool {
        (self.address as usize | self.len) & line_mask != 0 && !self.owns_lines
    }
}
