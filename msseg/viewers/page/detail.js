// One result: its layers, the slider, and what lies under the pointer.
"use strict";

const stage = new Stage(byId("under"), byId("over"), point, pin);
let card, result, labelling; // what is open
let chosenLayer, chosenOutlines; // the user's choices, which carry over to the next result
let pinned; // the label that was clicked, and where
let sheetScroll = 0;
let loadingSlice = false;

async function route() {
  const opened = cards.find((each) => each.key && linkTo(each) === location.hash);
  if (!card) sheetScroll = scrollY;
  [card, result, pinned] = [opened, null, null];
  byId("sheet").hidden = Boolean(card);
  byId("detail").hidden = !card;
  document.title = `${card?.name ?? folder} · msseg`;
  if (!card) return scrollTo(0, sheetScroll);
  introduce();
  const loaded = await loadResult(card.key).catch(() => null);
  if (card !== opened) return;
  if (loaded?.labels || !loaded) return present(loaded);
  Object.assign(byId("slice"), { max: loaded.slices - 1, value: loaded.slices >> 1 });
  byId("slicing").hidden = false;
  showSlice();
}

// One slice loads at a time, and then the one that the slider has reached meanwhile.
async function showSlice() {
  if (loadingSlice || byId("slicing").hidden) return;
  const [opened, number] = [card, byId("slice").value];
  loadingSlice = true;
  const loaded = await loadResult(`${card.key}.${number}`).catch(() => null);
  loadingSlice = false;
  if (card === opened) {
    if (loaded) byId("slice-name").textContent = `${loaded.along} = ${loaded.slices[number]}`;
    present(loaded);
  }
  if (card && (card !== opened || number !== byId("slice").value)) showSlice();
}

function fail() {
  stage.show(null);
  byId("remarks").append(element("p", "failure", "Its data could not be loaded. Run msseg view again."));
}

function introduce() {
  const openable = listed.filter((each) => each.key);
  for (const [id, step] of [["previous", -1], ["next", 1]]) {
    const neighbour = openable[openable.indexOf(card) + step];
    if (neighbour) byId(id).href = linkTo(neighbour);
    else byId(id).removeAttribute("href");
  }
  byId("name").textContent = card.name;
  byId("facts").textContent = card.counted;
  byId("remarks").replaceChildren(...troubleOf(card));
  byId("files").replaceChildren(
    ...card.files.map(([suffix, href]) => Object.assign(element("a", "", suffix), { href })),
  );
  byId("pointed").replaceChildren();
  byId("cutting").hidden = byId("copying").hidden = byId("slicing").hidden = true;
}

function present(loaded) {
  result = loaded;
  if (!result) return fail();
  byId("facts").textContent = `${card.counted} in ${result.size.join(" × ")} pixels`;
  byId("remarks").replaceChildren(...troubleOf(card), ...result.remarks.map((line) => element("p", "faint", line)));
  const layers = [...(result.input ? ["Input"] : []), "Segmented", "Labels", ...result.maps.map((map) => map.title)];
  const usual = result.outlined && result.input ? "Input" : "Segmented";
  byId("layer").replaceChildren(...layers.map((title) => element("option", "", title)));
  byId("layer").value = layers.includes(chosenLayer) ? chosenLayer : usual;
  byId("outlines").checked = chosenOutlines ?? result.outlined;
  byId("cutting").hidden = byId("copying").hidden = !result.hierarchy;
  showAsSaved();
}

function showAsSaved() {
  labelling = savedLabelling(result);
  if (result.hierarchy) {
    const { stops, start } = result.hierarchy;
    byId("cut").max = stops.length - 1;
    byId("cut").value = stops.findIndex(([count]) => count === start);
    describeCut();
    byId("as-saved").disabled = true;
  }
  relabel();
}

function cut() {
  labelling = cutLabelling(result.hierarchy, describeCut());
  byId("as-saved").disabled = false;
  relabel();
}

// A pin stays with its label through a stack, and with its place through the cuts.
function relabel() {
  byId("pointed").replaceChildren(element("dt", "", "Point at a label for its measurements, or click to pin it."));
  if (pinned && result.slices) {
    const at = labelling.cells.findIndex((cell) => labelling.labels[cell] === pinned.label);
    if (at >= 0) describe(at);
  } else if (pinned) {
    pinned.label = labelling.labels[labelling.cells[pinned.at]];
    describe(pinned.at);
  }
  draw();
}

function describeCut() {
  const { stops, before, after, pixels } = result.hierarchy;
  const [count, text] = stops[byId("cut").value];
  byId("cut-count").textContent = pixels
    ? `Mean size ${(after ? Math.round(pixels / count) : Number(text)).toLocaleString("en")}: ${count.toLocaleString("en")} segments`
    : `Cut into ${count.toLocaleString("en")}`;
  byId("copy").textContent = "Copy the command";
  byId("cut").ariaValueText = count;
  byId("command").textContent = before + text + after;
  return count;
}

