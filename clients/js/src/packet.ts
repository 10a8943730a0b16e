/** Reads packets, and checks all that can be checked of them. */

import { blake3 } from "@noble/hashes/blake3.js";

import { isTai, toCoordinate } from "./address.js";
import { type Data, compareText, fromTagged, toBytes, toTagged } from "./bytes.js";
import { fail, fromOutside } from "./error.js";
import { type Frame, type Header, MARK, MAX_DATA_BYTES, MAX_EXTRA_HEADERS } from "./headers.js";
import { frameOf, valuesOf } from "./headers.js";
import { verify } from "./keys.js";

const RESERVED = ["Group", "API", "Key", "TAI", "Seal-By", "Seal-Sig", "Data-Length", MARK, "⋯🖧"];

/** A Blob has no coordinate, TAI or version, and only a Seal has a signer. */
export interface Head {
  /** That of the outermost layer. */
  readonly hash: string;
  /** One for each layer, outermost first. */
  readonly hashes: readonly string[];
  readonly coordinate?: string;
  /** The address of just this version. */
  readonly version?: string;
  readonly tai?: string;
  readonly signer?: string;
  /** The extra headers. */
  readonly headers: readonly Header[];
  readonly dataLength: number;
}

/** Its hashes and its signature are right. */
export interface Packet extends Head {
  readonly bytes: Uint8Array;
  readonly data: Uint8Array;
}

/** The first value of an extra header. */
export function headerOf(head: Head, name: string): string | undefined {
  return valuesOf(head.headers, name)[0];
}

export function isDeletionMark(head: Head): boolean {
  return head.dataLength === 0 && headerOf(head, "Deleted") === "1";
}

export function checkExtraHeaders(headers: readonly Header[]): void {
  if (headers.length > MAX_EXTRA_HEADERS) fail("input", "there are more than 512 extra headers");
  headers.forEach(([name], place) => {
    if (RESERVED.includes(name)) fail("input", `'${name}' cannot be an extra header`);
    if (compareText(headers[place - 1]?.[0] ?? "", name) > 0) {
      fail("input", "the extra headers are not sorted");
    }
  });
}

function headOf({ lines, dataLength }: Frame): Head {
  const [rest, hashes] = [[...lines], [] as string[]];
  const take = (name: string): string => {
    const [found, value] = rest.shift() ?? [];
    return found === name && value ? value : fail("input", `the head lacks '${name}' in its place`);
  };
  const digestOf = (tag: string): Uint8Array => {
    const hash = take(MARK);
    hashes.push(hash);
    return fromTagged(tag, hash) ?? fail("input", `a markline lacks its hash ${tag}.….H3`);
  };
  const isNext = (tag: string): boolean => rest[0]?.[1].startsWith(tag) === true;
  const isSeal = isNext("S");
  if (isSeal) digestOf("S");
  const seal = isSeal && ([take("Seal-By"), take("Seal-Sig")] as const);
  const hash = lines[0]?.[1] ?? "";
  let head: Head = { hash, hashes, headers: [], dataLength };
  if (seal || isNext("P")) {
    const digest = digestOf("P");
    const coordinate = toCoordinate({ group: take("Group"), api: take("API"), key: take("Key") });
    const [tai, headers] = [take("TAI"), rest.splice(0, rest.length - 2)];
    if (!isTai(tai)) fail("input", "the TAI is not 10 digits, ':' and 9 digits");
    checkExtraHeaders(headers);
    if (seal && !verify(seal[0], digest, seal[1])) fail("input", "the Seal's signature is wrong");
    const version = `${coordinate}/|/${seal ? `seal/${seal[0]}` : "plex"}/${tai}/${hash}`;
    head = { ...head, coordinate, version, tai, headers, ...(seal && { signer: seal[0] }) };
  }
  digestOf("B");
  take("Data-Length");
  if (rest.length > 0) fail("input", "a Blob has no header but Data-Length");
  if (dataLength > MAX_DATA_BYTES) fail("input", "the data is larger than 32 MiB");
  return head;
}

function checkHashes(bytes: Uint8Array, { lines }: Frame): void {
  let start = 0;
  for (const [name, value] of lines) {
    start += toBytes(`${name}: ${value}\n`).length;
    if (name === MARK && toTagged(value.charAt(0), blake3(bytes.subarray(start))) !== value) {
      fail("input", `the packet does not have the hash ${value}`);
    }
  }
}

/** Reads one whole Blob, Plex or Seal. It fails unless every hash, and any signature, is right. */
export function parsePacket(input: Data): Packet {
  return fromOutside(() => {
    const bytes = toBytes(input);
    const frame = frameOf(bytes);
    if (!frame || frame.headLength + frame.dataLength !== bytes.length) {
      fail("input", "the packet is cut short, or bytes follow it");
    }
    const head = headOf(frame);
    checkHashes(bytes, frame);
    return { ...head, bytes, data: bytes.subarray(frame.headLength) };
  });
}

/** Hashes cover the data, so they are checked only if there is none. A signature always is. */
export function parseHead(bytes: Uint8Array): Head {
  return fromOutside(() => {
    const frame = frameOf(bytes);
    if (frame?.headLength !== bytes.length) fail("input", "it is not just a packet's head");
    if (frame.dataLength === 0) checkHashes(bytes, frame);
    return headOf(frame);
  });
}
