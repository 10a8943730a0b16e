/** The message flow: one request in each `POST /hppr`, as `anyone`. */

import { type Bytes, type Data, concat } from "./bytes.js";
import { HpprError, fail } from "./error.js";
import { anonymousKey } from "./keys.js";
import { HELLO_REQUEST, type Reply, type Transport, encodeRequest, parseReply } from "./messages.js";

const COMMANDS = ["HELLO", "GET", "HEADERS", "LIST", "INGEST"];
const MAX_BODY_BYTES = 35 << 20;

export class HttpTransport implements Transport {
  readonly #url: URL;

  constructor(
    endpoint: URL,
    private readonly timeout: number,
    private readonly signal?: AbortSignal,
  ) {
    this.#url = endpoint.pathname === "/" ? new URL("/hppr", endpoint) : endpoint;
  }

  async call(command: string, argument: Data): Promise<Reply> {
    if (!COMMANDS.includes(command)) fail("unsupported", `HTTP has no ${command}: use ws or wss`);
    if (command === "HELLO") return parseReply(await this.#post(HELLO_REQUEST));
    const envelope = { group: "repo", name: "message/anyone", key: anonymousKey() };
    return parseReply(await this.#post(encodeRequest(envelope, command, argument)));
  }

  async #post(body: Bytes): Promise<Bytes> {
    const { timeout, signal } = this;
    const ending = new AbortController();
    const end = (): void => {
      ending.abort();
    };
    let timer = setTimeout(end, timeout);
    signal?.addEventListener("abort", end);
    try {
      signal?.throwIfAborted();
      const headers = { "Content-Type": "protocol/hppr" };
      const response = await fetch(this.#url, { method: "POST", headers, body, signal: ending.signal });
      if (response.status !== 200 || !response.body) {
        fail("network", `${this.#url.href} answered with HTTP status ${response.status}`);
      }
      const [reader, parts] = [response.body.getReader(), [] as Uint8Array[]];
      for (let length = 0; length <= MAX_BODY_BYTES; ) {
        clearTimeout(timer);
        timer = setTimeout(end, timeout);
        const { done, value } = await reader.read();
        if (done) return concat(parts);
        parts.push(value);
        length += value.length;
      }
      return fail("unverified", "the answer is larger than any packet");
    } catch (error) {
      signal?.throwIfAborted();
      if (error instanceof HpprError) throw error;
      const reason = error instanceof Error && error.cause instanceof Error ? error.cause : error;
      const cause = ending.signal.aborted ? `nothing came for ${timeout} ms` : String(reason);
      return fail("network", `cannot ask ${this.#url.href}: ${cause}`);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      end();
    }
  }
}
