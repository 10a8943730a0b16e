//! The addresses that one origin answers for.

use crate::packet::Prefix;

#[derive(Debug, Clone)]
pub(crate) struct Route {
    pub(crate) prefix: Prefix,
    /// The longer prefixes inside it, which are another's.
    pub(crate) nested: Vec<Prefix>,
    /// Names the origin to people.
    pub(crate) origin: String,
}

impl Route {
    pub(crate) fn owns(&self, address: &str) -> bool {
        self.prefix.covers(address) && !self.nested.iter().any(|inner| inner.covers(address))
    }

    /// Whether it owns anything under `prefix`.
    pub(crate) fn concerns(&self, prefix: &Prefix) -> bool {
        prefix.covers(self.prefix.as_str()) || self.owns(prefix.as_str())
    }
}

/// The place of the route that owns `address`.
pub(crate) fn owner_among(routes: &[Route], address: &str) -> Option<usize> {
    routes.iter().position(|route| route.owns(address))
}
