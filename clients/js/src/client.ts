import { addArgument, fitsAdd } from "./add.js";
import { narrowed, normalPrefix, parseAddress, versionUnder } from "./address.js";
import { type Data, compareText, fromTagged } from "./bytes.js";
import { readContent, toStream } from "./content.js";
import { DEFAULT_TIMEOUT_MILLIS, parseEndpoint } from "./endpoint.js";
import { fail, fromOutside } from "./error.js";
import { type Header, type HeaderInput, toPairs, valuesOf } from "./headers.js";
import { HttpTransport } from "./http.js";
import { Connector, type Identity, checkRepository, hasExtension } from "./login.js";
import { getHead, getPacket, rowsOf } from "./messages.js";
import type { Head, Packet } from "./packet.js";
import { WebSocketTransport } from "./session.js";
import { Watch, type WatchOptions } from "./watch.js";

const PAGE_ROWS = 4096;

export interface ConnectOptions {
  /** The default is `anyone`, which is all that HTTP carries. */
  identity?: Identity;
  /** The key that HELLO must name. Only TLS also exposes a server that lies about it. */
  verifier?: string;
  /** How many milliseconds the server may be silent. The default is 30,000. */
  timeout?: number;
}

export interface WriteOptions {
  /** Write only if the key's tip has this hash, or with `"none"` if the key has no version. */
  ifTip?: string;
}

function checkedCondition({ ifTip }: WriteOptions): string | undefined {
  const isValid = ifTip === undefined || ifTip === "none" || fromTagged("PS", ifTip);
  return isValid ? ifTip : fail("input", "'ifTip' is neither 'none' nor a Plex's or Seal's hash");
}

function confirmed(stored: string[], isRight: boolean): string[] {
  return isRight ? stored : fail("unverified", "the server has stored something else than was sent");
}

/** A repository, as one identity. Every packet is checked, and so is its match with the address. */
export class Client {
  readonly #watches = new Set<Watch>();
  #isClosed = false;

  private constructor(
    private readonly transport: WebSocketTransport | HttpTransport,
    /** The headers of the endpoint's first HELLO. */
    readonly hello: readonly Header[],
  ) {}

  /** Takes a `ws`, `wss`, `http` or `https` URL or via. The server checks the identity with each call. */
  static async connect(endpoint: string | URL, options: ConnectOptions = {}): Promise<Client> {
    const [url, { identity, verifier, timeout = DEFAULT_TIMEOUT_MILLIS }] = [parseEndpoint(endpoint), options];
    if (!(timeout > 0 && timeout < 2 ** 31)) fail("input", "the timeout is no number of milliseconds");
    if (url.protocol.startsWith("ws")) {
      const transport = new WebSocketTransport(new Connector(url, timeout, identity, verifier));
      return new Client(transport, (await transport.session()).login.hello);
    }
    if (identity) fail("unsupported", "HTTP carries only the identity 'anyone': use ws or wss");
    const transport = new HttpTransport(url, timeout);
    const { headers } = await transport.call("HELLO", "");
    checkRepository(headers, verifier);
    return new Client(transport, headers);
  }

  /** The packet at an address, which may be a manifest or a deletion mark. With a `signer`, only its Seals count. */
  async get(address: string, { signer }: { signer?: string } = {}): Promise<Packet> {
    const parsed = parseAddress(address);
    const packet = await getPacket(this.transport, signer === undefined ? parsed : narrowed(parsed, signer));
    if (signer !== undefined && packet.signer !== signer) {
      fail("unverified", `${address} is not sealed by ${signer}`);
    }
    return packet;
  }

  /** The head of the packet at an address. If that has data, its headers are the server's word. */
  async headers(address: string): Promise<Head> {
    return getHead(this.transport, parseAddress(address));
  }

  /** A packet's data, or the content that its manifest describes. */
  readContent(packet: Packet): ReadableStream<Uint8Array> {
    return toStream(readContent(this.transport, packet));
  }

  /** The names one level below `folder`. Each but a final hash ends in `/`. */
  async list(folder: string): Promise<string[]> {
    return this.#pages("LIST", normalPrefix(folder));
  }

  /** The versioned coordinate of each key's tip under `prefix`, deletion marks included. */
  async tips(prefix: string): Promise<string[]> {
    const start = normalPrefix(prefix);
    const rows = await this.#pages("TIPS", start);
    return fromOutside(() => rows.map((row) => versionUnder(start, row)));
  }

  async #pages(command: string, prefix: string): Promise<string[]> {
    const limit = hasExtension(this.hello, "paging") ? `\nLimit: ${PAGE_ROWS}` : "";
    const pages: string[][] = [];
    for (let after = ""; ; ) {
      const reply = await this.transport.call(command, prefix + limit + (after && `\nAfter: ${after}`));
      pages.push(rowsOf(reply));
      if (valuesOf(reply.headers, "More").length === 0) return pages.flat();
      const last = pages.at(-1)?.at(-1) ?? "";
      after = compareText(last, after) > 0 ? last : fail("unverified", "the pages do not advance");
    }
  }

  /** Stores a finished packet, and gives its hashes. After a lost answer it is safe to repeat. */
  async store(packet: Packet, options: WriteOptions = {}): Promise<string[]> {
    const stored = rowsOf(await this.transport.call("STORE", packet.bytes, checkedCondition(options)));
    return confirmed(stored, stored.join() === packet.hashes.join());
  }

  /** Stores a Seal on the authority of its signer, who must be a member of its group. HTTP has it too. */
  async ingest(seal: Packet): Promise<string[]> {
    const stored = rowsOf(await this.transport.call("INGEST", seal.bytes));
    return confirmed(stored, stored.join() === seal.hashes.join());
  }

  /** Has the server build a packet from `Group`, `API`, `Key`, `TAI`, `Seal-By` and extra headers. */
  async add(headers: HeaderInput, data: Data = "", options: WriteOptions = {}): Promise<string[]> {
    const pairs = toPairs(headers);
    const reply = await this.transport.call("ADD", addArgument(pairs, data), checkedCondition(options));
    return confirmed(rowsOf(reply), fitsAdd(rowsOf(reply), pairs, data));
  }

  /** Takes a Plex or Seal out of the index, which only ring0 may. */
  async detach(hash: string): Promise<void> {
    if (!fromTagged("PS", hash)) fail("input", "only a Plex's or Seal's hash can be detached");
    const rows = rowsOf(await this.transport.call("DETACH", hash));
    if (rows.join() !== "OK") fail("unverified", "DETACH was not answered by OK");
  }

  /** Follows the changes under a prefix, on a connection of its own. None after this returns is missed. */
  async watch(prefix: string, options: WatchOptions = {}): Promise<Watch> {
    if (!("connector" in this.transport)) fail("unsupported", "HTTP has no WATCH: use ws or wss");
    const forget = (watch: Watch): void => void this.#watches.delete(watch);
    const watch = await Watch.open(this.transport.connector, normalPrefix(prefix), options, forget);
    this.#watches.add(watch);
    if (this.#isClosed) watch.close();
    return watch;
  }

  /** Ends its connection and its watches. */
  close(): void {
    this.#isClosed = true;
    if ("connector" in this.transport) this.transport.close();
    for (const watch of this.#watches) watch.close();
  }
}
