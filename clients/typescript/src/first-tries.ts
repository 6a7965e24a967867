import type { PlaceOrderRequest } from "./gen/crossbook/v1/trading.js";
import type { Timestamp } from "./gen/google/protobuf/timestamp.js";

const MOST_REMEMBERED = 100_000;

/**
 * Remembers when the newest orders with an unknown outcome were first sent. A caller's repeat of one
 * then carries that time even if the caller leaves it out, and so cannot trade twice.
 */
export class FirstTries {
  readonly #times = new Map<string, Timestamp>();

  remember(place: PlaceOrderRequest, firstSent: Timestamp): void {
    if (!this.find(place)) this.#times.set(key(place), firstSent);
    for (const oldest of this.#times.keys()) {
      if (this.#times.size <= MOST_REMEMBERED) break;
      this.#times.delete(oldest);
    }
  }

  find(place: PlaceOrderRequest): Timestamp | undefined {
    return this.#times.size > 0 ? this.#times.get(key(place)) : undefined;
  }
}

function key({ account, orderId }: PlaceOrderRequest): string {
  return `${account} ${orderId}`;
}
