/**
 * - `input`: the caller's values cannot be made into a packet or an address.
 * - `network`: no connection, a lost one, a time-out, or an HTTP status other than 200.
 * - `refused`: the server said no. {@link HpprError.refusal} says why.
 * - `unverified`: a packet or an answer failed a check.
 * - `unsupported`: the endpoint cannot carry this command or identity.
 */
export type ErrorCode = "input" | "network" | "refused" | "unverified" | "unsupported";

export class HpprError extends Error {
  override readonly name = "HpprError";

  constructor(
    readonly code: ErrorCode,
    message: string,
    /** The type of the server's error, such as `NOT_FOUND`, `FORBIDDEN` or `CONFLICT`. */
    readonly refusal?: string,
    /** Whether the server closes the connection after it. */
    readonly isFatal = false,
  ) {
    super(message);
  }
}

export function fail(code: ErrorCode, message: string): never {
  throw new HpprError(code, message);
}

export function isRefusal(error: unknown, ...types: string[]): error is HpprError {
  return error instanceof HpprError && types.includes(error.refusal ?? "");
}

/** The same rules hold for a caller's values and a server's, and only the blame differs. */
export function fromOutside<T>(read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (error instanceof HpprError && error.code === "input") fail("unverified", error.message);
    throw error;
  }
}

/** Reads `ERROR <TYPE> <detail>` or `FATAL <TYPE> <detail>`. */
export function refusalOf(line: string): HpprError | undefined {
  const [, word, type] = /^(ERROR|FATAL) (\S+)/.exec(line) ?? [];
  return word ? new HpprError("refused", line.trimEnd(), type, word === "FATAL") : undefined;
}
