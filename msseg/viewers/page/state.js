// What the user has chosen. It is kept in the URL, as "#NAME?search=…&layer=…", and the page is
// drawn from it alone, so a reload, a bookmark, Back and Forward all show what was there.
"use strict";

// These hold for the whole page. The rest (slice, cut, pin and view) end with their result.
const SHARED_STATE = ["search", "order", "layer", "outlines"];
// Safari stops a page that changes its URL 100 times in 30 seconds, as a drag soon would. So only
// the first changes are saved at once, and further ones when the user pauses.
const SAVE_WINDOW = 30_000; // milliseconds
const MAX_PROMPT_SAVES = 35; // in that time
const PAUSE = 500; // milliseconds

let state; // strings by name; an empty or absent one stands for the default
let knownHash; // the fragment that was last read or written
let recentSaves = 0;
let pauseTimer;

function readState() {
  knownHash = location.hash;
  const [name, query] = knownHash.slice(1).split("?");
  // Unlike decodeURIComponent, this never fails on a mistyped URL.
  state = Object.fromEntries(new URLSearchParams(`${query ?? ""}&name=${name}`));
}

function hashOf({ name, ...choices }) {
  const query = String(new URLSearchParams(Object.entries(choices).filter(([, value]) => value)));
  return `#${encodeURIComponent(name)}${query && "?"}${query.replaceAll("%2C", ",")}`;
}

// Returns the link to a result, or with no name to the contact sheet.
function linkTo(name = "") {
  return hashOf({ name, ...Object.fromEntries(SHARED_STATE.map((key) => [key, state[key]])) });
}

// Changes the state without adding to the history, so that Back goes to the previous result.
function setState(changes) {
  state = { ...state, ...changes };
  clearTimeout(pauseTimer);
  if (recentSaves < MAX_PROMPT_SAVES) saveState();
  else pauseTimer = setTimeout(saveState, PAUSE);
}

function saveState() {
  const isLeaving = location.hash !== knownHash;
  if (isLeaving || hashOf(state) === (knownHash || "#")) return;
  recentSaves++;
  setTimeout(() => recentSaves--, SAVE_WINDOW);
  history.replaceState(null, "", hashOf(state));
  knownHash = location.hash;
}

// Returns the numbers in a value such as "3,4", or none if it holds anything else.
function numbersIn(text) {
  const numbers = text ? text.split(",").map(Number) : [];
  return numbers.every(Number.isFinite) ? numbers : [];
}
