// This module follows one account for as long as its key is in use.

import { Failure, asFailure, call, listAll, pause } from "./api.js";
import { learnAssets, symbolOf } from "./assets.js";
import { Placing } from "./placing.js";

/**
 * @import { Cancel } from "./cancelling.js"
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
 */

// Reading orders uses up the account's row limit, so an account with many is read less often.
const POLL_MS = { least: 2_000, forEachOrder: 1 };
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
  /** @type {Placing | undefined} the last order that this tab sent */
  placing;
  /** @type {Order[]} other stop orders that have fired and fallen short since then, in atoms */
  unfilledStops = [];
  /** @type {Map<string, Cancel>} the latest cancels by order id, oldest first; it is never mutated */
  cancels = new Map();
  #key;
  #changed;
  #refused;
  #isClosed = false;
  #commands = { answered: 0, inBalances: 0 };
  #woken = new AbortController();

  /**
   * @param {{account: string, time?: string}} identity
   * @param {string} key
   * @param {() => void} changed
   * @param {(why: string) => void} refused is called if the key stops working
   */
  constructor({ account, time }, key, changed, refused) {
    this.name = account;
    /** This was the exchange's clock at the last refresh. */
    this.time = time;
    this.#key = key;
    this.#changed = changed;
    this.#refused = refused;
    this.placing = Placing.recall(this);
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
      this.#woken.abort();
    });
  }

  /** @type {(method: string, request?: object) => Promise<any>} */
  #call(method, request = {}) {
    return call(`Trading/${method}`, request, this.#key);
  }

  async #poll() {
    while (!this.#isClosed) {
      this.#woken = new AbortController();
      const reads = [this.#readTime(), this.#readBalances(), this.#readOrders(), this.#readFills()];
      const results = await Promise.all(reads.map((read) => read.then(this.#changed, asFailure)));
      const failures = results.filter((result) => result instanceof Failure);
      const refusal = failures.find(({ reason }) => reason === "REASON_UNAUTHENTICATED");
      if (refusal && !this.#isClosed) this.#refused(refusal.message);
      this.problem = failures[0]?.message ?? "";
      this.#changed();
      const rest = POLL_MS.least + POLL_MS.forEachOrder * (this.orders?.length ?? 0);
      await pause(rest, this.#woken.signal);
    }
  }

  async #readTime() {
    this.time = (await this.#call("GetIdentity")).time;
  }

  async #readBalances() {
    const { answered } = this.#commands;
    /** @type {{balances?: Balance[]}} */
    const { balances = [] } = await this.#call("GetBalances", { units });
    await learnAssets(balances);
    const symbol = (/** @type {Balance} */ { denom }) => symbolOf(denom);
    this.balances = balances.sort((a, b) => symbol(a).localeCompare(symbol(b)));
    this.#commands.inBalances = answered;
  }

  async #readFills() {
    const { fills = [] } = await this.#call("ListFills", { units, pageSize: 50 });
    await learnAssets(fills);
    this.fills = fills;
  }

  /** The exchange lists orders by id, so the newest can be on any page. */
  async #readOrders() {
    /** @type {Order[]} */
    const orders = await listAll("Trading/ListOrders", "orders", { units }, this.#key);
    await learnAssets(orders);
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
    const { placing } = this;
    if (placing?.order && /_(OPEN|WAITING)$/.test(placing.order.status)) {
      const order = await this.#reread(placing.order);
      if (order) placing.order = order;
      else if (this.placing === placing) this.placing = undefined;
    }
    const others = stops.filter(({ orderId }) => orderId !== placing?.request.orderId);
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
