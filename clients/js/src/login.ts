/** HELLO, and the envelope that an identity gets from it. */

import { fail } from "./error.js";
import { type Header, valuesOf } from "./headers.js";
import { type SecretKey, anonymousKey } from "./keys.js";
import { type Envelope, HELLO_REQUEST, parseReply } from "./messages.js";
import { keyFromPassword } from "./password.js";
import { Socket } from "./socket.js";

/** An account (Ring1) by a member's key or its password, or a member of a group (Ring2). */
export type Identity =
  | { account: string; key: SecretKey }
  | { account: string; password: string }
  | { group: string; key: SecretKey };

/** A connection that has said HELLO. */
export interface Login {
  socket: Socket;
  hello: readonly Header[];
  envelope: Envelope;
}

export function hasExtension(hello: readonly Header[], token: string): boolean {
  return valuesOf(hello, "Extension").includes(token);
}

export function checkRepository(hello: readonly Header[], verifier: string | undefined): void {
  const [found = "missing"] = valuesOf(hello, "Seal-By");
  if (verifier !== undefined && found !== verifier) {
    fail("unverified", `the repository's key is ${found}, and not ${verifier}`);
  }
}

export class Connector {
  /** Argon2 takes long, so it runs again only for another repository or other parameters. */
  #derived: { basis: string; key: SecretKey } | undefined;

  constructor(
    readonly endpoint: URL,
    readonly timeout: number,
    private readonly identity: Identity | undefined,
    private readonly verifier: string | undefined,
  ) {}

  async connect(): Promise<Login> {
    const socket = await Socket.open(this.endpoint, this.timeout);
    try {
      socket.send(HELLO_REQUEST);
      const hello = parseReply(await socket.readPacket(this.timeout)).headers;
      checkRepository(hello, this.verifier);
      return { socket, hello, envelope: await this.#envelopeFor(hello) };
    } catch (error) {
      socket.close();
      throw error;
    }
  }

  async #envelopeFor(hello: readonly Header[]): Promise<Envelope> {
    const [[repo = "localhost"], [session]] = [valuesOf(hello, "Repo-Name"), valuesOf(hello, "Session-ID")];
    if (session === undefined) fail("unverified", "HELLO has no Session-ID");
    const identity = this.identity ?? { account: "anyone", key: anonymousKey() };
    if ("group" in identity) return { ...identity, name: `${repo}/${session}` };
    const name = `${repo}/${identity.account}/${session}`;
    if ("key" in identity) return { group: "repo", name, key: identity.key };
    const [[repository], [phc]] = [valuesOf(hello, "Seal-By"), valuesOf(hello, "PHC")];
    if (repository === undefined) fail("unsupported", "a repository without a key has no passwords");
    const basis = `${repository} ${phc ?? ""}`;
    if (this.#derived?.basis !== basis) {
      const key = await keyFromPassword(identity.password, identity.account, repository, phc);
      this.#derived = { basis, key };
    }
    return { group: "repo", name, key: this.#derived.key };
  }
}
