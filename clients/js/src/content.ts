/** Content of any size, a checked piece at a time. */

import { blake3 } from "@noble/hashes/blake3.js";

import { fromTagged, parseDecimal, toBytes, toTagged } from "./bytes.js";
import { fail } from "./error.js";
import { valuesOf } from "./headers.js";
import { type Transport, getPacket } from "./messages.js";
import { type Packet, headerOf } from "./packet.js";

const MAX_DEPTH = 8;
/** How far ahead pieces are asked for. */
const AHEAD_BYTES = 4 << 20;
const AHEAD_PIECES = 6;

export interface Piece {
  hash: string;
  length: number;
}

export type Pieces = AsyncGenerator<Uint8Array, void>;

function bad(fault: string): never {
  return fail("unverified", `bad manifest: ${fault}`);
}

/** `undefined` for a packet that is no manifest. */
export function linksOf(packet: Packet): Piece[] | undefined {
  const links = valuesOf(packet.headers, "Chunk+Link").map((text) => {
    const [, from, to, hash = ""] = /^(\d+)\.\.(\d+) (.*)$/.exec(text) ?? [];
    const [start, end] = [parseDecimal(from), parseDecimal(to)];
    const isValid = start !== undefined && end !== undefined && start <= end;
    return isValid && fromTagged("BP", hash) ? { start, end, hash } : bad(`the link '${text}'`);
  });
  if (links.length === 0) return undefined;
  links.sort((one, other) => one.start - other.start || one.end - other.end);
  const isTiled =
    links.every((link, place) => link.start === (links[place - 1]?.end ?? 0)) &&
    links.at(-1)?.end === parseDecimal(headerOf(packet, "Content-Total-Length"));
  if (!isTiled || packet.dataLength > 0) bad("it has data, or its ranges do not tile its length");
  return links.map(({ start, end, hash }) => ({ hash, length: end - start }));
}

export function totalLength(pieces: readonly Piece[]): number {
  return pieces.reduce((sum, piece) => sum + piece.length, 0);
}

export function contentLength(packet: Packet): number {
  const links = linksOf(packet);
  return links ? totalLength(links) : packet.dataLength;
}

/** It ends with the piece that brings it to `wanted` bytes. */
export async function* readPieces(
  transport: Transport,
  all: readonly Piece[],
  depth = 0,
  wanted = Infinity,
): Pieces {
  let start = 0;
  const isWanted = ({ length }: Piece): boolean => (start += length) - length < wanted;
  // Empty pieces could make a tiny content cost any number of requests.
  const unasked = all.filter((piece) => piece.length > 0 && isWanted(piece)).reverse();
  const asked: (Piece & { answer: Promise<Packet> })[] = [];
  for (;;) {
    for (let piece = unasked.at(-1); piece; piece = unasked.at(-1)) {
      const hasRoom = asked.length < AHEAD_PIECES && totalLength(asked) + piece.length <= AHEAD_BYTES;
      if (asked.length > 0 && !hasRoom) break;
      const answer = getPacket(transport, { hash: piece.hash });
      // Its failure counts when its turn comes, and not if the reader has left by then.
      answer.catch(() => undefined);
      asked.push({ ...piece, answer });
      unasked.pop();
    }
    const next = asked.shift();
    if (!next) return;
    const packet = await next.answer;
    if (packet.coordinate !== undefined && !linksOf(packet)) bad(`${next.hash} is no manifest`);
    if (contentLength(packet) !== next.length) bad(`${next.hash} has another length than its link`);
    yield* readContent(transport, packet, depth + 1, wanted);
    wanted -= next.length;
  }
}

/** `Content-Hash-Full` is checked before the last piece is given out. */
export async function* readContent(
  transport: Transport,
  packet: Packet,
  depth = 0,
  wanted = Infinity,
): Pieces {
  const links = linksOf(packet);
  if (!links) {
    if (packet.dataLength > 0) yield packet.data;
    return;
  }
  if (depth >= MAX_DEPTH) bad(`it is nested more than ${MAX_DEPTH} deep`);
  let left = totalLength(links);
  const full = headerOf(packet, "Content-Hash-Full");
  const hasher = full && blake3.create().update(toBytes(`Data-Length: ${left}\n\n`));
  for await (const data of readPieces(transport, links, depth, wanted)) {
    left -= data.length;
    if (hasher) hasher.update(data);
    if (hasher && left === 0 && toTagged("B", hasher.digest()) !== full) {
      bad("the content does not match its Content-Hash-Full");
    }
    yield data;
  }
}

/** It fetches nothing until it is read. */
export function toStream(pieces: Pieces): ReadableStream<Uint8Array> {
  const source: UnderlyingDefaultSource<Uint8Array> = {
    async pull(controller) {
      const next = await pieces.next();
      if (next.done) controller.close();
      else controller.enqueue(next.value);
    },
    cancel: () => void pieces.return(),
  };
  return new ReadableStream(source, { highWaterMark: 0 });
}
