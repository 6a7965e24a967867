// This module decides whether the order in the form is sent, and shows what became of it.

import { describeOrder, paragraph } from "../account/outcomes.js";
import { Submission } from "../account/submission.js";
import { nameOf, samePair } from "../lib/assets.js";
import { closeDialog, confirmed } from "../lib/confirm_dialog.js";
import { htmlById, onClick, show } from "../lib/dom.js";
import { DOUBLE_CLICK_MS } from "../lib/input_guards.js";
import { ALL } from "./cancelling.js";
import { describeFarLimit, farLimitWarning, lackOfFunds } from "./order_checks.js";
import * as fields from "./order_fields.js";

/**
 * @import { Account, OrderTerms } from "../account/account.js"
 * @import { Pair } from "../lib/assets.js"
 * @import { Exchange, Market } from "../market/exchange.js"
 * @import { Message } from "../account/outcomes.js"
 * @import { Session } from "../account/session.js"
 */

const form = htmlById("order-form");

/**
 * Returns why no order can be sent just now, if none can.
 * @type {(exchange: Exchange, account: Account) => string | undefined}
 */
function whyBlocked({ link, feed }, { submission, cancels }) {
  if (cancels.get(ALL)?.stage === "pending") return "“Cancel all” was still on its way";
  if (submission?.sending) return "your last order was still on its way";
  if (submission?.unknown) return "first send your last order again, or dismiss it";
  if (link === "loading") return "the market was still loading";
  return link === "live" ? feed?.terms.restriction : "the page was disconnected";
}

/** @type {(exchange: Exchange, account: Account) => {terms?: OrderTerms, problem?: string}} */
function validate(exchange, account) {
  const [{ feed }, blocked] = [exchange, whyBlocked(exchange, account)];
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
async function confirmIfFar(terms, exchange) {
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
function drawOutcomes({ submission, unfilledStops }, market, problem) {
  /** @type {(pair: Pair, message: Message, lead?: string) => Element} */
  const about = (pair, { tone, text }, lead = "") => {
    const isClear = samePair(pair, market) || text.includes(nameOf(pair));
    return paragraph({ tone, text: `${lead}${isClear ? "" : `${nameOf(pair)}: `}${text}` });
  };
  show(
    htmlById("outcome"),
    ...(problem ? [paragraph({ tone: "bad", text: `Not sent: ${problem}.` })] : []),
    ...(submission
      ? [about(submission.request, submission.outcome, problem && "Last order – ")]
      : []),
  );
  show(
    htmlById("stop-outcomes"),
    ...unfilledStops.map((order) => about(order, describeOrder(order))),
  );
  htmlById("doubt").hidden = !submission?.unknown || submission.sending;
}

/** @type {(exchange: Exchange, session: Session, changed: () => void) => () => void} */
export function orderForm(exchange, session, changed) {
  /** @type {{account?: Account, market?: Market}} what the fields were filled in for */
  let filledFor = {};
  /** @type {Submission | undefined} the order whose quantity is still in its field */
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
    closeDialog();
  }

  function showOutcome() {
    changed();
    // On a short screen the outcome is below the edge. This runs after the frame's drawing.
    requestAnimationFrame(() => htmlById("outcomes").scrollIntoView({ block: "nearest" }));
  }

  /** @param {Submission} submission */
  async function send(submission) {
    const scrolledTo = scrollY;
    problem = "";
    changed();
    await submission.send();
    // A refused order may be corrected. Any other must be typed anew before it is placed again.
    if (quantityOf === submission && (submission.order || submission.unknown))
      fields.clearQuantity();
    // A trader who has scrolled elsewhere may be about to press something there.
    if (scrollY === scrolledTo) showOutcome();
    else changed();
  }

  async function submit() {
    clearIfOutdated();
    const { account } = session;
    if (!account || performance.now() < repeatsUntil) return;
    const { terms, problem: mistake } = validate(exchange, account);
    if (terms && !(await confirmIfFar(terms, exchange))) return;
    // Sending may have become blocked while the dialog was open.
    problem = mistake ?? whyBlocked(exchange, account) ?? "";
    if (!terms || problem) return showOutcome();
    repeatsUntil = performance.now() + DOUBLE_CLICK_MS;
    account.submission = quantityOf = new Submission(account, terms);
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
  htmlById("quantity").addEventListener("input", () => (quantityOf = undefined));
  htmlById("send-again").addEventListener("click", async () => {
    const submission = session.account?.submission;
    if (!submission?.unknown || submission.sending) return;
    if (await confirmIfFar(submission.request, exchange)) await send(submission);
  });
  htmlById("give-up").addEventListener("click", () => {
    const { account } = session;
    if (!account?.submission || account.submission.sending) return;
    account.submission.forget();
    account.submission = undefined;
    edited();
  });
  onClick(htmlById("portions"), "data-portion", (portion) => {
    if (exchange.feed && session.account)
      fields.fillQuantity(exchange.feed, session.account, portion);
    quantityOf = undefined;
    edited();
  });
  onClick(htmlById("ladder-panel"), "data-price", (clicked) => {
    fields.fillPrice(clicked);
    edited();
  });

  return () => {
    clearIfOutdated();
    const [{ account }, { market, feed }] = [session, exchange];
    form.hidden = !account || !market;
    if (!account || !market)
      return ["outcome", "stop-outcomes"].forEach((id) => show(htmlById(id)));
    fields.drawFields(market, feed, account);
    drawOutcomes(account, market, problem);
    // A button that was really disabled would lose the focus.
    htmlById("send").setAttribute("aria-disabled", `${Boolean(whyBlocked(exchange, account))}`);
  };
}
