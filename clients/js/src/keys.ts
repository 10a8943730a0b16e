/** HSB3: BIP-340 Schnorr signatures, with BLAKE3 for each tagged hash. */

import { secp256k1 } from "@noble/curves/secp256k1.js";
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import { blake3 } from "@noble/hashes/blake3.js";
import { randomBytes } from "@noble/hashes/utils.js";

import { concat, decodeB64a, encodeB64a, fromTagged, toBytes, toTagged } from "./bytes.js";
import { fail } from "./error.js";

const { Point } = secp256k1;
const { Fn } = Point;

export function deriveKey(purpose: string, ...parts: (Uint8Array | string)[]): Uint8Array {
  return blake3(concat(parts), { context: toBytes(`hppr-🖧/${purpose}`) });
}

function hashToScalar(purpose: string, ...parts: Uint8Array[]): bigint {
  return Fn.create(bytesToNumberBE(deriveKey(purpose, ...parts)));
}

/** The scalar or its negation, whichever has a point with even y, and that point's x. */
function withEvenPoint(scalar: bigint): [bigint, Uint8Array] {
  const { x, y } = Point.BASE.multiply(scalar).toAffine();
  return [y % 2n === 0n ? scalar : Fn.neg(scalar), numberToBytesBE(x, 32)];
}

export class SecretKey {
  /** The public key, as `V.….H3`. */
  readonly verifier: string;
  readonly #scalar: bigint;
  readonly #x: Uint8Array;

  private constructor(scalar: bigint) {
    [this.#scalar, this.#x] = withEvenPoint(scalar);
    this.verifier = toTagged("V", this.#x);
  }

  static #firstValid(next: () => Uint8Array): SecretKey {
    for (;;) {
      const scalar = bytesToNumberBE(next());
      if (Fn.isValidNot0(scalar)) return new SecretKey(scalar);
    }
  }

  static generate(): SecretKey {
    return SecretKey.#firstValid(() => randomBytes(32));
  }

  /** The same key for the same text. It is no harder to guess than that text. */
  static fromText(text: string): SecretKey {
    if (text === "") fail("input", "a key cannot be made of empty text");
    const stream = blake3.create({ context: toBytes("hppr-🖧/adhoc-key") }).update(toBytes(text));
    return SecretKey.#firstValid(() => stream.xof(32));
  }

  /** Reads `&.….H3`, with any white space or byte order mark that a file has around it. */
  static parse(text: string): SecretKey {
    const bytes = fromTagged("&", text.trim());
    const scalar = bytes ? bytesToNumberBE(bytes) : 0n;
    if (!Fn.isValidNot0(scalar)) fail("input", "the secret key is not of the form &.….H3");
    return new SecretKey(scalar);
  }

  /** The secret, as `&.….H3`. */
  reveal(): string {
    return toTagged("&", numberToBytesBE(this.#scalar, 32));
  }

  /** Signs a Plex's digest. Give `aux` only to repeat a known signature. */
  sign(digest: Uint8Array, aux: Uint8Array = randomBytes(32)): string {
    if (aux.length !== 32 || aux.every((byte) => byte === 0)) {
      fail("input", "aux must be 32 bytes, and not all zero");
    }
    const masked = numberToBytesBE(this.#scalar ^ bytesToNumberBE(deriveKey("aux", aux)), 32);
    const [nonce, r] = withEvenPoint(hashToScalar("nonce", masked, this.#x, digest));
    const s = Fn.add(nonce, Fn.mul(hashToScalar("challenge", r, this.#x, digest), this.#scalar));
    return encodeB64a(concat([r, numberToBytesBE(s, 32)]));
  }
}

function pointAt(x: Uint8Array): typeof Point.BASE | undefined {
  try {
    return Point.fromBytes(concat([Uint8Array.of(2), x]));
  } catch {
    return undefined;
  }
}

/** Whether `verifier` has signed this digest. */
export function verify(verifier: string, digest: Uint8Array, signature: string): boolean {
  const [x, bytes] = [fromTagged("V", verifier), decodeB64a(signature)];
  const key = x && pointAt(x);
  if (!x || !key || bytes?.length !== 64) return false;
  const [r, s] = [bytes.subarray(0, 32), bytesToNumberBE(bytes.subarray(32))];
  if (!Fn.isValid(s)) return false;
  const challenge = hashToScalar("challenge", r, x, digest);
  const sum = Point.BASE.multiplyUnsafe(s).subtract(key.multiplyUnsafe(challenge));
  if (sum.is0()) return false;
  const found = sum.toAffine();
  return found.y % 2n === 0n && found.x === bytesToNumberBE(r);
}

let anonymous: SecretKey | undefined;

/** For requests as `anyone`. Its secret is public, and our server checks it fastest. */
export function anonymousKey(): SecretKey {
  return (anonymous ??= SecretKey.fromText("hppr-🖧/anonymous"));
}
