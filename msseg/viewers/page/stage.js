// The image on the screen: zooming, panning and painting. Positions are [x, y] in canvas pixels.
"use strict";

const MAX_CLICK_TRAVEL = 4; // CSS pixels; a pointer that moved farther was dragging
const MAX_SCALE = 64; // canvas pixels per image pixel, unless the image is tiny
const ZOOM_PER_WHEEL_PIXEL = 0.002; // as a logarithm
const ZOOM_PER_WHEEL_LINE = 0.06;

// Returns a colour as one opaque pixel of a canvas.
const packColour = ([red, green, blue]) => (255 << 24) | (blue << 16) | (green << 8) | red;
const WHITE = packColour([255, 255, 255]);
// Halves a pixel's brightness. An unpainted one becomes translucent black over the image below.
const dim = (pixel) => (pixel ? (255 << 24) | ((pixel >> 1) & 0x7f7f7f) : 128 << 24);

class Stage {
  // Images go on `imageCanvas`, and all that is painted by label on `overlay`, above it.
  // `onPoint` and `onClick` get the column and row of the image under the pointer.
  constructor(imageCanvas, overlay, onPoint, onClick) {
    Object.assign(this, { imageCanvas, overlay, onPoint });
    this.scene = null;
    this.isFitted = true; // to the canvas, until the user zooms or pans
    this.pressedPointers = new Map(); // their positions, by id
    new ResizeObserver(() => this.resize()).observe(overlay);
    overlay.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    overlay.addEventListener("pointerdown", (event) => {
      overlay.setPointerCapture(event.pointerId);
      this.pressedAt = this.positionOf(event);
      this.pressedPointers.set(event.pointerId, this.pressedAt);
      this.move(event);
    });
    overlay.addEventListener("click", (event) => {
      const [x, y] = this.positionOf(event);
      const travel = Math.hypot(x - this.pressedAt[0], y - this.pressedAt[1]);
      if (travel <= MAX_CLICK_TRAVEL * devicePixelRatio) onClick(...this.pixelAt(x, y));
    });
    overlay.addEventListener("pointermove", (event) => this.move(event));
    for (const type of ["pointerup", "pointercancel"]) {
      overlay.addEventListener(type, (event) => this.pressedPointers.delete(event.pointerId));
    }
  }

  // A scene has a `size` and a `labelling`, and either an `image` or each pixel's `index` into
  // `colours`. It may have an `outlineColour` and a `pinnedLabel`. One of the same size keeps the zoom.
  show(scene) {
    const sameSize = String(scene?.size) === String(this.scene?.size);
    this.scene = scene;
    if (sameSize) this.repaint();
    else this.fit();
  }

  // Shows the whole image, centred.
  fit() {
    const [columns, rows] = this.scene?.size ?? [1, 1];
    const { width, height } = this.overlay;
    this.scale = this.fittingScale = Math.min(width / columns, height / rows);
    this.left = (width - columns * this.scale) / 2;
    this.top = (height - rows * this.scale) / 2;
    this.isFitted = true;
    this.repaint();
  }

  // Zooms about a position, which stays where it is.
  zoom(factor, [x, y] = [this.overlay.width / 2, this.overlay.height / 2]) {
    const maxScale = Math.max(MAX_SCALE, 2 * this.fittingScale);
    const scale = Math.min(Math.max(this.scale * factor, this.fittingScale / 2), maxScale);
    this.left = x - ((x - this.left) * scale) / this.scale;
    this.top = y - ((y - this.top) * scale) / this.scale;
    this.scale = scale;
    this.isFitted = false;
    this.repaint();
  }

  resize() {
    if (!this.overlay.clientWidth) return; // hidden behind the contact sheet
    for (const canvas of [this.imageCanvas, this.overlay]) {
      canvas.width = Math.round(this.overlay.clientWidth * devicePixelRatio);
      canvas.height = Math.round(this.overlay.clientHeight * devicePixelRatio);
    }
    if (this.isFitted) this.fit();
    else this.repaint();
  }

