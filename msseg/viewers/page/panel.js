// The measurements of the label that is pinned, or else of the one that is pointed at.
"use strict";

const HINT = "Point at a label to read it, and click or tap to pin it. Or Tab to the image, and use the arrows and Enter.";
const DIGITS = 6; // that a float32 is sure to hold
const DEGREE_DECIMALS = 5; // about a metre
const READOUT_ROWS = 2;

function showMeasurements() {
  const rows = plane && (pinned ? pinnedRows() : pointedRows());
  const cells = rows?.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]);
  byId("measurements").replaceChildren(...(cells ?? [element("dt", "hint", HINT)]));
  // The first rows also go on the image, since a phone's panel may be scrolled away from them.
  byId("readout").textContent = rows?.slice(0, READOUT_ROWS).map((row) => row.join(": ")).join(" · ") ?? "";
}

function pointedRows() {
  const pixel = pixelIndex(plane, ...stage.pointed);
  return pixel < 0 ? null : rowsAt(pixel);
}

// In a stack, a pin follows its label. Where that is absent, it keeps the row of its own slice.
function pinnedRows() {
  const { label, pixel } = pinned;
  if (labelAt(labelling, pixel) === label) return rowsAt(pixel);
  const elsewhere = labelling.pieces.findIndex((piece) => labelling.labels[piece] === label);
  if (elsewhere >= 0) return rowsAt(elsewhere);
  return formatRows([["label", `${label}, not in this slice`], ...labelRows(pinned.labelling, pixel)]);
}

// Lists a pixel's label with its measurements, and the pixel's own values. Those of the layer come first.
function rowsAt(pixel) {
  const label = labelAt(labelling, pixel);
  const position = ["x, y", positionOf(plane, pixel).join(", ")];
  if (!label) return [["label", "none"], position];
  const values = plane.groupValues.map(([name, column]) => [name, column[plane.groups[pixel]]]);
  const rows = [["label", label], ...labelRows(labelling, pixel), position, ...values];
  const isOfLayer = ([name]) => Number(shownMap()?.valueNames.includes(name) ?? false);
  return formatRows(rows.sort((one, other) => isOfLayer(other) - isOfLayer(one)));
}

// A time-lapse's frame and the sizes come first, and then the means.
function labelRows({ pieces, measurementsOf }, pixel) {
  const rank = ([name]) => [/^(t$|area|volume)/, /^mean_/, /^/].findIndex((kind) => kind.test(name));
  return measurementsOf(pieces[pixel]).sort((one, other) => rank(one) - rank(other));
}

function formatRows(rows) {
  return rows.map(([name, value]) => {
    if (typeof value !== "number" || Number.isInteger(value)) return [name, String(value)];
    if (/^centroid_._deg$/.test(name)) return [name, value.toFixed(DEGREE_DECIMALS)];
    const isLarge = Math.abs(value) >= 10 ** (DIGITS - 1);
    return [name, String(Number(isLarge ? value.toFixed(1) : value.toPrecision(DIGITS)))];
  });
}
