// The view of one result, drawn from the state: its layer, its slice or cut, and its pin.
"use strict";

const MAX_LEGEND_CAPTIONS = 9;

const stage = new Stage(byId("image"), byId("overlay"), byId("crosshair"));
let card, stack, plane, labelling; // what is shown; `stack` only if the plane is a slice
let pinned; // the {label, pixel} of the state's pin, and the labelling in which it was set
let isLoading = false;

// Fills in what the card knows, while the result's data loads.
function showCard() {
  stack = plane = pinned = null;
  stage.clear();
  byId("name").textContent = byId("name").title = card.name;
  byId("facts").textContent = card.countText;
  byId("remarks").replaceChildren(...problemElements(card));
  byId("files").replaceChildren(
    ...card.files.map(([suffix, href]) => Object.assign(element("a", "", suffix), { href })),
  );
  byId("legend").replaceChildren();
  byId("cutting").hidden = byId("copying").hidden = byId("slicing").hidden = true;
  showMeasurements();
}

// Loads and shows what the state asks for. One load runs at a time, so a slider that is dragged
// skips the slices that it has passed meanwhile.
async function showDetail() {
  showLinks();
  if (isLoading) return;
  const [wantedCard, wantedState] = [card, state];
  isLoading = true;
  const loaded = await loadPlanes().catch(askToReload);
  isLoading = false;
  if (loaded && card === wantedCard) showPlane(loaded);
  if (card && state !== wantedState) showDetail();
}

function showLinks() {
  const openable = listedCards.filter((listed) => listed.key);
  for (const [id, step] of [["previous", -1], ["next", 1]]) {
    const neighbour = openable[openable.indexOf(card) + step];
    if (neighbour) byId(id).href = linkTo(neighbour.name);
    else byId(id).removeAttribute("href");
  }
  byId("all").href = linkTo();
}

async function loadPlanes() {
  const { key } = card;
  const whole = await load(key);
  if (!whole.slices) return { plane: whole, pinPlane: whole };
  const [index] = numbersIn(state.slice);
  const [, , pinIndex = index] = numbersIn(state.pin);
  const numbers = [index, pinIndex].map((each) => sliceNumber(whole, each));
  const [plane, pinPlane] = await Promise.all(numbers.map((number) => load(`${key}.${number}`)));
  return { stack: whole, plane, pinPlane, index: whole.slices[numbers[0]] };
}

// Returns which of a stack's shown slices stands for an index; by default, the middle one.
function sliceNumber({ slices }, index) {
  if (index === undefined) return Math.floor(slices.length / 2);
  return Math.max(slices.findLastIndex((shown) => shown <= index), 0);
}

function showPlane(loaded) {
  ({ stack, plane } = loaded);
  byId("facts").textContent = `${card.countText} in ${plane.size.join(" × ")} pixels`;
  const remarks = plane.remarks.map((line) => element("p", "muted", line));
  byId("remarks").replaceChildren(...problemElements(card), ...remarks);
  const layers = ["Segmented", "Labels", ...plane.maps.map((map) => map.title)];
  if (plane.input) layers.unshift("Input");
  const defaultLayer = plane.showOutlines && plane.input ? "Input" : "Segmented";
  byId("layer").replaceChildren(...layers.map((title) => element("option", "", title)));
  byId("layer").value = layers.includes(state.layer) ? state.layer : defaultLayer;
  byId("outlines").checked = state.outlines ? state.outlines === "on" : plane.showOutlines;
  if (stack) showSlice(loaded.index);
  labelling = (plane.hierarchy && showCut(plane.hierarchy)) ?? savedLabelling(plane);

  // A pin is a place. It stays with its pixel through the cuts, and names a label through a stack.
  const pixel = pixelIndex(plane, ...numbersIn(state.pin).map((at) => Math.floor(at / plane.step)));
  const pinLabelling = stack ? savedLabelling(loaded.pinPlane) : labelling;
  const label = labelAt(pinLabelling, pixel);
  pinned = label ? { label, pixel, labelling: pinLabelling } : null;
  draw();
  showMeasurements();
}

// The slider may be ahead of the slice that has loaded.
function showSlice(index) {
  const number = sliceNumber(stack, ...numbersIn(state.slice));
  const caption = `${stack.along} = ${index}`;
  Object.assign(byId("slice"), { max: stack.slices.length - 1, value: number, ariaValueText: caption });
  byId("slice-name").textContent = caption;
  byId("slicing").hidden = false;
}

// Sets the slider, its caption and its command. Returns the cut's labelling, or null for the saved labels.
function showCut(hierarchy) {
  const { stops, savedStop, codePrefix, codeSuffix, segmentedPixels } = hierarchy;
  const chosen = stops.findIndex(([count, argument]) => argument && String(count) === state.cut);
  const stop = chosen < 0 ? savedStop : chosen;
  const [count, argument] = stops[stop];
  const isPython = Boolean(codeSuffix); // which takes a count, where the command takes a size
  let caption = argument ? `Cut into ${formatCount(count)}` : card.countText;
  if (segmentedPixels) {
    const meanSize = isPython ? Math.round(segmentedPixels / count) : Number(argument);
    caption = `Mean size ${formatCount(meanSize)}: ${formatCount(count)} segments`;
  }
  Object.assign(byId("cut"), { max: stops.length - 1, value: stop, ariaValueText: caption });
  byId("cut-count").textContent = caption;
  byId("cutting").hidden = false;
  byId("copying").hidden = !argument;
  byId("command").textContent = codePrefix + argument + codeSuffix;
  byId("copy").textContent = isPython ? "Copy the Python" : "Copy the command";
  byId("as-saved").ariaDisabled = stop === savedStop; // a disabled button would lose the focus
  if (stop === savedStop) return null;
  byId("facts").prepend("Saved as ");
  return cutLabelling(hierarchy, count);
}

// Returns the chosen layer if it is a map of bandwidths or confidence.
function shownMap() {
  return plane.maps.find((map) => map.title === byId("layer").value);
}

// Draws the chosen layer, and its legend if it is a map of bandwidths or confidence.
function draw() {
  const map = shownMap();
  stage.show({
    size: plane.shownSize,
    labelling,
    outlineColour: byId("outlines").checked ? packColour(plane.outlineColour) : null,
    pinnedLabel: pinned?.label,
    dimsOthers: !map, // whose colours must stay those of the legend
    ...(map ? mapLayer(map) : imageLayer(byId("layer").value)),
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
  const [, bandwidths] = plane.groupValues[0]; // NaN where there is no label
  const colourOf = (step, group) => packColour(Number.isNaN(bandwidths[group]) ? plane.blankColour : map.colours[step]);
  return { index: plane.groups, colours: Uint32Array.from(map.steps, colourOf) };
}

// Returns the same for the layer "Input", "Segmented" or "Labels".
function imageLayer(title) {
  if (title === "Input") return { image: plane.input };
  if (title === "Segmented" && !labelling.colourOf) return { image: plane.segmented };
  const palette = plane.labelColours;
  const colours = Uint32Array.from(labelling.labels, (label, piece) => {
    if (!label) return packColour(plane.blankColour);
    if (title === "Labels") return packColour(palette[1 + ((label - 1) % (palette.length - 1))]);
    return packColour(labelling.colourOf(piece));
  });
  return { index: labelling.pieces, colours };
}
