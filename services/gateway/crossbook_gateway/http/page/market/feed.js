// This module holds one market's terms, book, trades and candles, from one connection.

import { call, get } from "../lib/api.js";
import { add } from "../lib/decimal.js";
import { CANDLES_KEPT, SHORTEST, addTrade, fromEvent, fromRow, merged } from "./candles.js";

/**
 * @import { Candle } from "./candles.js"
 * @import { Market } from "./exchange.js"
 * @typedef {{price: string, quantity: string, total: string}} Level
 * @typedef {{id: number, time: number, price: string, quantity: string, sold: boolean}} Trade
 * @typedef {object} Terms the API's `Market`
 * @property {string} displayPriceTick
 * @property {string} displayQuantityStep
 * @property {number} [makerFeeBps]
 * @property {number} [takerFeeBps]
 * @property {string} [restriction]
 * @property {string} [state]
 */

const TRADES = { read: 1000, kept: 40 };
// With no interval chosen, a market changes to the default one once it has this many candles.
const DEFAULT_INTERVAL = "1m";
const MIN_CANDLES = 20;

/** @type {(rows: [string, string][]) => Level[]} */
function levels(rows) {
  let total = "0";
  return rows.map(([price, quantity]) => ({
    price,
    quantity,
    total: (total = add(total, quantity)),
  }));
}

/** Events and snapshots may come in any order, since each has a number that says which is newer. */
export class Feed {
  /** @type {Terms} */
  terms = { displayPriceTick: "1", displayQuantityStep: "1" };
  /** @type {Level[]} best first */
  bids = [];
  /** @type {Level[]} best first */
  asks = [];
  /** @type {Trade[]} oldest first */
  trades = [];
  /** @type {Trade[] | undefined} the streamed trades that wait for the snapshot */
  #early = [];
  #sequence = -1;
  /** @type {Map<string, {candles: Candle[], isLoaded: boolean}>} by each interval shown so far */
  #klines = new Map();
  /** @type {Candle[]} */
  #shortCandles = [];
  #chosen = "";
  #socket;

  /**
   * @param {Market} market
   * @param {import("../lib/socket.js").Socket} socket
   */
  constructor(market, socket) {
    this.market = market;
    this.pair = { baseDenom: market.baseDenom, quoteDenom: market.quoteDenom };
    this.#socket = socket;
  }

  get tick() {
    return this.terms.displayPriceTick;
  }

  get step() {
    return this.terms.displayQuantityStep;
  }

  get interval() {
    const minutes = this.#klines.get(DEFAULT_INTERVAL)?.candles.length ?? 0;
    return this.#chosen || (minutes < MIN_CANDLES ? SHORTEST : DEFAULT_INTERVAL);
  }

  /** These are undefined until they have loaded. */
  get candles() {
    if (this.interval === SHORTEST) return this.#shortCandles;
    const klines = this.#klines.get(this.interval);
    return klines?.isLoaded ? klines.candles : undefined;
  }

  /** @param {string} chosen an interval, or "" for one that suits the market's age */
  async useInterval(chosen) {
    this.#chosen = chosen;
    const [{ symbol }, interval] = [this.market, chosen || DEFAULT_INTERVAL];
    if (interval === SHORTEST || this.#klines.has(interval)) return;
    /** @type {{candles: Candle[], isLoaded: boolean}} */
    const klines = { candles: [], isLoaded: false };
    this.#klines.set(interval, klines);
    /** @param {Candle[]} more */
    const merge = (more) => (klines.candles = merged([...klines.candles, ...more]));
    const stream = `${symbol.toLowerCase()}@kline_${interval}`;
    await this.#socket.subscribe({ [stream]: (event) => merge([fromEvent(event)]) });
    merge((await get("klines", { symbol, interval, limit: `${CANDLES_KEPT}` })).map(fromRow));
    klines.isLoaded = true;
  }

  /** This subscribes first, so that nothing falls between a snapshot and the first event. */
  async load() {
    const { symbol } = this.market;
    await this.#socket.subscribe({
      [`${symbol.toLowerCase()}@depth20@100ms`]: (book) => this.#applyBook(book),
      [`${symbol.toLowerCase()}@trade`]: ({ t, T, p, q, m }) =>
        this.#applyTrade({ id: t, time: T, price: p, quantity: q, sold: m }),
    });
    const [book, trades] = await Promise.all([
      get("depth", { symbol, limit: "20" }),
      get("trades", { symbol, limit: `${TRADES.read}` }),
    ]);
    this.#applyBook(book);
    const early = this.#early ?? [];
    this.#early = undefined;
    const listed = trades.map((/** @type {any} */ { id, time, price, qty, isBuyerMaker }) => ({
      id,
      time,
      price,
      quantity: qty,
      sold: isBuyerMaker,
    }));
    for (const trade of [...listed, ...early].sort((a, b) => a.id - b.id)) this.#applyTrade(trade);
  }

  /**
   * Also asks for the book, since a matcher that is down leaves its streams open and silent.
   * @returns {Promise<Terms>}
   */
  async readTerms() {
    const book = get("depth", { symbol: this.market.symbol, limit: "1" });
    return (await Promise.all([call("MarketData/GetMarket", this.pair), book]))[0].market;
  }

  /** @param {{lastUpdateId: number, bids: [string, string][], asks: [string, string][]}} book */
  #applyBook({ lastUpdateId, bids, asks }) {
    if (lastUpdateId < this.#sequence) return;
    this.#sequence = lastUpdateId;
    this.bids = levels(bids);
    this.asks = levels(asks);
  }

  /** @param {Trade} trade */
  #applyTrade(trade) {
    if (this.#early) return void this.#early.push(trade);
    if (trade.id <= (this.trades.at(-1)?.id ?? 0)) return;
    if (this.trades.push(trade) > TRADES.kept) this.trades.shift();
    addTrade(this.#shortCandles, trade);
  }

  /** Closes the connection, which makes the page open another. */
  close() {
    this.#socket.close();
  }
}
