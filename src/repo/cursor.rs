//! A cursor's text, as this server gives it out: `EPOCH.SEQ` or `EPOCH-TOLD.SEQ`.

use crate::packet::decimal;

#[derive(Clone, Copy)]
pub(crate) struct ParsedCursor<'a> {
    pub(super) epoch: &'a str,
    /// Its holder has been told every change below this number.
    pub(super) seq: u64,
    /// And none from this number on.
    pub(super) told_below: u64,
}

impl<'a> ParsedCursor<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        let (start, seq) = text.split_once('.')?;
        let seq = decimal(seq.as_bytes())?;
        let marked = start.split_once('-').and_then(|it| Some((it.0, decimal(it.1.as_bytes())?)));
        let (epoch, told_below) = marked.unwrap_or((start, seq));
        Some(Self { epoch, seq, told_below })
    }
}
