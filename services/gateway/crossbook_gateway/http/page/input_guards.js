// This module keeps a page that changes under the trader's hands from acting on it.

const REPEAT = { milliseconds: 1_000, pixels: 16 };

/**
 * Ignores a held Enter key, and a click that repeats the last one but finds something else in its
 * place: the next order's Cancel, a question's buttons, or what a question had covered. A click
 * from the keyboard has the position (0, 0), and finds something else only if a question has opened.
 */
export function ignoreRepeats() {
  /** @type {{control: Element, x: number, y: number, time: number} | undefined} */
  let last;
  /** @param {MouseEvent} event */
  function judge(event) {
    const { target, clientX: x, clientY: y, timeStamp: time } = event;
    if (!(target instanceof Element)) return;
    const control = target.closest("a, button, label") ?? target;
    const isRepeat =
      last &&
      (event.detail > 0 || control.closest("dialog")) &&
      control !== last.control &&
      time - last.time < REPEAT.milliseconds &&
      Math.hypot(x - last.x, y - last.y) < REPEAT.pixels;
    if (!isRepeat) return void (last = { control, x, y, time });
    event.preventDefault();
    event.stopPropagation();
  }
  addEventListener("click", judge, { capture: true });
  addEventListener("input", () => (last = undefined));
  addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.repeat) event.preventDefault();
    if (event.key !== "Enter" && event.key !== " ") last = undefined;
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
