//! A backtrace in Valgrind's log, cut down to the driver's own frames.

/// How many of the driver's frames are shown.
const SHOWN: usize = 5;

/// Never empty, and innermost first.
#[derive(Clone)]
pub(crate) struct Stack(Vec<String>);

struct Call<'a> {
    function: &'a str,
    /// `file:line`, or `in` and the object's path.
    origin: &'a str,
}

impl<'a> Call<'a> {
    /// From `   by 0x1094C0: main (/src/a.c:10)`.
    fn parse(line: &'a str) -> Option<Self> {
        let rest = line
            .strip_prefix("   at 0x")
            .or_else(|| line.strip_prefix("   by 0x"))?;
        let rest = rest.split_once(": ")?.1;
        let inner = rest.strip_suffix(')').unwrap_or(rest);
        let split = inner
            .rfind(" (/")
            .or_else(|| inner.rfind(" (in /"))
            .or_else(|| inner.rfind(" ("));
        let (function, origin) = split.map_or((rest, ""), |at| (&inner[..at], &inner[at + 2..]));
        Some(Self { function, origin })
    }

    /// Whether it is in the C library, Rust's, Valgrind's or busdma's.
    fn is_library(&self) -> bool {
        let function = self.function.trim_start_matches('<');
        let prefixes = [
            "core::",
            "alloc::",
            "std::",
            "test::",
            "__",
            "(below main)",
            "busdma::",
            "busdma_sim::",
            "busdma_capi::",
            "kthread::",
        ];
        let places = [
            "/rustc/",
            "/rust/deps/",
            "/usr/include/",
            "/sysdeps/",
            "/vgpreload_",
            "/libc.so",
            "/libbusdma",
            "/busdma/src/",
            "/busdma-sim/src/",
            "/busdma-capi/src/",
            "/busdma-freebsd/",
            "/kthread/src/",
        ];
        // Valgrind finds no line for some generic functions, such as `<T as alloc::slice::ConvertVec>::to_vec`.
        let is_generic = self.origin.starts_with("in ")
            && (prefixes.iter()).any(|it| function.contains(&format!(" as {it}")));
        // Debian's C library names its sources by relative paths.
        !(self.origin.starts_with('/') || self.origin.starts_with("in /"))
            || is_generic
            || prefixes.iter().any(|it| function.starts_with(it))
            || places.iter().any(|it| self.origin.contains(it))
    }

    fn place(&self) -> String {
        if self.origin.starts_with("in ") {
            return format!(
                "{} {}, which has no line numbers",
                self.function, self.origin
            );
        }
        self.origin.into()
    }
}

impl Stack {
    /// From the frames that `lines` start with.
    pub(super) fn parse(lines: &[String]) -> Option<Self> {
        let calls: Vec<_> = lines.iter().map_while(|line| Call::parse(line)).collect();
        let own = calls.iter().filter(|call| !call.is_library());
        let mut places: Vec<_> = own.map(Call::place).collect();
        if places.is_empty() {
            let with_lines = calls.iter().find(|call| !call.origin.starts_with("in "));
            places.push(with_lines.or(calls.first())?.place());
        }
        places.dedup();
        places.truncate(SHOWN);
        Some(Self(places))
    }

    pub(crate) fn innermost(&self) -> &str {
        &self.0[0]
    }

    pub(crate) fn notes(&self) -> impl Iterator<Item = String> {
        self.0[1..]
            .iter()
            .map(|place| format!("called from {place}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_innermost_frame_is_the_drivers_and_not_a_librarys() {
        let lines = [
            "   at 0x48: memmove (in /usr/libexec/valgrind/vgpreload_memcheck-amd64-linux.so)",
            "   by 0x11: <T as alloc::slice::ConvertVec>::to_vec (in /driver/test)",
            "   by 0x12: <driver::Ring as core::ops::Drop>::drop (/driver/src/ring.rs:11)",
            "   by 0x13: driver::detach (in /driver/test)",
        ];
        let Stack(places) = Stack::parse(&lines.map(String::from)).unwrap();
        let caller = "driver::detach in /driver/test, which has no line numbers";
        assert_eq!(places, ["/driver/src/ring.rs:11", caller]);
    }
}