  positionOf(event) {
    const box = this.overlay.getBoundingClientRect();
    const density = this.overlay.width / box.width;
    return [(event.clientX - box.left) * density, (event.clientY - box.top) * density];
  }

  wheel(event) {
    event.preventDefault();
    const rate = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? ZOOM_PER_WHEEL_PIXEL : ZOOM_PER_WHEEL_LINE;
    this.zoom(Math.exp(-event.deltaY * rate), this.positionOf(event));
  }

  // One pressed pointer pans, and two also pinch to zoom.
  move(event) {
    const [x, y] = this.positionOf(event);
    const previous = this.pressedPointers.get(event.pointerId);
    if (previous && (x !== previous[0] || y !== previous[1])) {
      const other = [...this.pressedPointers.values()].find((position) => position !== previous);
      const gap = (position) => Math.hypot(position[0] - other[0], position[1] - other[1]) + 1;
      this.left += (x - previous[0]) / this.pressedPointers.size;
      this.top += (y - previous[1]) / this.pressedPointers.size;
      this.zoom(other ? gap([x, y]) / gap(previous) : 1, [x, y]);
      this.pressedPointers.set(event.pointerId, [x, y]);
    }
    this.onPoint(...this.pixelAt(x, y));
  }

  // Returns the column and row of the image at a position.
  pixelAt(x, y) {
    return [Math.floor((x - this.left) / this.scale), Math.floor((y - this.top) / this.scale)];
  }

  repaint() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.paint());
  }

  paint() {
    const { width, height } = this.overlay;
    const context = this.imageCanvas.getContext("2d");
    context.clearRect(0, 0, width, height);
    if (this.scene?.image) {
      context.imageSmoothingEnabled = this.scale < 1;
      const size = this.scene.size.map((side) => side * this.scale);
      context.drawImage(this.scene.image, this.left, this.top, ...size);
    }
    const painted = new ImageData(width || 1, height || 1);
    if (this.scene) this.paintOverlay(new Uint32Array(painted.data.buffer), width, height);
    this.overlay.getContext("2d").putImageData(painted, 0, 0);
  }

  // Along one axis, returns the image's index under each canvas pixel, or -1 outside the image.
  imageIndices(canvasSide, offset, imageSide) {
    return Int32Array.from({ length: canvasSide }, (_, position) => {
      const index = Math.floor((position + 0.5 - offset) / this.scale);
      return index >= 0 && index < imageSide ? index : -1;
    });
  }

  // Paints colours, outlines and the pinned label. It goes through the canvas's pixels and not the
  // image's, so an outline is thin at any zoom and an image of any size costs the same.
  paintOverlay(pixels, width, height) {
    const { size, index, colours, outlineColour, pinnedLabel } = this.scene;
    const { pieces, labels } = this.scene.labelling;
    const columns = this.imageIndices(width, this.left, size[0]);
    const rows = this.imageIndices(height, this.top, size[1]);
    const pinnedBorder = [];
    const labelsAbove = new Float64Array(width).fill(-1);
    for (let y = 0; y < height; y++) {
      if (rows[y] < 0) continue;
      let labelLeft = -1;
      for (let x = 0; x < width; x++) {
        if (columns[x] < 0) continue;
        const source = rows[y] * size[0] + columns[x];
        const target = y * width + x;
        const label = labels[pieces[source]];
        const differsLeft = labelLeft >= 0 && label !== labelLeft;
        const differsAbove = labelsAbove[x] >= 0 && label !== labelsAbove[x];
        const onBorder = differsLeft || differsAbove;
        if (onBorder && outlineColour) pixels[target] = outlineColour;
        else if (index) pixels[target] = colours[index[source]];
        if (pinnedLabel) {
          if (onBorder && [label, labelLeft, labelsAbove[x]].includes(pinnedLabel)) pinnedBorder.push(target);
          if (label !== pinnedLabel) pixels[target] = dim(pixels[target]);
        }
        labelLeft = labelsAbove[x] = label;
      }
    }
    for (const target of pinnedBorder) {
      for (const offset of [0, -1, -width, -width - 1]) pixels[target + offset] = WHITE; // two pixels wide
    }
  }
}