function draw() {
  if (!result) return;
  const title = byId("layer").value;
  const map = result.maps.find((each) => each.title === title);
  const pen = byId("outlines").checked && opaque(result.pen);
  stage.show({ size: result.shown, labelling, pen, pinned: pinned?.label, ...(map ? shaded(map) : layerOf(title)) });
  const every = Math.ceil((map?.names.length ?? 0) / 9);
  byId("legend").replaceChildren(
    ...(map?.names ?? []).map((name, step) => {
      const swatch = element("span", "", step % every ? "" : name);
      swatch.style.borderColor = `rgb(${map.colours[step]})`;
      return swatch;
    }),
  );
}

function shaded(map) {
  const known = result.values[0][1];
  const colourOf = (step, kind) => opaque(Number.isNaN(known[kind]) ? result.blank : map.colours[step]);
  return { index: result.kinds, colours: Uint32Array.from(map.steps, colourOf) };
}

function layerOf(title) {
  if (title === "Input") return { image: result.input };
  if (title === "Segmented" && !labelling.colours) return { image: result.segmented };
  const hues = result.labelColours;
  const colourOf = (label, cell) =>
    title === "Labels" ? hues[1 + ((label - 1) % (hues.length - 1))] : labelling.colours(cell);
  const colours = Uint32Array.from(labelling.labels, (label, cell) => opaque(label ? colourOf(label, cell) : result.blank));
  return { index: labelling.cells, colours };
}

function indexOf(column, row) {
  const inside = result && column >= 0 && row >= 0 && column < result.shown[0] && row < result.shown[1];
  return inside ? row * result.shown[0] + column : -1;
}

function point(column, row) {
  if (!pinned && indexOf(column, row) >= 0) describe(indexOf(column, row));
}

// A click on the pinned label, or on none, lets go of it.
function pin(column, row) {
  if (!result) return;
  const at = indexOf(column, row);
  const label = labelling.labels[labelling.cells[at]];
  pinned = label && label !== pinned?.label ? { label, at } : null;
  if (at >= 0) describe(at);
  draw();
}

function describe(at) {
  const cell = labelling.cells[at];
  const place = [at % result.shown[0], Math.floor(at / result.shown[0])].map((index) => index * result.step);
  const rows = [["label", labelling.labels[cell] || "none"]];
  if (labelling.labels[cell]) {
    const rank = ([name]) => (/^(area|volume)/.test(name) ? 0 : name.startsWith("mean_") ? 1 : 2);
    rows.push(...labelling.measuresOf(cell).sort((one, other) => rank(one) - rank(other)));
    rows.push(...result.values.filter(([, values]) => varies(values)).map(([name, values]) => [name, values[result.kinds[at]]]));
  }
  rows.push(["x, y", place.join(", ")]);
  byId("pointed").replaceChildren(...rows.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", spelt(value))]));
}

async function copy() {
  getSelection().selectAllChildren(byId("command"));
  const done = await navigator.clipboard?.writeText(byId("command").textContent).then(() => true, () => false);
  byId("copy").textContent = done || document.execCommand("copy") ? "Copied" : "Press Ctrl+C";
}

function spelt(value) {
  if (typeof value !== "number" || Number.isInteger(value)) return String(value);
  return String(Number(Math.abs(value) >= 1000 ? value.toFixed(1) : value.toPrecision(4)));
}

byId("layer").addEventListener("change", (event) => {
  chosenLayer = event.target.value;
  draw();
});
byId("outlines").addEventListener("change", (event) => {
  chosenOutlines = event.target.checked;
  draw();
});
byId("cut").addEventListener("input", cut);
byId("slice").addEventListener("input", showSlice);
byId("copy").addEventListener("click", copy);
byId("as-saved").addEventListener("click", showAsSaved);
byId("zoom-in").addEventListener("click", () => stage.zoom(1.5));
byId("zoom-out").addEventListener("click", () => stage.zoom(1 / 1.5));
byId("fit").addEventListener("click", () => stage.fit());
addEventListener("keydown", (event) => {
  if (!card || event.altKey || event.ctrlKey || event.metaKey) return;
  if (event.key === "Escape" && pinned) return pin(-1, -1);
  if (event.key === "Escape") location.hash = "";
  byId({ "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", 0: "fit", o: "outlines" }[event.key.toLowerCase()])?.click();
  const step = { ArrowUp: 1, ArrowDown: -1 }[event.key];
  if (step && !byId("slicing").hidden) {
    event.preventDefault();
    byId("slice").stepUp(step);
    showSlice();
  }
  const id = { ArrowLeft: "previous", ArrowRight: "next" }[event.key];
  if (!id || event.target.type === "range") return;
  event.preventDefault(); // or a list with the focus would step too
  byId(id).click();
});
addEventListener("hashchange", route);
route();
