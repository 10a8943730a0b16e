//! Latency against load, as SVG. It has no background, and mid-tones that suit light and dark pages.

use std::fmt::{self, Formatter};

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 440.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 72.0;
const BOTTOM: f64 = HEIGHT - 56.0;
const TEXT_COLOR: &str = "#757d87";
/// A name, a colour and a dash pattern, so that the lines differ without colour too.
const SERIES: [(&str, &str, &str); 3] =
    [("p50", "#2f81f7", "none"), ("p99", "#c47f00", "8 4"), ("p99.9", "#db4d94", "2 4")];

pub struct Point {
    pub per_second: f64,
    /// One for each of the series.
    pub micros: [f64; 3],
    pub has_faults: bool,
}

pub struct Plot<'a> {
    pub title: &'a str,
    pub points: &'a [Point],
}

struct Axes {
    load_step: f64,
    load_steps: u32,
    /// The latency axis runs between these powers of ten, in microseconds.
    low: i32,
    high: i32,
}

impl Axes {
    fn around(points: &[Point]) -> Self {
        let most = points.iter().map(|point| point.per_second).fold(1.0, f64::max);
        let unit = 10_f64.powf((most / 8.0).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * unit);
        let load_step = steps.find(|step| most / step <= 8.0).unwrap_or(10.0 * unit);
        let powers = || points.iter().flat_map(|point| point.micros).map(|us| us.max(1.0).log10());
        let low = powers().reduce(f64::min).unwrap_or(1.0).floor() as i32;
        let high = (powers().fold(0.0, f64::max).ceil() as i32).max(low + 1);
        Self { load_step, load_steps: (most / load_step).ceil() as u32, low, high }
    }

    fn x(&self, per_second: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * per_second / (self.load_step * f64::from(self.load_steps))
    }

    fn y(&self, micros: f64) -> f64 {
        let above = micros.max(1.0).log10() - f64::from(self.low);
        BOTTOM - (BOTTOM - TOP) * above / f64::from(self.high - self.low)
    }

    fn draw(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let rule = |f: &mut Formatter<'_>, path: String, opacity: f64| {
            writeln!(f, r#"<path d="{path}" stroke="{TEXT_COLOR}" stroke-opacity="{opacity}"/>"#)
        };
        for power in self.low..=self.high {
            let micros = 10_f64.powi(power);
            rule(f, format!("M{LEFT} {:.1}H{RIGHT}", self.y(micros)), 0.45)?;
            text(f, LEFT - 10.0, self.y(micros) + 4.0, "end", &time_label(micros))?;
            for factor in (2..10).filter(|_| power < self.high) {
                let y = self.y(micros * f64::from(factor));
                rule(f, format!("M{LEFT} {y:.1}H{RIGHT}"), 0.12)?;
            }
        }
        for step in 0..=self.load_steps {
            let load = self.load_step * f64::from(step);
            rule(f, format!("M{:.1} {TOP}V{BOTTOM}", self.x(load)), 0.25)?;
            text(f, self.x(load), BOTTOM + 20.0, "middle", &load_label(load))?;
        }
        text(f, LEFT.midpoint(RIGHT), HEIGHT - 12.0, "middle", "achieved requests per second")?;
        text(f, LEFT - 10.0, TOP - 18.0, "end", "latency")
    }
}

impl Plot<'_> {
    fn draw_series(&self, f: &mut Formatter<'_>, axes: &Axes, index: usize) -> fmt::Result {
        let (name, colour, dashes) = SERIES[index];
        let line = |f: &mut Formatter<'_>, places: String| {
            write!(f, r#"<polyline points="{places}" fill="none" stroke="{colour}" "#)?;
            writeln!(f, r#"stroke-width="2" stroke-dasharray="{dashes}"/>"#)
        };
        let place = |point: &Point| (axes.x(point.per_second), axes.y(point.micros[index]));
        let places = self.points.iter().map(place).map(|(x, y)| format!("{x:.1},{y:.1}"));
        line(f, places.collect::<Vec<_>>().join(" "))?;
        for point in self.points {
            marker(f, place(point), colour, point.has_faults)?;
        }
        let (x, y) = (LEFT + 24.0 + 96.0 * index as f64, TOP - 22.0);
        line(f, format!("{x},{y} {},{y}", x + 32.0))?;
        text(f, x + 40.0, y + 4.0, "start", name)
    }
}

