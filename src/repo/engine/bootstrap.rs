//! Opens a repository, and gives a new one its key and first packets.

use std::path::Path;

use super::repository::Repository;
use super::rules::{RuleSnapshots, read_tip};
use crate::access::{ANYONE, ConfigKind, RING0};
use crate::packet::{Head, Layer, PacketError, PlexBuilder, Signer, Tai, Verifier};
use crate::repo::options::Options;
use crate::runtime::once_released;
use crate::sign::{KeyError, Phc, SecretKey};
use crate::store::{self, Folder, Log, OpenError, Put, StoreError, Urgency, Write};
use crate::wire::RING0_KEY_FILE;

pub(crate) const KEY_FILE: &str = "repo.key";

/// What counts at the first start only.
#[derive(Debug, Clone, Default)]
pub(crate) struct FirstStart {
    pub(crate) password: Option<String>,
    pub(crate) phc: Option<Phc>,
    pub(crate) repo_name: Option<String>,
    /// The rules of `anyone`.
    pub(crate) public_rules: Vec<String>,
    /// A standby's copies of the active server's keys.
    pub(crate) key: Option<SecretKey>,
    pub(crate) ring0_key: Option<SecretKey>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Packet(#[from] PacketError),
    #[error("ring0's password: {0}")]
    Password(#[from] KeyError),
    #[error(
        "{KEY_FILE} in the data folder is missing, damaged or another repository's. Put it back from a backup"
    )]
    Key,
    #[error("--key names another repository's key. Copy {KEY_FILE} from the active server")]
    GivenKey,
    #[error("cannot make a shard's inbox: {0}. Raise `ulimit -n`")]
    Inbox(#[from] std::io::Error),
}

impl Repository {
    /// Waits a moment for the lock of a server that has just been killed.
    pub(crate) fn lock_folder(path: &Path) -> Result<Folder, OpenError> {
        once_released(|error| matches!(error, OpenError::Locked(_)), || Folder::open_to_serve(path))
    }

    /// Refuses to go on without the object store, if some segments are only there.
    pub(crate) fn check_bucket(&self) -> Result<(), StartError> {
        if self.store.cold_fetches().is_none() && self.store.has_cold_segments()? {
            return Err(OpenError::NoBucket.into());
        }
        Ok(())
    }

    pub(crate) fn open(
        folder: Folder,
        first: &FirstStart,
        options: Options,
        store_options: store::Options,
    ) -> Result<Self, StartError> {
        let store = folder.open_store(store_options)?;
        let is_new = !store.is_initialised();
        let key = match first.key.clone() {
            Some(given) => given,
            None => read_or_make_key(&folder, KEY_FILE, is_new)?,
        };
        if !is_new && store.view()?.next_child("//repo/admin/identity//root/|/", "plex/")?.is_some()
        {
            let own_identity = format!("//repo/admin/identity//root/|/seal/{}/", key.verifier());
            let wrong_key =
                if first.key.is_some() { StartError::GivenKey } else { StartError::Key };
            store.view()?.next_child(&own_identity, "")?.ok_or(wrong_key)?;
        }
        for (file, given) in [(KEY_FILE, &first.key), (RING0_KEY_FILE, &first.ring0_key)] {
            if let Some(given) = given
                && folder.read(file)?.is_none()
            {
                folder.write(file, &given.reveal())?;
            }
        }
        let rules = RuleSnapshots::load(store.clone(), key.verifier())?;
        let repository = Self::new(folder, store, key, rules, options);
        if is_new {
            repository.initialise(first)?
        } else {
            repository.warn_of_ignored(first)?
        }
        Ok(repository)
    }

    /// A crash in here leaves the store marked as new, and the next start writes newer versions.
    fn initialise(&self, first: &FirstStart) -> Result<(), StartError> {
        let (phc, name) =
            (first.phc.unwrap_or_default(), first.repo_name.as_deref().unwrap_or("localhost"));
        let ring0_members = self.ring0_members(first.password.as_deref(), &phc)?;
        let anyone_rules = first.public_rules.iter().map(|rule| ("ACL-Rule", rule.clone()));
        self.write_config(&[
            (ConfigKind::Identity, vec![("Repo-Name", name.into()), ("PHC", phc.to_string())]),
            (ConfigKind::AccountAuth(RING0), vec![("Ring1-Name", RING0.into())]),
            (ConfigKind::AccountMembers(RING0), ring0_members),
            (ConfigKind::AccountPolicy(RING0), vec![("ACL-Rule", "rwl //".into())]),
            (ConfigKind::AccountAuth(ANYONE), vec![("Ring1-Name", ANYONE.into())]),
            (ConfigKind::AccountPolicy(ANYONE), anyone_rules.collect()),
        ])?;
        self.store.mark_initialised()?;
        tracing::info!("made a new repository in {}", self.folder.path().display());
        Ok(())
    }

