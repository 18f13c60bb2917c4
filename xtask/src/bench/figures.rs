//! Figures by row and column, and how they are printed.

use serde_json::{Map, Value};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Column {
    /// In the output, and in the pages' tables.
    pub(super) heading: &'static str,
    /// What follows a row's name in a JSON key.
    key: &'static str,
}

pub(super) const fn column(heading: &'static str, key: &'static str) -> Column {
    Column { heading, key }
}

/// With link-time optimisation.
pub(super) const RUST: Column = column("Rust", "");
pub(super) const C: Column = column("C", "_c");
pub(super) const FREEBSD: Column = column("FreeBSD", "_freebsd");

/// Instructions.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Count {
    pub(super) total: f64,
    /// The part in the C library, which copies and allocates.
    pub(super) libc: f64,
    /// The part of that in `memcpy`, `memmove` and `memset`.
    pub(super) copy: f64,
}

impl Count {
    pub(super) fn recorded(total: f64, libc: f64) -> Self {
        Self {
            total,
            libc,
            copy: libc,
        }
    }

    /// What does not depend on the CPU or on the C library's version.
    pub(super) fn own(self) -> f64 {
        self.total - self.libc
    }

    pub(super) fn text(self) -> String {
        match self.libc {
            0.0 => grouped(self.total),
            libc => format!("{} ({})", grouped(self.total), grouped(libc)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Figure {
    Count(Count),
    Number(f64),
}

impl From<Count> for Figure {
    fn from(count: Count) -> Self {
        Self::Count(count)
    }
}

impl From<f64> for Figure {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl Figure {
    pub(super) fn value(self) -> f64 {
        match self {
            Self::Count(count) => count.total,
            Self::Number(number) => number,
        }
    }

    pub(super) fn text(self) -> String {
        match self {
            Self::Count(count) => count.text(),
            Self::Number(number) if number < 10.0 && number.fract() != 0.0 => {
                format!("{number:.2}")
            }
            Self::Number(number) => grouped(number),
        }
    }
}

/// Rounded, and with a comma between thousands.
pub(super) fn grouped(number: f64) -> String {
    match number.round() as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", grouped((large / 1000) as f64), large % 1000),
    }
}

#[derive(Debug, PartialEq)]
pub(super) struct Row {
    pub(super) name: String,
    cells: Vec<(Column, Figure)>,
}

impl Row {
    pub(super) fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            cells: Vec::new(),
        }
    }

    pub(super) fn with(self, column: Column, figure: impl Into<Figure>) -> Self {
        self.maybe(column, Some(figure))
    }

    pub(super) fn maybe(mut self, column: Column, figure: Option<impl Into<Figure>>) -> Self {
        self.cells
            .extend(figure.map(|figure| (column, figure.into())));
        self
    }

    pub(super) fn under(&self, heading: &str) -> Option<Figure> {
        let cell = self.cells.iter().find(|cell| cell.0.heading == heading);
        cell.map(|cell| cell.1)
    }

    pub(super) fn value(&self, column: Column) -> Option<f64> {
        self.under(column.heading).map(Figure::value)
    }

    /// Whether that is a count of ours, and above FreeBSD's.
    pub(super) fn loses_under(&self, heading: &str) -> bool {
        let ours = [RUST, C].into_iter().find(|it| it.heading == heading);
        let counts = ours.and_then(|it| self.count(it)).zip(self.count(FREEBSD));
        counts.is_some_and(|(ours, theirs)| ours.total > theirs.total)
    }

    pub(super) fn count(&self, column: Column) -> Option<Count> {
        match self.under(column.heading)? {
            Figure::Count(count) => Some(count),
            Figure::Number(_) => None,
        }
    }
}

pub(super) struct Table<'a> {
    pub(super) title: &'a str,
    pub(super) rows: Vec<Row>,
}

impl Table<'_> {
    pub(super) fn text(&self) -> String {
        let mut headings = Vec::new();
        for (column, _) in self.rows.iter().flat_map(|row| &row.cells) {
            if !headings.contains(&column.heading) {
                headings.push(column.heading);
            }
        }
        let mut lines = vec![String::new(); 1 + self.rows.len()];
        for heading in headings {
            let figures = self.rows.iter().map(|row| row.under(heading));
            let cells = figures.map(|figure| figure.map(Figure::text).unwrap_or_default());
            let cells: Vec<_> = [heading.to_owned()].into_iter().chain(cells).collect();
            let width = cells.iter().map(String::len).max().unwrap_or(0) + 2;
            for (line, cell) in lines.iter_mut().zip(cells) {
                *line += &format!("{cell:>width$}");
            }
        }
        let names = [""]
            .into_iter()
            .chain(self.rows.iter().map(|row| &*row.name));
        let lines = names
            .zip(lines)
            .map(|(name, line)| format!("{name:18}{}\n", line.trim_end()));
        format!("{}\n{}", self.title, lines.collect::<String>())
    }
}

pub(super) fn json(tables: &[Table]) -> Value {
    let mut object = Map::new();
    for row in tables.iter().flat_map(|table| &table.rows) {
        for (column, figure) in &row.cells {
            let key = format!("{}{}", row.name, column.key);
            if let Figure::Count(count) = figure {
                object.insert(format!("{key}_copy"), count.copy.into());
            }
            object.insert(key, ((figure.value() * 1e3).round() / 1e3).into());
        }
    }
    object.into()
}