impl fmt::Display for Plot<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" "#)?;
        write!(f, r#"width="{WIDTH}" height="{HEIGHT}" role="img" "#)?;
        writeln!(f, r#"font-family="sans-serif" font-size="13" fill="{TEXT_COLOR}">"#)?;
        writeln!(f, "<title>Latency against load</title>")?;
        // A long title shrinks to fit.
        let size = (1.7 * WIDTH / self.title.chars().count().max(1) as f64).min(14.0);
        writeln!(f, r#"<g font-size="{size:.1}">"#)?;
        text(f, WIDTH / 2.0, 22.0, "middle", self.title)?;
        writeln!(f, "</g>")?;
        let axes = Axes::around(self.points);
        axes.draw(f)?;
        (0..SERIES.len()).try_for_each(|index| self.draw_series(f, &axes, index))?;
        if self.points.iter().any(|point| point.has_faults) {
            marker(f, (RIGHT - 160.0, TOP - 22.0), TEXT_COLOR, true)?;
            text(f, RIGHT - 148.0, TOP - 18.0, "start", "some requests failed")?;
        }
        writeln!(f, "</svg>")
    }
}

fn marker(f: &mut Formatter<'_>, (x, y): (f64, f64), colour: &str, is_cross: bool) -> fmt::Result {
    if is_cross {
        let path = format!("M{x:.1} {y:.1}m-5 -5l10 10m0 -10l-10 10");
        writeln!(f, r#"<path d="{path}" stroke="{colour}" stroke-width="2"/>"#)
    } else {
        writeln!(f, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" fill="{colour}"/>"#)
    }
}

fn text(f: &mut Formatter<'_>, x: f64, y: f64, anchor: &str, words: &str) -> fmt::Result {
    let words = words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    writeln!(f, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

fn time_label(micros: f64) -> String {
    match micros {
        1e6.. => format!("{:.0} s", micros / 1e6),
        1e3.. => format!("{:.0} ms", micros / 1e3),
        _ => format!("{micros:.0} µs"),
    }
}

fn load_label(per_second: f64) -> String {
    let (unit, suffix) = match per_second {
        1e6.. => (1e6, "M"),
        1e3.. => (1e3, "k"),
        _ => (1.0, ""),
    };
    format!("{}{suffix}", (per_second / unit * 100.0).round() / 100.0)
}

#[test]
fn the_axes_are_round_and_hold_every_point() {
    let point = |per_second, micros| Point { per_second, micros, has_faults: false };
    let points = [point(9e3, [40.0, 90.0, 200.0]), point(131e3, [300.0, 4e3, 2e4])];
    let axes = Axes::around(&points);
    assert_eq!([axes.x(0.0), axes.x(140e3)], [LEFT, RIGHT]);
    assert_eq!([10.0, 1e3, 1e5].map(|us| axes.y(us)), [BOTTOM, TOP.midpoint(BOTTOM), TOP]);
    let picture = Plot { title: "a<b&c", points: &points }.to_string();
    for label in [">10 µs<", ">100 ms<", ">140k<", ">a&lt;b&amp;c<"] {
        assert!(picture.contains(label), "{label}");
    }
    for points in [&[][..], &[point(0.01, [0.0; 3])]] {
        let picture = Plot { title: "", points }.to_string();
        assert!(!picture.contains("NaN") && !picture.contains("inf"));
    }
}
