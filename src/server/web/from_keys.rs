//! Content that has a key of its own: the gateway's, and that of a site without a release.

use std::ops::ControlFlow;

use super::conditions::Validators;
use super::media_type::{is_gzipped, media_type};
use super::path::{self, NOT_FOUND_PAGE};
use super::read_request::{ReadRequest, Reuse};
use super::response::{NOT_FOUND, Response, is_fault};
use super::sites::SiteAt;
use crate::access::Principal::Anyone;
use crate::packet::release::INDEX;
use crate::packet::{Coordinate, PacketError, Urc};
use crate::repo::{Content, Requester};
use crate::server::pipeline::Pipeline;
use crate::wire::{Refusal, RefusalKind};

pub(super) const NOTHING: &str = "There is nothing public here.";

pub(super) fn address_of(read: &ReadRequest<'_>) -> String {
    let Some(site) = &read.site else { return path::gateway_address(&read.path) };
    let key = path::in_nfc(&read.path[1..]);
    if read.path.ends_with('/') {
        site.address(&[&key, INDEX].concat())
    } else {
        site.address(&key)
    }
}

/// Takes no selector, which would let a visitor run a page that has since been replaced.
fn parse_on_site(address: &str) -> Result<Urc, PacketError> {
    address.parse::<Coordinate>().map(Urc::from)
}

pub(super) async fn found(
    pipeline: &Pipeline,
    read: &ReadRequest<'_>,
    address: &str,
    requester: Requester<'_>,
) -> Result<Response, Refusal> {
    let (content, is_named) = match pipeline.repo.cached_content(address, &Anyone) {
        Some(content) => (content, true),
        None => {
            let urc = if read.site.is_some() { parse_on_site(address) } else { address.parse() }?;
            (
                Box::pin(pipeline.repo.content(&urc, &Anyone, requester)).await?,
                matches!(urc, Urc::Name(..)),
            )
        }
    };
    let outline = content.outline();
    let reuse = if is_named { Reuse::For(pipeline.settings().max_age) } else { Reuse::Always };
    let is_date_unique = async || match content.head().plex.filter(|_| is_named) {
        Some(plex) => Box::pin(pipeline.repo.is_alone_in_its_second(&plex)).await,
        None => Ok(true),
    };
    let version = (&Validators::of(&outline), content.len());
    let (response, range) = match read.begin_answer(version, reuse, is_date_unique).await? {
        ControlFlow::Continue(begun) => begun,
        ControlFlow::Break(response) => return Ok(response),
    };
    let (media_type, key) =
        (media_type(&content, &outline), outline.key_and_tai.map_or("", |it| it.0));
    let is_gzipped = is_gzipped(key, media_type[0], content.data_in_memory());
    let response = response
        .lines(if is_gzipped { "Content-Encoding: gzip\r\n" } else { "" })
        .content_type(media_type)
        .header("Content-Length", range.end - range.start);
    // A cache edge would fetch the first piece for nothing.
    if !read.wants_body && pipeline.repo.is_cache() {
        return Ok(response);
    }
    response.body(&pipeline.repo, content.pieces(range)).await
}

/// What is private is answered exactly as what is not there.
pub(super) async fn refused(
    pipeline: &Pipeline,
    read: &ReadRequest<'_>,
    refusal: &Refusal,
    requester: Requester<'_>,
) -> Response {
    if is_fault(refusal) {
        return Response::fault(refusal);
    }
    let stand_in = match &read.site {
        Some(site) => stand_in(pipeline, read, site, requester)
            .await
            .unwrap_or_else(|it| Some(Response::fault(&it))),
        None if refusal.kind == RefusalKind::Invalid => {
            Some(Response::text(NOT_FOUND, &refusal.detail))
        }
        None => None,
    };
    stand_in.unwrap_or_else(|| Response::text(NOT_FOUND, NOTHING))
}

/// For a file that a site lacks: the way to the folder of that name, or the site's error page.
async fn stand_in(
    pipeline: &Pipeline,
    read: &ReadRequest<'_>,
    site: &SiteAt<'_>,
    requester: Requester<'_>,
) -> Result<Option<Response>, Refusal> {
    let file = async |name: &str| -> Result<Option<Content>, Refusal> {
        let Ok(urc) = parse_on_site(&site.address(name)) else { return Ok(None) };
        match pipeline.repo.content(&urc, &Anyone, requester).await {
            Err(refusal) if !is_fault(&refusal) => Ok(None),
            found => found.map(Some),
        }
    };
    let key = path::in_nfc(&read.path[1..]);
    if !read.path.ends_with('/') && file(&format!("{key}/{INDEX}")).await?.is_some() {
        let location = path::location_of(&format!("/{key}/"), read.query.as_deref());
        return Ok(Some(Response::redirect(301, &location)));
    }
    let Some(page) = file(NOT_FOUND_PAGE).await? else { return Ok(None) };
    let len = page.len();
    let response = Response::new(NOT_FOUND)
        .header("Cache-Control", "no-cache")
        .content_type(media_type(&page, &page.outline()))
        .header("Content-Length", len);
    response.body(&pipeline.repo, page.pieces(0..len)).await.map(Some)
}
