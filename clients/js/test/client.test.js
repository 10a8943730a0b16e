import assert from "node:assert/strict";
import { test } from "node:test";

import { Client, SecretKey, buildBlob, buildPlex, buildSeal, headerOf } from "hppr-client";

import { Server, flipping, open, proxyTo, textOf, unverified } from "./support.js";

const server = await Server.start("--phc=$argon2id$v=19$m=64,t=1,p=1$", "--default-password=sesame");
const [ring0, author] = [await server.ring0(), SecretKey.generate()];

async function nextChange(events) {
  for (;;) {
    const { value } = await events.next();
    if (value.version) return `${value.type} ${value.version}`;
  }
}

test("reads work over WebSocket and HTTP", async () => {
  const seal = buildSeal(author, "//u/read//café/k", "sealed", { headers: { Tag: "1" } });
  const newer = buildPlex("//u/read//café/k", "newer");
  for (const packet of [seal, newer]) assert.deepEqual(await ring0.store(packet), packet.hashes);
  assert.equal(server.hppr(["data", seal.version]), "sealed");
  for (const endpoint of [server.ws, server.http, `ws+127.0.0.1:${server.port}`]) {
    const client = await open(endpoint);
    assert.equal(textOf(await client.get("//u/read//café/k")), "newer");
    assert.equal(textOf(await client.get("//u/read//café/k", { signer: author.verifier })), "sealed");
    assert.equal(headerOf(await client.headers(seal.hash), "Tag"), "1");
    assert.deepEqual(await client.list("//u/read//"), ["café/"]);
    await assert.rejects(client.get("//u/read//none"), { code: "refused", refusal: "NOT_FOUND" });
    await assert.rejects(client.get(newer.hash, { signer: author.verifier }), unverified);
  }
  assert.deepEqual(await ring0.tips("//u/read"), [newer.version]);
  await assert.rejects((await open(server.http)).store(newer), { code: "unsupported" });
  await assert.rejects(Client.connect(server.ws, { verifier: author.verifier }), unverified);
});

test("it logs in by password, by key and as a group's member", async () => {
  const packet = buildPlex("//lab/a//k", "private");
  const login = (identity) => open(server.ws, { identity });
  await (await login({ account: "ring0", password: "sesame" })).store(packet);
  await assert.rejects((await login({ account: "ring0", password: "wrong" })).get(packet.hash), { refusal: "UNAUTHORIZED" });
  await assert.rejects((await open(server.ws)).get("//lab/a//k"), { refusal: "FORBIDDEN" });
  server.hppr(["ring2", "setup", "//lab", "--init"]);
  server.hppr(["ring2", "setup", "//lab", "acl", "add", "rwl", "//lab/a/"]);
  server.hppr(["ring2", "members", "//lab", "add", author.verifier]);
  assert.equal(textOf(await (await login({ group: "lab", key: author })).get("//lab/a//k")), "private");
  const seal = buildSeal(author, "//lab/a//delivered", "");
  assert.deepEqual(await (await open(server.http)).ingest(seal), seal.hashes);
});

test("ADD, DETACH and conditional writes", async () => {
  const name = { Group: "u", API: "write", Key: "k" };
  const [first] = await ring0.add(name, "1", { ifTip: "none" });
  const race = ["a", "b", "c"].map((data) => ring0.add(name, data, { ifTip: first }));
  const outcomes = await Promise.allSettled(race);
  assert.deepEqual(outcomes.map((it) => it.reason?.refusal), [undefined, "CONFLICT", "CONFLICT"]);
  await assert.rejects(ring0.store(buildPlex("//u/write//k", "x"), { ifTip: "none" }), { refusal: "CONFLICT" });
  await ring0.detach(outcomes[0].value[0]);
  assert.equal(textOf(await ring0.get("//u/write//k")), "1");
  const sealed = await ring0.add([["🖧", first], ["Key", "copy"], ["Seal-By", "ring0"]]);
  assert.equal((await ring0.get("//u/write//copy")).hash, sealed[0]);
  assert.deepEqual(await ring0.add({}, "bare"), buildBlob("bare").hashes);
});

