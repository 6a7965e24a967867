// This module sends an order, and keeps it until its outcome is known.

import { asFailure } from "./api.js";
import { describeOrder, describeTerms } from "./outcomes.js";
import { recall, remember } from "./storage.js";

/**
 * @import { Account, Order } from "./account.js"
 * @import { OrderTerms } from "./order_terms.js"
 * @import { Message } from "./outcomes.js"
 * @typedef {OrderTerms & {orderId: string, firstSent?: string}} Request
 */

// These refuse a repeat without a look at the first try, which may still have been placed. A
// refusal with no reason comes from a proxy, and is as blind.
const BLIND = /_(OVERLOADED|UNAUTHENTICATED|PERMISSION_DENIED|FORGOTTEN)$|^$/;

const newId = () => `page-${crypto.getRandomValues(new BigUint64Array(1))[0]?.toString(36)}`;

/** However often an order is sent, it has one id, so it is placed at most once. */
export class Placing {
  sending = false;
  /** This is true once the order has been sent with no sure answer. */
  unknown = false;
  /** @type {Order | undefined} the order as it last stood, in atoms, once it has been placed */
  order;
  #problem = "";
  #account;

  /**
   * @param {Account} account
   * @param {OrderTerms | Request} terms
   */
  constructor(account, terms) {
    this.#account = account;
    /** @type {Request} */
    this.request = { orderId: newId(), firstSent: account.time, ...terms };
  }

  /**
   * Returns the account's order that was in doubt when this tab was reloaded or signed out.
   * @param {Account} account
   */
  static recall(account) {
    const stored = recall(`order-${account.name}`);
    if (!stored) return undefined;
    const placing = new Placing(account, JSON.parse(stored));
    placing.unknown = true;
    placing.#problem = "no answer was seen";
    return placing;
  }

  async send() {
    remember(`order-${this.#account.name}`, JSON.stringify(this.request));
    const firstSent = this.unknown ? this.request.firstSent : undefined;
    this.sending = true;
    try {
      const request = { ...this.request, firstSent, units: "UNITS_DISPLAY" };
      this.order = (await this.#account.command("PlaceOrder", request)).order;
      this.unknown = false;
    } catch (error) {
      const { refused, reason, message } = asFailure(error);
      this.unknown = !refused || (this.unknown && BLIND.test(reason));
      this.#problem = message;
    }
    this.sending = false;
    if (!this.unknown) this.forget();
  }

  forget() {
    const name = `order-${this.#account.name}`;
    if (recall(name).includes(this.request.orderId)) remember(name, "");
  }

  /** @returns {Message} */
  get outcome() {
    const terms = describeTerms(this.request);
    if (this.sending) return { tone: "", text: `Sending your order to ${terms}…` };
    if (this.order) return describeOrder(this.order);
    if (!this.unknown) return { tone: "bad", text: `Refused: ${this.#problem}.` };
    const advice =
      "may have been placed. Sending it again cannot place it twice. Before you dismiss this, look at your orders and fills.";
    const text = `Outcome unknown: ${this.#problem}. Your order to ${terms} ${advice}`;
    return { tone: "warning", text };
  }
}
