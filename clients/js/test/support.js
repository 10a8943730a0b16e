// Starts the real hpprd, and a proxy that changes what it says. HPPR_PROGRAMS names their folder.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { after } from "node:test";

import { Client, SecretKey } from "hppr-client";

export const ROOT = join(import.meta.dirname, "..");
const PROGRAMS = process.env.HPPR_PROGRAMS ?? join(ROOT, "../../target/debug");
const cleanups = [];
after(async () => {
  for (const cleanup of cleanups.reverse()) await cleanup();
});

export function scratch(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), "hppr-js-"));
  cleanups.push(() => rmSync(folder, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
}

export class Server {
  path = join(scratch(), "data");

  static async start(...flags) {
    const [server, probe] = [new Server(), createServer()];
    server.port = await listen(probe);
    await once(probe.close(), "close");
    server.flags = flags;
    server.http = `http://127.0.0.1:${server.port}`;
    server.ws = `ws://127.0.0.1:${server.port}`;
    cleanups.push(() => server.kill());
    await server.run();
    return server;
  }

  async run() {
    const binds = ["http", "ws"].map((scheme) => `--bind=${scheme}+127.0.0.1:${this.port}`);
    const words = ["--path", this.path, "--shards=1", "--cors", "--log-level=warn", ...binds];
    const stdio = ["ignore", "pipe", "inherit"];
    this.child = spawn(join(PROGRAMS, "hpprd"), [...words, ...this.flags], { stdio });
    this.ended = once(this.child, "exit");
    const [line] = await Promise.race([once(createInterface(this.child.stdout), "line"), this.ended]);
    assert.match(String(line), /^HPPRD_LISTEN=/);
  }

  async kill() {
    this.child.kill("SIGKILL");
    await this.ended;
  }

  hppr(words, input = "") {
    const options = { input, encoding: "utf8", stdio: "pipe" };
    return execFileSync(join(PROGRAMS, "hppr"), ["--repo", this.path, ...words], options).trim();
  }

  ring0() {
    const key = SecretKey.parse(readFileSync(join(this.path, "ring0.key"), "utf8"));
    return open(this.ws, { identity: { account: "ring0", key } });
  }
}

export async function open(endpoint, options) {
  const client = await Client.connect(endpoint, options);
  cleanups.push(() => client.close());
  return client;
}

/** `change(answer, request)` gives the bytes to pass on. On WebSocket they must keep their length. */
export async function proxyTo(server) {
  const [proxy, sockets] = [{ change: (answer) => answer, requests: [] }, new Set()];
  const listener = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray());
    const headers = { "Access-Control-Allow-Origin": "*", "Access-Control-Allow-Headers": "*" };
    if (request.method !== "POST") return response.writeHead(204, headers).end();
    proxy.requests.push(body.toString().split("\n\n").at(-1));
    const post = { method: "POST", headers: { "Content-Type": "protocol/hppr" }, body };
    const answer = await fetch(`${server.http}/hppr`, post).then((it) => it.arrayBuffer(), () => undefined);
    if (!answer) return response.writeHead(502, headers).end();
    const changed = await proxy.change(Buffer.from(answer), body.toString());
    response.writeHead(200, headers).end(changed);
  });
  listener.on("connection", (socket) => sockets.add(socket));
  listener.on("upgrade", (request, client) => {
    const upstream = connect(server.port, "127.0.0.1");
    const lines = Object.entries(request.headers).map(([name, value]) => `${name}: ${value}\r\n`);
    upstream.write(`GET / HTTP/1.1\r\n${lines.join("")}\r\n`);
    client.pipe(upstream).on("data", (bytes) => client.write(proxy.change(bytes, "")));
    for (const [one, other] of [[client, upstream], [upstream, client]]) {
      one.on("error", () => other.destroy()).on("close", () => other.destroy());
    }
  });
  proxy.breakConnections = () => sockets.forEach((socket) => socket.destroy());
  cleanups.push(() => listener.close(), proxy.breakConnections);
  const port = await listen(listener);
  return Object.assign(proxy, { http: `http://127.0.0.1:${port}`, ws: `ws://127.0.0.1:${port}` });
}

/** A change that flips a bit of the byte that lies `offset` after `text`, wherever that comes. */
export function flipping(text, offset = 0) {
  return (bytes) => {
    const place = bytes.indexOf(text);
    if (place >= 0) bytes[place + offset] ^= 1;
    return bytes;
  };
}

export const unverified = { name: "HpprError", code: "unverified" };
export const textOf = (packet) => new TextDecoder().decode(packet.data);
