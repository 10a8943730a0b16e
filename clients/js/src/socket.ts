/** A WebSocket as a byte stream, with a bound on what it holds and on each wait. */

import { openWebSocket } from "#websocket";

import { type Bytes, LF, concat } from "./bytes.js";
import { HpprError, fromOutside } from "./error.js";
import { frameOf } from "./headers.js";

/** A WebSocket cannot be slowed down, so it is closed once so much is unread. */
const MAX_UNREAD_BYTES = 80 << 20;
const MESSAGE_BYTES = 1 << 20;

export class Socket {
  /** Why no more will come. What came before can still be read. */
  end: HpprError | undefined;
  readonly #socket: WebSocket;
  #input: Uint8Array = new Uint8Array();
  #arrived: Uint8Array[] = [];
  #unread = 0;
  #wake: (() => void) | undefined;

  private constructor(url: URL) {
    this.#socket = openWebSocket(url.href);
    this.#socket.binaryType = "arraybuffer";
    this.#socket.onopen = () => this.#wake?.();
    this.#socket.onmessage = ({ data }: MessageEvent<unknown>) => {
      if (!(data instanceof ArrayBuffer)) {
        this.close(new HpprError("unverified", "the server sent a text message"));
      } else if (this.#unread > MAX_UNREAD_BYTES) {
        this.close(new HpprError("network", "the connection was read too slowly"));
      } else if (!this.end) {
        this.#arrived.push(new Uint8Array(data));
        this.#unread += data.byteLength;
        this.#wake?.();
      }
    };
    this.#socket.onerror = this.#socket.onclose = (event: Event) => {
      const cause = "message" in event ? `: ${String(event.message)}` : "";
      this.close(new HpprError("network", `the connection to ${url.href} has ended${cause}`));
    };
  }

  static async open(url: URL, timeout: number): Promise<Socket> {
    const socket = new Socket(url);
    await socket.#wait(timeout);
    if (socket.end) throw socket.end;
    return socket;
  }

  get hasInput(): boolean {
    return this.#unread > 0;
  }

  /** A failure shows in the next read. */
  send(bytes: Bytes): void {
    for (let start = 0; start < bytes.length && !this.end; start += MESSAGE_BYTES) {
      this.#socket.send(bytes.subarray(start, start + MESSAGE_BYTES));
    }
  }

  close(cause = new HpprError("network", "the connection was closed here")): void {
    if (this.end) return;
    this.end = cause;
    this.#socket.close();
    this.#wake?.();
  }

  /** Returns when something has happened. An upload that moves counts for the server's life. */
  async #wait(timeout: number): Promise<void> {
    if (this.end) throw this.end;
    const unsent = this.#socket.bufferedAmount;
    let timer: ReturnType<typeof setTimeout> | undefined;
    await new Promise<void>((resolve) => {
      this.#wake = resolve;
      if (timeout === Infinity) return;
      timer = setTimeout(() => {
        if (this.#socket.bufferedAmount < unsent) resolve();
        else this.close(new HpprError("network", `the server did not answer for ${timeout} ms`));
      }, timeout);
    });
    clearTimeout(timer);
  }

  /** At least `length` bytes, which stay unread. */
  async peek(length: number, timeout: number): Promise<Uint8Array> {
    while (this.#unread < length) await this.#wait(timeout);
    if (this.#input.length < length) this.#input = concat([this.#input, ...this.#arrived.splice(0)]);
    return this.#input;
  }

  /** `lengthOf` says where the next item ends, once it can tell. */
  async #read(lengthOf: (input: Uint8Array) => number | undefined, timeout: number): Promise<Uint8Array> {
    let length = lengthOf(this.#input);
    while (length === undefined) length = lengthOf(await this.peek(this.#input.length + 1, timeout));
    const item = (await this.peek(length, timeout)).slice(0, length);
    this.#input = this.#input.subarray(length);
    this.#unread -= length;
    return item;
  }

  readPacket(timeout: number): Promise<Uint8Array> {
    return this.#read((input) => {
      const frame = fromOutside(() => frameOf(input));
      return frame && frame.headLength + frame.dataLength;
    }, timeout);
  }

  /** With its LF. */
  readLine(maxBytes: number, timeout: number): Promise<Uint8Array> {
    return this.#read((input) => {
      const end = input.subarray(0, maxBytes).indexOf(LF);
      if (end < 0 && input.length >= maxBytes) throw new HpprError("unverified", "a line is too long");
      return end < 0 ? undefined : end + 1;
    }, timeout);
  }
}
