//! AUDIT.

use super::context::Context;
use super::stream::{AuditFilter, Stream};
use crate::repo::engine::AUDIT_FIELDS;
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::wire::{Refusal, RefusalKind};

pub(super) async fn open(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Stream, Refusal> {
    let grant = cx.rules.grant(request.principal)?;
    let term = |word: &str| {
        let (name, value) = word.split_once('=')?;
        Some((AUDIT_FIELDS.iter().position(|field| *field == name)?, value.to_owned()))
    };
    let terms = request.text()?.split_whitespace().map(term).collect::<Option<_>>();
    let terms = terms.ok_or_else(|| {
        RefusalKind::Invalid.because(format_args!(
            "the filter is name=value words, with the names {}",
            AUDIT_FIELDS.join(", ")
        ))
    })?;
    grant.check_ring0("audit")?;
    Ok(Stream::Audit(AuditFilter(terms)))
}
