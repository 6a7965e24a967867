// This module follows one account for as long as its key is in use.

import { Failure, asFailure, call, listAll, pause } from "../lib/api.js";
import { loadAssets, symbolOf } from "../lib/assets.js";
import { Submission } from "./submission.js";

/**
 * @import { Message } from "./outcomes.js"
 * @typedef {Message & {stage: "pending" | "done" | "failed"}} Cancel
 * @typedef {{denom: string, total: string, locked: string, available: string}} Balance
 * @typedef {object} Order
 * @property {string} orderId
 * @property {string} baseDenom
 * @property {string} quoteDenom
 * @property {string} side
 * @property {string} type
 * @property {string} timeInForce
 * @property {string} status
 * @property {string} quantity
 * @property {string} remainingQuantity
 * @property {string} sent
 * @property {string} received
 * @property {string} fee
 * @property {string} [price]
 * @property {string} [stopPrice]
 * @property {string} [shortfall]
 * @property {string} [createTime]
 * @typedef {object} Fill
 * @property {string} orderId
 * @property {string} tradeId
 * @property {string} baseDenom
 * @property {string} quoteDenom
 * @property {string} side
 * @property {{value: string}} price
 * @property {string} quantity
 * @property {string} quoteQuantity
 * @property {string} fee
 * @property {string} time
 * @property {boolean} [maker]
 * @typedef {object} OrderTerms the fields of a new limit order, in display units
 * @property {string} baseDenom
 * @property {string} quoteDenom
 * @property {string} side
 * @property {string} timeInForce
 * @property {string} price
 * @property {string} quantity
 * @property {string} [stopPrice]
 */

// Reading orders uses up the account's row limit, so an account with many is read less often.
const POLL_MS = { min: 2_000, forEachOrder: 1 };
const STOPS_FOLLOWED = 20;
const units = "UNITS_DISPLAY";

/** @param {Order} order */
export const isWaiting = ({ status }) => status === "ORDER_STATUS_WAITING";

export class Account {
  /** This says why the figures are out of date, if they are. */
  problem = "";
  /** @type {Balance[] | undefined} each list is undefined until it has been read */
  balances;
  /** @type {Order[] | undefined} newest first */
  orders;
  /** @type {Fill[] | undefined} */
  fills;
  /** @type {Submission | undefined} the last order that this tab sent */
  submission;
  /** @type {Order[]} other stops that have since triggered and not filled, in atoms */
  unfilledStops = [];
  /** @type {Map<string, Cancel>} the latest cancels by order id, oldest first; it is never mutated */
  cancels = new Map();
  #key;
  #changed;
  #onKeyRefused;
  #isClosed = false;
  #commands = { answered: 0, inBalances: 0 };
  #refreshNow = new AbortController();

  /**
   * @param {{account: string, time?: string}} identity
   * @param {string} key
   * @param {() => void} changed
   * @param {(why: string) => void} onKeyRefused is called if the key stops working
   */
  constructor({ account, time }, key, changed, onKeyRefused) {
    this.name = account;
    /** This was the exchange's clock at the last refresh. */
    this.time = time;
    this.#key = key;
    this.#changed = changed;
    this.#onKeyRefused = onKeyRefused;
    this.submission = Submission.restore(this);
    void this.#poll();
  }

  close() {
    this.#isClosed = true;
  }

  /**
   * A new cancel clears away earlier ones, except those that are pending or whose order is still
   * listed, since an order's row shows the stage of its cancel.
   * @type {(id: string, cancel: Cancel) => void}
   */
  noteCancel(id, cancel) {
    const listed = new Set(this.orders?.map(({ orderId }) => orderId));
    const isNew = cancel.stage === "pending";
    const kept = [...this.cancels].filter(
      ([other, { stage }]) => other !== id && (!isNew || stage === "pending" || listed.has(other)),
    );
    this.cancels = new Map([...kept, [id, cancel]]);
    this.#changed();
  }

  /** This is false while the balances may lack what a command from this tab has done. */
  get isUpToDate() {
    return !this.problem && this.#commands.inBalances === this.#commands.answered;
  }

