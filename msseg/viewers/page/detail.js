// The view of one result: its layers, its sliders, and the measurements under the pointer.
// A `pixel` is an index into the flattened image, as it is shown.
"use strict";

const ZOOM_STEP = 1.5; // of a button or a key
const MAX_LEGEND_CAPTIONS = 9;
const CONTROL_OF_KEY = { "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", 0: "fit", o: "outlines" };
const LINK_OF_KEY = { ArrowLeft: "previous", ArrowRight: "next" };
const SLICE_STEP_OF_KEY = { ArrowUp: 1, ArrowDown: -1 };

const stage = new Stage(byId("image"), byId("overlay"), pointAt, togglePin);
let card, result, labelling; // what is open
let chosenLayer, chosenOutlines; // the user's choices, which carry over to the next result
let pinned; // the {label, pixel} that was clicked
let sheetScroll = 0;
let isLoadingSlice = false;

// Shows the result that the URL's fragment names, or else the contact sheet.
async function route() {
  const requested = cards.find((candidate) => candidate.key && linkTo(candidate) === location.hash);
  if (!card) sheetScroll = scrollY;
  card = requested;
  result = pinned = null;
  byId("sheet").hidden = Boolean(card);
  byId("detail").hidden = !card;
  document.title = `${card?.name ?? folder} · msseg`;
  if (!card) return scrollTo(0, sheetScroll);
  showCard();
  const loaded = await loadResult(card.key).catch(() => null);
  if (card !== requested) return; // the user has moved on
  if (!loaded?.sliceCount) return showResult(loaded);
  Object.assign(byId("slice"), { max: loaded.sliceCount - 1, value: Math.floor(loaded.sliceCount / 2) });
  byId("slicing").hidden = false;
  showSlice();
}

// Shows the slider's slice. One loads at a time, and then the one that the slider has reached meanwhile.
async function showSlice() {
  if (isLoadingSlice || byId("slicing").hidden) return;
  const requested = card;
  const number = byId("slice").value;
  isLoadingSlice = true;
  const loaded = await loadResult(`${card.key}.${number}`).catch(() => null);
  isLoadingSlice = false;
  if (card === requested) {
    if (loaded) byId("slice-name").textContent = `${loaded.along} = ${loaded.slices[number]}`;
    showResult(loaded);
  }
  if (card && (card !== requested || number !== byId("slice").value)) showSlice();
}

// Fills in what the card knows, while the result's data loads.
function showCard() {
  const openable = listedCards.filter((listed) => listed.key);
  for (const [id, step] of [["previous", -1], ["next", 1]]) {
    const neighbour = openable[openable.indexOf(card) + step];
    if (neighbour) byId(id).href = linkTo(neighbour);
    else byId(id).removeAttribute("href");
  }
  byId("name").textContent = card.name;
  byId("facts").textContent = card.countText;
  byId("remarks").replaceChildren(...problemElements(card));
  byId("files").replaceChildren(
    ...card.files.map(([suffix, href]) => Object.assign(element("a", "", suffix), { href })),
  );
  byId("measurements").replaceChildren();
  byId("cutting").hidden = byId("copying").hidden = byId("slicing").hidden = true;
}

// Shows a flat result or a slice. Null stands for one that failed to load.
function showResult(loaded) {
  result = loaded;
  if (!result) {
    stage.show(null);
    byId("remarks").append(element("p", "failure", "Its data could not be loaded. Run msseg view again."));
    return;
  }
  byId("facts").textContent = `${card.countText} in ${result.size.join(" × ")} pixels`;
  const remarks = result.remarks.map((line) => element("p", "muted", line));
  byId("remarks").replaceChildren(...problemElements(card), ...remarks);
  const layers = ["Segmented", "Labels", ...result.maps.map((map) => map.title)];
  if (result.input) layers.unshift("Input");
  const defaultLayer = result.showOutlines && result.input ? "Input" : "Segmented";
  byId("layer").replaceChildren(...layers.map((title) => element("option", "", title)));
  byId("layer").value = layers.includes(chosenLayer) ? chosenLayer : defaultLayer;
  byId("outlines").checked = chosenOutlines ?? result.showOutlines;
  byId("cutting").hidden = byId("copying").hidden = !result.hierarchy;
  showSavedLabels();
}

