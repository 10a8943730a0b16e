//! Which form of a file a client gets.

use crate::packet::release::{Encoding, File, Form};

/// In thousandths, by [`Encoding`].
#[derive(Default, Clone, Copy)]
pub(super) struct AcceptEncoding([u16; 3]);

impl AcceptEncoding {
    pub(super) fn parse<'a>(values: impl Iterator<Item = &'a str>) -> Self {
        let (mut weights, mut others) = ([None; 3], None);
        for item in values.flat_map(|value| value.split(',')) {
            let (name, parameter) = item.split_once(';').unwrap_or((item, ""));
            let weight = match parameter.trim().strip_prefix(['q', 'Q']) {
                Some(rest) => {
                    let number = rest.strip_prefix('=').and_then(|it| it.parse::<f32>().ok());
                    (number.unwrap_or(0.0).clamp(0.0, 1.0) * 1000.0).round() as u16
                }
                None => 1000,
            };
            let is = |known: &str| name.trim().eq_ignore_ascii_case(known);
            let place = match () {
                () if is("gzip") || is("x-gzip") => &mut weights[Encoding::Gzip as usize],
                () if is("br") => &mut weights[Encoding::Brotli as usize],
                () if is("identity") => &mut weights[Encoding::Identity as usize],
                () if is("*") => &mut others,
                () => continue,
            };
            *place = Some(weight);
        }
        Self(weights.map(|weight| weight.or(others).unwrap_or(0)))
    }

    /// The smallest of those that it likes best. The plain one stands in if it takes none.
    pub(super) fn pick(self, file: &File) -> &Form {
        let weight = |form: &Form| self.0[form.encoding as usize];
        let taken = file.forms().filter(|form| weight(form) > 0);
        taken
            .max_by_key(|form| (weight(form), std::cmp::Reverse(form.len)))
            .unwrap_or(&file.content)
    }
}

#[test]
fn weights_decide_and_then_sizes() {
    use crate::packet::release::Table;
    let blob = crate::packet::Hash::of_blob(b"");
    let line = format!("file\ta\t1\ttext/plain\tidentity 9 {blob}\tbr 5 {blob}\tgzip 6 {blob}\n");
    let table = Table::parse(line.as_bytes()).unwrap();
    for (header, expected) in [
        ("", "identity"),
        ("deflate, zstd", "identity"),
        ("gzip, deflate, br", "br"),
        ("GZip", "gzip"),
        ("*", "br"),
        ("br;q=0, *", "gzip"),
        ("br; q=0.5, gzip;q=0.501", "gzip"),
        ("gzip;q=0.5, identity", "identity"),
        ("gzip;q=0.000", "identity"),
        ("gzip;q=NaN, br;q=", "identity"),
        ("brotli, xgzip", "identity"),
    ] {
        let form = AcceptEncoding::parse([header].into_iter()).pick(table.file("a").unwrap());
        assert_eq!(form.encoding.name(), expected, "{header}");
    }
}
