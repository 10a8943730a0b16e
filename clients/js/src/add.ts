/** ADD's argument, and what its answer must be. */

import { buildBlob, buildPlex } from "./build.js";
import { type Bytes, type Data, concat, fromTagged } from "./bytes.js";
import { type Header, MARK, toLine, valuesOf } from "./headers.js";

const REQUIRED = ["Group", "API", "Key", "TAI"];

function isRequired([name]: Header): boolean {
  return REQUIRED.includes(name);
}

/** The required headers come first, since other servers refuse them after a reference. */
export function addArgument(headers: readonly Header[], data: Data): Bytes {
  const ordered = [...headers.filter(isRequired), ...headers.filter((it) => !isRequired(it))];
  return concat([ordered.map(toLine).join(""), "\n", data]);
}

/** Whether `stored` has the right layers, and each hash that the request determines. */
export function fitsAdd(stored: readonly string[], headers: readonly Header[], data: Data): boolean {
  const last = (name: string): string | undefined => valuesOf(headers, name).at(-1);
  const isBlob = headers.every(([name]) => name === "Data-Length");
  const tags = last("Seal-By") ? "SPB" : isBlob ? "B" : "PB";
  const [reference, tai] = [last(MARK), last("TAI")];
  const known = [reference?.startsWith("B") ? reference : undefined];
  if (reference === undefined || data.length > 0) known.push(buildBlob(data).hash);
  if (reference === undefined && tai !== undefined) {
    const coordinate = `//${last("Group") ?? "u"}/${last("API") ?? "index"}//${last("Key") ?? "root"}`;
    const extra = headers.filter((it) => !isRequired(it) && !["Seal-By", "Data-Length"].includes(it[0]));
    known.push(buildPlex(coordinate, data, { tai, headers: extra }).hash);
  }
  return (
    stored.length === tags.length &&
    stored.every((hash, place) => fromTagged(tags.charAt(place), hash)) &&
    known.every((hash) => hash === undefined || stored.includes(hash))
  );
}
