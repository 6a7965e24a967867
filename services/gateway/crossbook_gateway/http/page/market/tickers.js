// This module draws the list of markets, and the chosen one's last 24 hours.

import { isZero, subtract } from "../lib/decimal.js";
import { html, htmlById, show } from "../lib/dom.js";
import { NOTHING, formatAmount, percent } from "../lib/format.js";

/** @import { Exchange, Ticker } from "./exchange.js" */

/** @type {Record<string, string>} */
const BADGES = { HALT: "halted", BREAK: "closed" };

/**
 * A price of 0 stands for none.
 * @type {(value: string | undefined, tick: string) => string}
 */
const price = (value, tick) => (value && !isZero(value) ? formatAmount(value, tick) : NOTHING);

/** @param {Ticker | undefined} ticker */
function change(ticker) {
  if (!ticker || isZero(ticker.open)) return html("span", { class: "change" }, NOTHING);
  const by = subtract(ticker.last, ticker.open);
  const size = percent(by.replace("-", ""), ticker.open, 2);
  const direction = isZero(size) ? "" : by.startsWith("-") ? "down" : "up";
  return html(
    "span",
    { class: `change ${direction}` },
    `${{ up: "+", down: "−", "": "" }[direction]}${size}`,
  );
}

/** @param {Exchange} exchange */
export function drawMarkets(exchange) {
  const links = exchange.markets.map(({ symbol, base, quote, status, tick }) => {
    const ticker = exchange.tickers.get(symbol);
    const badge = BADGES[status];
    return html(
      "a",
      {
        href: exchange.addressOf(symbol),
        "data-key": symbol,
        "aria-current": `${symbol === exchange.market?.symbol}`,
      },
      html("span", {}, html("b", {}, base), html("span", { class: "dim" }, `/${quote}`)),
      html("span", { class: "last" }, price(ticker?.last, tick)),
      badge ? html("span", { class: "change warning" }, badge) : change(ticker),
    );
  });
  show(htmlById("markets"), ...links);
}

/** @param {Exchange} exchange */
export function drawSummary({ market, feed, tickers }) {
  if (!market) {
    document.title = "Crossbook";
    return show(htmlById("summary"));
  }
  const { symbol, base, quote } = market;
  const { tick } = feed ?? market;
  const ticker = tickers.get(symbol);
  const trade = feed?.trades.at(-1);
  const last = price(trade?.price ?? ticker?.last, tick);
  /** @type {(name: string, value: Element | string) => Element} */
  const fact = (name, value) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  document.title = `${last} ${base}/${quote} · Crossbook`;
  show(
    htmlById("summary"),
    html("h2", { id: "pair" }, base, html("span", { class: "dim" }, `/${quote}`)),
    html("strong", { id: "last", class: trade ? (trade.sold ? "down" : "up") : "" }, last),
    html(
      "dl",
      {},
      fact("24h change", change(ticker)),
      fact("24h high", price(ticker?.high, tick)),
      fact("24h low", price(ticker?.low, tick)),
      fact(`Volume, ${base}`, ticker ? formatAmount(ticker.volume) : NOTHING),
      fact(`Volume, ${quote}`, ticker ? formatAmount(ticker.quoteVolume) : NOTHING),
    ),
  );
}
