//! Client requests: instructions that do nothing on a real CPU, and that Valgrind answers.

use std::{ffi::CString, ops::Range};

const COUNT_ERRORS: usize = 0x1201;
const MONITOR_COMMAND: usize = 0x1202;
const CHANGE_HUSH: usize = 0x1801;
const MEMCHECK: usize = 0x4d43_0000;
const GET_VALIDITY: usize = MEMCHECK + 8;

/// Gives 0 without Valgrind.
pub(super) fn request(code: usize, [a, b, c]: [usize; 3]) -> usize {
    let words = [code, a, b, c, 0, 0];
    let mut answer = 0;
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: the rotations add up to two whole turns. Each caller's request writes only to its own buffer.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") &words, inout("rdx") answer, options(nostack),
        );
    }
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!(
            "ror x12, x12, #3", "ror x12, x12, #13", "ror x12, x12, #51", "ror x12, x12, #61", "orr x10, x10, x10",
            in("x4") &words, inout("x3") answer, options(nostack),
        );
    }
    let _ = (&words, &mut answer);
    answer
}

pub(super) fn count_errors() -> usize {
    request(COUNT_ERRORS, [0; 3])
}

/// Memcheck reports no errors of a thread whose count is above 0.
pub(crate) fn change_hush(by: isize) {
    request(CHANGE_HUSH, [by as usize, 0, 0]);
}

/// Its answer goes to the log.
pub(super) fn command(text: &str) {
    let text = CString::new(text).expect("a command has no NUL");
    request(MONITOR_COMMAND, [text.as_ptr().expose_provenance(), 0, 0]);
}

/// What Memcheck is to believe of some bytes. It changes none of them.
#[derive(Clone, Copy)]
pub(crate) enum Mark {
    Forbidden = 0,
    Unset = 1,
    Set = 2,
}

pub(crate) fn mark(addresses: Range<usize>, mark: Mark) {
    request(
        MEMCHECK + mark as usize,
        [addresses.start, addresses.len(), 0],
    );
}

/// Gives each byte's unset bits, unless one is not allocated or is forbidden.
fn validity(address: usize, bits: &mut [u8]) -> bool {
    request(
        GET_VALIDITY,
        [address, bits.as_mut_ptr().expose_provenance(), bits.len()],
    ) == 1
}

/// A forbidden byte does not count.
pub(crate) fn is_allocated(address: usize) -> bool {
    validity(address, &mut [0])
}

/// The addresses of the bytes that are not wholly set, or `None` unless all [are allocated](is_allocated).
pub(crate) fn unset_bytes(addresses: Range<usize>) -> Option<Vec<Range<usize>>> {
    let mut bits = vec![0; addresses.len()];
    validity(addresses.start, &mut bits).then(|| {
        let set = vec![0; bits.len()];
        let unset = crate::ranges::stretches(&bits, &set).into_iter();
        unset
            .map(|it| addresses.start + it.start..addresses.start + it.end)
            .collect()
    })
}
