// Installs what `npm pack` makes into an empty project.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { gzipSync } from "node:zlib";

import { build } from "esbuild";

import { ROOT, Server, scratch } from "./support.js";

const project = scratch({ "package.json": '{ "type": "module" }' });
const run = (cwd, program, ...words) => execFileSync(program, words, { cwd, encoding: "utf8" }).trim();
const archive = run(ROOT, "npm", "pack", "--silent", "--ignore-scripts", "--pack-destination", project);
run(project, "npm", "install", "--silent", "--no-audit", "--no-fund", `./${archive}`);

test("the README's examples compile under strict TypeScript, and run", async () => {
  const server = await Server.start();
  const blocks = readFileSync(join(ROOT, "README.md"), "utf8").matchAll(/```ts\n(.*?)```/gs);
  const source = [...blocks].map((block) => block[1]).join("");
  writeFileSync(join(project, "main.ts"), source.replaceAll("127.0.0.1:4778", `127.0.0.1:${server.port}`));
  run(project, join(ROOT, "node_modules/.bin/tsc"), "--strict", "--module", "nodenext", "main.ts");
  server.hppr(["ring1", "acl", "anyone", "add", "rwl", "//u/notes//"]);
  assert.deepEqual(run(project, "node", "main.js").split("\n"), ["hello", "added", "200 hello"]);
});

test("the reading half is under 30 KB gzipped", async (context) => {
  const stdin = { contents: 'export * from "hppr-client/verified-fetch";', resolveDir: project };
  const { outputFiles } = await build({ stdin, bundle: true, minify: true, format: "esm", write: false });
  const size = gzipSync(outputFiles[0].contents).length;
  context.diagnostic(`${size} bytes`);
  assert.ok(size < 30_000 && outputFiles[0].text.includes("verifiedFetch"));
});
