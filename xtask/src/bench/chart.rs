//! The documented counts as bars, each a share of FreeBSD's.

use std::path::PathBuf;

use super::figures::{C, Column, FREEBSD, RUST, Row};
use crate::shell;

const SERIES: [(Column, &str); 2] = [(RUST, "#0072b2"), (C, "#56b4e9")];
const LEFT: f64 = 370.0;
const TOP: f64 = 70.0;
/// The length of FreeBSD's bar.
const WHOLE: f64 = 240.0;
/// A longer bar is drawn broken, and only its label tells its length.
const LONGEST: f64 = 360.0;
const BAR: f64 = 15.0;

pub(super) fn path() -> PathBuf {
    shell::root().join("docs/performance.svg")
}

fn text(x: f64, y: f64, text: &str) -> String {
    format!("<text x='{x:.0}' y='{y}'>{text}</text>\n")
}

fn bar(x: f64, y: f64, width: f64, colour: &str, label: &str) -> String {
    format!("<rect x='{x}' y='{y}' width='{width:.1}' height='13' fill='{colour}'/>\n")
        + &text(x + width + 5.0, y + 11.0, label)
}

pub(super) fn draw(rows: &[(&str, Row)]) -> String {
    let mut body = text(
        10.0,
        20.0,
        "Instructions in one cycle, as a share of FreeBSD's. Shorter is better.",
    );
    for (index, (column, colour)) in SERIES.into_iter().enumerate() {
        body += &bar(
            LEFT + 120.0 * index as f64,
            32.0,
            13.0,
            colour,
            column.heading,
        );
    }
    let mut y = TOP;
    for (description, row, freebsd) in rows
        .iter()
        .filter_map(|(description, row)| Some((description, row, row.value(FREEBSD)?)))
    {
        body += &text(10.0, y + 11.0, &row.name);
        body += &text(80.0, y + 11.0, description);
        for (column, colour) in SERIES {
            let Some(share) = row.value(column).map(|count| count / freebsd) else {
                continue;
            };
            body += &bar(
                LEFT,
                y,
                (WHOLE * share).min(LONGEST),
                colour,
                &format!("{:.0}%", 100.0 * share),
            );
            if WHOLE * share > LONGEST {
                let x = LEFT + LONGEST - 20.0;
                body += &format!(
                    "<path d='M{x} {}l-7 15' stroke='white' stroke-width='4'/>\n",
                    y - 1.0
                );
            }
            y += BAR;
        }
        y += 7.0;
    }
    let x = LEFT + WHOLE;
    body += &format!("<path d='M{x} 52V{y}' stroke='#555' stroke-dasharray='4'/>\n");
    body += &text(x + 5.0, 62.0, "FreeBSD");
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='800' height='{}' \
         font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n",
        y + 10.0
    )
}
