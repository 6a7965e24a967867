// This module sends requests to the gateway that served the page.

import { formatAmount } from "./format.js";

// A call with a key outlasts the gateway's own timeout, so that the gateway's answer comes first.
const KEYED_MS = 20_000;
const PUBLIC_MS = 8_000;
const UNAVAILABLE = 503;

// The exchange words these refusals for programs, so the page has sentences of its own.
/** @type {Record<string, string>} */
const REWORDED = {
  REASON_FORGOTTEN: "the first try is too old for the exchange to tell whether it was placed",
  REASON_HISTORY_UNAVAILABLE: "the exchange's history is down or catching up",
  REASON_NOT_FOUND: "the exchange no longer knows that order",
  REASON_OVERLOADED: "the exchange is busy, or you are past your rate limit",
  REASON_UPGRADE_NEEDED: "the operator has yet to upgrade the exchange for this kind of order",
};
const ADVICE_FOR_PROGRAMS = /; [^;]*(\b(Get|List|Set|Create|Update)[A-Z]|order_reserve)[^;]*/g;

export class Failure extends Error {
  /**
   * @param {string} message
   * @param {number} status the HTTP status, or 0 if no answer came
   * @param {string} reason such as "REASON_PRICE_TICK"
   */
  constructor(message, status = 0, reason = "") {
    super(message);
    this.reason = reason;
    /** This is true if the request certainly changed nothing. 408 and 499 mean "cut short". */
    this.refused = status >= 400 && status < 500 && status !== 408 && status !== 499;
  }
}

/**
 * Returns the error if it is a Failure. Any other error is a fault in the page, and is rethrown.
 * @param {unknown} error
 */
export function asFailure(error) {
  if (error instanceof Failure) return error;
  throw error;
}

/** @type {(message: string | undefined, status: number, reason: string) => string} */
function toUserMessage(message, status, reason) {
  if (REWORDED[reason]) return REWORDED[reason];
  if (status === UNAVAILABLE) return "a part of the exchange is down or catching up";
  if (!message) return `the answer, with status ${status}, was unreadable`;
  return message
    .replace(ADVICE_FOR_PROGRAMS, "")
    .replaceAll("stop_price", "stop price")
    .replace("price x quantity", "the total")
    .replace(" ALO orders", " post-only orders")
    .replace(/(?<= )\d+(?=(\.\d+)? )/g, (whole) => formatAmount(whole));
}

/** @type {(path: string, options: RequestInit, milliseconds: number) => Promise<any>} */
async function request(path, options, milliseconds) {
  const signal = AbortSignal.timeout(milliseconds);
  const response = await fetch(path, { ...options, signal, cache: "no-store" }).catch(() => null);
  if (!response) throw new Failure("the exchange did not answer");
  const body = await response.json().catch(() => null);
  if (response.ok && body) return body;
  const { status, headers } = response;
  const reason = headers.get("crossbook-reason") ?? "";
  throw new Failure(toUserMessage(body?.message ?? body?.msg, status, reason), status, reason);
}

/**
 * Reads a public route of Binance's API.
 * @param {string} route
 * @param {Record<string, string>} parameters
 */
export const get = (route, parameters = {}) =>
  request(`api/v3/${route}?${new URLSearchParams(parameters)}`, {}, PUBLIC_MS);

/**
 * Calls an RPC, such as "Trading/PlaceOrder". The answer leaves out fields that have their default.
 * @param {string} method
 * @param {object} message
 */
export function call(method, message, key = "") {
  const headers = {
    "Content-Type": "application/json",
    ...(key && { Authorization: `Bearer ${key}` }),
  };
  const options = { method: "POST", headers, body: JSON.stringify(message) };
  return request(`crossbook.v1.${method}`, options, key ? KEYED_MS : PUBLIC_MS);
}

/**
 * Returns the rows under `field` from every page of a list.
 * @type {(method: string, field: string, message: object, key?: string) => Promise<any[]>}
 */
export async function listAll(method, field, message, key) {
  const rows = [];
  let pageToken = "";
  do {
    const page = await call(method, { ...message, pageSize: 1000, pageToken }, key);
    rows.push(...(page[field] ?? []));
    pageToken = page.nextPageToken;
  } while (pageToken);
  return rows;
}

/**
 * Waits for that long, or until the signal is aborted.
 * @type {(milliseconds: number, signal?: AbortSignal) => Promise<unknown>}
 */
export const pause = (milliseconds, signal) =>
  new Promise((resolve) => {
    signal?.addEventListener("abort", resolve, { once: true });
    setTimeout(resolve, signal?.aborted ? 0 : milliseconds);
  });
