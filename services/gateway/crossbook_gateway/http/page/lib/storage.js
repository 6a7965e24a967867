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
export const loadItem = (name) => withStorage((storage) => storage.getItem(`crossbook-${name}`));

/**
 * Stores the value, or removes the name if the value is empty.
 * @type {(name: string, value: string) => unknown}
 */
export const storeItem = (name, value) =>
  withStorage((storage) =>
    value ? storage.setItem(`crossbook-${name}`, value) : storage.removeItem(`crossbook-${name}`),
  );
