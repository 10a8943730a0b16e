//! A site's answer from its live release.

use std::ops::ControlFlow;

use super::conditions::Validators;
use super::from_keys::NOTHING;
use super::media_type::is_gzipped;
use super::path::{self, NOT_FOUND_PAGE};
use super::read_request::{ReadRequest, Reuse};
use super::release_loading::LoadedRelease;
use super::response::{Response, status_line};
use super::state::Web;
use crate::access::Principal::Anyone;
use crate::packet::release::{
    Action, Asked, Encoding, File, HEADERS_FILE, INDEX, Item, REDIRECTS_FILE, Table,
};
use crate::repo::Requester;
use crate::wire::{Refusal, RefusalKind};

/// What a table has for a URL's path.
enum Place<'t> {
    /// With its own path.
    File(&'t str, &'t File),
    /// A page that is reached with a closing slash, or without it.
    Beside(String),
    Missing,
}

fn locate<'t>(table: &'t Table, path: &str) -> Place<'t> {
    let file = |name: &str| match table.find(name)? {
        (name, Item::File(file)) if name != REDIRECTS_FILE && name != HEADERS_FILE => {
            Some(Place::File(name, file))
        }
        _ => None,
    };
    let name = path.strip_prefix('/').unwrap_or(path);
    let found = match name.strip_suffix('/') {
        _ if name.is_empty() => file(INDEX),
        Some(bare) => file(&[name, INDEX].concat())
            .or_else(|| file(&[bare, ".html"].concat()).map(|_| Place::Beside(format!("/{bare}")))),
        None => file(name).or_else(|| file(&[name, ".html"].concat())).or_else(|| {
            file(&[name, "/", INDEX].concat()).map(|_| Place::Beside(format!("/{name}/")))
        }),
    };
    found.unwrap_or(Place::Missing)
}

pub(super) async fn answer(
    web: &Web,
    read: &ReadRequest<'_>,
    live: &LoadedRelease,
    requester: Requester<'_>,
) -> Result<Response, Refusal> {
    let (host, path) =
        (read.site.as_ref().map_or("", |site| &site.host), &path::in_nfc(&read.path));
    let asked = Asked { host, path, is_secure: read.is_secure };
    let answering = Answering { web, read, release: live, asked };
    let response = match (live.redirects.action(asked), locate(&live.table, &read.path)) {
        (Some(action), place)
            if action.is_forced || (matches!(place, Place::Missing) && !action.is_catch_all) =>
        {
            Box::pin(answering.act(action)).await?
        }
        (_, Place::File(name, file)) => answering.file(200, name, file).await?,
        (_, Place::Beside(path)) => {
            Response::redirect(301, &path::location_of(&path, read.query.as_deref()))
        }
        (catch_all, Place::Missing) => {
            return Box::pin(answering.lacking(catch_all, requester)).await;
        }
    };
    answering.with_own_headers(response)
}

#[derive(Clone, Copy)]
struct Answering<'a> {
    web: &'a Web,
    read: &'a ReadRequest<'a>,
    release: &'a LoadedRelease,
    asked: Asked<'a>,
}

impl Answering<'_> {
    fn with_own_headers(&self, response: Response) -> Result<Response, Refusal> {
        let too_many =
            || RefusalKind::Internal.because("_headers gives this path over 100 headers or 64 KiB");
        Ok(response
            .no_sniffing()
            .with_own_headers(&self.release.headers.headers(self.asked).ok_or_else(too_many)?))
    }

    /// For a path that the live release lacks.
    async fn lacking(
        &self,
        catch_all: Option<Action>,
        requester: Requester<'_>,
    ) -> Result<Response, Refusal> {
        let (path, signer) =
            (&self.read.path, self.read.site.as_ref().and_then(|site| site.signer));
        let has_extension = path.rsplit('/').next().is_some_and(|name| name.contains('.'));
        let previous = match self.web.releases.previous(self.release, signer, requester).await {
            // An app's own routes are no assets, and must work while an origin is away.
            Err(_) if catch_all.is_some() && !has_extension => None,
            previous => previous?,
        };
        if let Some(release) = &previous
            && let Place::File(name, file) = locate(&release.table, path)
            && !file.is_html()
        {
            let earlier = Answering { release, ..*self };
            return earlier.with_own_headers(earlier.file(200, name, file).await?);
        }
        self.with_own_headers(match catch_all {
            Some(action) => self.act(action).await?,
            None => self.error_page(404).await?,
        })
    }

    async fn act(&self, action: Action) -> Result<Response, Refusal> {
        if action.is_redirect() {
            let location = path::with_query(&action.target, self.read.query.as_deref());
            return Ok(Response::redirect(action.status, &location));
        }
        let place = match locate(&self.release.table, &action.target) {
            Place::Beside(path) => locate(&self.release.table, &path),
            place => place,
        };
        match place {
            Place::File(name, file) => self.file(action.status, name, file).await,
            _ => self.error_page(action.status.max(404)).await,
        }
    }

    async fn error_page(&self, status: u16) -> Result<Response, Refusal> {
        match self.release.table.find(NOT_FOUND_PAGE) {
            Some((name, Item::File(file))) => self.file(status, name, file).await,
            _ => Ok(Response::text(status_line(status), NOTHING)),
        }
    }

    /// Conditions and ranges count only if the status is 200.
    async fn file(&self, status: u16, name: &str, file: &File) -> Result<Response, Refusal> {
        let (read, pipeline) = (self.read, &self.web.pipeline);
        let form = read.encodings.pick(file);
        let vary = if file.compressed.is_empty() { "" } else { "Vary: Accept-Encoding\r\n" };
        let (response, range) = if status == 200 {
            let etag = form.id.text();
            let validators =
                Validators::of_file(str::from_utf8(&etag).unwrap_or_default(), file.modified);
            let reuse = Reuse::For(pipeline.settings().max_age);
            match read.begin_answer((&validators, form.len), reuse, async || Ok(true)).await? {
                ControlFlow::Continue(begun) => begun,
                ControlFlow::Break(response) => return Ok(response.lines(vary)),
            }
        } else {
            (Response::new(status_line(status)).lines("Cache-Control: no-cache\r\n"), 0..form.len)
        };
        let encoding = match form.encoding {
            Encoding::Brotli => "Content-Encoding: br\r\n",
            Encoding::Identity
                if !file.compressed.is_empty() || !is_gzipped(name, &file.media_type, None) =>
            {
                ""
            }
            _ => "Content-Encoding: gzip\r\n",
        };
        let response = response
            .lines(vary)
            .lines(encoding)
            .content_type([&file.media_type, ""])
            .header("Content-Length", range.end - range.start);
        if !read.wants_body || range.is_empty() {
            return Ok(response);
        }
        let content = pipeline.repo.form_content(&self.release.content, form, &Anyone).await?;
        response.body(&pipeline.repo, content.pieces(range)).await
    }
}
