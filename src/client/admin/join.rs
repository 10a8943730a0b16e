//! Requests for an account.

use std::collections::BTreeMap;

use super::config::if_present;
use super::lines::{Lines, PASSWORD_TAG};
use super::{Admin, AdminError, NewAccount, Result, declined};
use crate::access::join::{REQUESTER_HEADER, reply_coordinate, request_coordinate};
use crate::access::{ANYONE, RING0, check_name};
use crate::client::Credential;
use crate::packet::{Hash, Layer, Prefix, Signer, Tai, Urc, Verifier};
use crate::sign::SecretKey;

const FOLDER: &str = "join/";
/// A reply names so many of the requests that it answers.
const MAX_ANSWERED: usize = 200;

/// The latest request of one signer for one name.
#[derive(Debug)]
pub struct JoinRequest {
    pub name: String,
    /// A request without one cannot be approved.
    pub signer: Option<Verifier>,
    pub tai: Tai,
    pub message: Option<String>,
    is_from_password: bool,
    hash: Hash,
}

fn check_may_be_asked_for(name: &str) -> Result<()> {
    check_name("an account name", name)?;
    if [RING0, ANYONE].contains(&name) {
        return declined(format!("the name '{name}' is reserved"));
    }
    Ok(())
}

impl Admin {
    /// Gives the key that an approval would admit.
    pub fn request_account(
        &mut self,
        name: &str,
        credential: &Credential,
        message: Option<&str>,
    ) -> Result<Verifier> {
        check_may_be_asked_for(name)?;
        let mut plex = self.client.next_version(&request_coordinate(name)?)?;
        if let Some(message) = message {
            plex = plex.header("Message", message);
        }
        if matches!(credential, Credential::Password(_)) {
            plex = plex.header("Credential", PASSWORD_TAG);
        }
        let key = self.requester_key(name, credential)?;
        self.client.store(&key.seal_new(&plex, b"")?)?;
        Ok(key.verifier())
    }

    pub fn join_requests(&mut self) -> Result<Vec<JoinRequest>> {
        self.requests_under(&format!("//repo/admin/request//{FOLDER}").parse()?)
    }

    fn requests_under(&mut self, prefix: &Prefix) -> Result<Vec<JoinRequest>> {
        let mut latest = BTreeMap::<String, BTreeMap<_, _>>::new();
        for version in self.versions_under(prefix)? {
            if let Some(name) =
                version.coordinate.key().strip_prefix(FOLDER).filter(|it| !it.ends_with("/reply"))
            {
                latest.entry(name.into()).or_default().insert(version.signer, version);
            }
        }
        let mut requests = Vec::new();
        for (name, mut by_signer) in latest {
            // Each Seal's Plex is a version too.
            if by_signer.len() > 1 {
                by_signer.remove(&None);
            }
            for (signer, version) in by_signer {
                let tai = version.tai;
                let Some(head) = if_present(self.client.headers(&version.into()))? else {
                    continue;
                };
                let headers = head.head().headers();
                requests.push(JoinRequest {
                    name: name.clone(),
                    signer,
                    tai,
                    hash: head.head().hash(),
                    message: headers.get("Message").map(Into::into),
                    is_from_password: headers.get("Credential") == Some(PASSWORD_TAG),
                });
            }
        }
        Ok(requests)
    }

    /// Gives at least one.
    fn requests_for(&mut self, name: &str, signer: Option<Verifier>) -> Result<Vec<JoinRequest>> {
        let mut requests =
            self.requests_under(&format!("{}/|/", request_coordinate(name)?).parse()?)?;
        requests.retain(|request| signer.is_none() || request.signer == signer);
        if requests.is_empty() {
            let by = signer.map(|signer| format!(" by {signer}")).unwrap_or_default();
            return Err(AdminError::Absent(format!("there is no request for '{name}'{by}")));
        }
        Ok(requests)
    }

    /// Gives the key that was admitted. A replaced account passes nothing on.
    pub fn approve(
        &mut self,
        name: &str,
        signer: Option<Verifier>,
        may_replace: bool,
        new: &NewAccount,
    ) -> Result<Verifier> {
        check_may_be_asked_for(name)?;
        let requests = self.requests_for(name, signer)?;
        let [request] = requests.as_slice() else {
            let count = requests.len();
            return declined(format!(
                "{count} keys ask for '{name}': give the verifier to approve"
            ));
        };
        let Some(signer) = request.signer else {
            return declined(format!("the request for '{name}' is not signed"));
        };
        if !may_replace && self.has_account(name)? {
            return declined(format!("the account '{name}' exists already (--replace ends it)"));
        }
        let mut members = Lines::default();
        let tag = request.is_from_password.then_some(PASSWORD_TAG);
        members.add_member(Signer::Hsb3(signer), tag.as_slice());
        self.start_account(name, &members, new)?;
        self.reply(name, "approved", &requests)?;
        self.detach_versions(&request_coordinate(name)?, Some(signer))?;
        Ok(signer)
    }

    /// Without a signer, it drops every request for the name.
    pub fn reject(&mut self, name: &str, signer: Option<Verifier>) -> Result<()> {
        let requests = self.requests_for(name, signer)?;
        self.reply(name, "denied", &requests)?;
        self.detach_versions(&request_coordinate(name)?, signer)
    }

    fn reply(&mut self, name: &str, status: &str, requests: &[JoinRequest]) -> Result<()> {
        let mut lines = vec![("Request-Status".into(), status.into())];
        for JoinRequest { hash, signer, .. } in requests.iter().take(MAX_ANSWERED) {
            lines.push(("+Link".into(), format!("request {hash}")));
            lines.extend(signer.map(|signer| (REQUESTER_HEADER.into(), signer.to_string())));
        }
        self.write_at(&reply_coordinate(name)?, &Lines(lines))
    }

    /// The key that signs a request with this credential.
    pub fn requester_key(&self, name: &str, credential: &Credential) -> Result<SecretKey> {
        match credential {
            Credential::Key(key) => Ok(key.clone()),
            Credential::Password(password) => self.password_key(name, password),
            Credential::Ssh(_) => declined("an SSH key cannot sign a request"),
        }
    }

    /// Where the reply to a request for `name` will be.
    pub fn reply_prefix(name: &str) -> Result<Prefix> {
        Ok(format!("{}/|/", reply_coordinate(name)?).parse()?)
    }

    /// What has become of the latest request by `signer`, whose key this client must log in with.
    pub fn request_status(&mut self, name: &str, signer: Verifier) -> Result<String> {
        let at = |coordinate, signer| Urc::Name(coordinate, Layer::SealBy(signer).into());
        let request = if_present(self.client.get(&at(request_coordinate(name)?, signer)))?;
        let reply = if_present(self.client.get(&at(reply_coordinate(name)?, self.repository)))?;
        let link = request.map(|request| format!("request {}", request.hash()));
        let headers = reply.as_ref().map(|reply| reply.head().headers()).unwrap_or_default();
        let is_answered = link.is_none_or(|link| headers.all("+Link").any(|it| it == link));
        Ok(headers.get("Request-Status").filter(|_| is_answered).unwrap_or("pending").into())
    }
}
