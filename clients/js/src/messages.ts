/** Requests, and what their responses say. */

import { type Address, formatAddress, isAt } from "./address.js";
import { sealBytes } from "./build.js";
import { type Bytes, type Data, concat, toText } from "./bytes.js";
import { fail, fromOutside, refusalOf } from "./error.js";
import { type Header, MAX_ENVELOPE_BYTES, frameOf, valuesOf } from "./headers.js";
import type { SecretKey } from "./keys.js";
import { type Head, type Packet, parseHead, parsePacket } from "./packet.js";

export const HELLO_REQUEST = concat(["🖧: 0.H3\nAPI: 🖧HELLO\nData-Length: 0\n\n"]);

/** Whom requests act as: their Group and Key, and the key that signs them. */
export interface Envelope {
  group: string;
  name: string;
  key: SecretKey;
}

/** A Null packet that is no error, or a packet whose hashes and signature are right. */
export type Reply = Packet | { headers: readonly Header[]; data: Uint8Array };

/** Something that answers commands. */
export interface Transport {
  call(command: string, argument: Data, ifTip?: string): Promise<Reply>;
}

export function encodeRequest(
  { group, name, key }: Envelope,
  command: string,
  argument: Data,
  ifTip?: string,
): Bytes {
  const headers: Header[] = ifTip === undefined ? [] : [["If-Tip", ifTip]];
  const coordinate = `//${group}/🖧${command}//${name}`;
  return sealBytes(key, coordinate, argument, { headers }, MAX_ENVELOPE_BYTES);
}

/** It throws a refusal. */
export function parseReply(bytes: Uint8Array): Reply {
  const frame = fromOutside(() => frameOf(bytes));
  if (frame?.lines[0]?.[1] !== "0.H3") return parsePacket(bytes);
  const [headers, data] = [frame.lines.slice(1, -1), bytes.subarray(frame.headLength)];
  if (data.length !== frame.dataLength) fail("unverified", "the answer has a wrong length");
  // A listed name can begin with `ERROR `.
  const isOk = valuesOf(headers, "Status")[0] === "ok";
  const refusal = isOk ? undefined : refusalOf(new TextDecoder().decode(data.subarray(0, 4096)));
  if (refusal) throw refusal;
  return { headers, data };
}

export function rowsOf(reply: Reply): string[] {
  const text = toText(reply.data).replace(/\n$/, "");
  return text === "" ? [] : text.split("\n");
}

function checkedAt<T extends Head>(address: Address, head: T): T {
  if (isAt(address, head.hash, head.version)) return head;
  const got = head.version ?? head.hash;
  return fail("unverified", `asked for ${formatAddress(address)}, and got ${got}`);
}

export async function getPacket(transport: Transport, address: Address): Promise<Packet> {
  const reply = await transport.call("GET", formatAddress(address));
  if (!("hash" in reply)) fail("unverified", "GET was answered by a Null packet");
  return checkedAt(address, reply);
}

export async function getHead(transport: Transport, address: Address): Promise<Head> {
  const reply = await transport.call("HEADERS", formatAddress(address));
  return checkedAt(address, parseHead(reply.data));
}
