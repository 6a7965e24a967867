// This module draws the market's latest trades.

import { empty, html, htmlById, show } from "../lib/dom.js";
import { formatAmount, second } from "../lib/format.js";

/** @param {import("./exchange.js").Exchange} exchange */
export function drawTrades({ feed, placeholder }) {
  if (!feed?.trades.length)
    return show(htmlById("trades"), empty(feed ? "No trades yet" : placeholder));
  const rows = feed.trades.map(({ id, price, quantity, time, sold }) =>
    html(
      "div",
      { class: "row", "data-key": id, title: sold ? "The taker sold" : "The taker bought" },
      html("span", { class: sold ? "down" : "up" }, formatAmount(price, feed.tick)),
      html("span", {}, formatAmount(quantity, feed.step)),
      html("span", { class: "dim" }, second(time)),
    ),
  );
  show(htmlById("trades"), ...rows.reverse());
}
