//! Work on a folder that no server has open.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::service::Service;
use crate::repo::commands::ServerInfo;
use crate::repo::engine::{FirstStart, KEY_FILE, Repository, StartError};
use crate::repo::options::Options;
use crate::repo::shard::ShardRepo;
use crate::repo::threads::Threads;
use crate::runtime::{ShardError, exit_on_panic};
use crate::sign::SecretKey;
use crate::store::{self, Folder, OpenError, Report, read_line_file};
use crate::wire::RING0_KEY_FILE;

/// Each message names the remedy.
#[derive(Debug, thiserror::Error)]
pub(crate) enum MaintenanceError {
    #[error(transparent)]
    Start(#[from] StartError),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Shard(#[from] ShardError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("{0}")]
    Other(String),
}

impl From<String> for MaintenanceError {
    fn from(message: String) -> Self {
        Self::Other(message)
    }
}

/// A data folder, and how to open it.
pub(crate) struct Target {
    pub(crate) path: PathBuf,
    pub(crate) options: Options,
    pub(crate) store_options: store::Options,
}

impl Target {
    fn open(self, folder: Folder) -> Result<Repository, StartError> {
        Repository::open(folder, &FirstStart::default(), self.options, self.store_options)
    }

    /// Runs the engine and its control socket while `work` lasts. It does not upload, and so shuts
    /// no server out of a bucket.
    pub(super) fn with_engine<T>(self, work: impl FnOnce() -> T) -> Result<T, MaintenanceError> {
        exit_on_panic();
        ShardError::check_system()?;
        let folder = Repository::lock_folder(&self.path)?;
        let repository = Arc::new(self.open(folder)?);
        repository.check_bucket()?;
        let server = ServerInfo {
            transports: Vec::new(),
            started: Instant::now(),
            skips_anonymous_signatures: false,
        };
        let idle = async |shard: Rc<ShardRepo>| shard.run((), shard.stopping()).await;
        let threads = Threads::start(repository.clone(), server, &[], |_| idle)?;
        let service = Service::start(repository.clone())?;
        let outcome = work();
        service.stop();
        threads.stop();
        Ok(outcome)
    }
}

pub(crate) fn check(target: Target) -> Result<Report, MaintenanceError> {
    let bucket = target.store_options.tier.map(|tier| tier.bucket);
    Ok(Folder::open_existing(&target.path)?.check(bucket)?)
}

/// Sets ring0's password, or with `None` removes it.
pub(crate) fn reset_password(
    target: Target,
    password: Option<&str>,
) -> Result<(), MaintenanceError> {
    let folder = Folder::open_existing(&target.path)?;
    Ok(target.open(folder)?.reset_password(password)?)
}

pub(crate) fn read_key(path: &Path) -> Result<SecretKey, MaintenanceError> {
    let key = read_line_file(path)?.and_then(|text| text.parse().ok());
    Ok(key.ok_or_else(|| format!("{} is missing, or holds no secret key", path.display()))?)
}

/// Makes the data folder from the object store, and gives its number of segments.
pub(crate) fn restore(
    target: Target,
    key: &Path,
    ring0_key: Option<&Path>,
) -> Result<usize, MaintenanceError> {
    let tier = target.store_options.tier.clone();
    let tier = tier.ok_or_else(|| "name the bucket with --object-store".to_owned())?;
    let (secret, ring0_secret) = (read_key(key)?, ring0_key.map(read_key).transpose()?);
    let folder = Folder::open(&target.path)?;
    folder.begin_restore(&*tier.bucket)?;
    folder.write(KEY_FILE, &secret.reveal())?;
    ring0_secret.map_or(Ok(()), |secret| folder.write(RING0_KEY_FILE, &secret.reveal()))?;
    let store = match target.open(folder) {
        Err(StartError::Key) => Err(format!("{} is another repository's key", key.display()))?,
        opened => opened?.store,
    };
    store.save_index().map_err(StartError::from)?;
    Ok(store.stats()?.segments)
}
