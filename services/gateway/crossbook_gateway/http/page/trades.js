// This module draws the market's latest trades.

import { empty, html, part, show } from "./dom.js";
import { figure, second } from "./format.js";

/** @param {import("./exchange.js").Exchange} exchange */
export function drawTrades({ feed, placeholder }) {
  if (!feed?.trades.length)
    return show(part("trades"), empty(feed ? "No trades yet" : placeholder));
  const rows = feed.trades.map(({ id, price, quantity, time, sold }) =>
    html(
      "div",
      { class: "row", "data-key": id, title: sold ? "The taker sold" : "The taker bought" },
      html("span", { class: sold ? "down" : "up" }, figure(price, feed.tick)),
      html("span", {}, figure(quantity, feed.step)),
      html("span", { class: "dim" }, second(time)),
    ),
  );
  show(part("trades"), ...rows.reverse());
}
