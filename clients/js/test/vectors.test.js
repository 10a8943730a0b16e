import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import * as hppr from "hppr-client";

import { ROOT, unverified } from "./support.js";

const { SecretKey } = hppr;
const vectors = JSON.parse(readFileSync(join(ROOT, "../../tests/vectors/vectors.json"), "utf8"));
const hex = (text) => Uint8Array.from(Buffer.from(text, "hex"));
const text = (bytes) => Buffer.from(bytes).toString();

const checks = {
  b64a(vector) {
    assert.equal(hppr.encodeB64a(hex(vector.hex)), vector.text);
    assert.deepEqual(hppr.decodeB64a(vector.text), hex(vector.hex));
  },
  b64a_invalid: (vector) => assert.equal(hppr.decodeB64a(vector), undefined, vector),
  keys_from_text(vector) {
    const key = SecretKey.fromText(vector.text);
    assert.deepEqual([key.reveal(), key.verifier], [vector.secret, vector.verifier]);
    assert.equal(SecretKey.parse(`\ufeff${vector.secret}\r\n`).verifier, vector.verifier);
  },
  async keys_from_password({ password, ring1, repo_verifier, phc, verifier }) {
    assert.equal((await hppr.keyFromPassword(password, ring1, repo_verifier, phc)).verifier, verifier);
  },
  signatures({ secret, verifier, message_hex, aux_hex, signature }) {
    assert.equal(SecretKey.parse(secret).sign(hex(message_hex), hex(aux_hex)), signature);
    assert.ok(hppr.verify(verifier, hex(message_hex), signature));
  },
  signatures_invalid({ verifier, message_hex, signature, why }) {
    assert.equal(hppr.verify(verifier, hex(message_hex), signature), false, why);
  },
  packets(vector) {
    const { hashes, coordinate, data, headers, tai } = hppr.parsePacket(vector.text);
    assert.deepEqual(hashes, vector.hashes);
    const built = coordinate ? hppr.buildPlex(coordinate, data, { headers, tai }) : hppr.buildBlob(data);
    assert.ok(vector.text.endsWith(text(built.bytes)), vector.what);
  },
  packets_invalid: (vector) => assert.throws(() => hppr.parsePacket(vector.text), unverified, vector.why),
  thin: (vector) => assert.equal(text(hppr.toThin(hppr.parsePacket(vector.full))), vector.thin),
  trailer(vector) {
    assert.equal(text(hppr.toTrailer(hppr.parsePacket(vector.packet))), vector.trailer);
    assert.equal(text(hppr.fromTrailer(vector.trailer).bytes), vector.packet);
  },
};

for (const [name, cases] of Object.entries(vectors)) {
  test(`the vectors ${name}`, async () => {
    assert.ok(cases.length > 0);
    for (const vector of cases) await checks[name](vector);
  });
}

test("a Seal with any byte changed, added or cut off is refused", () => {
  const headers = { "\u{10000}": "after", "\uffff": "before", A: "first" };
  const seal = hppr.buildSeal(SecretKey.generate(), "//u/a//k", "data", { headers });
  assert.deepEqual(seal.headers.map((header) => header[1]), ["first", "before", "after"]);
  assert.throws(() => hppr.parsePacket(Uint8Array.of(...seal.bytes, 10)), unverified);
  for (let place = 0; place < seal.bytes.length; place++) {
    assert.throws(() => hppr.parsePacket(seal.bytes.with(place, seal.bytes[place] ^ 1)), unverified);
    assert.throws(() => hppr.parsePacket(seal.bytes.subarray(0, place)), unverified);
  }
});

test("bad input names its cause, and never a secret", async () => {
  const refuses = (build, message) => assert.throws(build, { code: "input", message });
  refuses(() => hppr.buildPlex("//u/a/k", ""), /not a coordinate/);
  refuses(() => hppr.buildPlex("//u/a//k", "", { headers: { A: "b\nC: d" } }), /control character/);
  refuses(() => hppr.buildPlex("//u/a//k", "", { headers: { TAI: "1" } }), /cannot be an extra header/);
  refuses(() => hppr.buildBlob(new Uint8Array((32 << 20) + 1)), /32 MiB/);
  refuses(() => SecretKey.parse("&.hunter2.H3"), /^the secret key is not of the form &.….H3$/);
  const greedy = hppr.keyFromPassword("x", "a", "V", "$argon2id$v=19$m=2000000,t=1,p=1$");
  await assert.rejects(greedy, { code: "unsupported" });
});
