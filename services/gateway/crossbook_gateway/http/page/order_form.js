// This module runs the order form.

import { USES_DECIMAL_COMMA, asTyped, readAmount } from "./amount_input.js";
import { nameOf, samePair, withSymbol } from "./assets.js";
import { divide, downTo, fromAtoms, multiply, placesOf } from "./decimal.js";
import { byId, html, onClick, part, show } from "./dom.js";
import { NOTHING, plain } from "./format.js";
import { farLimitWarning, lackOfFunds, usualWorstPrice } from "./order_terms.js";
import { describeOrder, paragraph } from "./outcomes.js";
import { Placing } from "./placing.js";
import { confirmed, withdrawQuestion } from "./question.js";

/**
 * @import { Account } from "./account.js"
 * @import { Pair } from "./assets.js"
 * @import { Exchange, Market } from "./exchange.js"
 * @import { Feed } from "./feed.js"
 * @import { OrderTerms } from "./order_terms.js"
 * @import { Message } from "./outcomes.js"
 * @import { Session } from "./session.js"
 */

const form = byId("order-form", HTMLFormElement);
const buy = byId("buy", HTMLInputElement);
const kind = byId("kind", HTMLSelectElement);
const timeInForce = byId("time-in-force", HTMLSelectElement);
const postOnly = byId("post-only", HTMLOptionElement);
const stop = byId("stop", HTMLInputElement);
const price = byId("price", HTMLInputElement);
const worst = byId("worst", HTMLInputElement);
const quantity = byId("quantity", HTMLInputElement);
const AMOUNTS = [stop, price, worst, quantity];

const limitField = () => (kind.value === "market" ? worst : price);

/** @type {(field: HTMLInputElement, feed: Feed) => ReturnType<typeof readAmount>} */
function read(field, feed) {
  if (field === worst && !field.value.trim()) {
    const amount = usualWorstPrice(feed, buy.checked);
    const problem = `nobody is ${buy.checked ? "selling" : "buying"}, so enter the worst price`;
    return amount ? { amount: plain(amount) } : { problem };
  }
  return readAmount(
    field.value,
    field.dataset.name ?? "",
    field === quantity ? feed.step : feed.tick,
  );
}

/**
 * Returns the order in the form. If a field is wrong, it gets the focus and its problem is returned.
 * A market order is sent as an IOC limit order at its worst price, because the exchange refuses
 * that for lack of funds, whereas it lets a market order spend all that there is.
 * @type {(feed: Feed) => OrderTerms | string}
 */
function readTerms(feed) {
  const amounts = [];
  for (const field of [...(kind.value === "stop" ? [stop] : []), limitField(), quantity]) {
    const { amount, problem } = read(field, feed);
    if (problem) {
      field.focus();
      return problem;
    }
    amounts.unshift(amount);
  }
  const [size = "", limit = "", stopPrice] = amounts;
  return {
    ...feed.pair,
    side: buy.checked ? "SIDE_BUY" : "SIDE_SELL",
    timeInForce: `TIME_IN_FORCE_${kind.value === "market" ? "IOC" : timeInForce.value}`,
    price: limit,
    quantity: size,
    stopPrice,
  };
}

/** @type {(feed: Feed, account: Account, portion: string) => void} */
function fillQuantity(feed, account, portion) {
  const { baseDenom, quoteDenom } = feed.market;
  const cost = buy.checked ? read(limitField(), feed).amount : "1";
  if (!cost) return limitField().focus();
  const funds = multiply(account.available(buy.checked ? quoteDenom : baseDenom) ?? "0", portion);
  quantity.value = asTyped(downTo(divide(funds, cost, placesOf(feed.step)), feed.step));
}

