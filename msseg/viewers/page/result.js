// One result's data: loading it, and cutting its hierarchy. page_data.py writes and describes it.
"use strict";

const MAX_KEPT_LOADS = 3; // a stack, the slice that is shown, and the pin's slice

const assetUrl = (key, suffix) => `.msseg-view/${key}.${suffix}`;
const pendingLoads = new Map(); // by key, the function that resolves each load
const keptLoads = new Map(); // promises by key, with the latest used last

// A result's script calls this with its data.
function receive(key, data) {
  pendingLoads.get(key)(data);
}

// Returns a *plane*, which is a flat result or a slice. A whole stack gives only {along, slices}.
function load(key) {
  const promise = keptLoads.get(key) ?? loadFiles(key);
  keptLoads.delete(key);
  keptLoads.set(key, promise);
  if (keptLoads.size > MAX_KEPT_LOADS) keptLoads.delete(keptLoads.keys().next().value);
  return promise;
}

async function loadFiles(key) {
  const script = document.createElement("script");
  const data = await new Promise((resolve, reject) => {
    pendingLoads.set(key, resolve);
    // A sound script has resolved the promise by the time that it has loaded.
    Object.assign(script, { src: assetUrl(key, "js"), onerror: reject, onload: reject });
    document.head.append(script);
  }).finally(() => script.remove());
  if (data.slices) return data;
  const [result, segmented, input] = await Promise.all([
    unpackArrays(data),
    loadImage(assetUrl(key, "segmented.png")),
    data.hasInput ? loadImage(assetUrl(key, "input.jpg")) : null,
  ]);
  return { ...result, segmented, input };
}

function loadImage(src) {
  return new Promise((resolve, reject) => {
    const image = Object.assign(new Image(), { src, onload: () => resolve(image), onerror: reject });
  });
}

// Turns each {arrayType, data} within a value into a typed array.
async function unpackArrays(value) {
  if (value === null || typeof value !== "object") return value;
  if (Array.isArray(value)) return Promise.all(value.map(unpackArrays));
  if (!value.arrayType) return Object.fromEntries(await unpackArrays(Object.entries(value)));
  const text = atob(value.data);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const inflated = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new window[value.arrayType](await new Response(inflated).arrayBuffer());
}

// A `pixel` is an index into a flattened plane, as it is shown. Returns -1 outside the plane.
function pixelIndex({ shownSize: [width, height] }, column, row) {
  return column >= 0 && row >= 0 && column < width && row < height ? row * width + column : -1;
}

// Returns a pixel's x and y in the full-sized image.
function positionOf({ shownSize: [width], step }, pixel) {
  return [(pixel % width) * step, Math.floor(pixel / width) * step];
}

const labelAt = ({ labels, pieces }, pixel) => labels[pieces[pixel]];

// A labelling is the saved labels, or a cut of the hierarchy. It has:
//   pieces                 each pixel's piece: a saved label's row, or a leaf of the hierarchy
//   labels                 each piece's label, with 0 for none
//   measurementsOf(piece)  the [name, value] pairs of that piece's label
//   colourOf(piece)        in a cut, the mean [red, green, blue] of that piece's label
function savedLabelling(result) {
  return {
    pieces: result.labels,
    labels: result.labelNumbers,
    measurementsOf: (piece) => result.measurements.map(([name, column]) => [name, column[piece]]),
  };
}

// Returns the labelling that merges a hierarchy's leaves into `count` labels.
function cutLabelling(hierarchy, count) {
  const leafCount = hierarchy.colours.length / 3 - 1;
  const roots = Uint32Array.from({ length: leafCount + 1 }, (_, leaf) => leaf);
  // Going backwards, the leaf that absorbs the other already knows its final root.
  for (let merge = leafCount - count - 1; merge >= 0; merge--) {
    roots[hierarchy.pairs[2 * merge + 1]] = roots[hierarchy.pairs[2 * merge]];
  }
  // Leaves are in reading order, so labels then are too.
  const labels = new Uint32Array(leafCount + 1);
  let nextLabel = 1;
  for (let leaf = 1; leaf <= leafCount; leaf++) {
    if (!labels[roots[leaf]]) labels[roots[leaf]] = nextLabel++;
    labels[leaf] = labels[roots[leaf]];
  }
  const [, areas] = hierarchy.measurements.find(([name]) => name === "area");
  const measurementsOf = (piece) => {
    const members = [...labels.keys()].filter((leaf) => labels[leaf] === labels[piece]);
    return hierarchy.measurements.map(([name, column]) => [name, combineLeaves(name, column, members, areas)]);
  };
  return { pieces: hierarchy.leaves, labels, measurementsOf, colourOf: meanColours(hierarchy, labels, areas) };
}

// Returns a column's value for several leaves together: a sum, an extreme, or a mean by area.
function combineLeaves(name, column, leaves, areas) {
  const known = leaves.filter((leaf) => !Number.isNaN(column[leaf]));
  const sum = (term) => known.reduce((total, leaf) => total + term(leaf), 0);
  if (name.startsWith("area")) return sum((leaf) => column[leaf]);
  if (/^[xy]_min$/.test(name)) return known.reduce((least, leaf) => Math.min(least, column[leaf]), Infinity);
  if (/^[xy]_max$/.test(name)) return known.reduce((most, leaf) => Math.max(most, column[leaf]), 0);
  return sum((leaf) => column[leaf] * areas[leaf]) / sum((leaf) => areas[leaf]);
}

// Returns a function from a leaf to the mean colour of its label.
function meanColours(hierarchy, labels, areas) {
  const sums = new Float64Array(4 * labels.length); // red, green, blue and area, for each label
  labels.forEach((label, leaf) => {
    for (let k = 0; k < 3; k++) sums[4 * label + k] += areas[leaf] * hierarchy.colours[3 * leaf + k];
    sums[4 * label + 3] += areas[leaf];
  });
  return (leaf) => [0, 1, 2].map((k) => sums[4 * labels[leaf] + k] / sums[4 * labels[leaf] + 3]);
}
