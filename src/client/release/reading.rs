//! Turns a file into Blobs and its line of the table.

use std::collections::HashMap;
use std::fs;
use std::io::{self, Read};
use std::path::Path;

use super::compress::compressed_forms;
use crate::client::content::{charset_of, content_type};
use crate::packet::release::{Encoding, File, Form, Item, Piece, Role, Table};
use crate::packet::{Hash, Packet};

/// An edge fetches a whole piece for a range of it. Another size would change large files' ETags.
const PIECE_BYTES: usize = 8 << 20;
/// A file is compressed in memory.
const MAX_COMPRESSED_BYTES: u64 = 64 << 20;

pub(super) struct Reader<'a> {
    /// The release that the new one is to replace.
    live: &'a Table,
    /// By a content's id, its forms in a release that is trusted.
    known_forms: HashMap<Hash, &'a [Form]>,
    /// In seconds since 1970.
    now: u64,
}

/// Takes a Blob for the server. An error ends the reading.
pub(super) type Take<'t> = &'t mut dyn FnMut(Packet) -> io::Result<()>;

impl<'a> Reader<'a> {
    pub(super) fn new(live: &'a Table, trusted: Option<&'a Table>, now: u64) -> Self {
        let files = trusted.into_iter().flat_map(Table::sorted);
        let known_forms = files.filter_map(|(_, item)| match item {
            Item::File(file) => Some((file.content.id, &*file.compressed)),
            _ => None,
        });
        Self { live, known_forms: known_forms.collect(), now }
    }

    pub(super) fn read(&self, name: &str, path: &Path, take: Take<'_>) -> io::Result<File> {
        let mut source = fs::File::open(path)?;
        let before = source.metadata()?;
        let role = if is_executable(&before) { Role::Executable } else { Role::Plain };
        let file = if before.len() <= MAX_COMPRESSED_BYTES {
            let mut data = Vec::with_capacity(before.len() as usize + 1);
            (&source).take(before.len() + 1).read_to_end(&mut data)?;
            self.of_data(name, role, &data, take)?
        } else {
            let (mut pieces, mut data) = (Vec::new(), Vec::with_capacity(PIECE_BYTES));
            let mut rest = (&mut source).take(before.len() + 1);
            while (&mut rest).take(PIECE_BYTES as u64).read_to_end(&mut data)? > 0 {
                pieces.push(piece_of(&data, take)?);
                data.clear();
            }
            self.file(name, role, None, Form::new(Encoding::Identity, pieces), Box::default())
        };
        let after = source.metadata()?;
        if file.content.len != before.len() || after.modified().ok() != before.modified().ok() {
            return Err(io::Error::other("it changed while it was read"));
        }
        Ok(file)
    }

    pub(super) fn of_data(
        &self,
        name: &str,
        role: Role,
        data: &[u8],
        take: Take<'_>,
    ) -> io::Result<File> {
        let content = form_of(Encoding::Identity, data, take)?;
        let compressed = match self.known_forms.get(&content.id) {
            Some(&forms) => forms.into(),
            None => (compressed_forms(data)?.iter())
                .map(|(encoding, bytes)| form_of(*encoding, bytes, take))
                .collect::<Result<_, _>>()?,
        };
        Ok(self.file(name, role, Some(data), content, compressed))
    }

    fn file(
        &self,
        name: &str,
        role: Role,
        data: Option<&[u8]>,
        content: Form,
        compressed: Box<[Form]>,
    ) -> File {
        let modified = match self.live.file(name) {
            Some(old) if old.content == content => old.modified,
            // Or `If-Modified-Since` could not tell the two apart.
            Some(old) if old.modified.abs_diff(self.now) < 24 * 3600 => {
                self.now.max(old.modified + 1)
            }
            _ => self.now,
        };
        let media_type = content_type(name);
        let media_type = [media_type, charset_of(media_type, data)].concat().into();
        File { role, modified, media_type, content, compressed }
    }
}

fn form_of(encoding: Encoding, data: &[u8], take: Take<'_>) -> io::Result<Form> {
    let pieces = data.chunks(PIECE_BYTES).map(|data| piece_of(data, take));
    Ok(Form::new(encoding, pieces.collect::<Result<_, _>>()?))
}

pub(super) fn piece_of(data: &[u8], take: Take<'_>) -> io::Result<Piece> {
    let blob = Packet::blob(data).map_err(io::Error::other)?;
    let piece = Piece { len: data.len() as u64, hash: blob.hash() };
    take(blob).map(|()| piece)
}

#[cfg(unix)]
fn is_executable(metadata: &fs::Metadata) -> bool {
    std::os::unix::fs::PermissionsExt::mode(&metadata.permissions()) & 0o100 != 0
}

#[cfg(not(unix))]
fn is_executable(_: &fs::Metadata) -> bool {
    false
}