test("calls share one connection in their order, and listings come in pages", async () => {
  const packets = Array.from({ length: 4200 }, (_, number) => buildPlex(`//u/many//${number}`, `${number}`));
  await Promise.all(packets.map((packet) => ring0.store(packet)));
  const read = await Promise.all(packets.slice(0, 600).map((packet) => ring0.get(packet.coordinate)));
  read.forEach((packet, number) => assert.equal(textOf(packet), `${number}`));
  assert.equal(new Set(await ring0.tips("//u/many//")).size, 4200);
  assert.equal((await (await open(server.http)).list("//u/many//")).length, 4200);
});

test("a watch resumes after a lost connection and a restart, and ends when it cannot", async () => {
  const own = await Server.start();
  const [proxy, writer] = [await proxyTo(own), await own.ring0()];
  const reader = await open(proxy.ws);
  const watch = await reader.watch("//u/live//");
  const [events, start] = [watch[Symbol.asyncIterator](), watch.cursor];
  const packets = ["⋯🖧: 1", "2", "3"].map((key) => buildPlex(`//u/live//${key}`, ""));
  const awaitChange = async (expected) => {
    while ((await nextChange(events)) !== expected);
  };
  await writer.store(packets[0]);
  assert.equal(await nextChange(events), `added ${packets[0].version}`);
  proxy.breakConnections();
  await writer.store(packets[1]);
  await awaitChange(`added ${packets[1].version}`);
  await own.kill();
  await own.run();
  await writer.detach(packets[0].hash);
  await awaitChange(`removed ${packets[0].version}`);

  const replay = (await writer.watch("//u/live//", { since: start }))[Symbol.asyncIterator]();
  assert.equal(await nextChange(replay), `added ${packets[0].version}`);
  await assert.rejects(ring0.watch("//u/", { since: start }), { refusal: "NOT_FOUND" });
  const impatient = await writer.watch("//u/live//", { resumeFor: 200 });
  await own.kill();
  await assert.rejects(nextChange(impatient[Symbol.asyncIterator]()), { code: "network" });
  reader.close();
  assert.ok((await events.next()).done);
});

test("answers that were changed on the way are refused, and later ones keep their places", async () => {
  const [seal, proxy] = [buildSeal(author, "//u/changed//k", "the very data"), await proxyTo(server)];
  await ring0.store(seal);
  for (const endpoint of [proxy.ws, proxy.http]) {
    const client = await open(endpoint);
    for (const change of [flipping("the very data"), flipping("Seal-Sig: ", 20), flipping("Key: k", 5)]) {
      proxy.change = change;
      await assert.rejects(client.get("//u/changed//k"), unverified);
    }
    await assert.rejects(client.headers("//u/changed//k"), unverified);
    proxy.change = (answer) => answer;
    assert.equal(textOf(await client.get("//u/changed//k")), "the very data");
  }
  const writer = await open(proxy.ws, { identity: { account: "ring0", password: "sesame" } });
  const watch = await writer.watch("//u/changed//");
  proxy.change = flipping(seal.hash, 10);
  await assert.rejects(writer.store(seal), unverified);
  proxy.change = flipping("+ //u/changed", 6);
  await ring0.store(buildPlex("//u/changed//other", ""));
  await assert.rejects(nextChange(watch[Symbol.asyncIterator]()), unverified);
});

test("a silent or missing server is an error of the network", async () => {
  const proxy = await proxyTo(server);
  const clients = await Promise.all([proxy.ws, proxy.http].map((it) => open(it, { timeout: 1000 })));
  proxy.change = (_, request) => (request ? new Promise(() => undefined) : Buffer.alloc(0));
  for (const client of clients) await assert.rejects(client.get("//u/a//k"), { code: "network", message: /1000 ms/ });
  const gone = await Server.start();
  await gone.kill();
  for (const endpoint of [gone.ws, gone.http]) await assert.rejects(Client.connect(endpoint), { code: "network" });
});
