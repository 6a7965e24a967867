// This module keeps values in the tab's session storage. A browser may forbid that, and the values
// then last only until the page is left.

/** @param {(storage: Storage) => string | null | void} use */
function withStorage(use) {
  try {
    return use(sessionStorage) ?? "";
  } catch {
    return "";
  }
}

/** @param {string} name */
export const recall = (name) => withStorage((storage) => storage.getItem(`crossbook-${name}`));

/**
 * An empty value removes the name.
 * @type {(name: string, value: string) => unknown}
 */
export const remember = (name, value) =>
  withStorage((storage) =>
    value ? storage.setItem(`crossbook-${name}`, value) : storage.removeItem(`crossbook-${name}`),
  );
