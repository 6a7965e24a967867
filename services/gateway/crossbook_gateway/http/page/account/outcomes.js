// This module puts an order's terms, and what became of it, into words.

import { atomsWithSymbol, nameOf, withSymbol } from "../lib/assets.js";
import { isZero } from "../lib/decimal.js";
import { html } from "../lib/dom.js";
import { words } from "../lib/format.js";

/**
 * @import { Order, OrderTerms } from "./account.js"
 * @typedef {{tone: "" | "good" | "warning" | "bad", text: string}} Message
 */

/** @type {Record<string, string>} by an order's shortfall, or else by its status */
const ENDINGS = {
  SHORTFALL_NO_LIQUIDITY: "the book had no more",
  SHORTFALL_PRICE: "the book had no more at that price",
  SHORTFALL_FUNDS: "your funds ran out",
  SHORTFALL_REMAINDER: "it is too small to trade",
  SHORTFALL_BAND: "it reached the price band",
  SHORTFALL_SELF_TRADE: "it met an order of your own",
  ORDER_STATUS_CANCELED: "the order was cancelled",
  ORDER_STATUS_EXPIRED: "the order expired",
};

/** @param {Message} message */
export const paragraph = ({ tone, text }) => html("p", { class: `message ${tone}` }, text);

/** @param {{timeInForce: string}} order */
export const isImmediate = ({ timeInForce }) => /_(IOC|FOK)$/.test(timeInForce);

/**
 * Returns a phrase such as "buy 2 BTC at 62,900 USDT on BTC/USDT".
 * @param {OrderTerms | Order} terms in display units
 */
export function describeTerms(terms) {
  const { side, quantity, price, stopPrice, baseDenom, quoteDenom } = terms;
  const limit = price ? ` at ${withSymbol(price, quoteDenom)}` : "";
  const stop = stopPrice ? ` after a stop at ${withSymbol(stopPrice, quoteDenom)}` : "";
  const what = `${words(side, "SIDE_")} ${withSymbol(quantity, baseDenom)}`;
  return `${what}${limit}${isImmediate(terms) ? " or better" : ""}${stop} on ${nameOf(terms)}`;
}

/** @param {Order} order in atoms */
export function describeTrades({ side, sent, received, fee, baseDenom, quoteDenom }) {
  if (isZero(received)) return "";
  const [verb, base, quote, feeDenom] =
    side === "SIDE_BUY"
      ? ["Bought", received, sent, baseDenom]
      : ["Sold", sent, received, quoteDenom];
  const less = isZero(fee) ? "" : `, before a fee of ${atomsWithSymbol(fee, feeDenom)}`;
  return `${verb} ${atomsWithSymbol(base, baseDenom)} for ${atomsWithSymbol(quote, quoteDenom)}${less}. `;
}

/**
 * @param {Order} order in atoms
 * @returns {Message}
 */
export function describeOrder(order) {
  const { status, shortfall = status } = order;
  const fired =
    order.stopPrice && /_(OPEN|FILLED|UNFILLED)$/.test(status) ? "The stop fired. " : "";
  const past = fired + describeTrades(order);
  const left = atomsWithSymbol(order.remainingQuantity, order.baseDenom);
  switch (status) {
    case "ORDER_STATUS_FILLED":
      return { tone: "good", text: past.trim() };
    case "ORDER_STATUS_OPEN":
      return { tone: "good", text: `${past}${left} is on the book.` };
    case "ORDER_STATUS_WAITING":
      return { tone: "good", text: `${left} waits for the stop price.` };
    default: {
      const why = ENDINGS[shortfall] ?? "the order has closed";
      return { tone: "warning", text: `${past}${left} did not trade: ${why}.` };
    }
  }
}
