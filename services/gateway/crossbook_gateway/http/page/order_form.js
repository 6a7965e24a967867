// This module decides whether the order in the form is sent, and shows what became of it.

import { nameOf, samePair } from "./assets.js";
import { ALL } from "./cancelling.js";
import { onClick, part, show } from "./dom.js";
import { DOUBLE_CLICK_MS } from "./input_guards.js";
import * as fields from "./order_fields.js";
import { describeFarLimit, farLimitWarning, lackOfFunds } from "./order_terms.js";
import { describeOrder, paragraph } from "./outcomes.js";
import { Placing } from "./placing.js";
import { confirmed, withdrawQuestion } from "./question.js";

/**
 * @import { Account } from "./account.js"
 * @import { Pair } from "./assets.js"
 * @import { Exchange, Market } from "./exchange.js"
 * @import { OrderTerms } from "./order_terms.js"
 * @import { Message } from "./outcomes.js"
 * @import { Session } from "./session.js"
 */

const form = part("order-form");

/**
 * Returns why no order can be sent just now, if none can.
 * @type {(exchange: Exchange, account: Account) => string | undefined}
 */
function obstacle({ link, feed }, { placing, cancels }) {
  if (cancels.get(ALL)?.stage === "pending") return "“Cancel all” was still on its way";
  if (placing?.sending) return "your last order was still on its way";
  if (placing?.unknown) return "first send your last order again, or dismiss it";
  if (link === "loading") return "the market was still loading";
  return link === "live" ? feed?.terms.restriction : "the page was disconnected";
}

/** @type {(exchange: Exchange, account: Account) => {terms?: OrderTerms, problem?: string}} */
function judge(exchange, account) {
  const [{ feed }, blocked] = [exchange, obstacle(exchange, account)];
  if (blocked || !feed) return { problem: blocked };
  const { terms, problem } = fields.readTerms(feed);
  if (!terms) return { problem };
  const lack = lackOfFunds(terms, feed, account);
  return lack ? { problem: lack } : { terms };
}

/**
 * Returns true at once unless the order is for the market on the page, and far through it.
 * @type {(terms: OrderTerms, exchange: Exchange) => Promise<boolean>}
 */
async function isMeant(terms, exchange) {
  const { feed } = exchange;
  if (!feed || !samePair(terms, feed.market) || !describeFarLimit(terms, feed)) return true;
  const action = terms.side === "SIDE_BUY" ? "Buy anyway" : "Sell anyway";
  return confirmed(
    "Far from the market",
    () => farLimitWarning(terms, exchange.feed ?? feed),
    action,
  );
}

/** @type {(account: Account, market: Market, problem: string) => void} */
function drawOutcomes({ placing, unfilledStops }, market, problem) {
  /** @type {(pair: Pair, message: Message, lead?: string) => Element} */
  const about = (pair, { tone, text }, lead = "") => {
    const isClear = samePair(pair, market) || text.includes(nameOf(pair));
    return paragraph({ tone, text: `${lead}${isClear ? "" : `${nameOf(pair)}: `}${text}` });
  };
  show(
    part("outcome"),
    ...(problem ? [paragraph({ tone: "bad", text: `Not sent: ${problem}.` })] : []),
    ...(placing ? [about(placing.request, placing.outcome, problem && "Last order – ")] : []),
  );
  show(part("stop-outcomes"), ...unfilledStops.map((order) => about(order, describeOrder(order))));
  part("doubt").hidden = !placing?.unknown || placing.sending;
}

/** @type {(exchange: Exchange, session: Session, changed: () => void) => () => void} */
export function orderForm(exchange, session, changed) {
  /** @type {{account?: Account, market?: Market}} what the fields were filled in for */
  let filledFor = {};
  /** @type {Placing | undefined} the order whose quantity is still in its field */
  let quantityOf;
  /** Until this time, or the next edit, a press is the second half of a double click. */
  let repeatsUntil = 0;
  let problem = "";

  function edited() {
    [repeatsUntil, problem] = [0, ""];
    changed();
  }

  function clearIfOutdated() {
    const [{ account }, { market }] = [session, exchange];
    if (account === filledFor.account && samePair(market, filledFor.market)) return;
    if (account !== filledFor.account) fields.reset();
    filledFor = { account, market };
    fields.clearAmounts();
    [quantityOf, problem] = [undefined, ""];
    withdrawQuestion();
  }

  function showOutcome() {
    changed();
    // On a short screen the outcome is below the edge. This runs after the frame's drawing.
    requestAnimationFrame(() => part("outcomes").scrollIntoView({ block: "nearest" }));
  }

  /** @param {Placing} placing */
  async function send(placing) {
    const scrolledTo = scrollY;
    problem = "";
    changed();
    await placing.send();
    // A refused order may be corrected. Any other must be typed anew before it is placed again.
    if (quantityOf === placing && (placing.order || placing.unknown)) fields.clearQuantity();
    // A trader who has scrolled elsewhere may be about to press something there.
    if (scrollY === scrolledTo) showOutcome();
    else changed();
  }

  async function submit() {
    clearIfOutdated();
    const { account } = session;
    if (!account || performance.now() < repeatsUntil) return;
    const { terms, problem: mistake } = judge(exchange, account);
    if (terms && !(await isMeant(terms, exchange))) return;
    // An obstacle may have come up while the question was open.
    problem = mistake ?? obstacle(exchange, account) ?? "";
    if (!terms || problem) return showOutcome();
    repeatsUntil = performance.now() + DOUBLE_CLICK_MS;
    account.placing = quantityOf = new Placing(account, terms);
    account.unfilledStops = [];
    await send(quantityOf);
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    void submit();
  });
  form.addEventListener("keydown", (event) => {
    // Enter on a side or an order type means "choose this", but a browser would send the form.
    const isChoice =
      event.target instanceof Element && event.target.matches("select, [type=radio]");
    if (isChoice && event.key === "Enter") event.preventDefault();
  });
  form.addEventListener("input", edited);
  part("quantity").addEventListener("input", () => (quantityOf = undefined));
  part("send-again").addEventListener("click", async () => {
    const placing = session.account?.placing;
    if (!placing?.unknown || placing.sending) return;
    if (await isMeant(placing.request, exchange)) await send(placing);
  });
  part("give-up").addEventListener("click", () => {
    const { account } = session;
    if (!account?.placing || account.placing.sending) return;
    account.placing.forget();
    account.placing = undefined;
    edited();
  });
  onClick(part("portions"), "data-portion", (portion) => {
    if (exchange.feed && session.account)
      fields.fillQuantity(exchange.feed, session.account, portion);
    quantityOf = undefined;
    edited();
  });
  onClick(part("ladder-panel"), "data-price", (clicked) => {
    fields.fillPrice(clicked);
    edited();
  });

  return () => {
    clearIfOutdated();
    const [{ account }, { market, feed }] = [session, exchange];
    form.hidden = !account || !market;
    if (!account || !market) return ["outcome", "stop-outcomes"].forEach((id) => show(part(id)));
    fields.drawFields(market, feed, account);
    drawOutcomes(account, market, problem);
    // A button that was really disabled would lose the focus.
    part("send").setAttribute("aria-disabled", `${Boolean(obstacle(exchange, account))}`);
  };
}
