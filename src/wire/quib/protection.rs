//! ChaCha20-Poly1305 for packets, and ChaCha20 for their headers.

use bytes::BytesMut;
use chacha20::cipher::StreamCipherCore;
use chacha20::variants::Ietf;
use chacha20::{ChaChaCore, KeyIvInit, R20};
use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit};
use quinn_proto::crypto::{AeadKey, CryptoError, HeaderKey, HmacKey, PacketKey};

use super::labels;
use super::secret::{Secret, derive};

pub(super) const TAG_BYTES: usize = 16;
const SAMPLE_BYTES: usize = 16;
const MAX_NUMBER_BYTES: usize = 4;

type Nonce = [u8; 12];

pub(super) struct Cipher(ChaCha20Poly1305);

impl Cipher {
    pub(super) fn new(key: &[u8; 32]) -> Self {
        Self(ChaCha20Poly1305::new(key.into()))
    }

    /// `bytes` ends with room for the tag.
    fn seal_with(&self, nonce: Nonce, header: &[u8], bytes: &mut [u8]) {
        let (text, room) = bytes.split_at_mut(bytes.len() - TAG_BYTES);
        let tag = self.0.encrypt_inout_detached(&nonce.into(), header, text.into());
        room.copy_from_slice(&tag.expect("a packet is far below the cipher's 256 GiB"));
    }

    fn open_with<'a>(
        &self,
        nonce: Nonce,
        header: &[u8],
        bytes: &'a mut [u8],
    ) -> Result<&'a mut [u8], CryptoError> {
        let (text, tag) = bytes.split_last_chunk_mut::<TAG_BYTES>().ok_or(CryptoError)?;
        self.0
            .decrypt_inout_detached(&nonce.into(), header, (&mut *text).into(), &(*tag).into())
            .map_err(|_| CryptoError)?;
        Ok(text)
    }
}

/// The nonce is zero, so a key may seal only one message.
impl AeadKey for Cipher {
    fn seal(&self, bytes: &mut Vec<u8>, header: &[u8]) -> Result<(), CryptoError> {
        bytes.extend([0; TAG_BYTES]);
        self.seal_with(Nonce::default(), header, bytes);
        Ok(())
    }

    fn open<'a>(&self, bytes: &'a mut [u8], header: &[u8]) -> Result<&'a mut [u8], CryptoError> {
        self.open_with(Nonce::default(), header, bytes)
    }
}

pub(super) struct PacketCipher {
    cipher: Cipher,
    iv: Secret,
}

impl PacketCipher {
    pub(super) fn new(secret: &Secret) -> Self {
        let cipher = Cipher::new(&derive(labels::PACKET_KEY, &**secret));
        Self { cipher, iv: derive(labels::PACKET_IV, &**secret) }
    }

    fn nonce(&self, number: u64) -> Nonce {
        let number = u128::from(number).to_be_bytes();
        std::array::from_fn(|index| self.iv[index] ^ number[4 + index])
    }
}

impl PacketKey for PacketCipher {
    fn encrypt(&self, number: u64, packet: &mut [u8], header_len: usize) {
        let (header, payload) = packet.split_at_mut(header_len);
        self.cipher.seal_with(self.nonce(number), header, payload);
    }

    fn decrypt(&self, number: u64, header: &[u8], body: &mut BytesMut) -> Result<(), CryptoError> {
        let len = self.cipher.open_with(self.nonce(number), header, body)?.len();
        body.truncate(len);
        Ok(())
    }

    fn tag_len(&self) -> usize {
        TAG_BYTES
    }

    // Both limits are those of RFC 9001, section 6.6.
    fn confidentiality_limit(&self) -> u64 {
        1 << 62
    }

    fn integrity_limit(&self) -> u64 {
        1 << 36
    }
}

/// Header protection as in RFC 9001, section 5.4.
pub(super) struct HeaderMask(Secret);

impl HeaderMask {
    pub(super) fn new(secret: &Secret) -> Self {
        Self(derive(labels::HEADER_KEY, &**secret))
    }

    fn apply(&self, number_at: usize, packet: &mut [u8], is_masked: bool) {
        let sample = packet.get(number_at + MAX_NUMBER_BYTES..).unwrap_or_default();
        let Some((counter, rest)) = sample.split_first_chunk() else { return };
        let Some(nonce) = rest.first_chunk::<12>() else { return };
        // The core, since the stream cipher around it panics at the last block, which a peer can pick.
        let mut core = ChaChaCore::<R20, Ietf>::new((&*self.0).into(), nonce.into());
        core.set_block_pos(u32::from_le_bytes(*counter));
        let mut mask = Default::default();
        core.write_keystream_block(&mut mask);

        let before = packet[0];
        let is_long = before & 0x80 != 0;
        packet[0] ^= mask[0] & if is_long { 0x0f } else { 0x1f };
        let number_len = usize::from(if is_masked { packet[0] } else { before } & 3) + 1;
        for (byte, mask) in packet[number_at..][..number_len].iter_mut().zip(&mask[1..]) {
            *byte ^= mask;
        }
    }
}

impl HeaderKey for HeaderMask {
    fn decrypt(&self, number_at: usize, packet: &mut [u8]) {
        self.apply(number_at, packet, true);
    }

    fn encrypt(&self, number_at: usize, packet: &mut [u8]) {
        self.apply(number_at, packet, false);
    }

    fn sample_size(&self) -> usize {
        SAMPLE_BYTES
    }
}

/// Makes the tokens with which an endpoint disowns a connection that it has forgotten.
pub(super) struct ResetKey(Secret);

impl ResetKey {
    pub(super) fn new(secret: &[u8]) -> Self {
        Self(derive(labels::RESET_KEY, secret))
    }
}

impl HmacKey for ResetKey {
    fn sign(&self, data: &[u8], signature: &mut [u8]) {
        blake3::Hasher::new_keyed(&self.0).update(data).finalize_xof().fill(signature);
    }

    fn signature_len(&self) -> usize {
        blake3::OUT_LEN
    }

    fn verify(&self, data: &[u8], signature: &[u8]) -> Result<(), CryptoError> {
        (blake3::keyed_hash(&self.0, data) == *signature).then_some(()).ok_or(CryptoError)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 9001, appendix A.5.
    #[test]
    fn a_packet_matches_the_standard_vector() {
        let secret = |hex| Secret::new(*blake3::Hash::from_hex(hex).unwrap().as_bytes());
        let key = secret("c6d98ff3441c3fe1b2182094f69caa2ed4b716b65488960a7a984979fb23e1c8");
        let iv = secret("e0459b3474bdd0e44a41c1440000000000000000000000000000000000000000");
        let mask = secret("25a282b9e82f06f21f488917a4fc8f1b73573685608597d0efcb076b0ab7a7a4");
        let mut packet = [&[0x42, 0x00, 0xbf, 0xf4, 0x01][..], &[0; TAG_BYTES]].concat();
        PacketCipher { cipher: Cipher::new(&key), iv }.encrypt(654_360_564, &mut packet, 4);
        HeaderMask(mask).encrypt(1, &mut packet);
        let hex: String = packet.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, "4cfe4189655e5cd55c41f69080575d7999c25a5bfb");
    }
}