  /** @param {string} denom */
  available(denom) {
    return this.balances && (this.balances.find((one) => one.denom === denom)?.available ?? "0");
  }

  /**
   * Makes a call of `Trading` that changes something, and then refreshes the account.
   * @type {(method: string, request: object) => Promise<any>}
   */
  command(method, request) {
    return this.#call(method, request).finally(() => {
      this.#commands.answered++;
      this.#refreshNow.abort();
    });
  }

  /** @type {(method: string, request?: object) => Promise<any>} */
  #call(method, request = {}) {
    return call(`Trading/${method}`, request, this.#key);
  }

  async #poll() {
    while (!this.#isClosed) {
      this.#refreshNow = new AbortController();
      const reads = [this.#readTime(), this.#readBalances(), this.#readOrders(), this.#readFills()];
      const results = await Promise.all(reads.map((read) => read.then(this.#changed, asFailure)));
      const failures = results.filter((result) => result instanceof Failure);
      const refusal = failures.find(({ reason }) => reason === "REASON_UNAUTHENTICATED");
      if (refusal && !this.#isClosed) this.#onKeyRefused(refusal.message);
      this.problem = failures[0]?.message ?? "";
      this.#changed();
      const delay = POLL_MS.min + POLL_MS.forEachOrder * (this.orders?.length ?? 0);
      await pause(delay, this.#refreshNow.signal);
    }
  }

  async #readTime() {
    this.time = (await this.#call("GetIdentity")).time;
  }

  async #readBalances() {
    const { answered } = this.#commands;
    /** @type {{balances?: Balance[]}} */
    const { balances = [] } = await this.#call("GetBalances", { units });
    await loadAssets(balances);
    const symbol = (/** @type {Balance} */ { denom }) => symbolOf(denom);
    this.balances = balances.sort((a, b) => symbol(a).localeCompare(symbol(b)));
    this.#commands.inBalances = answered;
  }

  async #readFills() {
    const { fills = [] } = await this.#call("ListFills", { units, pageSize: 50 });
    await loadAssets(fills);
    this.fills = fills;
  }

  /** The exchange lists orders by id, so the newest can be on any page. */
  async #readOrders() {
    /** @type {Order[]} */
    const orders = await listAll("Trading/ListOrders", "orders", { units }, this.#key);
    await loadAssets(orders);
    const placed = (/** @type {Order} */ order) => Date.parse(order.createTime ?? "1970");
    const open = new Set(orders.map(({ orderId }) => orderId));
    const ended = (this.orders ?? []).filter((one) => isWaiting(one) && !open.has(one.orderId));
    this.orders = orders.sort((a, b) => placed(b) - placed(a));
    this.#changed();
    await this.#followOrders(ended.slice(0, STOPS_FOLLOWED));
  }

  /**
   * Finds out what has become of the last order, and of these stops that have left the list.
   * @param {Order[]} stops
   */
  async #followOrders(stops) {
    const { submission } = this;
    if (submission?.order && /_(OPEN|WAITING)$/.test(submission.order.status)) {
      const order = await this.#reread(submission.order);
      if (order) submission.order = order;
      else if (this.submission === submission) this.submission = undefined;
    }
    const others = stops.filter(({ orderId }) => orderId !== submission?.request.orderId);
    const ended = await Promise.all(others.map((order) => this.#reread(order)));
    const unfilled = ended.flatMap((one) => (one?.status === "ORDER_STATUS_UNFILLED" ? one : []));
    this.unfilledStops = [...unfilled, ...this.unfilledStops].slice(0, STOPS_FOLLOWED);
  }

  /**
   * Returns the order in atoms, unless it closed so long ago that the exchange has forgotten it.
   * @type {(order: Order) => Promise<Order | undefined>}
   */
  async #reread({ orderId }) {
    const answer = await this.#call("GetOrder", { orderId }).catch(asFailure);
    if (answer instanceof Failure && answer.reason !== "REASON_NOT_FOUND") throw answer;
    return answer.order;
  }
}
