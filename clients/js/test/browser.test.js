// Runs the example and the library in Chromium, which is found on the PATH.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { after, test } from "node:test";

import { build } from "esbuild";
import { SecretKey, buildSeal } from "hppr-client";
import { chromium } from "playwright-core";

import { ROOT, Server, flipping, proxyTo, scratch } from "./support.js";

const server = await Server.start("--site=127.0.0.1=//u/app//", "--site=localhost=//u/library//", "--default-password=sesame");
const browser = await chromium.launch({
  executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
  args: ["--disable-gpu", "--disable-quic", "--no-proxy-server", "--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
});
after(() => browser.close());

test("two tabs share live notes", async () => {
  server.hppr(["deploy", join(ROOT, "example/dist"), "//u/app//"]);
  server.hppr(["ring1", "acl", "anyone", "add", "rwl", "//u/notes//"]);
  const context = await browser.newContext();
  const tabs = [await context.newPage(), await context.newPage()];
  const write = async (tab, text) => {
    await tab.getByRole("textbox").fill(text);
    await tab.getByRole("button", { name: "Add" }).click();
  };
  await tabs[0].goto(server.http);
  await write(tabs[0], "before the second tab");
  await tabs[1].goto(server.http);
  await tabs[1].getByText("before the second tab").waitFor();
  await write(tabs[1], "<b>stays text</b>");
  await tabs[0].getByText("<b>stays text</b>").waitFor();

  await server.kill();
  await server.run();
  await tabs[0].getByRole("button", { name: "Remove" }).first().click();
  await tabs[1].getByText("<b>stays text</b>").waitFor({ state: "detached" });
  assert.deepEqual(await tabs[1].locator("li span").allTextContents(), ["before the second tab"]);
});

test("the checks bite in a page", async () => {
  const [key, site, proxy] = [SecretKey.generate(), scratch({ "index.html": "<title>-</title>" }), await proxyTo(server)];
  await build({ entryPoints: [join(ROOT, "dist/index.js")], bundle: true, format: "esm", outfile: join(site, "hppr.js") });
  server.hppr(["deploy", "-k", key.reveal(), site, "//u/library//"]);
  await (await server.ring0()).store(buildSeal(key, "//u/a//k", "the very data"));
  const page = await browser.newPage();
  await page.goto(`http://localhost:${server.port}/`);
  const outcomes = () =>
    page.evaluate(async ({ signer, http, ws }) => {
      const { Client, verifiedFetch } = await import("/hppr.js");
      const client = await Client.connect(ws, { identity: { account: "ring0", password: "sesame" } });
      const reads = [
        verifiedFetch("//u/library//index.html", { signer }).then((it) => it.text()),
        verifiedFetch("//u/a//k", { signer, via: http }).then((it) => it.text()),
        client.get("//u/a//k").then((it) => new Response(client.readContent(it)).text()),
      ];
      return Promise.all(reads.map((read) => read.catch((error) => error.code)));
    }, { signer: key.verifier, http: proxy.http, ws: proxy.ws });

  assert.deepEqual(await outcomes(), ["<title>-</title>", "the very data", "the very data"]);
  for (const change of [flipping("the very data"), flipping("Seal-Sig: ", 20)]) {
    proxy.change = change;
    assert.deepEqual(await outcomes(), ["<title>-</title>", "unverified", "unverified"]);
  }
});
