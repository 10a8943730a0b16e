/** Builds packets. */

import { blake3 } from "@noble/hashes/blake3.js";

import { isTai, nextTai, splitCoordinate, toCoordinate } from "./address.js";
import { type Bytes, type Data, LF, compareText, concat } from "./bytes.js";
import { toBytes, toTagged } from "./bytes.js";
import { fail } from "./error.js";
import { type Header, type HeaderInput, MARK, MAX_DATA_BYTES, toLine, toPairs } from "./headers.js";
import type { SecretKey } from "./keys.js";
import { type Packet, checkExtraHeaders, parsePacket } from "./packet.js";

export interface PlexOptions {
  /** Extra headers, in any order. */
  headers?: HeaderInput;
  /** The default is now. */
  tai?: string;
}

/** Its parts, and the digest of all but the first, which is its markline. */
interface Layer {
  parts: Data[];
  digest: Uint8Array;
}

function layer(tag: string, parts: Data[]): Layer {
  const hasher = blake3.create();
  for (const part of parts) hasher.update(toBytes(part));
  const digest = hasher.digest();
  return { parts: [toLine([MARK, toTagged(tag, digest)]), ...parts], digest };
}

function blobLayer(data: Data, maxBytes: number): Layer {
  const bytes = toBytes(data);
  if (bytes.length > maxBytes) fail("input", `the data is larger than ${maxBytes >> 20} MiB`);
  return layer("B", [`Data-Length: ${bytes.length}\n\n`, bytes]);
}

function plexLayer(coordinate: string, blob: Layer, options: PlexOptions): Layer {
  const { group, api, key } = splitCoordinate(toCoordinate(splitCoordinate(coordinate)));
  const tai = options.tai ?? nextTai();
  if (!isTai(tai)) fail("input", `'${tai}' is not a TAI`);
  const extra = toPairs(options.headers ?? []).toSorted((a, b) => compareText(a[0], b[0]));
  checkExtraHeaders(extra);
  const required: Header[] = Object.entries({ Group: group, API: api, Key: key, TAI: tai });
  return layer("P", [[...required, ...extra].map(toLine).join(""), ...blob.parts]);
}

/** The bytes of a Seal. A request may hold more data than a stored one. */
export function sealBytes(
  key: SecretKey,
  coordinate: string,
  data: Data,
  options: PlexOptions,
  maxBytes: number,
): Bytes {
  const plex = plexLayer(coordinate, blobLayer(data, maxBytes), options);
  const lines = `Seal-By: ${key.verifier}\nSeal-Sig: ${key.sign(plex.digest)}\n`;
  return concat(layer("S", [lines, ...plex.parts]).parts);
}

export function buildBlob(data: Data): Packet {
  return parsePacket(concat(blobLayer(data, MAX_DATA_BYTES).parts));
}

export function buildPlex(coordinate: string, data: Data, options: PlexOptions = {}): Packet {
  return parsePacket(concat(plexLayer(coordinate, blobLayer(data, MAX_DATA_BYTES), options).parts));
}

export function buildSeal(
  key: SecretKey,
  coordinate: string,
  data: Data,
  options: PlexOptions = {},
): Packet {
  return parsePacket(sealBytes(key, coordinate, data, options, MAX_DATA_BYTES));
}

/** A Plex or Seal up to its first inner markline, for a repository that has the rest. */
export function toThin(packet: Packet): Uint8Array {
  if (packet.coordinate === undefined) fail("input", "a Blob has no inner packet");
  let end = 0;
  const lineCount = packet.signer === undefined ? 6 + packet.headers.length : 4;
  for (let line = 0; line < lineCount; line++) end = packet.bytes.indexOf(LF, end) + 1;
  return packet.bytes.subarray(0, end);
}
