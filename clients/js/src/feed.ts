/** The lines that answer a WATCH, on one connection. */

import { buildBlob } from "./build.js";
import { concat, toBytes, toText } from "./bytes.js";
import { fail, refusalOf } from "./error.js";
import { MAX_DATA_BYTES } from "./headers.js";
import type { Login } from "./login.js";
import { encodeRequest, parseReply } from "./messages.js";
import type { Socket } from "./socket.js";

const OPENING = "⋯🖧: B";
const MAX_LINE_BYTES = 64 << 10;

export class Feed {
  /** The lines since the last hash. */
  #part: Uint8Array[] = [];
  #partBytes = 0;

  private constructor(
    readonly socket: Socket,
    private readonly silence: number,
  ) {}

  /** Returns once the server has taken the request. */
  static async open({ socket, envelope }: Login, argument: string, timeout: number, silence: number): Promise<Feed> {
    socket.send(encodeRequest(envelope, "WATCH", argument));
    if ((await socket.peek(1, timeout))[0] !== toBytes(OPENING)[0]) {
      parseReply(await socket.readPacket(timeout));
      fail("unverified", "WATCH was not answered by a feed");
    }
    const feed = new Feed(socket, silence);
    await feed.#expectOpening(timeout);
    return feed;
  }

  async #rawLine(timeout: number): Promise<string> {
    return toText(await this.socket.readLine(MAX_LINE_BYTES, timeout)).slice(0, -1);
  }

  async #expectOpening(timeout: number): Promise<void> {
    if ((await this.#rawLine(timeout)) !== OPENING) fail("unverified", "the feed lacks its opening");
  }

  async nextLine(timeout = this.silence): Promise<string> {
    let line = await this.#rawLine(timeout);
    while (line.startsWith("⋯🖧: ")) {
      if (line !== `⋯🖧: ${buildBlob(concat(this.#part.splice(0))).hash}`) {
        fail("unverified", "the feed's lines do not have the hash that follows them");
      }
      this.#partBytes = 0;
      await this.#expectOpening(timeout);
      line = await this.#rawLine(timeout);
    }
    line = line.replaceAll("⋯⋯🖧:", "⋯🖧:");
    const [refusal, bytes] = [refusalOf(line), toBytes(`${line}\n`)];
    if (refusal) throw refusal;
    this.#part.push(bytes);
    this.#partBytes += bytes.length;
    if (this.#partBytes > MAX_DATA_BYTES) fail("unverified", "the feed goes on without a hash");
    return line;
  }
}
