//! FreeBSD's time over ours, as bars on a logarithmic scale: half as fast is as long as twice as fast.

use crate::{
    figures::{FreeBsd, Language, find},
    workloads,
};

const SERIES: [(Language, &str); 2] = [(Language::Rust, "#0072b2"), (Language::C, "#e69f00")];
/// Where a speed of 1 lies, and the length of a factor of two.
const LEVEL: f64 = 560.0;
const OCTAVE: f64 = 72.0;
const ROW: f64 = 30.0;

fn text(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!("<text x='{x:.0}' y='{y}' text-anchor='{anchor}'>{text}</text>\n")
}

fn bar(x: f64, y: f64, width: f64, colour: &str) -> String {
    format!("<rect x='{x:.1}' y='{y}' width='{width:.1}' height='11' fill='{colour}'/>\n")
}

fn row(y: f64, label: &str, speed: impl Fn(Language) -> Option<f64>) -> String {
    let mut svg = text(10.0, y + 16.0, "start", label);
    for ((language, colour), y) in SERIES.into_iter().zip([y, y + 12.0]) {
        let Some(speed) = speed(language) else {
            continue;
        };
        let (end, figure) = (LEVEL + OCTAVE * speed.log2(), format!("{speed:.2}"));
        svg += &bar(end.min(LEVEL), y, (end - LEVEL).abs(), colour);
        svg += &match speed < 1.0 {
            true => text(end - 4.0, y + 10.0, "end", &figure),
            false => text(end + 4.0, y + 10.0, "start", &figure),
        };
    }
    svg
}

pub(crate) fn draw(freebsd: &FreeBsd) -> String {
    let mut svg = text(10.0, 20.0, "start", "FreeBSD's time over busdma's");
    for ((language, colour), x) in SERIES.into_iter().zip([10.0, 80.0]) {
        svg += &bar(x, 32.0, 11.0, colour);
        svg += &text(x + 16.0, 42.0, "start", &format!("{language:?}"));
    }
    svg += &text(LEVEL - 8.0, 42.0, "end", "FreeBSD is faster");
    svg += &text(LEVEL + 8.0, 42.0, "start", "busdma is faster");
    let (mut y, speeds) = (56.0, &freebsd.speeds);
    for workload in (workloads::ALL.iter()).filter(|it| speeds.contains_key(it.name)) {
        svg += &row(y, workload.description, |it| {
            find(speeds, workload.name, it)
        });
        y += ROW;
    }
    svg += &row(y + 10.0, "Geometric mean", |it| freebsd.mean_speed(it));
    let height = y + 15.0 + ROW;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='840' height='{height}' \
         font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{svg}\
         <path d='M{LEVEL} 30V{height}' stroke='#555'/>\n</svg>\n"
    )
}
