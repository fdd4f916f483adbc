// The image on the screen: zooming, panning and painting. Positions are [x, y] in canvas pixels.
"use strict";

const MAX_CLICK_TRAVEL = 4; // CSS pixels; a pointer that moved farther was dragging
const MAX_SCALE = 64; // canvas pixels per image pixel, unless the image is tiny
const ZOOM_PER_WHEEL_PIXEL = 0.002; // as a logarithm
const ZOOM_PER_WHEEL_LINE = 0.06;
const LONG_STEP = 0.1; // of the canvas, for the crosshair
// A view is the point of the image at the canvas's centre, as fractions of its sides, and the zoom.
const WHOLE_VIEW = [0.5, 0.5, 1];

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Returns a colour as one opaque pixel of a canvas.
const packColour = ([red, green, blue]) => (255 << 24) | (blue << 16) | (green << 8) | red;
const WHITE = packColour([255, 255, 255]);
// Halves a pixel's brightness. An unpainted one becomes translucent black over the image below.
const dim = (pixel) => (pixel ? (255 << 24) | ((pixel >> 1) & 0x7f7f7f) : 128 << 24);

// Its owner sets `onClick`, and `onPoint` and `onView` to hear when the user changes `pointed` or `view`.
class Stage {
  // Images go on `imageCanvas`, and all that is painted by label on `overlay`, above it.
  // `crosshair` marks the pixel that the keyboard points at.
  constructor(imageCanvas, overlay, crosshair) {
    Object.assign(this, { imageCanvas, overlay, crosshair, view: WHOLE_VIEW });
    this.clear();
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
      if (travel <= MAX_CLICK_TRAVEL * devicePixelRatio) this.onClick();
    });
    overlay.addEventListener("pointermove", (event) => this.move(event));
    for (const type of ["pointerup", "pointercancel"]) {
      overlay.addEventListener(type, (event) => this.pressedPointers.delete(event.pointerId));
    }
  }

  clear() {
    this.pointed = [-1, -1]; // the column and row of the image
    this.show(null);
  }

  // A scene has a `size` and a `labelling`, and either an `image` or each pixel's `index` into
  // `colours`. It may have an `outlineColour`, and a `pinnedLabel` that `dimsOthers`.
  show(scene) {
    this.scene = scene;
    this.setView(this.view);
  }

  // Places the image. It cannot leave the canvas's centre, and so cannot be lost.
  setView([x, y, zoom]) {
    this.view = [x, y, zoom];
    if (this.scene) {
      const [columns, rows] = this.scene.size;
      const { width, height } = this.overlay;
      this.fittingScale = Math.min(width / columns, height / rows);
      this.view = [clamp(x, 0, 1), clamp(y, 0, 1), this.allowedZoom(zoom)];
      this.scale = this.fittingScale * this.view[2];
      this.left = width / 2 - this.view[0] * columns * this.scale;
      this.top = height / 2 - this.view[1] * rows * this.scale;
    }
    this.repaint();
  }

  allowedZoom(zoom) {
    return clamp(zoom, 0.5, Math.max(MAX_SCALE / this.fittingScale, 2));
  }

  fit() {
    this.setView(WHOLE_VIEW);
    this.onView();
  }

  // Zooms about a position, which then moves by `shift`.
  zoom(factor, position = this.centre(), shift = [0, 0]) {
    if (!this.scene) return;
    const zoom = this.allowedZoom(this.view[2] * factor);
    const fractions = this.centre().map((middle, axis) => {
      const offset = position[axis] - middle;
      const moved = offset / this.view[2] - (offset + shift[axis]) / zoom;
      return this.view[axis] + moved / (this.fittingScale * this.scene.size[axis]);
    });
    this.setView([...fractions, zoom]);
    this.onView();
  }

  centre() {
    return [this.overlay.width / 2, this.overlay.height / 2];
  }

  pointedPosition() {
    return [this.left, this.top].map((offset, axis) => offset + (this.pointed[axis] + 0.5) * this.scale);
  }

  // Returns how far to pan to see the pixel that is pointed at.
  shiftIntoView() {
    return this.pointedPosition().map((at, axis) => {
      const side = 2 * this.centre()[axis];
      return at < 0 || at > side ? clamp(at, LONG_STEP * side, (1 - LONG_STEP) * side) - at : 0;
    });
  }

  // Points at a pixel, or at the nearest in the image, and pans if that is out of view.
  aim(pixel) {
    if (!this.scene) return;
    this.pointed = pixel.map((index, axis) => clamp(index, 0, this.scene.size[axis] - 1));
    const shift = this.shiftIntoView();
    if (shift.some(Boolean)) this.zoom(1, this.centre(), shift);
    this.placeCrosshair();
    this.onPoint();
  }

  // Moves the crosshair in a direction, by one pixel or by a long step.
  step(direction, isLong) {
    const length = isLong ? Math.ceil((LONG_STEP * this.overlay.width) / this.scale) : 1;
    // A pixel that was zoomed or dragged out of view must not pull the image back.
    const isInView = this.pointed[0] >= 0 && !this.shiftIntoView().some(Boolean);
    const start = isInView ? this.pointed : this.pixelAt(...this.centre());
    this.aim(start.map((index, axis) => index + length * direction[axis]));
  }

  placeCrosshair() {
    this.crosshair.hidden = !this.scene || this.pointed[0] < 0;
    const [x, y] = this.pointedPosition().map((at) => at / devicePixelRatio);
    this.crosshair.style.translate = `${x}px ${y}px`;
  }

  resize() {
    if (!this.overlay.clientWidth) return; // hidden behind the contact sheet
    for (const canvas of [this.imageCanvas, this.overlay]) {
      canvas.width = Math.round(this.overlay.clientWidth * devicePixelRatio);
      canvas.height = Math.round(this.overlay.clientHeight * devicePixelRatio);
    }
    this.setView(this.view);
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
      const shift = [x, y].map((at, axis) => (at - previous[axis]) / this.pressedPointers.size);
      this.zoom(other ? gap([x, y]) / gap(previous) : 1, previous, shift);
      this.pressedPointers.set(event.pointerId, [x, y]);
    }
    if (!this.scene) return;
    const pixel = this.pixelAt(x, y);
    const isInside = pixelIndex({ shownSize: this.scene.size }, ...pixel) >= 0;
    // The last pixel stays in the panel while the pointer crosses the margin to reach it.
    if (isInside || previous) this.pointed = isInside ? pixel : [-1, -1];
    this.placeCrosshair();
    this.onPoint();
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
    this.placeCrosshair();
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
    const { size, index, colours, outlineColour, pinnedLabel, dimsOthers } = this.scene;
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
          if (dimsOthers && label !== pinnedLabel) pixels[target] = dim(pixels[target]);
        }
        labelLeft = labelsAbove[x] = label;
      }
    }
    for (const target of pinnedBorder) {
      for (const offset of [0, -1, -width, -width - 1]) pixels[target + offset] = WHITE; // two pixels wide
    }
  }
}
