/** Pipelines calls on one WebSocket. Responses carry no id, so their order ties them to requests. */

import type { Data } from "./bytes.js";
import { HpprError, fail } from "./error.js";
import { type Connector, type Login, hasExtension } from "./login.js";
import { HELLO_REQUEST, type Reply, type Transport, encodeRequest, parseReply } from "./messages.js";

/** The most requests in flight. */
const WINDOW = 256;

class Session {
  /** Settles once the latest request has its answer. */
  #last: Promise<unknown> = Promise.resolve();
  #inFlight = 0;
  #isBroken = false;
  readonly #waiting: (() => void)[] = [];

  constructor(
    readonly login: Login,
    private readonly timeout: number,
  ) {}

  /** False once the server has closed, or has spoken out of turn. */
  get isUsable(): boolean {
    const { socket } = this.login;
    if (this.#inFlight === 0 && socket.hasInput) socket.close();
    return !socket.end;
  }

  async call(command: string, argument: Data, ifTip?: string): Promise<Reply> {
    const { socket, hello, envelope } = this.login;
    // Another server would ignore the condition, and write.
    if (ifTip !== undefined && !hasExtension(hello, "conditional-write")) {
      fail("unsupported", "this server takes no conditional writes");
    }
    const request = command === "HELLO" ? HELLO_REQUEST : encodeRequest(envelope, command, argument, ifTip);
    if (++this.#inFlight > WINDOW) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    socket.send(request);
    const answer = this.#last.then(() => this.#receive());
    this.#last = answer.catch(() => undefined);
    try {
      return await answer;
    } finally {
      this.#inFlight--;
      this.#waiting.shift()?.();
    }
  }

  async #receive(): Promise<Reply> {
    const { socket } = this.login;
    if (this.#isBroken) fail("network", "the connection failed during an earlier request");
    let bytes: Uint8Array | undefined;
    try {
      bytes = await socket.readPacket(this.timeout);
      return parseReply(bytes);
    } catch (error) {
      // An answer that only fails a check leaves the next one in its place.
      this.#isBroken = !bytes || (error instanceof HpprError && error.isFatal);
      if (this.#isBroken) socket.close();
      throw error;
    }
  }
}

/** The calls that lose the connection fail, and the next one connects again. */
export class WebSocketTransport implements Transport {
  #session: Session | undefined;
  #connecting: Promise<Session> | undefined;
  #isClosed = false;

  constructor(readonly connector: Connector) {}

  async session(): Promise<Session> {
    if (this.#isClosed) fail("input", "the client has been closed");
    if (this.#session?.isUsable) return this.#session;
    return (this.#connecting ??= this.#connect().finally(() => (this.#connecting = undefined)));
  }

  async #connect(): Promise<Session> {
    this.#session = new Session(await this.connector.connect(), this.connector.timeout);
    if (this.#isClosed) this.close();
    return this.#session;
  }

  async call(command: string, argument: Data, ifTip?: string): Promise<Reply> {
    return (await this.session()).call(command, argument, ifTip);
  }

  close(): void {
    this.#isClosed = true;
    this.#session?.login.socket.close();
  }
}
