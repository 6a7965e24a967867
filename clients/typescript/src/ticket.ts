import type { Market } from "./assets.js";
import type { Checked } from "./commands.js";
import { type CrossbookError, OutcomeUnknown, Refused, Unavailable } from "./errors.js";
import type { FirstTries } from "./first-tries.js";
import type * as api from "./gen/crossbook/v1/trading.js";
import type { Timestamp } from "./gen/google/protobuf/timestamp.js";
import type { Order } from "./records.js";
import { firstSent } from "./rules.js";
import { fromNanos, toDate } from "./values.js";

export type Outcome = Order | CrossbookError;

/** In nanoseconds: a steady clock, and how far the exchange's is ahead of it, if it tells. */
export interface Clock {
  readonly steady: bigint;
  readonly offset: bigint | undefined;
}

/** One command, from the call that gave it to its one outcome. */
export class Ticket {
  readonly kind: Checked["kind"];
  readonly orderId: string;
  readonly request: api.Command;
  readonly bytes: number;
  /** The pair that must be looked up before it can be sent. */
  pair: string | undefined;
  /** The times that it was sent and not turned away for overload. */
  tries = 0;
  settled = false;
  readonly #report: (outcome: Outcome) => void;
  readonly #firstTries: FirstTries;
  readonly #hasOwnFirstSent: boolean;
  #firstTry: Clock | undefined;
  /** What a repeat of a place must carry, by the clock at its latest try. */
  #firstSent: Timestamp | undefined;

  constructor(command: Checked, firstTries: FirstTries, report: (outcome: Outcome) => void) {
    this.kind = command.kind;
    this.orderId = command.orderId;
    this.request = command.request;
    this.bytes = command.bytes;
    this.pair = command.pair;
    this.#report = report;
    this.#firstTries = firstTries;
    const { place } = command.request;
    if (place) this.#firstSent = place.firstSent ??= firstTries.find(place);
    this.#hasOwnFirstSent = this.#firstSent !== undefined;
  }

  setMarket({ base, quote }: Market): void {
    const { place } = this.request;
    if (place) [place.baseDenom, place.quoteDenom] = [base.denom, quote.denom];
    this.pair = undefined;
  }

  /** Counts a try that is about to be sent. False, with the ticket settled, if it must not be. */
  begin(now: Clock): boolean {
    if (this.tries === 0) this.#firstTry = now;
    const { place } = this.request;
    if (place && !this.#hasOwnFirstSent) this.#firstSent = this.#firstSentBy(now);
    if (place && this.tries === 0) this.#checkUnderstood(place, now);
    else if (place && !this.#hasOwnFirstSent) this.#markAsRepeat(place);
    if (!this.settled) this.tries++;
    return !this.settled;
  }

  /** Only the first outcome counts. */
  settle(outcome: Outcome): void {
    if (this.settled) return;
    this.settled = true;
    this.#report(outcome);
  }

  /** Gives up on an answer. */
  abandon(error: CrossbookError): void {
    if (!this.settled) this.settle(this.tries > 0 ? this.unknown(error) : error);
  }

  /** A Date drops the nanoseconds, which errs on the safe side. */
  unknown(cause: Error, Kind = OutcomeUnknown): OutcomeUnknown {
    const { place } = this.request;
    if (place && this.#firstSent) this.#firstTries.remember(place, this.#firstSent);
    return new Kind(this.orderId, cause, toDate(this.#firstSent));
  }

  /** A gateway that tells no time would skip these fields, and place a plain order. */
  #checkUnderstood(place: api.PlaceOrderRequest, now: Clock): void {
    if (now.offset !== undefined) return;
    if (place.stopPrice || place.displayQuantity || place.quoteQuantity) {
      const what = "a stopPrice, displayQuantity or quoteQuantity";
      this.settle(new Refused("UPGRADE_NEEDED", `${what} needs an exchange on format 2`));
    }
  }

  #firstSentBy(now: Clock): Timestamp | undefined {
    const then = this.#firstTry;
    const time = then && firstSent(then.steady, then.offset, now.offset);
    return time === undefined ? undefined : fromNanos(time);
  }

  #markAsRepeat(place: api.PlaceOrderRequest): void {
    if (this.#firstSent) place.firstSent = this.#firstSent;
    else this.abandon(new Unavailable("no answer came, and this exchange cannot check a repeat"));
  }
}
