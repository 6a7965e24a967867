// This module checks an order against the book and the balances on the page, before it is sent.

import { describeTerms, isImmediate } from "../account/outcomes.js";
import { withSymbol } from "../lib/assets.js";
import { add, isZero, less, min, multiply, subtract } from "../lib/decimal.js";
import { formatAmount, percent } from "../lib/format.js";

/**
 * @import { Account, OrderTerms } from "../account/account.js"
 * @import { Feed } from "../market/feed.js"
 */

// A price is far through the market if it is worse than the market by more than this fraction.
const FAR = "0.05";

/** @type {(buys: boolean, price: string, than: string) => boolean} */
const isWorse = (buys, price, than) => (buys ? less(than, price) : less(price, than));

/** @type {(buys: boolean, price: string, from: string) => boolean} */
const isFar = (buys, price, from) =>
  isWorse(buys, price, multiply(from, (buys ? add : subtract)("1", FAR)));

/**
 * Returns the reference price: the best that the order could meet, or the last
 * trade if that is better, since a thin book's best price can itself be far off. Before the first
 * trade, the best price on the order's own side takes its place.
 * @type {(feed: Feed, buys: boolean) => {name: string, price: string} | undefined}
 */
function marketPrice({ bids, asks, trades }, buys) {
  const bid = bids[0] && { name: "best bid", price: bids[0].price };
  const ask = asks[0] && { name: "best ask", price: asks[0].price };
  const last = trades.slice(-1).map(({ price }) => ({ name: "last trade", price }))[0];
  const [other, own] = buys ? [ask, bid] : [bid, ask];
  const check = last ?? own;
  return other && check && isWorse(buys, other.price, check.price) ? check : (other ?? check);
}

/**
 * Returns a market order's usual worst price: the ladder's last level that is not far through the
 * market, or else its first.
 * @type {(feed: Feed, buys: boolean) => string | undefined}
 */
export function usualWorstPrice(feed, buys) {
  const [levels, market] = [buys ? feed.asks : feed.bids, marketPrice(feed, buys)];
  return (levels.findLast(({ price }) => market && !isFar(buys, price, market.price)) ?? levels[0])
    ?.price;
}

/**
 * Returns why the account cannot pay for all of an immediate order even at the best price, if it
 * cannot. The exchange would check such an order only on the part that finds a match.
 * @type {(terms: OrderTerms, feed: Feed, account: Account) => string | undefined}
 */
export function lackOfFunds(terms, { asks }, account) {
  if (!isImmediate(terms) || terms.stopPrice || !account.isUpToDate) return undefined;
  const { side, price, quantity, baseDenom, quoteDenom } = terms;
  const cost = multiply(quantity, min(price, asks[0]?.price ?? price));
  const [needed, denom] = side === "SIDE_BUY" ? [cost, quoteDenom] : [quantity, baseDenom];
  const available = account.available(denom);
  if (!available || !less(available, needed)) return undefined;
  const [want, have] = [withSymbol(needed, denom), withSymbol(available, denom)];
  return `the order needs at least ${want}, and ${have} is available`;
}

/** @type {(terms: OrderTerms, feed: Feed) => string} */
function describeSweep(terms, feed) {
  const { side, price, quantity, timeInForce, baseDenom, quoteDenom } = terms;
  const buys = side === "SIDE_BUY";
  const levels = buys ? feed.asks : feed.bids;
  const crossed = levels.filter((level) => !isWorse(buys, level.price, price));
  if (crossed.length && timeInForce.endsWith("_ALO"))
    return "Being post-only, it would be refused.";
  let [left, total, reached] = [quantity, "0", price];
  for (const level of crossed) {
    if (isZero(left)) break;
    const part = min(left, level.quantity);
    [left, total] = [subtract(left, part), add(total, multiply(part, level.price))];
    reached = level.price;
  }
  const fate = isImmediate(terms) ? "be cancelled" : "wait on the book for anyone to take";
  const [traded, rest] = [subtract(quantity, left), left].map((one) => withSymbol(one, baseDenom));
  if (!crossed.length) return `On the book as shown, all ${rest} would ${fate}.`;
  const prices = `at prices ${buys ? "up" : "down"} to ${formatAmount(reached, feed.tick)}`;
  const now = `${traded} would trade at once for ${withSymbol(total, quoteDenom)}, ${prices}`;
  return `On the book as shown, ${now}${isZero(left) ? "" : `, and ${rest} would ${fate}`}.`;
}

/**
 * Returns how far the limit is through the market, or through its stop price, if that is far.
 * @type {(terms: OrderTerms, feed: Feed) => string | undefined}
 */
export function describeFarLimit({ side, price, stopPrice }, feed) {
  const buys = side === "SIDE_BUY";
  const from = stopPrice ? { name: "stop price", price: stopPrice } : marketPrice(feed, buys);
  if (!from || !isFar(buys, price, from.price)) return undefined;
  const gap = percent(subtract(price, from.price).replace("-", ""), from.price, 1);
  const where = `${gap} ${buys ? "above" : "below"} the ${from.name}`;
  return `That limit is ${where}, ${formatAmount(from.price, feed.tick)}.`;
}

/**
 * Returns the paragraphs of the dialog that confirms a far limit.
 * @type {(terms: OrderTerms, feed: Feed) => string[]}
 */
export function farLimitWarning(terms, feed) {
  const when = terms.stopPrice
    ? "Once the stop fires"
    : "Deeper in the book, or if the book changes";
  const direction = terms.side === "SIDE_BUY" ? "up" : "down";
  const limit = `${direction} to ${formatAmount(terms.price, feed.tick)}`;
  return [
    `You are about to ${describeTerms(terms)}.`,
    describeFarLimit(terms, feed),
    terms.stopPrice ? undefined : describeSweep(terms, feed),
    `${when}, it can trade at any price ${limit}.`,
  ].flatMap((text) => text ?? []);
}
