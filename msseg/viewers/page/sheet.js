// The contact sheet, with a card for each result. Names and notices only enter the page as text.
"use strict";

// For each choice of order, a card's sort key. Ties stay in the order of their names.
const SORT_KEYS = {
  name: () => 0,
  problems: (card) => (errorsOf(card).length ? -2 : -Math.sign(card.notices.length)),
  most: (card) => -(card.count ?? -1),
  fewest: (card) => card.count ?? Number.MAX_VALUE,
  newest: (card) => -(card.savedAt ?? 0),
};

const byId = (id) => document.getElementById(id);
const { folder, cards } = JSON.parse(byId("cards-json").textContent);
let listedCards; // those that match the search, in order

const errorsOf = (card) => [card.segmentError, card.loadError].filter(Boolean);
const formatCount = (count) => count.toLocaleString("en");
const foldCase = (text) => text.normalize().toLowerCase();

function element(tag, className, textContent) {
  return Object.assign(document.createElement(tag), { className, textContent });
}

// `msseg view` deletes the files of a result that has changed, and an open page still names them.
function askToReload() {
  byId("stale").hidden = false;
}

// Returns a paragraph for each of a card's errors and notices.
function problemElements(card) {
  return [
    ...errorsOf(card).map((line) => element("p", "failure", line)),
    ...card.notices.map((line) => element("p", "notice", line)),
  ];
}

function cardElement(card) {
  const link = element("a", "card");
  if (card.key) {
    const src = assetUrl(card.key, "small.jpg");
    link.append(Object.assign(new Image(), { loading: "lazy", alt: "", src, onerror: askToReload }));
  } else {
    link.append(element("div", "blank failure", "failed"));
  }
  link.append(element("h2", "", card.name), element("p", "muted", card.countText), ...problemElements(card));
  return link;
}

// A search matches any part of the result's name, or of an input's path.
function matchesSearch({ name, inputs = [] }, query) {
  const texts = [name, ...inputs].map(foldCase);
  return texts.some((text) => text.includes(query)) || inputs.some((path) => isFullPathTo(path, query));
}

// Tells whether a query names an input or one of its folders, from higher up than the page knows.
function isFullPathTo(path, query) {
  const parts = foldCase(path).split("/").filter((part) => part !== "..");
  return parts.some((_, last) => query.replace(/\/$/, "").endsWith(`/${parts.slice(0, last + 1).join("/")}`));
}

// Shows the cards that match the search, in the chosen order, and counts them.
function showSheet() {
  const order = Object.hasOwn(SORT_KEYS, state.order) ? state.order : "name";
  byId("order").value = order;
  // Setting it needlessly would move the caret.
  if (byId("search").value !== (state.search ?? "")) byId("search").value = state.search ?? "";
  const query = foldCase(byId("search").value.trim());
  listedCards = cards.filter((card) => matchesSearch(card, query));
  listedCards.sort((one, other) => SORT_KEYS[order](one) - SORT_KEYS[order](other));
  const fragment = document.createDocumentFragment();
  for (const card of listedCards) {
    card.element ??= cardElement(card);
    if (card.key) card.element.href = linkTo(card.name);
    fragment.append(card.element);
  }
  byId("cards").replaceChildren(fragment);

  let count = formatCount(listedCards.length);
  if (query) count += ` of ${formatCount(cards.length)}`;
  const noun = cards.length === 1 ? "image" : "images";
  const withNotices = formatCount(listedCards.filter((card) => card.notices.length).length);
  const failed = formatCount(listedCards.filter((card) => errorsOf(card).length).length);
  byId("summary").textContent = `${count} ${noun}, ${withNotices} with notices, ${failed} failed`;
}

const collator = new Intl.Collator("en", { numeric: true });
cards.sort((one, other) => collator.compare(one.name, other.name));
byId("folder").textContent = folder;