function showSavedLabels() {
  if (result.hierarchy) {
    const { stops, initialCount } = result.hierarchy;
    byId("cut").max = stops.length - 1;
    byId("cut").value = stops.findIndex(([count]) => count === initialCount);
    describeCut();
    byId("as-saved").disabled = true;
  }
  setLabelling(savedLabelling(result));
}

function showCut() {
  const [count] = result.hierarchy.stops[byId("cut").value];
  describeCut();
  byId("as-saved").disabled = false;
  setLabelling(cutLabelling(result.hierarchy, count));
}

// Shows other labels. A pin stays with its label through a stack, and with its pixel through the cuts.
function setLabelling(newLabelling) {
  labelling = newLabelling;
  byId("measurements").replaceChildren(element("dt", "", "Point at a label for its measurements, or click to pin it."));
  if (pinned && result.slices) {
    const pixel = labelling.pieces.findIndex((piece) => labelling.labels[piece] === pinned.label);
    if (pixel >= 0) showMeasurements(pixel);
  } else if (pinned) {
    pinned.label = labelAt(pinned.pixel);
    showMeasurements(pinned.pixel);
  }
  draw();
}

// Writes the slider's caption, and the command or the Python that gives its cut.
function describeCut() {
  const { stops, codePrefix, codeSuffix, segmentedPixels } = result.hierarchy;
  const [count, argument] = stops[byId("cut").value];
  if (segmentedPixels) {
    const isPython = Boolean(codeSuffix); // which takes a count, where the command takes a size
    const meanSize = isPython ? Math.round(segmentedPixels / count) : Number(argument);
    byId("cut-count").textContent = `Mean size ${formatCount(meanSize)}: ${formatCount(count)} segments`;
  } else {
    byId("cut-count").textContent = `Cut into ${formatCount(count)}`;
  }
  byId("copy").textContent = "Copy the command";
  byId("cut").ariaValueText = count;
  byId("command").textContent = codePrefix + argument + codeSuffix;
}

// Draws the chosen layer, and its legend if it is a map of bandwidths or confidence.
function draw() {
  if (!result) return;
  const title = byId("layer").value;
  const map = result.maps.find((candidate) => candidate.title === title);
  stage.show({
    size: result.shownSize,
    labelling,
    outlineColour: byId("outlines").checked ? packColour(result.outlineColour) : null,
    pinnedLabel: pinned?.label,
    ...(map ? mapLayer(map) : imageLayer(title)),
  });
  const captions = map?.captions ?? [];
  const captionEvery = Math.ceil(captions.length / MAX_LEGEND_CAPTIONS);
  byId("legend").replaceChildren(
    ...captions.map((caption, step) => {
      const swatch = element("span", "", step % captionEvery ? "" : caption);
      swatch.style.borderColor = `rgb(${map.colours[step]})`;
      return swatch;
    }),
  );
}

// Returns what the stage needs to paint a map of bandwidths or confidence.
function mapLayer(map) {
  const [, bandwidths] = result.groupValues[0]; // NaN where there is no label
  const colourOf = (step, group) => packColour(Number.isNaN(bandwidths[group]) ? result.blankColour : map.colours[step]);
  return { index: result.groups, colours: Uint32Array.from(map.steps, colourOf) };
}

