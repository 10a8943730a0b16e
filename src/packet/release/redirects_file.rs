//! A site's `_redirects`: one rule a line, as `FROM TO [STATUS][!]`.

use super::pattern::{Asked, Pattern, Template, decoded};
use super::rules::{Rules, for_each_line};
use super::url::{escape_path, escape_url};

pub(crate) const REDIRECTS_FILE: &str = "_redirects";
const REDIRECTS: [u16; 5] = [301, 302, 303, 307, 308];
const REWRITES: [u16; 4] = [200, 404, 410, 451];

#[derive(Debug)]
struct Rule {
    target: Template,
    status: u16,
    is_forced: bool,
    is_catch_all: bool,
}

/// What a rule does with one request.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Action {
    pub(crate) status: u16,
    /// A redirect's location, or the decoded path of the file to serve.
    pub(crate) target: String,
    /// It holds although the path has a file.
    pub(crate) is_forced: bool,
    pub(crate) is_catch_all: bool,
}

impl Action {
    pub(crate) fn is_redirect(&self) -> bool {
        REDIRECTS.contains(&self.status)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Redirects(Rules<Rule>);

impl Redirects {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, String> {
        let mut rules = Rules::default();
        for_each_line(REDIRECTS_FILE, bytes, |line| {
            let (pattern, rule) = parse_rule(line)?;
            rules.push(pattern, rule)
        })?;
        Ok(Self(rules))
    }

    /// The paths that rules serve whatever was asked for.
    pub(crate) fn fixed_rewrites(&self) -> impl Iterator<Item = &str> {
        let rewrites = self.0.iter().filter(|rule| REWRITES.contains(&rule.status));
        rewrites.filter_map(|rule| rule.target.fixed_text())
    }

    /// That of the first rule that matches, and that does not send the reader back to the same path.
    pub(crate) fn action(&self, asked: Asked<'_>) -> Option<Action> {
        self.0.matching(asked).find_map(|(rule, captures)| {
            let Rule { status, is_forced, is_catch_all, .. } = *rule;
            let mut action = Action { status, target: String::new(), is_forced, is_catch_all };
            let is_redirect = action.is_redirect();
            rule.target.push_to(&mut action.target, &captures, is_redirect);
            // With two slashes the reader's own text would name a host.
            let slash_count = action.target.bytes().take_while(|&byte| byte == b'/').count();
            action.target.drain(..slash_count.saturating_sub(1));
            let is_loop = is_redirect && escape_path(asked.path).to_string() == action.target;
            (!is_loop).then_some(action)
        })
    }
}

fn parse_rule(line: &str) -> Result<(Pattern, Rule), String> {
    let words = Vec::from_iter(line.split_whitespace().take_while(|word| !word.starts_with('#')));
    let (from, to, status) = match words[..] {
        [from, to] => (from, to, "301"),
        [from, to, status] if !status.contains(['=', '/']) => (from, to, status),
        _ if words.iter().any(|word| word.contains('=') && !word.contains('/')) => {
            return Err(
                "conditions on the query, country, language or role are not supported".into()
            );
        }
        _ => return Err("expected a path, where it leads, and perhaps a status".into()),
    };
    let pattern = Pattern::parse(from).map_err(|fault| format!("'{from}': {fault}"))?;
    let number = status.strip_suffix('!').unwrap_or(status).parse().ok();
    let Some(number) = number.filter(|it| REDIRECTS.contains(it) || REWRITES.contains(it)) else {
        return Err(format!("the status '{status}' is none of {REDIRECTS:?} and {REWRITES:?}"));
    };
    let is_path = to.starts_with('/') && !to.starts_with("//");
    let is_url = to.starts_with("https://") || to.starts_with("http://");
    let target = match REDIRECTS.contains(&number) {
        _ if !is_path && !is_url => Err("it starts with neither one '/' nor 'https://'".into()),
        true => pattern.template(to, true, |text| Ok(escape_url(text).collect())),
        false if is_url => Err(format!("{number} serves a file of this site, and is no proxy")),
        false => pattern.template(to.split(['?', '#']).next().unwrap_or(to), true, decoded),
    };
    let target = target.map_err(|fault| format!("'{to}': {fault}"))?;
    let (is_forced, is_catch_all) = (status.ends_with('!'), pattern.has_splat());
    Ok((pattern, Rule { target, status: number, is_forced, is_catch_all }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_rule_that_leads_somewhere_decides() {
        let text = "\u{feff}# old\r\n\r\n/a /a/\r\n/b/* /caf\u{e9}/:splat 302! # why\r/b/c /never\n\
                    /old* /:splat\n\t/app/*\t/my%20app/index.html?x 200";
        let redirects = Redirects::parse(text.as_bytes()).unwrap();
        for (path, expected) in [
            ("/a", Some((301, "/a/"))),
            ("/a/", None),
            ("/b/c", Some((302, "/caf%C3%A9/c"))),
            ("/b/\r\nX: 1", Some((302, "/caf%C3%A9/%0D%0AX%3A%201"))),
            ("/old/evil.example", Some((301, "/evil.example"))),
            ("/old\\evil.example", Some((301, "/%5Cevil.example"))),
            ("/app/x", Some((200, "/my app/index.html"))),
        ] {
            let action = redirects.action(Asked { host: "h", path, is_secure: false });
            assert_eq!(action.as_ref().map(|it| (it.status, &*it.target)), expected, "{path}");
        }
    }

    #[test]
    fn a_fault_has_its_file_and_line() {
        for (line, fault) in [
            ("/a", "expected a path"),
            ("a /b", "neither '/'"),
            ("/a b", "neither one '/'"),
            ("/a /b 299", "the status '299'"),
            ("/a /b 302 Country=nl", "conditions"),
            ("/a id=:id /b", "conditions"),
            ("/a?x /b", "a query"),
            ("/a https://example.org 200", "no proxy"),
            ("/a /:splat", "gives ':splat' no value"),
            ("/:year /:yaer", "gives ':yaer' no value"),
            ("/*/* /b", "two '*'"),
            ("/:a/:a /b", "is taken"),
            ("/:a.html /b", "not all of its segment"),
            ("https://example.org:8443/a /b", "a port"),
            ("/a /b\0", "control character"),
        ] {
            let error = Redirects::parse(format!("/x /y\r\n\n{line}").as_bytes()).unwrap_err();
            assert!(error.starts_with("_redirects:3: ") && error.contains(fault), "{error}");
        }
    }
}
