// One result's data: loading it, and cutting its hierarchy.
"use strict";

const asset = (key, suffix) => `.msseg-view/${key}.${suffix}`;
const awaited = new Map();

// A result's script calls this.
function receive(key, data) {
  awaited.get(key)(data);
}

async function loadResult(key) {
  const script = document.createElement("script");
  const data = await new Promise((resolve, reject) => {
    awaited.set(key, resolve);
    Object.assign(script, { src: asset(key, "js"), onerror: reject, onload: reject });
    document.head.append(script);
  }).finally(() => script.remove());
  if (!data.labels) return data; // a stack, which only tells how many slices it has
  const [result, segmented, input] = await Promise.all([
    unpacked(data),
    loadImage(asset(key, "segmented.png")),
    data.hasInput && loadImage(asset(key, "input.jpg")),
  ]);
  return { ...result, segmented, input };
}

function loadImage(src) {
  return new Promise((resolve, reject) => {
    const image = Object.assign(new Image(), { src, onload: () => resolve(image), onerror: reject });
  });
}

// Turns each {packed, data} within a value into a typed array.
async function unpacked(value) {
  if (value === null || typeof value !== "object") return value;
  if (Array.isArray(value)) return Promise.all(value.map(unpacked));
  if (!value.packed) return Object.fromEntries(await unpacked(Object.entries(value)));
  const text = atob(value.data);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const inflated = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new window[value.packed](await new Response(inflated).arrayBuffer());
}

function varies(values) {
  const first = values.find((value) => !Number.isNaN(value));
  return values.some((value) => value !== first && !Number.isNaN(value));
}

// What all of several labels share tells nothing, unless it is their size.
function telling(measures) {
  return measures.filter(([name, column]) => /^(area|volume)/.test(name) || column.length < 3 || varies(column.subarray(1)));
}

// A labelling gives each pixel a cell, and each cell a label; 0 is none.
function savedLabelling(result) {
  const measures = telling(result.measures);
  return {
    cells: result.labels,
    labels: result.numbers,
    measuresOf: (cell) => measures.map(([name, column]) => [name, column[cell]]),
  };
}

function cutLabelling(tree, count) {
  const cells = tree.colours.length / 3;
  const roots = Uint32Array.from({ length: cells }, (_, leaf) => leaf);
  for (let merge = cells - 2 - count; merge >= 0; merge--) {
    roots[tree.pairs[2 * merge + 1]] = roots[tree.pairs[2 * merge]];
  }
  // Leaves are in reading order, so labels then are too.
  const labels = new Uint32Array(cells);
  for (let leaf = 1, next = 1; leaf < cells; leaf++) {
    labels[leaf] = labels[roots[leaf]] ||= next++;
  }
  const areas = tree.measures.find(([name]) => name === "area")[1];
  const measuresOf = (cell) => {
    const members = [...labels.keys()].filter((leaf) => labels[leaf] === labels[cell]);
    return telling(tree.measures).map(([name, column]) => [name, pooled(name, column, members, areas)]);
  };
  return { cells: tree.leaves, labels, measuresOf, colours: meanColours(tree, labels, areas) };
}

function pooled(name, column, members, areas) {
  const known = members.filter((leaf) => !Number.isNaN(column[leaf]));
  const sum = (term) => known.reduce((total, leaf) => total + term(leaf), 0);
  if (name.startsWith("area")) return sum((leaf) => column[leaf]);
  if (/^[xy]_min$/.test(name)) return known.reduce((a, leaf) => Math.min(a, column[leaf]), Infinity);
  if (/^[xy]_max$/.test(name)) return known.reduce((a, leaf) => Math.max(a, column[leaf]), 0);
  return sum((leaf) => column[leaf] * areas[leaf]) / sum((leaf) => areas[leaf]);
}

// Returns for each cell the mean colour of its label, as red, green and blue.
function meanColours(tree, labels, areas) {
  const sums = new Float64Array(4 * labels.length);
  labels.forEach((label, leaf) => {
    for (let k = 0; k < 3; k++) sums[4 * label + k] += areas[leaf] * tree.colours[3 * leaf + k];
    sums[4 * label + 3] += areas[leaf];
  });
  return (cell) => [0, 1, 2].map((k) => sums[4 * labels[cell] + k] / sums[4 * labels[cell] + 3]);
}
