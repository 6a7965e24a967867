// This module follows the public side of the exchange: the list of markets, their tickers, and the
// chosen market's feed. The three fail independently, because the tickers need every matcher shard,
// and one that is down must not stop the trading on the others.

import { asFailure, get, pause } from "../lib/api.js";
import { loadAssets, samePair, symbolOf } from "../lib/assets.js";
import { stayConnected } from "../lib/socket.js";
import { INTERVALS } from "./candles.js";
import { Feed } from "./feed.js";

/**
 * @import { Terms } from "./feed.js"
 * @import { Socket } from "../lib/socket.js"
 * @typedef {object} Market
 * @property {string} symbol its name in Binance's API and in the page's address
 * @property {string} status "TRADING", "HALT" or "BREAK"
 * @property {string} baseDenom
 * @property {string} quoteDenom
 * @property {string} base the base asset's symbol
 * @property {string} quote
 * @property {string} tick
 * @property {string} step
 * @typedef {object} Ticker
 * @property {string} last
 * @property {string} open
 * @property {string} high
 * @property {string} low
 * @property {string} volume
 * @property {string} quoteVolume
 */

const MARKET_LIST_POLL_MS = { usual: 10_000, withNoMarket: 2_000 };

/** @type {(listed: any) => Market} */
function toMarket({ symbol, status, baseDenom, quoteDenom, filters }) {
  const { tickSize: tick, stepSize: step } = Object.assign({}, ...filters);
  const [base, quote] = [symbolOf(baseDenom), symbolOf(quoteDenom)];
  return { symbol, status, baseDenom, quoteDenom, base, quote, tick, step };
}

/** @param {Terms} terms */
const statusOf = ({ state, restriction }) =>
  state === "MARKET_STATE_CLOSED" ? "BREAK" : restriction ? "HALT" : "TRADING";

export class Exchange {
  /** @type {"loading" | "live" | "disconnected"} */
  link = "loading";
  /** This says why the link is disconnected. */
  problem = "";
  /** @type {Market[]} */
  markets = [];
  /** @type {Map<string, Ticker>} by symbol; it is empty while the tickers' stream is down */
  tickers = new Map();
  /** The address names this symbol. If no market has it, the first market is shown. */
  wanted = "";
  /** The address names this interval of the candles, or none. */
  interval = "";
  /** @type {Market | undefined} */
  market;
  /** @type {Feed | undefined} the data of `market` once it has loaded, and never another's */
  feed;
  #following = new AbortController();
  #changed;

  /** @param {() => void} changed */
  constructor(changed) {
    this.#changed = changed;
  }

  /** Views show this in place of data while there is no feed. */
  get placeholder() {
    if (this.link === "live") return "No market";
    return this.link === "loading" ? "Loading…" : "Not loaded";
  }

  /**
   * Goes to an address such as "#ETHUSDT@1h". Both of its parts are optional.
   * @param {string} address
   */
  go(address) {
    const [symbol = "", interval = ""] = address.slice(1).split("@");
    const lowered = interval.toLowerCase();
    this.wanted = symbol;
    this.interval = Object.hasOwn(INTERVALS, lowered) ? lowered : "";
    const [{ feed }, market] = [this, this.named(symbol) ?? this.markets[0]];
    if (!samePair(market, this.market)) return this.#choose(market);
    void feed?.useInterval(this.interval).then(this.#changed, () => feed.close());
    this.#changed();
  }

  /** @type {(symbol: string, interval?: string) => string} */
  addressOf(symbol, interval = this.interval) {
    return `#${symbol}${interval && "@"}${interval}`;
  }

  /** @param {string | undefined} name */
  named(name) {
    return this.markets.find(({ symbol }) => symbol === name?.toUpperCase());
  }

  async run() {
    const forget = () => this.tickers.clear();
    void stayConnected((socket) => this.#followTickers(socket), forget, this.#changed);
    for (;;) {
      const failure = await this.#list().catch(asFailure);
      if (!this.market) {
        [this.link, this.problem] = failure ? ["disconnected", failure.message] : ["live", ""];
        this.#changed();
      }
      await pause(this.market ? MARKET_LIST_POLL_MS.usual : MARKET_LIST_POLL_MS.withNoMarket);
    }
  }

  async #list() {
    /** @type {{symbols: Market[]}} */
    const { symbols } = await get("exchangeInfo");
    await loadAssets(symbols);
    this.markets = symbols.map(toMarket).sort((a, b) => a.symbol.localeCompare(b.symbol));
    const present = this.markets.find((one) => samePair(one, this.market));
    const market = this.named(this.wanted) ?? present ?? this.markets[0];
    if (market !== present || market?.symbol !== this.market?.symbol) this.#choose(market);
    this.#changed();
  }

  /** @param {Market | undefined} market */
  #choose(market) {
    this.#following.abort();
    this.#following = new AbortController();
    this.feed = undefined;
    this.market = market;
    this.link = "loading";
    this.#changed();
    if (!market) return;
    void stayConnected(
      (socket) => this.#followMarket(socket, market),
      (why) => ([this.link, this.problem] = ["disconnected", why]),
      this.#changed,
      this.#following.signal,
    );
  }

  /** @type {(socket: Socket, market: Market) => Promise<never>} */
  async #followMarket(socket, market) {
    const feed = new Feed(market, socket);
    const loading = Promise.all([feed.readTerms(), feed.load(), feed.useInterval(this.interval)]);
    let [terms] = await socket.whileOpen(loading);
    for (;;) {
      // The interval may have been changed while the feed was loading.
      await socket.whileOpen(feed.useInterval(this.interval));
      // The list's badges must not lag behind the banner that these terms bring.
      const isListCurrent = statusOf(terms) === this.named(market.symbol)?.status;
      if (!isListCurrent) await socket.whileOpen(this.#list());
      feed.terms = terms;
      this.feed = feed;
      this.link = "live";
      this.#changed();
      await socket.heartbeat();
      terms = await socket.whileOpen(feed.readTerms());
    }
  }

  /** @type {(socket: Socket) => Promise<never>} */
  async #followTickers(socket) {
    /** @param {any} event */
    const update = ({ s, c, o, h, l, v, q }) =>
      this.tickers.set(s, { last: c, open: o, high: h, low: l, volume: v, quoteVolume: q });
    // The stream's first event has every market.
    await socket.subscribe({ "!ticker@arr": (events) => events.forEach(update) });
    for (;;) await socket.heartbeat();
  }
}
