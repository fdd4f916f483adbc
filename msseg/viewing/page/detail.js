// One result: its layers, the slider, and what lies under the pointer.
"use strict";

const stage = new Stage(byId("under"), byId("over"), point);
let card, result, labelling; // what is open
let chosenLayer, chosenOutlines; // the user's choices, which carry over to the next result
let sheetScroll = 0;
let loadingSlice = false;

async function route() {
  const opened = cards.find((each) => each.key && linkTo(each) === location.hash);
  if (!card) sheetScroll = scrollY;
  [card, result] = [opened, null];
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
  byId("cutting").hidden = byId("slicing").hidden = true;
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
  byId("pointed").replaceChildren(element("dt", "", "Point at the picture for measurements."));
  byId("cutting").hidden = !result.hierarchy;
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
  draw();
}

function cut() {
  labelling = cutLabelling(result.hierarchy, describeCut());
  byId("as-saved").disabled = false;
  byId("pointed").replaceChildren();
  draw();
}

function describeCut() {
  const { stops, before, after } = result.hierarchy;
  const [count, text] = stops[byId("cut").value];
  byId("cut-count").textContent = `Cut into ${count.toLocaleString("en")}`;
  byId("cut").ariaValueText = count;
  byId("command").textContent = before + text + after;
  return count;
}

function draw() {
  if (!result) return;
  const title = byId("layer").value;
  const map = result.maps.find((each) => each.title === title);
  const pen = byId("outlines").checked && opaque(result.pen);
  stage.show({ size: result.shown, labelling, pen, ...(map ? shaded(map) : layerOf(title)) });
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
  if (title === "Input") return { picture: result.input };
  if (title === "Segmented" && !labelling.colours) return { picture: result.segmented };
  const hues = result.labelColours;
  const colourOf = (label, cell) =>
    title === "Labels" ? hues[1 + ((label - 1) % (hues.length - 1))] : labelling.colours(cell);
  const colours = Uint32Array.from(labelling.labels, (label, cell) => opaque(label ? colourOf(label, cell) : result.blank));
  return { index: labelling.cells, colours };
}

function point(column, row) {
  if (!result || column < 0 || row < 0 || column >= result.shown[0] || row >= result.shown[1]) return;
  const at = row * result.shown[0] + column;
  const cell = labelling.cells[at];
  const rows = [["x, y", `${column * result.step}, ${row * result.step}`], ["label", labelling.labels[cell] || "none"]];
  if (labelling.labels[cell]) {
    rows.push(...result.values.map(([name, values]) => [name, values[result.kinds[at]]]), ...labelling.measuresOf(cell));
  }
  byId("pointed").replaceChildren(...rows.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", spelt(value))]));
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
byId("as-saved").addEventListener("click", showAsSaved);
byId("zoom-in").addEventListener("click", () => stage.zoom(1.5));
byId("zoom-out").addEventListener("click", () => stage.zoom(1 / 1.5));
byId("fit").addEventListener("click", () => stage.fit());
addEventListener("keydown", (event) => {
  if (!card || event.altKey || event.ctrlKey || event.metaKey) return;
  if (event.key === "Escape") location.hash = "";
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
