import { versionUnder } from "./address.js";
import { HpprError, fail, fromOutside, isRefusal } from "./error.js";
import { Feed } from "./feed.js";
import { type Connector, hasExtension } from "./login.js";

const FIRST_PAUSE_MILLIS = 50;
const LONGEST_PAUSE_MILLIS = 2000;
const CURSOR = /^(?!now$)[!-~]{1,256}$/;

export type WatchEvent =
  /** A version was stored or detached. A new Seal gives two, its Plex first. */
  | { type: "added" | "removed"; version: string }
  /** Every change before this place has been told. */
  | { type: "cursor"; cursor: string }
  /** What the watcher may see has changed, or may have. List the prefix again. */
  | { type: "rules" };

export interface WatchOptions {
  /** Replays the changes from this cursor on. The default is to start now. */
  since?: string;
  /** How many milliseconds to keep trying to resume. The default is five minutes. */
  resumeFor?: number;
  /** A server with cursors counts as lost after so many milliseconds. The default is 15,000. */
  silence?: number;
}

/**
 * The changes under a prefix, without gaps.
 *
 * It resumes from its latest cursor after a lost connection or `BUSY`, so the events since that
 * cursor may come twice. Where it cannot resume it throws. Leaving its loop closes it.
 */
export class Watch implements AsyncIterable<WatchEvent> {
  #cursor: string | undefined;
  #feed: Feed | undefined;
  #hasRulesChanged = false;
  #isClosed = false;
  #outage: { started: number; pause: number } | undefined;
  readonly #events = this.#follow();

  private constructor(
    private readonly connector: Connector,
    private readonly prefix: string,
    private readonly options: WatchOptions,
    private readonly onClose: (watch: Watch) => void,
  ) {
    this.#cursor = options.since;
  }

  /** @internal */
  static async open(
    connector: Connector,
    prefix: string,
    options: WatchOptions,
    onClose: (watch: Watch) => void,
  ): Promise<Watch> {
    if (options.since !== undefined && !CURSOR.test(options.since)) fail("input", "'since' is no cursor");
    const watch = new Watch(connector, prefix, options, onClose);
    await watch.#connect();
    return watch;
  }

  /** From here a new watch gets every change that this one has not given yet. */
  get cursor(): string | undefined {
    return this.#cursor;
  }

  [Symbol.asyncIterator](): AsyncIterator<WatchEvent> {
    return this.#events;
  }

  /** Ends a loop over it too. */
  close(): void {
    this.#isClosed = true;
    this.#feed?.socket.close();
    this.onClose(this);
  }

  async #connect(): Promise<Feed> {
    const [login, { timeout }] = [await this.connector.connect(), this.connector];
    try {
      const canResume = hasExtension(login.hello, "watch-resume");
      if (!canResume && this.#cursor !== undefined) fail("unsupported", "this server has no cursors");
      const argument = canResume ? `${this.prefix}\nSince: ${this.#cursor ?? "now"}` : this.prefix;
      const silence = canResume ? (this.options.silence ?? 15_000) : Infinity;
      const feed = await Feed.open(login, argument, timeout, silence);
      // Until the first cursor, a lost connection would leave a gap.
      while (canResume && this.#cursor === undefined) {
        const { type } = this.#parse(await feed.nextLine(timeout));
        if (type === "rules" && !this.#hasRulesChanged) this.#hasRulesChanged = true;
        else if (type !== "cursor") fail("unverified", "the watch did not start with a cursor");
      }
      return (this.#feed = feed);
    } catch (error) {
      login.socket.close();
      throw error;
    }
  }

  #parse(line: string): WatchEvent {
    const [sign, rest] = [line.slice(0, 2), line.slice(2)];
    if (sign === "+ " || sign === "- ") {
      const version = fromOutside(() => versionUnder(this.prefix, rest));
      return { type: sign === "+ " ? "added" : "removed", version };
    } else if (sign === "@ " && CURSOR.test(rest)) {
      [this.#cursor, this.#outage] = [rest, undefined];
      return { type: "cursor", cursor: rest };
    }
    return line === "! rules" ? { type: "rules" } : fail("unverified", "a line is no event");
  }

  /** Waits before a new connection, or throws `error` if none can help. */
  async #pauseAfter(error: unknown): Promise<void> {
    this.#feed?.socket.close();
    this.#feed = undefined;
    const outage = (this.#outage ??= { started: performance.now(), pause: FIRST_PAUSE_MILLIS });
    const mayPass = isRefusal(error, "BUSY") || (error instanceof HpprError && error.code === "network");
    const hasTime = performance.now() - outage.started < (this.options.resumeFor ?? 300_000);
    if (!mayPass || !hasTime || this.#cursor === undefined) throw error;
    // A server that restarts must not get all its watchers back at one moment.
    await new Promise((resolve) => setTimeout(resolve, outage.pause * (0.5 + Math.random() / 2)));
    outage.pause = Math.min(2 * outage.pause, LONGEST_PAUSE_MILLIS);
  }

  /** `undefined` once it is closed. */
  async #next(): Promise<WatchEvent | undefined> {
    const isOpen = (): boolean => !this.#isClosed;
    while (isOpen()) {
      try {
        const feed = this.#feed ?? (await this.#connect());
        if (isOpen()) return this.#parse(await feed.nextLine());
      } catch (error) {
        if (isOpen()) await this.#pauseAfter(error);
      }
    }
    return undefined;
  }

  async *#follow(): AsyncGenerator<WatchEvent, void> {
    try {
      if (this.#hasRulesChanged) yield { type: "rules" };
      for (let event = await this.#next(); event; event = await this.#next()) yield event;
    } finally {
      this.close();
    }
  }
}
