// This module sends an order, and keeps it until its outcome is known.

import { asFailure } from "../lib/api.js";
import { loadItem, storeItem } from "../lib/storage.js";
import { describeOrder, describeTerms } from "./outcomes.js";

/**
 * @import { Account, Order, OrderTerms } from "./account.js"
 * @import { Message } from "./outcomes.js"
 * @typedef {OrderTerms & {orderId: string, firstSent?: string}} Request
 */

// These refusals come before the exchange checks for a repeat, so the first attempt may still have
// been placed. The same holds for a refusal with no reason, which comes from a proxy.
const INCONCLUSIVE = /_(OVERLOADED|UNAUTHENTICATED|PERMISSION_DENIED|FORGOTTEN)$|^$/;

const newId = () => `page-${crypto.getRandomValues(new BigUint64Array(1))[0]?.toString(36)}`;

/** However often an order is sent, it has one id, so it is placed at most once. */
export class Submission {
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
   * Returns the account's order whose outcome was unknown when this tab was reloaded or signed out.
   * @param {Account} account
   */
  static restore(account) {
    const stored = loadItem(`order-${account.name}`);
    if (!stored) return undefined;
    const submission = new Submission(account, JSON.parse(stored));
    submission.unknown = true;
    submission.#problem = "no answer was seen";
    return submission;
  }

  async send() {
    storeItem(`order-${this.#account.name}`, JSON.stringify(this.request));
    const firstSent = this.unknown ? this.request.firstSent : undefined;
    this.sending = true;
    try {
      const request = { ...this.request, firstSent, units: "UNITS_DISPLAY" };
      this.order = (await this.#account.command("PlaceOrder", request)).order;
      this.unknown = false;
    } catch (error) {
      const { refused, reason, message } = asFailure(error);
      this.unknown = !refused || (this.unknown && INCONCLUSIVE.test(reason));
      this.#problem = message;
    }
    this.sending = false;
    if (!this.unknown) this.forget();
  }

  forget() {
    const name = `order-${this.#account.name}`;
    if (loadItem(name).includes(this.request.orderId)) storeItem(name, "");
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
