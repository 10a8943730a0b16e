use crate::client::Error;

const MAX_INTERIM_RESPONSES: usize = 32;

/// Counts the 1xx responses that a proxy may send ahead of the final one.
#[derive(Default)]
pub(super) struct Interim(usize);

impl Interim {
    /// Whether another response follows one with this status. After 101, HTTP has ended.
    pub(super) fn skips(&mut self, status: u16) -> Result<bool, Error> {
        if !matches!(status, 100 | 102..=199) {
            return Ok(false);
        }
        self.0 += 1;
        if self.0 > MAX_INTERIM_RESPONSES {
            return Err(bad_http("too many 1xx responses, and no final one"));
        }
        Ok(true)
    }
}

pub(super) fn bad_http(fault: impl ToString) -> Error {
    Error::WrongAnswer(format!("bad HTTP: {}", fault.to_string()))
}
