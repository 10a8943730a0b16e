/** Finds a file in a release, whose table is the start of its content. */

import { concat, fromTagged, parseDecimal, toText } from "./bytes.js";
import { type Piece, readContent } from "./content.js";
import { fail } from "./error.js";
import type { Transport } from "./messages.js";
import { type Packet, headerOf } from "./packet.js";

export const RELEASE_KEY = ".hppr-release";
const MAX_TABLE_BYTES = 64 << 20;
const MAX_KEPT_TABLES = 4;
/** As in Linux. */
const MAX_LINKS = 40;

export interface ReleaseFile {
  type: string;
  pieces: Piece[];
}

/** The fields of each line, by its path. */
type Table = Map<string, string[]>;

/** By the release's hash, with the one that was used last at the end. */
const tables = new Map<string, Table>();

function bad(fault: string): never {
  return fail("unverified", `bad release: ${fault}`);
}

function unescape(text = ""): string {
  return text.replace(/%([0-7][\dA-F])/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}

async function readTable(transport: Transport, release: Packet): Promise<Table> {
  if (headerOf(release, "Release-Format") !== "1") fail("unsupported", "unknown Release-Format");
  const length = parseDecimal(headerOf(release, "Release-Table-Length")) ?? bad("it has no table");
  if (length > MAX_TABLE_BYTES) fail("unsupported", "the release's table is larger than 64 MiB");
  const parts: Uint8Array[] = [];
  let left = length;
  for await (const data of readContent(transport, release, 0, length)) {
    parts.push(data.subarray(0, left));
    left -= Math.min(left, data.length);
  }
  const lines = toText(concat(parts)).split("\n");
  if (left > 0 || lines.pop() !== "") bad("its table is cut short");
  const table: Table = new Map();
  for (const line of lines) {
    const [kind = "", path, ...fields] = line.split("\t");
    if (table.has(unescape(path))) bad("a path is there twice");
    table.set(unescape(path), [kind, ...fields]);
  }
  return table;
}

async function tableOf(transport: Transport, release: Packet): Promise<Table> {
  const table = tables.get(release.hash) ?? (await readTable(transport, release));
  tables.delete(release.hash);
  tables.set(release.hash, table);
  for (const hash of [...tables.keys()].slice(0, -MAX_KEPT_TABLES)) tables.delete(hash);
  return table;
}

/** Follows links as a file system would, and never out of the release. */
function resolve(table: Table, path: string): string[] | undefined {
  const [ahead, place] = [path.split("/"), [] as string[]];
  for (let links = 0, name = ahead.shift(); name !== undefined; name = ahead.shift()) {
    if (place.length > 0 && table.get(place.join("/"))?.[0] !== "folder") return undefined;
    if (name === ".." && place.pop() === undefined) return undefined;
    if (["", ".", ".."].includes(name)) continue;
    const [kind, target] = table.get([...place, name].join("/")) ?? [];
    if (kind !== "link") place.push(name);
    else if (++links > MAX_LINKS) return undefined;
    else ahead.unshift(...unescape(target).split("/"));
  }
  return table.get(place.join("/"));
}

export async function findFile(
  transport: Transport,
  release: Packet,
  path: string,
): Promise<ReleaseFile | undefined> {
  const table = await tableOf(transport, release);
  const spellings = [path, path.normalize("NFC"), path.normalize("NFD")];
  const [kind, , type = "", form = ""] = spellings.map((it) => resolve(table, it)).find(Boolean) ?? [];
  if (kind === undefined || kind === "folder") return undefined;
  const [encoding, ...words] = form.split(" ");
  if (encoding !== "identity" || !/^[ -~]+$/.test(type)) bad(`the line of ${path}`);
  const pieces: Piece[] = [];
  for (let place = 0; place < words.length; place += 2) {
    const [length, hash = ""] = [parseDecimal(words[place]), words[place + 1]];
    pieces.push(length && fromTagged("B", hash) ? { hash, length } : bad(`a piece of ${path}`));
  }
  return { type, pieces };
}
