import { Client, type Packet, SecretKey, buildSeal, isDeletionMark, nextTai } from "hppr-client";

const PREFIX = "//u/notes//";

function element<K extends keyof HTMLElementTagNameMap>(tag: K, more = ""): HTMLElementTagNameMap[K] {
  const found = document.querySelector<HTMLElementTagNameMap[K]>(tag + more);
  if (!found) throw new Error(`the page has no ${tag}`);
  return found;
}

const [form, input, list] = [element("form"), element("input"), element("ul")];
const status = element("p", "[role=status]");
/** Each tab signs with a key of its own. */
const key = SecretKey.generate();
const notes = new Map<string, Packet>();

function showError(error: unknown): void {
  status.textContent = error instanceof Error ? error.message : String(error);
}

function itemFor(client: Client, coordinate: string, note: Packet): HTMLLIElement {
  const [text, author] = [document.createElement("span"), document.createElement("small")];
  const [item, remove] = [document.createElement("li"), document.createElement("button")];
  text.textContent = new TextDecoder().decode(note.data);
  author.textContent = note.signer === key.verifier ? "this tab" : (note.signer?.slice(0, 10) ?? "unsigned");
  remove.textContent = "Remove";
  remove.onclick = () => {
    const mark = buildSeal(key, coordinate, "", { headers: { Deleted: "1" }, tai: nextTai(note.tai) });
    client.store(mark, { ifTip: note.hash }).catch(showError);
  };
  item.append(text, author, remove);
  return item;
}

async function load(client: Client, version: string): Promise<void> {
  const [coordinate = ""] = version.split("/|/");
  const [tip] = await client.tips(`${coordinate}/|/`);
  const note = tip === undefined ? undefined : await client.get(tip);
  if (note && !isDeletionMark(note)) notes.set(coordinate, note);
  else notes.delete(coordinate);
  const newestFirst = [...notes].sort(([one], [other]) => (one < other ? 1 : -1));
  list.replaceChildren(...newestFirst.map(([name, packet]) => itemFor(client, name, packet)));
}

async function main(): Promise<void> {
  const client = await Client.connect(location.origin.replace("http", "ws"));
  form.onsubmit = (event) => {
    event.preventDefault();
    const note = buildSeal(key, `${PREFIX}${nextTai()}-${key.verifier.slice(2, 10)}`, input.value);
    client.store(note, { ifTip: "none" }).then(() => (input.value = ""), showError);
  };
  // The watch comes first, so that no change falls between it and the listing.
  const watch = await client.watch(PREFIX);
  await Promise.all((await client.tips(PREFIX)).map((tip) => load(client, tip)));
  element("button", ":disabled").disabled = false;
  status.textContent = "Live";
  for await (const event of watch) {
    if ("version" in event) await load(client, event.version);
  }
}

main().catch(showError);
