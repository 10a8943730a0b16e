/** Header lines, and where a packet's head ends. */

import { LF, parseDecimal, toBytes, toText } from "./bytes.js";
import { fail } from "./error.js";

export type Header = readonly [name: string, value: string];
/** Pairs keep their order, and may repeat a name. */
export type HeaderInput = readonly Header[] | Readonly<Record<string, string>>;

export const MARK = "🖧";
export const MAX_DATA_BYTES = 32 << 20;
/** For a request or a Null packet. */
export const MAX_ENVELOPE_BYTES = 34 << 20;
export const MAX_EXTRA_HEADERS = 512;
const MAX_LINE_BYTES = 1024;
const MAX_HEAD_BYTES = (MAX_EXTRA_HEADERS + 16) * (MAX_LINE_BYTES + 1);

export interface Frame {
  /** Every line before the blank one. */
  lines: Header[];
  headLength: number;
  dataLength: number;
}

export function toPairs(headers: HeaderInput): readonly Header[] {
  return Array.isArray(headers) ? (headers as Header[]) : Object.entries(headers);
}

export function valuesOf(headers: readonly Header[], name: string): string[] {
  return headers.filter((header) => header[0] === name).map((header) => header[1]);
}

export function isPlainText(text: string): boolean {
  // eslint-disable-next-line no-control-regex -- they are what it looks for
  return !/[\0-\x1f\x7f\p{Cs}]/u.test(text) && text === text.normalize("NFC");
}

/** Its error never quotes the value, which may hold a secret. */
export function toLine([name, value]: Header): string {
  const line = `${name}: ${value}`;
  const fault =
    (name === "" || value === "" ? "has an empty name or value" : undefined) ??
    (name.includes(":") ? "has ':' in its name" : undefined) ??
    (isPlainText(line) ? undefined : "has a control character, or is not in NFC") ??
    (toBytes(line).length > MAX_LINE_BYTES ? "is longer than 1024 bytes" : undefined);
  return fault ? fail("input", `the header ${JSON.stringify(name)} ${fault}`) : `${line}\n`;
}

export function parseLine(line: string): Header {
  const end = line.indexOf(": ");
  if (end < 0) fail("input", "a line of the head is not 'Name: value'");
  const header = [line.slice(0, end), line.slice(end + 2)] as const;
  toLine(header);
  return header;
}

/** `undefined` if the head is not whole yet. */
export function frameOf(bytes: Uint8Array): Frame | undefined {
  const lines: Header[] = [];
  for (let start = 0; ; ) {
    const length = bytes.subarray(start, start + MAX_LINE_BYTES + 1).indexOf(LF);
    if (start > MAX_HEAD_BYTES || (length < 0 && bytes.length - start > MAX_LINE_BYTES)) {
      fail("input", "the head, or one of its lines, is too long");
    } else if (length < 0) {
      return undefined;
    } else if (length === 0) {
      const [name, value] = lines.at(-1) ?? [];
      const dataLength = name === "Data-Length" ? parseDecimal(value) : undefined;
      if (lines[0]?.[0] !== MARK || dataLength === undefined || dataLength > MAX_ENVELOPE_BYTES) {
        fail("input", "the head lacks its markline, or a valid Data-Length at its end");
      }
      return { lines, headLength: start + 1, dataLength };
    }
    lines.push(parseLine(toText(bytes.subarray(start, start + length))));
    start += length + 1;
  }
}
