// This module draws the connection's status, and the notices under the header.

import { html, htmlById, show } from "./lib/dom.js";

/**
 * @import { Account } from "./account/account.js"
 * @import { Exchange } from "./market/exchange.js"
 */

const LINKS = { loading: "Loading", live: "Live", disconnected: "Disconnected" };

/** @type {(kind: string, title: string, text: string) => Element} */
const notice = (kind, title, text) =>
  html("p", { class: `notice ${kind}`, "data-key": title }, html("b", {}, title), ` ${text}`);

/** @type {(exchange: Exchange, account: Account | undefined) => Generator<Element>} */
function* notices(exchange, account) {
  const { link, problem, feed, wanted } = exchange;
  if (link === "disconnected") {
    yield notice("bad", "Disconnected:", `${problem}. The figures are out of date. Trying again…`);
  }
  if (link !== "disconnected" && account?.problem) {
    yield notice("bad", "Your balances and orders are out of date:", `${account.problem}.`);
  }
  if (link === "live" && !feed) {
    yield notice("", "No markets yet.", "One shows here once the operator has opened it.");
  }
  if (link === "disconnected" || !feed) return;
  if (wanted && !exchange.named(wanted)) {
    yield notice("", "No such market:", `${wanted}.`);
  }
  if (feed.terms.restriction) {
    yield notice("warning", "Trading is halted:", `${feed.terms.restriction}.`);
  } else if (feed.terms.state === "MARKET_STATE_POST_ONLY") {
    yield notice(
      "warning",
      "Post only:",
      "this market takes only orders that rest without trading.",
    );
  }
}

/** @type {(exchange: Exchange, account: Account | undefined) => void} */
export function drawStatus(exchange, account) {
  document.body.dataset.link = exchange.link;
  document.body.classList.toggle("account-stale", Boolean(account?.problem));
  show(htmlById("link"), LINKS[exchange.link]);
  show(htmlById("notices"), ...notices(exchange, account));
}
