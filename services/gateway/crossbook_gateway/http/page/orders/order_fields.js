// This module reads, fills in and draws the order form's fields.

import { withSymbol } from "../lib/assets.js";
import { divide, downTo, fromAtoms, multiply, placesOf } from "../lib/decimal.js";
import { byId, html, htmlById, show } from "../lib/dom.js";
import { NOTHING, plain } from "../lib/format.js";
import { USES_DECIMAL_COMMA, asTyped, readAmount } from "./amount_input.js";
import { usualWorstPrice } from "./order_checks.js";

/**
 * @import { Account, OrderTerms } from "../account/account.js"
 * @import { Market } from "../market/exchange.js"
 * @import { Feed } from "../market/feed.js"
 */

const buy = byId("buy", HTMLInputElement);
const kind = byId("kind", HTMLSelectElement);
const timeInForce = byId("time-in-force", HTMLSelectElement);
const postOnly = byId("post-only", HTMLOptionElement);
const stop = byId("stop", HTMLInputElement);
const price = byId("price", HTMLInputElement);
const worst = byId("worst", HTMLInputElement);
const quantity = byId("quantity", HTMLInputElement);
const AMOUNTS = [stop, price, worst, quantity];

// Where a comma is the decimal mark, a phone's keypad for decimals has no point.
for (const field of AMOUNTS) field.inputMode = USES_DECIMAL_COMMA ? "text" : "decimal";

// A stop cannot be post-only. That choice comes back with the next limit order.
let wantsPostOnly = false;
timeInForce.addEventListener("input", () => (wantsPostOnly = postOnly.selected));
kind.addEventListener("input", () => {
  if (wantsPostOnly) timeInForce.value = kind.value === "stop" ? "GTC" : postOnly.value;
});

export function reset() {
  buy.form?.reset();
  wantsPostOnly = false;
}

export const clearAmounts = () => AMOUNTS.forEach((field) => (field.value = ""));

export const clearQuantity = () => (quantity.value = "");

const limitField = () => (kind.value === "market" ? worst : price);

/** @type {(field: HTMLInputElement, feed: Feed) => ReturnType<typeof readAmount>} */
function read(field, feed) {
  if (field === worst && !field.value.trim()) {
    const amount = usualWorstPrice(feed, buy.checked);
    const problem = `nobody is ${buy.checked ? "selling" : "buying"}, so enter the worst price`;
    return amount ? { amount: plain(amount) } : { problem };
  }
  const step = field === quantity ? feed.step : feed.tick;
  return readAmount(field.value, field.dataset.name ?? "", step);
}

/**
 * Returns the order in the fields. If one of them is wrong, it gets the focus instead.
 *
 * A market order becomes an IOC limit order at its worst price, because the exchange refuses that
 * for lack of funds, whereas it lets a market order spend all that there is.
 * @type {(feed: Feed) => {terms?: OrderTerms, problem?: string}}
 */
export function readTerms(feed) {
  const fields = [...(kind.value === "stop" ? [stop] : []), limitField(), quantity];
  const wrong = fields.find((field) => read(field, feed).problem);
  wrong?.focus();
  if (wrong) return read(wrong, feed);
  const amount = (/** @type {HTMLInputElement} */ field) => read(field, feed).amount ?? "";
  const terms = {
    ...feed.pair,
    side: buy.checked ? "SIDE_BUY" : "SIDE_SELL",
    timeInForce: `TIME_IN_FORCE_${kind.value === "market" ? "IOC" : timeInForce.value}`,
    price: amount(limitField()),
    quantity: amount(quantity),
    ...(kind.value === "stop" && { stopPrice: amount(stop) }),
  };
  return { terms };
}

/** @param {string} amount */
export function fillPrice(amount) {
  limitField().value = asTyped(amount);
  limitField().scrollIntoView({ block: "nearest" });
}

/** @type {(feed: Feed, account: Account, portion: string) => void} */
export function fillQuantity(feed, account, portion) {
  const { baseDenom, quoteDenom } = feed.market;
  const cost = buy.checked ? read(limitField(), feed).amount : "1";
  if (!cost) return limitField().focus();
  const funds = multiply(account.available(buy.checked ? quoteDenom : baseDenom) ?? "0", portion);
  quantity.value = asTyped(downTo(divide(funds, cost, placesOf(feed.step)), feed.step));
}

/** @type {(market: Market, feed: Feed | undefined, account: Account) => void} */
export function drawFields(market, feed, account) {
  const isMarket = kind.value === "market";
  stop.disabled = kind.value !== "stop";
  postOnly.hidden = postOnly.disabled = !stop.disabled;
  price.disabled = timeInForce.hidden = isMarket;
  worst.disabled = !isMarket;
  const { tick, step } = feed ?? market;
  const usualWorst = feed && usualWorstPrice(feed, buy.checked);
  worst.placeholder = usualWorst ? plain(usualWorst, tick) : "needed";
  stop.placeholder = price.placeholder = plain("0", tick);
  quantity.placeholder = plain("0", step);
  for (const unit of document.querySelectorAll("i")) {
    show(unit, unit.dataset.unit === "base" ? market.base : market.quote);
  }

  const spent = buy.checked ? market.quoteDenom : market.baseDenom;
  const available = account.available(spent);
  const [each, count] = [limitField(), quantity].map((field) => feed && read(field, feed).amount);
  const rate = (/** @type {number} */ bps = 0) => `${fromAtoms(BigInt(bps), 2)}%`;
  const facts = {
    Available: available && withSymbol(available, spent),
    [isMarket ? "Total, at worst" : "Total"]:
      each && count && withSymbol(multiply(each, count), market.quoteDenom),
    "Maker, taker fee": feed && `${rate(feed.terms.makerFeeBps)}, ${rate(feed.terms.takerFeeBps)}`,
  };
  const entries = Object.entries(facts).flatMap(([name, value]) => [
    html("dt", {}, name),
    html("dd", {}, value ?? NOTHING),
  ]);
  show(htmlById("estimate"), ...entries);
  htmlById("send").className = buy.checked ? "main up" : "main down";
  show(htmlById("send"), `${buy.checked ? "Buy" : "Sell"} ${market.base}`);
}
