// This module reads typed amounts. It reads them as the page prints them in every locale, with a
// point before the fraction and with optional commas between the thousands.

import { add, downTo, isZero, subtract } from "../lib/decimal.js";
import { formatAmount } from "../lib/format.js";

const AS_PRINTED = /^(?=\.?\d)([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?$/;
// To someone who writes a decimal comma, both "63,000" and "63.000" can be 63 or 63000.
const ONE_SEPARATOR = /^[1-9]\d{0,2}[.,]\d{3}$/;
const MAX_LENGTH = 58;

// A browser can report a tag such as "en-US@posix", which Intl refuses.
export const USES_DECIMAL_COMMA = ["", ...navigator.languages].some((tag) =>
  new Intl.NumberFormat(tag.match(/^[a-z]{2,3}(-[A-Z]{2}\b)?/)?.[0]).format(0.5).includes(","),
);

/** @param {string} text */
const isAmbiguous = (text) => USES_DECIMAL_COMMA && ONE_SEPARATOR.test(text);

/**
 * Returns text for a field that reads back as this amount.
 * @param {string} amount
 */
export const asTyped = (amount) => (isAmbiguous(amount) ? `${amount}0` : amount);

/**
 * Returns the amount in the text, or else the problem with it.
 * @param {string} typed
 * @param {string} name the field's name, such as "stop price"
 * @param {string} step the amount must be a multiple of this
 * @returns {{amount: string, problem?: never} | {amount?: never, problem: string}}
 */
export function readAmount(typed, name, step) {
  const text = typed.trim();
  if (!text) return { problem: `enter the ${name}` };
  if (text.length > MAX_LENGTH) return { problem: `the ${name} has too many digits` };
  if (isAmbiguous(text)) {
    const [whole, fraction] = [text.replace(/[.,]/, ""), asTyped(add(text.replace(",", "."), "0"))];
    return { problem: `the ${name} ${text} reads two ways; write ${whole} or ${fraction}` };
  }
  if (!AS_PRINTED.test(text)) {
    const advice = "write it like 1234.5 or 1,234.5, with a point before the fraction";
    return { problem: `the ${name} “${text}” is not a number here; ${advice}` };
  }
  const amount = add(`0${text.replaceAll(",", "")}`, "0");
  if (isZero(amount)) return { problem: `the ${name} must be above zero` };
  if (isZero(subtract(amount, downTo(amount, step)))) return { amount };
  return { problem: `the ${name} must be a multiple of ${formatAmount(step)}` };
}