    /// Replaces ring0's password, and makes the folder's key file a member again.
    pub(crate) fn reset_password(&self, password: Option<&str>) -> Result<(), StartError> {
        let members = ConfigKind::AccountMembers(RING0).coordinate()?;
        let in_force =
            match read_tip(&self.store, &members, &Layer::SealBy(self.key.verifier()).into()) {
                // This is the way back in after such damage.
                Err(StoreError::Damaged(_)) => None,
                in_force => in_force?,
            };
        let old_lines = in_force
            .as_deref()
            .map(Head::parse)
            .transpose()?
            .map(|head| head.headers())
            .unwrap_or_default();
        let is_kept = |(name, line): &(&str, &str)| {
            name.starts_with("Member")
                && !line.split(' ').any(|tag| tag == "password" || tag == "key-file")
        };
        let mut members = self.ring0_members(password, &self.rules.current().identity.phc)?;
        members
            .extend(old_lines.iter().filter(is_kept).map(|(name, line)| (name, line.to_owned())));
        self.write_config(&[
            (ConfigKind::AccountAuth(RING0), vec![("Ring1-Name", RING0.into())]),
            (ConfigKind::AccountMembers(RING0), members),
        ])
    }

    /// The `Member` lines of the folder's own ring0 key and of a password.
    fn ring0_members<'a>(
        &self,
        password: Option<&str>,
        phc: &Phc,
    ) -> Result<Vec<(&'a str, String)>, StartError> {
        let mut lines = vec![format!(
            "{} key-file",
            read_or_make_key(&self.folder, RING0_KEY_FILE, true)?.verifier()
        )];
        if let Some(password) = password {
            lines.push(format!("{} password", self.password_verifier(password, phc)?));
        }
        if password == Some("init") {
            lines.push(format!(
                "{} password",
                SecretKey::from_token("init", RING0, self.key.verifier())?.verifier()
            ));
        }
        Ok(lines.into_iter().map(|line| ("Member", line)).collect())
    }

    fn password_verifier(&self, password: &str, phc: &Phc) -> Result<Verifier, KeyError> {
        Ok(SecretKey::from_password(password, RING0, self.key.verifier(), phc)?.verifier())
    }

    /// Seals and stores configuration while no shard is running.
    fn write_config(
        &self,
        packets: &[(ConfigKind<'_>, Vec<(&str, String)>)],
    ) -> Result<(), StartError> {
        let (mut writes, mut chosen) = (Vec::new(), Tai::default());
        for (kind, headers) in packets {
            // ring0 may have dated the version in force ahead of the clock.
            let tip = self
                .store
                .view()?
                .tip(&kind.coordinate()?, &Layer::SealBy(self.key.verifier()).into())?;
            let after_tip = tip.map(|tip| tip.tai.next()).unwrap_or_default();
            chosen = self.choose_tai(0, chosen);
            let plex = PlexBuilder::new(kind.coordinate()?).tai(chosen.max(after_tip));
            let seal = self.key.seal_new(
                &headers.iter().fold(plex, |plex, (name, value)| plex.header(*name, value)),
                b"",
            )?;
            let mut put = Put::new(&seal.head(), seal.bytes().clone());
            put.mirror();
            put.urgency = Urgency::Essential;
            if chosen >= after_tip {
                put.note_chosen_tai();
            }
            writes.push(Write::Put(put));
        }
        let mut log = Log::mixed(self.store.clone());
        futures_lite::future::block_on(async {
            let outcomes = log.write(&writes.iter().collect::<Vec<_>>()).await;
            log.settle();
            log.close().await;
            outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
            for (kind, _) in packets {
                self.rules.reload(kind.coordinate()?).await;
            }
            Ok(())
        })
    }

    fn warn_of_ignored(&self, first: &FirstStart) -> Result<(), StartError> {
        let rules = self.rules.current();
        let identity = &rules.identity;
        if first.repo_name.as_ref().is_some_and(|name| *name != identity.name) {
            tracing::warn!(
                "--repo-name counts at the first start only; the name stays '{}'",
                identity.name
            );
        }
        if first.phc.is_some_and(|phc| phc != identity.phc) {
            tracing::warn!("--phc counts at the first start only; it stays {}", identity.phc);
        }
        if let Some(password) = &first.password
            && !rules
                .has_member(RING0, Signer::Hsb3(self.password_verifier(password, &identity.phc)?))
        {
            tracing::warn!(
                "--default-password counts at the first start only, and this is not ring0's password"
            );
        }
        Ok(())
    }
}

fn read_or_make_key(folder: &Folder, file: &str, may_make: bool) -> Result<SecretKey, StartError> {
    match folder.read(file)?.and_then(|text| text.parse().ok()) {
        Some(key) => Ok(key),
        None if may_make => {
            let key = SecretKey::generate();
            folder.write(file, &key.reveal())?;
            Ok(key)
        }
        None => Err(StartError::Key),
    }
}
