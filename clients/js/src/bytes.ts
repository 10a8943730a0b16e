import { fail } from "./error.js";

export type Bytes = Uint8Array<ArrayBuffer>;
/** Text stands for its UTF-8. */
export type Data = Uint8Array | string;

export const LF = 10;
const ALPHABET = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz~";
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function toBytes(data: Data): Uint8Array {
  return typeof data === "string" ? encoder.encode(data) : data;
}

export function toText(bytes: Uint8Array): string {
  try {
    return decoder.decode(bytes);
  } catch {
    return fail("unverified", "the text is not UTF-8");
  }
}

export function concat(parts: readonly Data[]): Bytes {
  const arrays = parts.map(toBytes);
  const joined = new Uint8Array(arrays.reduce((sum, part) => sum + part.length, 0));
  let start = 0;
  for (const part of arrays) {
    joined.set(part, start);
    start += part.length;
  }
  return joined;
}

/** In the order of their UTF-8, which is not JavaScript's own. */
export function compareText(one: string, other: string): number {
  const [left, right] = [toBytes(one), toBytes(other)];
  const place = left.findIndex((byte, index) => byte !== right[index]);
  return place < 0 ? left.length - right.length : (left[place] ?? 0) - (right[place] ?? -1);
}

export function encodeB64a(bytes: Uint8Array): string {
  let [text, held, bits] = ["", 0, 0];
  for (const byte of bytes) {
    held = (held << 8) | byte;
    for (bits += 8; bits >= 6; bits -= 6) text += ALPHABET.charAt((held >> (bits - 6)) & 63);
  }
  return bits > 0 ? text + ALPHABET.charAt((held << (6 - bits)) & 63) : text;
}

/** `undefined` unless `text` is just what {@link encodeB64a} would write. */
export function decodeB64a(text: string): Bytes | undefined {
  const bytes = new Uint8Array((text.length * 3) >> 2);
  let [count, held, bits] = [0, 0, 0];
  for (const letter of text) {
    held = (held << 6) | ALPHABET.indexOf(letter);
    bits += 6;
    if (bits >= 8) bytes[count++] = held >> (bits -= 8);
  }
  return encodeB64a(bytes) === text ? bytes : undefined;
}

/** Writes a hash or a key, such as `B.….H3`. */
export function toTagged(tag: string, bytes: Uint8Array): string {
  return `${tag}.${encodeB64a(bytes)}.H3`;
}

/** The 32 bytes of a hash or a key whose tag is one of `tags`. */
export function fromTagged(tags: string, text: string): Bytes | undefined {
  const [, tag, digits] = /^(.)\.(.{43})\.H3$/.exec(text) ?? [];
  return tag && digits && tags.includes(tag) ? decodeB64a(digits) : undefined;
}

/** Digits without a sign or leading zeros, as far as a number is exact. */
export function parseDecimal(text: string | undefined): number | undefined {
  return /^(0|[1-9]\d*)$/.test(text ?? "") && Number.isSafeInteger(Number(text))
    ? Number(text)
    : undefined;
}
