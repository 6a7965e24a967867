// This module caches each asset's symbol and decimals, which never change. Binance's API has
// symbols too, but only in capitals.

import { listAll } from "./api.js";
import { fromAtoms } from "./decimal.js";
import { formatAmount } from "./format.js";

/** @typedef {{baseDenom: string, quoteDenom: string}} Pair */

/** @type {Map<string, {symbol?: string, decimals?: number}>} by denom */
const assets = new Map();

/**
 * Reads the assets if these rows name one that is new.
 * @param {(Pair | {denom: string})[]} rows
 */
export async function loadAssets(rows) {
  const denoms = rows.flatMap((row) =>
    "denom" in row ? row.denom : [row.baseDenom, row.quoteDenom],
  );
  if (denoms.every((denom) => assets.has(denom))) return;
  for (const one of await listAll("MarketData/ListAssets", "assets", {}))
    assets.set(one.denom, one);
}

/** @param {string} denom */
export const symbolOf = (denom) => assets.get(denom)?.symbol || denom;

/** @param {Pair} pair */
export const nameOf = (pair) => `${symbolOf(pair.baseDenom)}/${symbolOf(pair.quoteDenom)}`;

/** @type {(a: Pair | undefined, b: Pair | undefined) => boolean} */
export const samePair = (a, b) => a?.baseDenom === b?.baseDenom && a?.quoteDenom === b?.quoteDenom;

/**
 * Returns text such as "1,250.5 USDT".
 * @type {(amount: string, denom: string, step?: string) => string}
 */
export const withSymbol = (amount, denom, step) =>
  `${formatAmount(amount, step)} ${symbolOf(denom)}`;

/** @type {(atoms: string, denom: string) => string} */
export const atomsWithSymbol = (atoms, denom) =>
  withSymbol(fromAtoms(atoms, assets.get(denom)?.decimals ?? 0), denom);