/** @type {(market: Market, feed: Feed | undefined, account: Account) => void} */
function drawFields(market, feed, account) {
  const isMarket = kind.value === "market";
  stop.disabled = kind.value !== "stop";
  price.disabled = timeInForce.hidden = isMarket;
  worst.disabled = !isMarket;
  const { tick, step } = feed ?? market;
  const usualWorst = feed && usualWorstPrice(feed, buy.checked);
  worst.placeholder = usualWorst ? plain(usualWorst, tick) : "needed";
  stop.placeholder = price.placeholder = plain("0", tick);
  quantity.placeholder = plain("0", step);
  for (const unit of form.querySelectorAll("i")) {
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
  show(part("estimate"), ...entries);
  part("send").className = buy.checked ? "main up" : "main down";
  show(part("send"), `${buy.checked ? "Buy" : "Sell"} ${market.base}`);
}

/** @type {(account: Account, market: Market, problem: string) => void} */
function drawOutcomes({ placing, unfilledStops }, market, problem) {
  /** @type {(pair: Pair, message: Message) => Element} */
  const about = (pair, { tone, text }) => {
    const isClear = samePair(pair, market) || text.includes(nameOf(pair));
    return paragraph({ tone, text: isClear ? text : `${nameOf(pair)}: ${text}` });
  };
  show(
    part("outcome"),
    ...(problem ? [paragraph({ tone: "bad", text: `Not sent: ${problem}.` })] : []),
    ...(placing ? [about(placing.request, placing.outcome)] : []),
  );
  show(part("stop-outcomes"), ...unfilledStops.map((order) => about(order, describeOrder(order))));
  part("doubt").hidden = !placing?.unknown || placing.sending;
}

/** @type {(exchange: Exchange, account: Account) => string | undefined} */
function obstacle({ link, feed }, { placing }) {
  if (placing?.sending) return "your last order is still on its way";
  if (placing?.unknown) return "first send your last order again, or dismiss it";
  if (link !== "live")
    return link === "loading" ? "the market is loading" : "the page is disconnected";
  return feed?.terms.restriction;
}

/** @type {(exchange: Exchange, session: Session, changed: () => void) => () => void} */
export function orderForm(exchange, session, changed) {
  /** @type {{account?: Account, market?: Market}} what the fields were filled in for */
  let filledFor = {};
  /** @type {Placing | undefined} the order in the fields, from its sending until they are edited */
  let sent;
  let problem = "";
  let wantsPostOnly = false;

  function edited() {
    [sent, problem] = [undefined, ""];
    changed();
  }

  function clearIfOutdated() {
    const [{ account }, { market }] = [session, exchange];
    if (account === filledFor.account && samePair(market, filledFor.market)) return;
    filledFor = { account, market };
    for (const field of AMOUNTS) field.value = "";
    [sent, problem] = [undefined, ""];
    withdrawQuestion();
  }

  function showOutcome() {
    changed();
    // On a short screen the outcome is below the edge. This runs after the frame's drawing.
    requestAnimationFrame(() => part("outcomes").scrollIntoView({ block: "nearest" }));
  }

  /** @param {Placing} placing */
  async function send(placing) {
    problem = "";
    changed();
    await placing.send();
    // A refused order may be corrected. Any other must be typed anew before it is placed again.
    if (sent === placing && (placing.order || placing.unknown)) quantity.value = "";
    else if (sent === placing) sent = undefined;
    if (problem && !placing.unknown) problem = "";
    showOutcome();
  }

  async function submit() {
    clearIfOutdated();
    const [{ account }, { feed }] = [session, exchange];
    if (sent || !account) return;
    const terms = obstacle(exchange, account) || (feed ? readTerms(feed) : "");
    problem = typeof terms === "string" ? terms : (feed && lackOfFunds(terms, feed, account)) || "";
    if (typeof terms === "string" || problem || !feed) return showOutcome();
    const warning = farLimitWarning(terms, feed);
    const action = `${buy.checked ? "Buy" : "Sell"} anyway`;
    if (warning && !(await confirmed("Far from the market", warning, action))) return;
    account.placing = sent = new Placing(account, terms);
    account.unfilledStops = [];
    await send(sent);
  }

  // Where a comma is the decimal mark, a phone's keypad for decimals has no point.
  for (const field of AMOUNTS) field.inputMode = USES_DECIMAL_COMMA ? "text" : "decimal";
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    void submit();
  });
  form.addEventListener("input", ({ target }) => {
    // A stop cannot be post-only. The choice comes back with the next limit order.
    if (target === timeInForce) wantsPostOnly = postOnly.selected;
    postOnly.hidden = postOnly.disabled = kind.value === "stop";
    if (wantsPostOnly) timeInForce.value = postOnly.disabled ? "GTC" : postOnly.value;
    edited();
  });
  part("send-again").addEventListener("click", () => {
    const placing = session.account?.placing;
    if (placing?.unknown && !placing.sending) void send(placing);
  });
  part("give-up").addEventListener("click", () => {
    const { account } = session;
    if (!account?.placing || account.placing.sending) return;
    account.placing.forget();
    account.placing = undefined;
    edited();
  });
  onClick(part("portions"), "data-portion", (portion) => {
    if (exchange.feed && session.account) fillQuantity(exchange.feed, session.account, portion);
    edited();
  });
  onClick(part("ladder-panel"), "data-price", (clicked) => {
    limitField().value = asTyped(clicked);
    limitField().scrollIntoView({ block: "nearest" });
    edited();
  });

  return () => {
    clearIfOutdated();
    const [{ account }, { market, feed }] = [session, exchange];
    form.hidden = !account || !market;
    if (!account || !market) return ["outcome", "stop-outcomes"].forEach((id) => show(part(id)));
    drawFields(market, feed, account);
    drawOutcomes(account, market, problem);
    // A button that was really disabled would lose the focus.
    part("send").setAttribute("aria-disabled", `${Boolean(obstacle(exchange, account))}`);
  };
}
