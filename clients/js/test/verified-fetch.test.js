import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { SecretKey, buildBlob, buildSeal } from "hppr-client";
import { verifiedFetch } from "hppr-client/verified-fetch";

import { Server, flipping, proxyTo, scratch, unverified } from "./support.js";

const [origin, key, stranger] = [await Server.start(), SecretKey.generate(), SecretKey.generate()];
const [ring0, proxy, signer] = [await origin.ring0(), await proxyTo(origin), key.verifier];
const large = randomBytes(9 << 20);
const files = { "index.html": "<h1>Home</h1>", "a/b|c %.txt": "odd name", "e\u0301.css": "accent", empty: "", "large.bin": large };
for (let number = 0; number < 700; number++) files[`many/${number}.txt`] = `file ${number}`;
const site = scratch(files);
symlinkSync("../index.html", join(site, "a/home"));
origin.hppr(["deploy", "-k", key.reveal(), site, "//u/shop//"]);
origin.hppr(["deploy", "-k", key.reveal(), scratch({ "x.js": "nested" }), "//u/apps//one/"]);
origin.hppr(["chunk", "-k", key.reveal(), "--chunk-size=1M", join(site, "large.bin"), "//u/keys//large"]);
await ring0.store(buildSeal(key, "//u/keys//k", "sealed text", { headers: { "Content-Type": "text/plain" } }));

const through = (via) => (address, options) => verifiedFetch(address, { signer, via, ...options });
const viaProxy = through(proxy.http);
const bytesOf = async (response) => Buffer.from(await response.arrayBuffer());

test("keys and a release's files come from an origin and both kinds of edge", async () => {
  const via = `ws+127.0.0.1:${origin.port}`;
  const edges = [await Server.start("--upstream", via), await Server.start("--follow", via)];
  for (const { http } of [origin, ...edges]) {
    const get = through(http);
    // A full edge is BUSY until it has its first copy.
    while (await get("//u/keys//none").then(() => false, (error) => error.refusal === "BUSY" || assert.fail(error)));
    for (const [address, text, type] of [
      ["//u/keys//k", "sealed text", /^text\/plain$/],
      ["//u/shop//", "<h1>Home</h1>", /^text\/html/],
      ["//u/shop//a/home", "<h1>Home</h1>", /^text\/html/],
      ["//u/shop//a/b|c %.txt", "odd name", /^text\/plain/],
      ["//u/shop//é.css", "accent", /^text\/css/],
      ["//u/shop//many/699.txt", "file 699", /^text\/plain/],
      ["//u/shop//empty", "", /./],
      ["//u/apps//one/x.js", "nested", /javascript/],
    ]) {
      const response = await get(address);
      assert.match(response.headers.get("Content-Type"), type);
      assert.deepEqual([response.status, await response.text()], [200, text]);
    }
    for (const address of ["//u/shop//large.bin", "//u/keys//large"]) {
      assert.ok(large.equals(await bytesOf(await get(address))));
    }
    assert.equal((await get("//u/shop//none")).status, 404);
  }
});

test("large content is fetched as it is read, and a later piece that is wrong fails the body", async () => {
  proxy.requests.length = 0;
  const response = await viaProxy("//u/keys//large");
  assert.equal(response.headers.get("Content-Length"), String(large.length));
  assert.ok(proxy.requests.filter((it) => it.startsWith("////B.")).length <= 4);
  proxy.change = flipping(large.subarray(7 << 20, (7 << 20) + 32));
  let count = 0;
  const read = async () => {
    for await (const piece of response.body) count += piece.length;
  };
  await assert.rejects(read, unverified);
  assert.equal(count, 7 << 20);
});

test("a wrong hash, signature, signer or coordinate is refused", async () => {
  const instead = (text, packet) => (answer) => (answer.includes(text) ? packet.bytes : answer);
  const forged = buildSeal(stranger, "//u/keys//k", "forged");
  const claimed = Buffer.from(Buffer.from(forged.bytes).toString().replace(stranger.verifier, signer));
  for (const [address, change] of [
    ["//u/keys//k", flipping("sealed text")],
    ["//u/keys//k", instead("sealed text", forged)],
    ["//u/keys//k", instead("sealed text", { bytes: claimed })],
    ["//u/keys//k", instead("sealed text", buildSeal(key, "//u/keys//other", "elsewhere"))],
    ["//u/shop//index.html", flipping("<h1>Home")],
    ["//u/shop//index.html", instead("<h1>Home", buildBlob("<h1>Evil</h1>"))],
    ["//u/shop//index.html", flipping("Release-Files: ", 15)],
    ["//u/apps//two/y.js", flipping("y.js\t")],
  ]) {
    origin.hppr(["deploy", "-k", key.reveal(), scratch({ "y.js": "" }), "//u/apps//two/"]);
    proxy.change = change;
    await assert.rejects(viaProxy(address), unverified, address);
  }
  proxy.change = (answer) => answer;
  for (const address of ["//u/keys//k", "//u/shop//index.html"]) {
    await assert.rejects(viaProxy(address, { signer: stranger.verifier }), unverified);
  }
  await assert.rejects(viaProxy("//u/keys//k", { signer: undefined }), { code: "input" });
  await ring0.store(forged);
  assert.equal(await (await viaProxy("//u/keys//k")).text(), "sealed text");
  assert.equal(await (await viaProxy(forged.hash, { signer: undefined })).text(), "forged");
});

test("a manifest that misstates its content is refused", async () => {
  const piece = buildBlob("piece");
  await ring0.store(piece);
  for (const [length, more] of [[4, {}], [5, { "Content-Hash-Full": buildBlob("other").hash }]]) {
    const headers = { "Chunk+Link": `0..${length} ${piece.hash}`, "Content-Total-Length": `${length}`, ...more };
    const manifest = buildSeal(key, "//u/keys//lying", "", { headers });
    proxy.change = (answer, request) => (request.includes("//lying/|") ? manifest.bytes : answer);
    await assert.rejects(viaProxy("//u/keys//lying"), { ...unverified, message: /bad manifest/ });
  }
});

test("a deleted key is 404, a failure is not, and a signal ends the call", async () => {
  proxy.change = (answer) => answer;
  await ring0.store(buildSeal(key, "//u/keys//gone", "", { headers: { Deleted: "1" } }));
  assert.equal((await viaProxy("//u/keys//gone")).status, 404);
  proxy.change = () => "🖧: 0.H3\nData-Length: 14\n\nERROR INTERNAL";
  await assert.rejects(viaProxy("//u/keys//k"), { refusal: "INTERNAL" });
  proxy.change = () => new Promise(() => undefined);
  await assert.rejects(viaProxy("//u/keys//k", { signal: AbortSignal.timeout(50) }), { name: "TimeoutError" });
});
