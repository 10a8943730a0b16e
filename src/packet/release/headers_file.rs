//! A site's `_headers`: a path, and below it the headers of its responses.

use super::pattern::{Asked, Pattern, Template};
use super::rules::{Rules, for_each_line};

pub(crate) const HEADERS_FILE: &str = "_headers";
/// They say how a message is framed, or which bytes it holds. Only the server knows that.
const OWN_HEADERS: [&str; 15] = [
    "accept-ranges",
    "connection",
    "content-encoding",
    "content-length",
    "content-range",
    "date",
    "etag",
    "keep-alive",
    "last-modified",
    "location",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
/// A second value of these takes the place of the first, since they are no lists.
const SINGLE_HEADERS: [&str; 5] = [
    "access-control-allow-origin",
    "content-disposition",
    "content-type",
    "expires",
    "x-frame-options",
];
const MAX_HEADERS_OF_RULE: usize = 100;
/// What all rules together may add to a response. Browsers refuse not much more.
const MAX_HEADERS: usize = 100;
const MAX_BYTES: usize = 64 << 10;

/// Without a value it takes the header away.
type Header = (String, Option<Template>);

#[derive(Debug, Default)]
pub(crate) struct HeaderRules(Rules<Vec<Header>>);

impl HeaderRules {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, String> {
        let mut rules = Rules::<Vec<Header>>::default();
        for_each_line(HEADERS_FILE, bytes, |line| {
            if ["/", "https://", "http://"].iter().any(|start| line.starts_with(start)) {
                let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
                let path = words.next().filter(|_| words.next().is_none());
                let path = path.ok_or("a path stands alone in its line, with %20 for a space")?;
                let pattern = Pattern::parse(path).map_err(|fault| format!("'{path}': {fault}"))?;
                return rules.push(pattern, Vec::new());
            }
            let (pattern, headers) = rules.last_mut().ok_or("expected a path, such as /*")?;
            if headers.len() == MAX_HEADERS_OF_RULE {
                return Err(format!("a path has more than {MAX_HEADERS_OF_RULE} headers"));
            }
            headers.push(parse_header(line, pattern)?);
            Ok(())
        })?;
        Ok(Self(rules))
    }

    /// Each name that the rules mention, and its value unless they take it away. `None` if that
    /// comes to more than a response can hold.
    pub(crate) fn headers(&self, asked: Asked<'_>) -> Option<Vec<(&str, Option<String>)>> {
        let (mut all, mut bytes) = (Vec::<(&str, Option<String>)>::new(), 0);
        for (headers, captures) in self.0.matching(asked) {
            for (name, template) in headers {
                let is_cookie = name.eq_ignore_ascii_case("set-cookie") && template.is_some();
                let place = all.iter().position(|it| !is_cookie && it.0.eq_ignore_ascii_case(name));
                let before = place.and_then(|place| all.remove(place).1);
                let is_list = !SINGLE_HEADERS.iter().any(|it| it.eq_ignore_ascii_case(name));
                let value = template.as_ref().map(|template| {
                    let mut value =
                        before.filter(|_| is_list).map_or(String::new(), |it| it + ", ");
                    let start = value.len();
                    template.push_to(&mut value, &captures, true);
                    bytes += value.len() - start;
                    value
                });
                all.push((name, value));
                bytes += name.len();
                if all.len() > MAX_HEADERS || bytes > MAX_BYTES {
                    return None;
                }
            }
        }
        Some(all)
    }
}

fn parse_header(line: &str, pattern: &Pattern) -> Result<Header, String> {
    let (name, value) = match (line.strip_prefix('!'), line.split_once(':')) {
        (Some(name), _) => (name.trim(), None),
        (None, Some((name, value))) => (name.trim(), Some(value.trim())),
        (None, None) => return Err("expected a path, 'Name: value' or '! Name'".into()),
    };
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    let is = |other: &str| name.eq_ignore_ascii_case(other);
    if name.is_empty() || name.len() > 255 || !name.bytes().all(is_token) {
        return Err(format!("'{name}' is not the name of a header"));
    } else if OWN_HEADERS.into_iter().any(is) {
        return Err(format!("{name} is for the server to set"));
    } else if is("basic-auth") {
        return Err("Basic-Auth is not supported, and would send its passwords to all".into());
    } else if value == Some("") {
        return Err(format!("{name} has no value. '! {name}' takes a header away"));
    }
    let template = value.map(|value| pattern.template(value, false, |text| Ok(text.into())));
    Ok((name.into(), template.transpose()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rules_that_match_add_up() {
        let text = "/*\n  X-A: 1\n  X-B: 2\n  Set-Cookie: a\n  Content-Type: a/a\n\
                    /f/:name\n  x-a: :name data:\n  ! X-B\n  Set-Cookie: b\n  Content-Type: b/b\n\
                    /other\n  X-C: 3\n";
        let rules = HeaderRules::parse(text.as_bytes()).unwrap();
        let headers = rules.headers(Asked { host: "h", path: "/f/a\r\nb", is_secure: false });
        let expected = [
            ("Set-Cookie", Some("a")),
            ("x-a", Some("1, a%0D%0Ab data:")),
            ("X-B", None),
            ("Set-Cookie", Some("b")),
            ("Content-Type", Some("b/b")),
        ];
        assert_eq!(headers.unwrap(), expected.map(|(name, it)| (name, it.map(String::from))));
        let growing = HeaderRules::parse(format!("/*\n X: {}", ":splat".repeat(999)).as_bytes());
        let path = &"/a".repeat(4000);
        assert_eq!(growing.unwrap().headers(Asked { host: "h", path, is_secure: false }), None);
    }

    #[test]
    fn a_fault_has_its_file_and_line() {
        for (line, fault) in [
            ("Content-Length: 1", "for the server to set"),
            ("transfer-encoding: chunked", "for the server to set"),
            ("! Connection", "for the server to set"),
            ("Basic-Auth: a:b", "not supported"),
            ("X Y: 1", "not the name"),
            ("X-Y", "expected a path"),
            ("X-Y:", "has no value"),
            ("/a X-Y: 1", "stands alone"),
        ] {
            let error = HeaderRules::parse(format!("/*\n  {line}").as_bytes()).unwrap_err();
            assert!(error.starts_with("_headers:2: ") && error.contains(fault), "{error}");
        }
        assert!(
            HeaderRules::parse(b"X: 1").unwrap_err().starts_with("_headers:1: expected a path")
        );
    }
}
