// This module draws the order book, level by level.

import { samePair } from "../lib/assets.js";
import { max, ratio, subtract } from "../lib/decimal.js";
import { empty, html, htmlById, show } from "../lib/dom.js";
import { NOTHING, formatAmount, percent, plain } from "../lib/format.js";

/**
 * @import { Pair } from "../lib/assets.js"
 * @import { Exchange } from "./exchange.js"
 * @import { Feed, Level } from "./feed.js"
 * @typedef {Pair & {status: string, price?: string}} OwnOrder an order whose level is marked
 */

const [askSide, bidSide] = [htmlById("asks"), htmlById("bids")];

/**
 * The Tab key stops at each side's best row, and the arrow keys move through the rest.
 * @param {KeyboardEvent} event
 */
function moveFocus(event) {
  const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
  if (!step) return;
  event.preventDefault();
  const asks = [...askSide.querySelectorAll("button")].reverse();
  const rows = [...asks, ...bidSide.querySelectorAll("button")];
  const at = rows.findIndex((row) => row === event.target);
  rows[at < 0 ? asks.length - (step < 0 ? 1 : 0) : at + step]?.focus();
}

/** @type {(exchange: Exchange, ownOrders: () => OwnOrder[]) => () => void} */
export function ladder(exchange, ownOrders) {
  let { market } = exchange;
  htmlById("ladder-panel").addEventListener("keydown", moveFocus);
  return () => {
    if (exchange.feed) {
      draw(exchange.feed, ownOrders());
    } else {
      for (const id of ["ladder-head", "spread"]) show(htmlById(id));
      for (const side of [askSide, bidSide]) show(side, empty(exchange.placeholder));
    }
    if (market !== exchange.market) askSide.scrollTop = bidSide.scrollTop = 0;
    market = exchange.market;
  };
}

/** @type {(feed: Feed, orders: OwnOrder[]) => void} */
function draw(feed, orders) {
  const { bids, asks, tick, step, market } = feed;
  const deepest = max(bids.at(-1)?.total ?? "0", asks.at(-1)?.total ?? "0");
  const own = new Set(
    orders
      .filter((order) => samePair(order, market) && order.status === "ORDER_STATUS_OPEN")
      .map(({ price = "0" }) => plain(price, tick)),
  );

  /** @type {(level: Level, at: number) => Element} */
  function row({ price, quantity, total }, at) {
    const exact = plain(price, tick);
    const attributes = {
      class: own.has(exact) ? "row own" : "row",
      style: `--depth: ${100 * ratio(total, deepest)}%`,
      "data-key": exact,
      "data-price": exact,
      tabindex: at ? -1 : 0,
    };
    const cells = [
      formatAmount(price, tick),
      formatAmount(quantity, step),
      formatAmount(total, step),
    ];
    return html("button", attributes, ...cells.map((text) => html("span", {}, text)));
  }

  const heads = [`Price, ${market.quote}`, `Quantity, ${market.base}`, "Total"];
  show(htmlById("ladder-head"), ...heads.map((text) => html("span", {}, text)));
  show(askSide, ...(asks.length ? asks.map(row) : [empty("No asks")]));
  show(bidSide, ...(bids.length ? bids.map(row) : [empty("No bids")]));

  const [bid, ask, trade] = [bids[0], asks[0], feed.trades.at(-1)];
  const gap = bid && ask && subtract(ask.price, bid.price);
  const spread = gap ? `${formatAmount(gap, tick)} · ${percent(gap, ask.price, 3)}` : NOTHING;
  show(
    htmlById("spread"),
    html(
      "strong",
      { class: trade?.sold ? "down" : "up" },
      trade ? formatAmount(trade.price, tick) : "",
    ),
    html("span", { class: "dim" }, `Spread ${spread}`),
  );
}
