//! Callgrind's profiles.

use std::collections::BTreeMap;

use anyhow::Result;

use super::figures::Count;

#[derive(Clone, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Place {
    pub(super) function: String,
    /// Of the source, which may have been inlined into `function`.
    pub(super) file: String,
    pub(super) line: u32,
    in_libc: bool,
}

/// The instructions that ran at each place.
pub(super) struct Profile(pub(super) BTreeMap<Place, f64>);

impl Profile {
    /// Reads a file that was written with neither names nor positions compressed.
    pub(super) fn parse(text: &str) -> Result<Self> {
        let (mut costs, mut place, mut of_a_callee) = (BTreeMap::new(), Place::default(), false);
        for line in text.lines() {
            match line.split_once('=') {
                Some(("ob", object)) => place.in_libc = object.contains("/libc.so"),
                Some(("fn", function)) => place.function = function.into(),
                Some(("fl" | "fi" | "fe", file)) => place.file = file.into(),
                None if line.starts_with(|it: char| it.is_ascii_digit()) && !of_a_callee => {
                    let (number, cost) = line.split_once(' ').unwrap_or((line, "0"));
                    place.line = number.parse()?;
                    *costs.entry(place.clone()).or_default() += cost.parse::<f64>()?;
                }
                _ => {}
            }
            of_a_callee = line.starts_with("calls=");
        }
        Ok(Self(costs))
    }

    pub(super) fn less(mut self, other: Self) -> Self {
        for (place, cost) in other.0 {
            *self.0.entry(place).or_default() -= cost;
        }
        self
    }

    pub(super) fn over(mut self, cycles: f64) -> Self {
        self.0.values_mut().for_each(|cost| *cost /= cycles);
        self
    }

    /// In whole instructions.
    pub(super) fn count(&self) -> Count {
        let sum = |wanted: &dyn Fn(&Place) -> bool| {
            let costs = self.0.iter().filter(|it| wanted(it.0));
            // Adding zero turns a negative zero into a plain one.
            costs.map(|it| it.1).sum::<f64>().round() + 0.0
        };
        let copies = ["memcpy", "memmove", "memset"];
        Count {
            total: sum(&|_| true),
            libc: sum(&|it| it.in_libc),
            copy: sum(&|it| it.in_libc && copies.iter().any(|name| it.function.contains(name))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_calls_cost_counts_once_and_the_c_librarys_apart() {
        let text = "ob=/bin/rings\nfn=turn\n3 100\ncob=/lib/libc.so.6\ncfn=malloc\ncalls=1 9\n4 20\n5 7\n\
            ob=/lib/libc.so.6\nfn=malloc\n9 20\nfn=__memcpy_avx_unaligned\n2 3\n";
        let expected = Count {
            total: 130.0,
            libc: 23.0,
            copy: 3.0,
        };
        assert_eq!(Profile::parse(text).unwrap().count(), expected);
    }

    #[test]
    fn the_set_up_cancels() {
        let run = |cost| Profile::parse(&format!("fn=boot\n1 900\nfn=turn\n2 {cost}\n")).unwrap();
        assert_eq!(run(140).less(run(70)).over(10.0).count().total, 7.0);
    }
}
