// Turns links, controls and keys into changes of the state, and starts the page.
"use strict";

const ZOOM_STEP = 1.5; // of a button or a key
const VIEW_DIGITS = 5; // enough for a pixel of the widest image
const ZOOM_OF_KEY = { "+": ZOOM_STEP, "=": ZOOM_STEP, "-": 1 / ZOOM_STEP };
const DIRECTION_OF_KEY = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const SLICE_STEP_OF_KEY = { ArrowUp: 1, PageUp: 1, ArrowDown: -1, PageDown: -1 };
const CONTROL_OF_KEY = { 0: "fit", o: "outlines", O: "outlines", ArrowLeft: "previous", ArrowRight: "next" };
// The keys that a control keeps for itself while it has the focus.
const OWN_KEYS = [["[type=range]", /^Arrow/], ["select, dl, code", /^(ArrowUp|ArrowDown|Page)/]];

let sheetScroll = 0;

// Shows the result that the URL names, or else the contact sheet.
function route() {
  const left = card;
  if (!left) sheetScroll = scrollY;
  readState();
  showSheet(); // which also settles the order of the previous and the next result
  card = cards.find(({ key, name }) => key && name === state.name);
  byId("sheet").hidden = Boolean(card);
  byId("detail").hidden = !card;
  document.title = `${card?.name ?? folder} · msseg`;
  if (card) {
    showCard();
    const view = numbersIn(state.view);
    stage.setView(view.length === WHOLE_VIEW.length ? view : WHOLE_VIEW);
    showDetail();
    // The link to the next result cannot keep the focus at the last one.
    if (!left || document.activeElement.matches("a:not([href])")) byId("name").focus();
  } else if (left) {
    scrollTo(0, sheetScroll);
    left.element?.focus();
  }
}

function choose(changes) {
  setState(changes);
  if (card) showDetail();
  else showSheet();
}

function chooseSlice() {
  choose({ slice: String(stack.slices[byId("slice").value]) });
}

function chooseCut() {
  const { stops, savedStop } = plane.hierarchy;
  const stop = byId("cut").valueAsNumber;
  choose({ cut: stop === savedStop ? "" : String(stops[stop][0]) });
}

// Pins the label that is pointed at. The pinned label, or none, lets go.
function togglePin() {
  if (!plane) return;
  const pixel = pixelIndex(plane, ...stage.pointed);
  const label = labelAt(labelling, pixel);
  const slice = stack ? [stack.slices[byId("slice").value]] : [];
  choose({ pin: label && label !== pinned?.label ? [...positionOf(plane, pixel), ...slice].join() : "" });
}

async function copyCommand() {
  getSelection().selectAllChildren(byId("command"));
  let copied = true;
  try {
    await navigator.clipboard.writeText(byId("command").textContent);
  } catch {
    copied = document.execCommand("copy"); // where the clipboard is absent, or refuses
  }
  byId("copy").textContent = copied ? "Copied" : "Press Ctrl+C";
}

function handleKey(event) {
  const { key, target } = event;
  if (!card || event.altKey || event.ctrlKey || event.metaKey) return;
  if (OWN_KEYS.some(([selector, keys]) => target.matches(selector) && keys.test(key))) return;
  const isOnImage = target === stage.overlay;
  if (isOnImage && key in DIRECTION_OF_KEY) {
    stage.step(DIRECTION_OF_KEY[key], event.shiftKey);
  } else if (isOnImage && (key === "Enter" || key === " ")) {
    togglePin();
  } else if (key in ZOOM_OF_KEY) {
    stage.zoom(ZOOM_OF_KEY[key], isOnImage && !stage.crosshair.hidden ? stage.pointedPosition() : undefined);
  } else if (key in SLICE_STEP_OF_KEY && stack) {
    byId("slice").stepUp(SLICE_STEP_OF_KEY[key]);
    chooseSlice();
  } else if (key in CONTROL_OF_KEY) {
    byId(CONTROL_OF_KEY[key]).click();
  } else if (key === "Escape") {
    if (pinned) choose({ pin: "" });
    else byId("all").click();
  } else {
    return;
  }
  event.preventDefault();
}

stage.onClick = togglePin;
stage.onPoint = () => pinned || showMeasurements();
stage.onView = () => {
  const view = stage.view.map((value) => Number(value.toFixed(VIEW_DIGITS))).join();
  setState({ view: view === WHOLE_VIEW.join() ? "" : view });
};
const listen = (id, type, listener) => byId(id).addEventListener(type, listener);
listen("overlay", "focus", () => stage.step([0, 0]));
// Only Tab gives the image the focus, so that after a click the arrows still go through the results.
listen("overlay", "mousedown", (event) => {
  event.preventDefault();
  document.activeElement.blur();
});
listen("search", "input", ({ target }) => choose({ search: target.value }));
listen("order", "change", ({ target }) => choose({ order: target.value }));
listen("layer", "change", ({ target }) => choose({ layer: target.value }));
listen("outlines", "change", ({ target }) => choose({ outlines: target.checked ? "on" : "off" }));
listen("slice", "input", chooseSlice);
listen("cut", "input", chooseCut);
listen("as-saved", "click", () => choose({ cut: "" }));
listen("copy", "click", copyCommand);
listen("zoom-in", "click", () => stage.zoom(ZOOM_STEP));
listen("zoom-out", "click", () => stage.zoom(1 / ZOOM_STEP));
listen("fit", "click", () => stage.fit());
listen("reload", "click", () => location.reload());
// A link may be followed before the pause, and Back must still find the state.
addEventListener("click", ({ target }) => target.closest("a") && saveState());
addEventListener("keydown", handleKey);
addEventListener("hashchange", route);
route();
