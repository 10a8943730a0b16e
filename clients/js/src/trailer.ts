/** A Seal in trailer form, with its data first, as live streams carry it. */

import { type Bytes, type Data, LF, concat, toBytes, toText } from "./bytes.js";
import { fail } from "./error.js";
import { type Packet, parsePacket } from "./packet.js";

const MARKER = toBytes("⋯🖧:");
const DOTS = toBytes("⋯");

function hasAt(bytes: Uint8Array, place: number, part: Uint8Array): boolean {
  return part.every((byte, index) => bytes[place + index] === byte);
}

function* markersIn(bytes: Uint8Array): Generator<number> {
  for (let place = 0; place < bytes.length; place++) {
    if (bytes[place] === MARKER[0] && hasAt(bytes, place, MARKER)) yield place;
  }
}

function openingLine({ coordinate = "", signer = "" }: Packet): string {
  return `⋯🖧: S ${coordinate}/|/seal/${signer}\n`;
}

export function toTrailer(seal: Packet): Bytes {
  const { bytes, data, signer } = seal;
  if (signer === undefined) fail("input", "only a Seal has a trailer form");
  if (hasAt(data, data.length - DOTS.length, DOTS)) fail("input", "the data must not end in '⋯'");
  const starts = [0, ...markersIn(data)];
  const escaped = starts.flatMap((start, index) => [DOTS, data.subarray(start, starts[index + 1])]);
  const head = toText(bytes.subarray(0, bytes.length - data.length));
  const [, s, signing, p, plex, b] = /^(.*?\n)(.*?\n.*?\n)(.*?\n)(.*?\n)(🖧: .*?\n)/su.exec(head) ?? [];
  const closing = `⋯${b ?? ""}${plex ?? ""}⋯${p ?? ""}${signing ?? ""}⋯${s ?? ""}`;
  return concat([openingLine(seal), ...escaped.slice(1), closing]);
}

/** Reads one whole segment, with the checks of {@link parsePacket}. */
export function fromTrailer(input: Data): Packet {
  const whole = toBytes(input);
  const opening = whole.subarray(0, whole.indexOf(LF) + 1);
  const [bytes, parts] = [whole.subarray(opening.length), [] as Uint8Array[]];
  let start = 0;
  for (const place of markersIn(bytes)) {
    const isEscaped = hasAt(bytes, place - DOTS.length, DOTS);
    parts.push(bytes.subarray(start, isEscaped ? place - DOTS.length : place));
    start = place;
    if (!isEscaped) break;
  }
  const closing = /^⋯(🖧: .*?\n)(.*?\n)⋯(🖧: .*?\n)(.*?\n)⋯(🖧: .*\n)$/su;
  const [, b = "", plex = "", p = "", signing = "", s = ""] =
    closing.exec(toText(bytes.subarray(start))) ?? fail("unverified", "the segment is cut short");
  const data = concat(parts);
  const seal = parsePacket(concat([s, signing, p, plex, b, `Data-Length: ${data.length}\n\n`, data]));
  if (seal.signer === undefined || openingLine(seal) !== toText(opening)) {
    fail("unverified", "the segment is not the Seal that its first line names");
  }
  return seal;
}
