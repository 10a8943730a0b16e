/** Coordinates, addresses and prefixes, which the API takes and gives as text. */

import { fromTagged, toBytes } from "./bytes.js";
import { fail } from "./error.js";
import { isPlainText } from "./headers.js";

export interface Coordinate {
  group: string;
  api: string;
  key: string;
}

/** A hash, or a coordinate with the parts that follow its `/|/`. */
export type Address = { hash: string } | { coordinate: string; selector: string[] };

const TAI_OFFSET_MILLIS = 37_000;
let lastNanos = 0n;

export function isTai(text: string): boolean {
  return /^\d{10}:\d{9}$/.test(text);
}

/** The present, and later than any that it has given before, and than `after`. */
export function nextTai(after?: string): string {
  const now = BigInt(Date.now() + TAI_OFFSET_MILLIS) * 1_000_000n;
  lastNanos = now > lastNanos ? now : lastNanos + 1n;
  if (after !== undefined && !isTai(after)) fail("input", `'${after}' is not a TAI`);
  const earliest = BigInt(after?.replace(":", "") ?? 0) + 1n;
  const digits = String(earliest > lastNanos ? earliest : lastNanos).padStart(19, "0");
  return `${digits.slice(0, -9)}:${digits.slice(-9)}`;
}

function isSegment(text: string, maxBytes = 128): boolean {
  return !/^\.{0,2}$|[/{}|]/.test(text) && isPlainText(text) && toBytes(text).length <= maxBytes;
}

export function isPath(text: string): boolean {
  return toBytes(text).length <= 1019 && text.split("/").every((part) => isSegment(part));
}

export function toCoordinate({ group, api, key }: Coordinate): string {
  const text = `//${group}/${api}//${key}`;
  if (!isSegment(group, 56) || group.includes("#") || !isPath(api) || !isPath(key)) {
    fail("input", `${JSON.stringify(text)} is not a valid coordinate (//group/api//key)`);
  }
  return text;
}

/** It does not check the parts. */
export function splitCoordinate(text: string): Coordinate {
  const [, group, api, key] = /^\/\/([^/]+)\/([^/].*?)\/\/(.*)$/s.exec(text) ?? [];
  if (group === undefined || api === undefined || key === undefined) {
    fail("input", `${JSON.stringify(text)} is not a coordinate (//group/api//key)`);
  }
  return { group, api, key };
}

function isSelector([layer, ...rest]: string[]): boolean {
  const signer = layer === "seal" ? rest.shift() : undefined;
  const [tai, hash, ...more] = rest;
  return (
    [undefined, "plex", "seal"].includes(layer) &&
    (signer === undefined || fromTagged("V", signer) !== undefined) &&
    (tai === undefined || isTai(tai)) &&
    (hash === undefined || fromTagged(layer === "seal" ? "S" : "P", hash) !== undefined) &&
    more.length === 0
  );
}

/** A bare hash stands for `////<hash>`. */
export function parseAddress(text: string): Address {
  const hash = text.replace(/^\/{4}/, "");
  if (fromTagged("BPS", hash)) return { hash };
  const [name = "", tail = "", ...more] = text.replace(/\/$/, "").split(/\/\|(?:\/|$)/);
  const selector = tail === "" ? [] : tail.split("/");
  if (more.length > 0 || !isSelector(selector)) {
    fail("input", `${JSON.stringify(text)} is not an address`);
  }
  return { coordinate: toCoordinate(splitCoordinate(name)), selector };
}

export function formatAddress(address: Address): string {
  if ("hash" in address) return `////${address.hash}`;
  const { coordinate, selector } = address;
  return selector.length > 0 ? [coordinate, "|", ...selector].join("/") : coordinate;
}

/** Whether the packet with this hash and this versioned coordinate lies at `address`. */
export function isAt(address: Address, hash: string, version: string | undefined): boolean {
  if ("hash" in address) return address.hash === hash;
  const start = [address.coordinate, "|", ...address.selector, ""].join("/");
  return version !== undefined && `${version}/`.startsWith(start);
}

/** The address of `signer`'s tip, where `address` leaves the signer open. */
export function narrowed(address: Address, signer: string): Address {
  if (!fromTagged("V", signer)) fail("input", "the signer is not a verifier (V.….H3)");
  const isOpen = "selector" in address && ["", "seal"].includes(address.selector.join("/"));
  return isOpen ? { ...address, selector: ["seal", signer] } : address;
}

/** The text that everything under a prefix starts with. */
export function normalPrefix(text: string): string {
  if (!/^\/\/(?!\/)/.test(text) || !isPlainText(text)) {
    fail("input", `${JSON.stringify(text)} is not a prefix (//group/api//key, or its start)`);
  }
  const isOpen = text.slice(2).includes("//") && !text.includes("|");
  return isOpen || text.endsWith("/") ? text : `${text}/`;
}

/** Checks that a server's row is a versioned coordinate under `prefix`. */
export function versionUnder(prefix: string, row: string): string {
  const address = parseAddress(row);
  const isVersion = "selector" in address && fromTagged("PS", address.selector.at(-1) ?? "");
  if (!isVersion || !`${row}/`.startsWith(prefix)) {
    fail("input", `${row} is no version under ${prefix}`);
  }
  return row;
}
