// This module formats amounts and times for display.

import { divide, isZero, multiply, placesOf } from "./decimal.js";

export const NOTHING = "–";

/**
 * Pads the amount to as many places as `step` has. An amount is never rounded.
 * @param {string} amount
 */
export function plain(amount, step = "1") {
  const places = Math.max(placesOf(amount), placesOf(step));
  const [whole = "", fraction = ""] = amount.split(".");
  return places ? `${whole}.${fraction.padEnd(places, "0").slice(0, places)}` : whole;
}

/**
 * Pads the amount as `plain` does, and puts commas between the thousands.
 * @param {string} amount
 */
export const formatAmount = (amount, step = "1") =>
  plain(amount, step).replace(/\d+/, (whole) => whole.replace(/\B(?=(\d{3})+$)/g, ","));

/** @type {(part: string, whole: string, places: number) => string} */
export function percent(part, whole, places) {
  const value = isZero(whole) ? "0" : divide(multiply(part, "100"), whole, places);
  return `${formatAmount(value, `0.${"1".repeat(places)}`)}%`;
}

/** @param {Intl.DateTimeFormatOptions} parts */
function clock(parts) {
  const format = new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...parts });
  return (/** @type {number | string} */ time) => format.format(new Date(time));
}

export const day = clock({ month: "short", day: "numeric" });
export const utcDay = clock({ month: "short", day: "numeric", timeZone: "UTC" });
export const minute = clock({ hour: "2-digit", minute: "2-digit" });
export const second = clock({ hour: "2-digit", minute: "2-digit", second: "2-digit" });

/** @param {number | string | undefined} time */
export const dateTime = (time) => (time ? `${day(time)} ${second(time)}` : NOTHING);

/**
 * Turns an enum's name into words, such as "ORDER_STATUS_OPEN" into "open".
 * @type {(name: string, prefix: string) => string}
 */
export const words = (name, prefix) => name.slice(prefix.length).replaceAll("_", " ").toLowerCase();
