// This module keeps a page that changes under the trader's hands from acting on it.

const REPEAT = { milliseconds: 1_000, pixels: 16 };

/**
 * Ignores a held Enter key, and a click that repeats the last one but finds something else in its
 * place, such as a button that an answer has just brought there.
 */
export function ignoreRepeats() {
  /** @type {{control: Element, x: number, y: number, time: number} | undefined} */
  let last;
  /** @param {MouseEvent} event */
  function judge(event) {
    const { target, detail: isPointed, clientX: x, clientY: y, timeStamp: time } = event;
    if (!isPointed || !(target instanceof Element)) return;
    const control = target.closest("a, button, label") ?? target;
    const isRepeat =
      last &&
      time - last.time < REPEAT.milliseconds &&
      Math.hypot(x - last.x, y - last.y) < REPEAT.pixels;
    last = isRepeat && last ? { ...last, time } : { control, x, y, time };
    if (control === last.control) return;
    event.preventDefault();
    event.stopPropagation();
  }
  addEventListener("click", judge, { capture: true });
  addEventListener("input", () => (last = undefined));
  addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.repeat) event.preventDefault();
  });
}

/**
 * Runs `draw`. If that hides or removes the focused element, the focus goes to what was around it.
 * @param {() => void} draw
 */
export function keepingFocus(draw) {
  const focused = [...document.querySelectorAll(":focus, [tabindex]:focus-within")];
  draw();
  const heir = focused.findLast((element) => element.isConnected && !element.closest("[hidden]"));
  if (heir instanceof HTMLElement && heir !== focused.at(-1)) heir.focus({ preventScroll: true });
}
