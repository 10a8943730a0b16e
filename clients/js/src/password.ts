import { argon2idAsync } from "@noble/hashes/argon2.js";

import { toTagged } from "./bytes.js";
import { fail } from "./error.js";
import { SecretKey, deriveKey } from "./keys.js";

const DEFAULT_PHC = "$argon2id$v=19$m=12288,t=3,p=1$";
/** A server chooses these, and must not be able to exhaust a client. */
const MAX_KIB = 1 << 20;
const MAX_PASSES = 16;

/** The key that a password gives in an account of the repository with this verifier. */
export async function keyFromPassword(
  password: string,
  account: string,
  repository: string,
  phc: string = DEFAULT_PHC,
): Promise<SecretKey> {
  if (password === "") fail("input", "the password is empty");
  const found = /^\$argon2id\$v=19\$m=(\d+),t=(\d+),p=(\d+)\$?$/.exec(phc);
  const [m = 0, t = 0, p = 0] = found?.slice(1).map(Number) ?? [];
  if (p < 1 || m < 8 * p || m > MAX_KIB || t < 1 || t > MAX_PASSES) {
    fail("unsupported", `the PHC '${phc}' is not Argon2id with up to 1 GiB and 16 passes`);
  }
  const salt = deriveKey("phc-salt", `${account}/${repository}`).subarray(0, 16);
  const token = await argon2idAsync(password, salt, { m, t, p, dkLen: 32 });
  return SecretKey.fromText(`${toTagged("V", token)}/${account}/${repository}`);
}
