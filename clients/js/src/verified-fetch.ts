/** The reading half: content from any edge, which need not be trusted. */

import { type Address, formatAddress, isPath, narrowed } from "./address.js";
import { parseAddress, splitCoordinate } from "./address.js";
import { type Pieces, contentLength, readContent, readPieces } from "./content.js";
import { toStream, totalLength } from "./content.js";
import { DEFAULT_TIMEOUT_MILLIS, parseEndpoint } from "./endpoint.js";
import { fail, isRefusal } from "./error.js";
import { HttpTransport } from "./http.js";
import { type Transport, getHead, getPacket } from "./messages.js";
import { type Packet, headerOf, isDeletionMark } from "./packet.js";
import { RELEASE_KEY, findFile } from "./release.js";

export { type ErrorCode, HpprError } from "./error.js";

/** A release is looked for in so many of an address's folders, from the top. */
const MAX_FOLDERS = 8;

export interface VerifiedFetchOptions {
  /** The verifier that must have sealed the key or the release. Only a hash needs none. */
  signer?: string;
  /** The `http` or `https` endpoint of an origin or an edge. The default is the page's own. */
  via?: string | URL;
  /** How many milliseconds the endpoint may be silent. The default is 30,000. */
  timeout?: number;
  signal?: AbortSignal;
}

/** A key, or a release and a path in it. */
interface Place {
  address: Address;
  path?: string;
}

/** In the order in which they count. A release can have names that no key can. */
function placesOf(text: string): Place[] {
  if (!text.startsWith("//") || text.startsWith("////") || /\/\|(\/|$)/.test(text)) {
    return [{ address: parseAddress(text) }];
  }
  const { group, api, key } = splitCoordinate(text);
  const names = key.replace(/(^|\/)$/, "$1index.html").split("/");
  const at = (parts: string[]): Address => parseAddress(`//${group}/${api}//${parts.join("/")}`);
  const releases = names.slice(0, MAX_FOLDERS).flatMap((_, count): Place[] => {
    const parts = [...names.slice(0, count), RELEASE_KEY];
    return isPath(parts.join("/")) ? [{ address: at(parts), path: names.slice(count).join("/") }] : [];
  });
  return isPath(names.join("/")) ? [...releases, { address: at(names) }] : releases;
}

/** What is private is as absent here as it is on a site. */
async function ifPresent<T>(answer: Promise<T>): Promise<T | undefined> {
  try {
    return await answer;
  } catch (error) {
    if (isRefusal(error, "NOT_FOUND", "FORBIDDEN")) return undefined;
    throw error;
  }
}

async function respond(
  packet: Packet,
  type: string | undefined,
  length: number,
  pieces: Pieces,
): Promise<Response> {
  // So that a fault in content of one piece rejects the call itself.
  const first = await pieces.next();
  async function* all(): Pieces {
    if (!first.done) yield first.value;
    yield* pieces;
  }
  const headers = new Headers({ "Content-Length": String(length), "Hppr-Hash": packet.hash });
  headers.set("Content-Type", type && /^[ -~]+$/.test(type) ? type : "application/octet-stream");
  if (packet.tai !== undefined) headers.set("Hppr-Tai", packet.tai);
  return new Response(toStream(all()), { headers });
}

async function answerFrom(
  transport: Transport,
  packet: Packet,
  path: string | undefined,
): Promise<Response | undefined> {
  if (isDeletionMark(packet)) return undefined;
  if (path === undefined) {
    const type = headerOf(packet, "Content-Type");
    return respond(packet, type, contentLength(packet), readContent(transport, packet));
  }
  const file = await findFile(transport, packet, path);
  return file && respond(packet, file.type, totalLength(file.pieces), readPieces(transport, file.pieces));
}

function endpointOf(via: string | URL | undefined): URL {
  const page = (globalThis as { location?: Location }).location;
  const endpoint = parseEndpoint(via ?? page?.origin ?? fail("input", "give the option 'via'"));
  return endpoint.protocol.startsWith("http") ? endpoint : fail("input", "'via' must be http or https");
}

/**
 * Fetches a release's file, a key or a hash, and checks each byte before it is given out.
 *
 * It rejects if a hash, the signer or the coordinate is wrong, and a later piece that is wrong
 * fails the body. What is missing gives status 404.
 *
 * It cannot know that the version is the newest, or that something is really missing: an edge can
 * serve an older version that the same key has sealed, or none.
 */
export async function verifiedFetch(
  address: string,
  options: VerifiedFetchOptions = {},
): Promise<Response> {
  const { signer, via, timeout = DEFAULT_TIMEOUT_MILLIS, signal } = options;
  const [transport, places] = [new HttpTransport(endpointOf(via), timeout, signal), placesOf(address)];
  if (signer === undefined && places.some((place) => "coordinate" in place.address)) {
    fail("input", "a name proves nothing without the option 'signer'");
  }
  const ask = (place: Place): Promise<Packet | undefined> => {
    const sealed = signer === undefined ? place.address : narrowed(place.address, signer);
    return ifPresent(getPacket(transport, sealed));
  };
  const notSealed = (place: Place): never =>
    fail("unverified", `${formatAddress(place.address)} is not sealed by ${signer ?? ""}`);
  const found = await Promise.all(places.map(async (place) => ({ place, packet: await ask(place) })));
  for (const { place, packet } of found) {
    if (packet && signer !== undefined && packet.signer !== signer) notSealed(place);
    const response = packet && (await answerFrom(transport, packet, place.path));
    if (response) return response;
  }
  // A wrong signer must not pass for an absence.
  const missing = found.filter(({ packet }) => !packet);
  await Promise.all(
    missing.map(async ({ place }) => {
      const head = await ifPresent(getHead(transport, place.address));
      if (head && !isDeletionMark(head)) notSealed(place);
    }),
  );
  return new Response(null, { status: 404, statusText: "Not Found" });
}
