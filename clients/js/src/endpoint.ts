import { fail } from "./error.js";

export const DEFAULT_TIMEOUT_MILLIS = 30_000;

/** Takes a URL, or a via such as `wss+example.org`. The standard port of `ws+` is 4778. */
export function parseEndpoint(endpoint: string | URL): URL {
  const text = String(endpoint)
    .replace(/^ws\+(\[.*\]|[^:]*)$/, "ws+$1:4778")
    .replace(/^(\w+)\+/, "$1://");
  if (!/^(ws|http)s?:\/\//.test(text) || !URL.canParse(text)) {
    fail("input", `'${String(endpoint)}' is no ws, wss, http or https endpoint`);
  }
  return new URL(text);
}
