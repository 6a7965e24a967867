// This module does exact arithmetic on amounts, which are plain decimal strings such as "-0.25".

/** @param {string} amount */
export const isZero = (amount) => !/[1-9]/.test(amount);

/**
 * Returns the number of digits after the point, ignoring trailing zeros.
 * @param {string} amount
 */
export const placesOf = (amount) => (amount.split(".")[1] ?? "").replace(/0+$/, "").length;

/**
 * Returns the amount times 10^places, truncated toward zero.
 * @param {string} amount
 * @param {number} places
 */
function scaled(amount, places) {
  const [whole, fraction = ""] = amount.split(".");
  return BigInt(whole + fraction.padEnd(places, "0").slice(0, places));
}

/**
 * @param {bigint | string} atoms
 * @param {number} places
 */
export function fromAtoms(atoms, places) {
  const count = BigInt(atoms);
  const digits = (count < 0n ? -count : count).toString().padStart(places + 1, "0");
  const point = digits.length - places;
  const fraction = digits.slice(point).replace(/0+$/, "");
  return `${count < 0n ? "-" : ""}${digits.slice(0, point)}${fraction && "."}${fraction}`;
}

/**
 * Returns both amounts as integers at a common scale, and the places of that scale.
 * @param {string} a
 * @param {string} b
 * @returns {[bigint, bigint, number]}
 */
function aligned(a, b) {
  const places = Math.max(placesOf(a), placesOf(b));
  return [scaled(a, places), scaled(b, places), places];
}

/** @type {(a: string, b: string) => string} */
export const add = (a, b) => {
  const [x, y, places] = aligned(a, b);
  return fromAtoms(x + y, places);
};

/** @type {(a: string, b: string) => string} */
export const subtract = (a, b) => {
  const [x, y, places] = aligned(a, b);
  return fromAtoms(x - y, places);
};

/** @type {(a: string, b: string) => string} */
export const multiply = (a, b) => {
  const [x, y, places] = aligned(a, b);
  return fromAtoms(x * y, 2 * places);
};

/**
 * Returns the quotient, truncated toward zero.
 * @type {(a: string, b: string, places: number) => string}
 */
export const divide = (a, b, places) => {
  const [x, y] = aligned(a, b);
  return fromAtoms((x * 10n ** BigInt(places)) / y, places);
};

/** @type {(amount: string, step: string) => string} */
export const downTo = (amount, step) => multiply(divide(amount, step, 0), step);

/** @type {(a: string, b: string) => boolean} */
export const less = (a, b) => {
  const [x, y] = aligned(a, b);
  return x < y;
};

/** @type {(a: string, b: string) => string} */
export const min = (a, b) => (less(b, a) ? b : a);

/** @type {(a: string, b: string) => string} */
export const max = (a, b) => (less(a, b) ? b : a);

/**
 * This is the only conversion from amounts to a float. Use it only for positions on the screen.
 * @type {(part: string, whole: string) => number}
 */
// eslint-disable-next-line no-restricted-syntax
export const ratio = (part, whole) => (isZero(whole) ? 0 : Number(divide(part, whole, 5)));
