//! Conditional and range requests.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use httpdate::parse_http_date;

use super::request_head::{RequestHead, is_number};
use crate::packet::{Outline, Tai};
use crate::wire::Refusal;

#[derive(Default)]
pub(super) struct Conditions {
    if_match: Option<String>,
    if_none_match: Option<String>,
    if_modified_since: Option<SystemTime>,
    if_unmodified_since: Option<SystemTime>,
    if_range: Option<String>,
    range: Option<String>,
}

/// What tells one version of a content from another.
pub(super) struct Validators<'a> {
    /// Without its quotes.
    pub(super) etag: &'a str,
    /// In whole seconds. A Blob has none, and nor has a version from before 1970.
    modified: Option<SystemTime>,
}

impl<'a> Validators<'a> {
    pub(super) fn of(outline: &Outline<'a>) -> Self {
        let epoch = Tai::from(SystemTime::UNIX_EPOCH).as_nanos();
        let nanos = outline.key_and_tai.and_then(|(_, tai)| tai.as_nanos().checked_sub(epoch));
        let seconds = nanos.map(|nanos| Duration::from_secs(Duration::from_nanos(nanos).as_secs()));
        Self {
            etag: outline.hash,
            modified: seconds.map(|seconds| SystemTime::UNIX_EPOCH + seconds),
        }
    }

    /// A release's file has no date until its second has begun, since another would be a version's before it.
    pub(super) fn of_file(etag: &'a str, seconds: u64) -> Self {
        let modified = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        Self { etag, modified: Some(modified).filter(|&time| time <= SystemTime::now()) }
    }

    /// HTTP allows no date that is later than the response's own.
    pub(super) fn last_modified(&self) -> Option<SystemTime> {
        self.modified.map(|modified| modified.min(SystemTime::now()))
    }
}

/// What a request gets of a content that exists.
pub(super) enum Extent {
    Whole,
    Part(Range<u64>),
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

impl Conditions {
    pub(super) fn of(head: &RequestHead<'_>) -> Self {
        if !head.has_name_starting_with(&["if-", "range"]) {
            return Self::default();
        }
        let joined = |name| head.values(name).map(String::from).reduce(|all, one| all + "," + &one);
        let date = |name| parse_http_date(&joined(name)?).ok();
        Self {
            if_match: joined("if-match"),
            if_none_match: joined("if-none-match"),
            if_modified_since: date("if-modified-since"),
            if_unmodified_since: date("if-unmodified-since"),
            if_range: joined("if-range"),
            range: joined("range").filter(|_| head.method == "GET"),
        }
    }

    pub(super) fn has_range(&self) -> bool {
        self.range.is_some()
    }

    /// A date names a version only if it is that version's own, since a tip can go back to an
    /// older one, and only if `is_date_unique` says that no other has it too.
    pub(super) async fn extent(
        &self,
        Validators { etag, modified }: &Validators<'_>,
        len: u64,
        is_date_unique: impl AsyncFn() -> Result<bool, Refusal>,
    ) -> Result<Extent, Refusal> {
        let is_own_date = async |date: Option<SystemTime>| {
            if date.is_some() && date == *modified { is_date_unique().await } else { Ok(false) }
        };
        let is_own_tag =
            |tag: &str| tag.strip_prefix('"').and_then(|it| it.strip_suffix('"')) == Some(etag);
        let names = |list: &str, weak_mark: &str| {
            let mut tags = list.split(',').map(str::trim);
            list == "*" || tags.any(|tag| is_own_tag(tag.strip_prefix(weak_mark).unwrap_or(tag)))
        };
        let is_refused = match &self.if_match {
            Some(list) => !names(list, ""),
            None => self.if_unmodified_since.is_some_and(|since| *modified > Some(since)),
        };
        if is_refused {
            return Ok(Extent::PreconditionFailed);
        }
        let is_known = match &self.if_none_match {
            Some(list) => names(list, "W/"),
            None => is_own_date(self.if_modified_since).await?,
        };
        if is_known {
            return Ok(Extent::NotModified);
        }
        let is_unchanged = match &self.if_range {
            Some(text) => is_own_tag(text) || is_own_date(parse_http_date(text).ok()).await?,
            None => true,
        };
        let range = self.range.as_ref().filter(|_| is_unchanged);
        Ok(match range.and_then(|text| byte_range(text, len)) {
            Some(range) if range.is_empty() => Extent::Unsatisfiable,
            Some(range) => Extent::Part(range),
            None => Extent::Whole,
        })
    }
}

/// The bytes of `len` that a Range header selects. `None` unless it is one well-formed range.
fn byte_range(text: &str, len: u64) -> Option<Range<u64>> {
    let (_, range) = text.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let number = |text: &str| is_number(text).then(|| text.parse().unwrap_or(u64::MAX));
    match range.trim().split_once('-')? {
        // The end of an empty content is there, but no Content-Range can name it.
        ("", _) if len == 0 => None,
        ("", count) => Some(len.saturating_sub(number(count)?)..len),
        (first, "") => Some(number(first)?..len),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..len.min(last.saturating_add(1)))
        }
    }
}