// Returns the same for the layer "Input", "Segmented" or "Labels".
function imageLayer(title) {
  if (title === "Input") return { image: result.input };
  if (title === "Segmented" && !labelling.colourOf) return { image: result.segmented };
  const palette = result.labelColours;
  const colours = Uint32Array.from(labelling.labels, (label, piece) => {
    if (!label) return packColour(result.blankColour);
    if (title === "Labels") return packColour(palette[1 + ((label - 1) % (palette.length - 1))]);
    return packColour(labelling.colourOf(piece));
  });
  return { index: labelling.pieces, colours };
}

// Returns -1 outside the image.
function pixelIndex(column, row) {
  const [width, height] = result?.shownSize ?? [0, 0];
  return column >= 0 && row >= 0 && column < width && row < height ? row * width + column : -1;
}

function labelAt(pixel) {
  return labelling.labels[labelling.pieces[pixel]];
}

function pointAt(column, row) {
  const pixel = pixelIndex(column, row);
  if (!pinned && pixel >= 0) showMeasurements(pixel);
}

// Pins the label that was clicked. A click on the pinned label, or on none, unpins it.
function togglePin(column, row) {
  if (!result) return;
  const pixel = pixelIndex(column, row);
  const label = labelAt(pixel);
  pinned = label && label !== pinned?.label ? { label, pixel } : null;
  if (pixel >= 0) showMeasurements(pixel);
  draw();
}

// Lists a pixel's label with its measurements, and the pixel's own bandwidths and position.
function showMeasurements(pixel) {
  const label = labelAt(pixel);
  const rows = [["label", label || "none"]];
  if (label) {
    const measurements = labelling.measurementsOf(labelling.pieces[pixel]);
    rows.push(...measurements.sort(([one], [other]) => columnRank(one) - columnRank(other)));
    for (const [name, values] of result.groupValues) {
      if (varies(values)) rows.push([name, values[result.groups[pixel]]]);
    }
  }
  const [width] = result.shownSize;
  rows.push(["x, y", `${(pixel % width) * result.step}, ${Math.floor(pixel / width) * result.step}`]);
  byId("measurements").replaceChildren(
    ...rows.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", formatValue(value))]),
  );
}

// Sizes come first, and then means.
function columnRank(name) {
  if (SIZE_COLUMN.test(name)) return 0;
  return name.startsWith("mean_") ? 1 : 2;
}

function formatValue(value) {
  if (typeof value !== "number" || Number.isInteger(value)) return String(value);
  return String(Number(Math.abs(value) >= 1000 ? value.toFixed(1) : value.toPrecision(4)));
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
  if (!card || event.altKey || event.ctrlKey || event.metaKey) return;
  const control = CONTROL_OF_KEY[event.key.toLowerCase()];
  if (control) {
    byId(control).click();
  } else if (event.key === "Escape") {
    if (pinned) togglePin(-1, -1);
    else location.hash = "";
  } else if (event.key in SLICE_STEP_OF_KEY && !byId("slicing").hidden) {
    event.preventDefault();
    byId("slice").stepUp(SLICE_STEP_OF_KEY[event.key]);
    showSlice();
  } else if (event.key in LINK_OF_KEY && event.target.type !== "range") {
    event.preventDefault(); // or a list with the focus would step too
    byId(LINK_OF_KEY[event.key]).click();
  }
}

byId("layer").addEventListener("change", (event) => {
  chosenLayer = event.target.value;
  draw();
});
byId("outlines").addEventListener("change", (event) => {
  chosenOutlines = event.target.checked;
  draw();
});
byId("cut").addEventListener("input", showCut);
byId("slice").addEventListener("input", showSlice);
byId("copy").addEventListener("click", copyCommand);
byId("as-saved").addEventListener("click", showSavedLabels);
byId("zoom-in").addEventListener("click", () => stage.zoom(ZOOM_STEP));
byId("zoom-out").addEventListener("click", () => stage.zoom(1 / ZOOM_STEP));
byId("fit").addEventListener("click", () => stage.fit());
addEventListener("keydown", handleKey);
addEventListener("hashchange", route);
route();
