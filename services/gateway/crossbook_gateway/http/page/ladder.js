// This module draws the order book, level by level.

import { samePair } from "./assets.js";
import { most, share, subtract } from "./decimal.js";
import { empty, html, part, show } from "./dom.js";
import { NOTHING, figure, percent, plain } from "./format.js";

/**
 * @import { Order } from "./account.js"
 * @import { Exchange } from "./exchange.js"
 * @import { Feed, Level } from "./feed.js"
 */

const [askSide, bidSide] = [part("asks"), part("bids")];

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

/** @type {(exchange: Exchange, session: import("./session.js").Session) => () => void} */
export function ladder(exchange, session) {
  let { market } = exchange;
  part("ladder-panel").addEventListener("keydown", moveFocus);
  return () => {
    if (exchange.feed) {
      draw(exchange.feed, session.account?.orders ?? []);
    } else {
      for (const id of ["ladder-head", "spread"]) show(part(id));
      for (const side of [askSide, bidSide]) show(side, empty(exchange.placeholder));
    }
    if (market !== exchange.market) askSide.scrollTop = bidSide.scrollTop = 0;
    market = exchange.market;
  };
}

/** @type {(feed: Feed, orders: Order[]) => void} */
function draw(feed, orders) {
  const { bids, asks, tick, step, market } = feed;
  const deepest = most(bids.at(-1)?.total ?? "0", asks.at(-1)?.total ?? "0");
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
      style: `--depth: ${100 * share(total, deepest)}%`,
      "data-key": exact,
      "data-price": exact,
      tabindex: at ? -1 : 0,
    };
    const cells = [figure(price, tick), figure(quantity, step), figure(total, step)];
    return html("button", attributes, ...cells.map((text) => html("span", {}, text)));
  }

  const heads = [`Price, ${market.quote}`, `Quantity, ${market.base}`, "Total"];
  show(part("ladder-head"), ...heads.map((text) => html("span", {}, text)));
  show(askSide, ...(asks.length ? asks.map(row) : [empty("No asks")]));
  show(bidSide, ...(bids.length ? bids.map(row) : [empty("No bids")]));

  const [bid, ask, trade] = [bids[0], asks[0], feed.trades.at(-1)];
  const gap = bid && ask && subtract(ask.price, bid.price);
  const spread = gap ? `${figure(gap, tick)} · ${percent(gap, ask.price, 3)}` : NOTHING;
  show(
    part("spread"),
    html("strong", { class: trade?.sold ? "down" : "up" }, trade ? figure(trade.price, tick) : ""),
    html("span", { class: "dim" }, `Spread ${spread}`),
  );
}
