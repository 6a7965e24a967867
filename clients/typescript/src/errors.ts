import { Reason as ReasonNumber } from "./gen/crossbook/v1/types.js";

/** A later release of the exchange may give a reason that is not listed. */
export type Reason = keyof typeof ReasonNumber | (string & {});

export abstract class CrossbookError extends Error {}

/** The request was turned down, and changed nothing. */
export class Refused extends CrossbookError {
  override readonly name = "Refused";

  constructor(
    readonly reason: Reason,
    message: string,
  ) {
    super(message);
  }
}

/** No answer came, and nothing changed. */
export class Unavailable extends CrossbookError {
  override readonly name = "Unavailable";
}

/**
 * No answer came, and the command may have taken effect. Send it again under `orderId`, and a place
 * with `firstSent` too. This client adds that time by itself, but another one cannot know it.
 */
export class OutcomeUnknown extends CrossbookError {
  override readonly name: "OutcomeUnknown" | "Forgotten" = "OutcomeUnknown";

  constructor(
    readonly orderId: string,
    cause: Error,
    /**
     * A time on the exchange's clock that is no later than the first try. Undefined if the command
     * is not a place, or the exchange tells no time.
     */
    readonly firstSent?: Date,
  ) {
    super(`${cause.message}; the outcome for order ${orderId} is unknown`, { cause });
  }
}

/**
 * A repeat was not placed, as the exchange may have forgotten the first try. Another repeat cannot
 * tell more: look at the account's fills.
 */
export class Forgotten extends OutcomeUnknown {
  override readonly name = "Forgotten";
}

/** A reason that is newer than this client is named by its number. */
export function reasonName(number: number): Reason {
  return ReasonNumber[number] ?? String(number);
}

export function isRefusal(error: unknown, reason: Reason): error is Refused {
  return error instanceof Refused && error.reason === reason;
}

export function invalid(message: string): Refused {
  return new Refused("INVALID_INPUT", message);
}

/** A caller's value, short enough for a message. */
export function shown(value: unknown): string {
  if (typeof value === "string") {
    return JSON.stringify(value.length > 48 ? `${value.slice(0, 48)}…` : value);
  }
  if (typeof value === "number" || typeof value === "boolean" || value == null) {
    return String(value);
  }
  return `of type ${typeof value}`;
}
