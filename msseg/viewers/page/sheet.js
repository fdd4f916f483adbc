// The contact sheet. Names and notices only ever enter the page as text.
"use strict";

const byId = (id) => document.getElementById(id);
const { folder, cards } = JSON.parse(byId("listed").textContent);
const linkTo = (card) => `#${encodeURIComponent(card.name)}`;
let listed = cards; // those that match the search, in order

function element(tag, className, textContent) {
  return Object.assign(document.createElement(tag), { className, textContent });
}

const failuresOf = (card) => [card.failure, card.fault].filter(Boolean);

function troubleOf(card) {
  return [
    ...failuresOf(card).map((line) => element("p", "failure", line)),
    ...card.notices.map((line) => element("p", "notice", line)),
  ];
}

function cardElement(card) {
  const link = element("a", "card");
  if (card.key) {
    link.href = linkTo(card);
    link.append(Object.assign(new Image(), { loading: "lazy", alt: "", src: asset(card.key, "small.jpg") }));
  } else {
    link.append(element("div", "blank failure", "failed"));
  }
  link.append(element("h2", "", card.name), element("p", "faint", card.counted), ...troubleOf(card));
  return link;
}

const RANKS = {
  name: () => 0,
  trouble: (card) => (failuresOf(card).length ? -2 : card.notices.length ? -1 : 0),
  most: (card) => -(card.count ?? -1),
  fewest: (card) => card.count ?? Number.MAX_VALUE,
  newest: (card) => -(card.written ?? 0),
};

function list() {
  const folded = (text) => text.normalize().toLowerCase();
  const [wanted, rank] = [folded(byId("search").value.trim()), RANKS[byId("order").value]];
  const namesOf = ({ name, inputs = [] }) => [name, ...inputs.map((file) => name.replace(/[^/]*$/, () => file))];
  listed = cards.filter((card) => namesOf(card).some((name) => folded(name).includes(wanted)));
  listed.sort((one, other) => rank(one) - rank(other));
  const fragment = document.createDocumentFragment();
  for (const card of listed) fragment.append((card.element ??= cardElement(card)));
  byId("cards").replaceChildren(fragment);
  const count = (test) => listed.filter(test).length.toLocaleString("en");
  byId("summary").textContent =
    `${count(() => true)}${wanted ? ` of ${cards.length.toLocaleString("en")}` : ""} ` +
    `image${cards.length === 1 ? "" : "s"}, ${count((card) => card.notices.length)} with notices, ` +
    `${count((card) => failuresOf(card).length)} failed`;
}

const collator = new Intl.Collator("en", { numeric: true });
cards.sort((one, other) => collator.compare(one.name, other.name));
byId("folder").textContent = folder;
byId("search").addEventListener("input", list);
byId("order").addEventListener("change", list);
list();
