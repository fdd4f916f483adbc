// The image on the screen: zooming, panning and painting.
"use strict";

const opaque = ([red, green, blue]) => (255 << 24) | (blue << 16) | (green << 8) | red;
const WHITE = opaque([255, 255, 255]);
// Half as bright; where nothing is painted, a veil over the image below.
const dimmed = (pixel) => (pixel ? (255 << 24) | ((pixel >> 1) & 0x7f7f7f) : 128 << 24);

class Stage {
  // `pointed` hears the column and row under the pointer, and `clicked` those of a click.
  constructor(under, over, pointed, clicked) {
    Object.assign(this, { under, over, pointed, scene: null, fitted: true, pointers: new Map() });
    new ResizeObserver(() => this.resize()).observe(over);
    over.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    over.addEventListener("pointerdown", (event) => {
      over.setPointerCapture(event.pointerId);
      this.pointers.set(event.pointerId, this.place(event));
      this.pressed = this.place(event);
      this.move(event);
    });
    over.addEventListener("click", (event) => {
      const [x, y] = this.place(event);
      const isDrag = Math.hypot(x - this.pressed[0], y - this.pressed[1]) > 4 * devicePixelRatio;
      if (!isDrag) clicked(...this.pixelAt(x, y));
    });
    over.addEventListener("pointermove", (event) => this.move(event));
    for (const type of ["pointerup", "pointercancel"]) {
      over.addEventListener(type, (event) => this.pointers.delete(event.pointerId));
    }
  }

  // A scene has a `size` and a `labelling`; a `image`, or an `index` into `colours`; maybe a `pen`,
  // and a `pinned` label.
  show(scene) {
    const sameSize = String(scene?.size) === String(this.scene?.size);
    this.scene = scene;
    if (sameSize) this.repaint();
    else this.fit();
  }

  fit() {
    const [columns, rows] = this.scene?.size ?? [1, 1];
    const { width, height } = this.over;
    this.scale = this.fittingScale = Math.min(width / columns, height / rows);
    this.left = (width - columns * this.scale) / 2;
    this.top = (height - rows * this.scale) / 2;
    this.fitted = true;
    this.repaint();
  }

  zoom(factor, [x, y] = [this.over.width / 2, this.over.height / 2]) {
    const closest = Math.max(64, 2 * this.fittingScale);
    const scale = Math.min(Math.max(this.scale * factor, this.fittingScale / 2), closest);
    this.left = x - ((x - this.left) * scale) / this.scale;
    this.top = y - ((y - this.top) * scale) / this.scale;
    Object.assign(this, { scale, fitted: false });
    this.repaint();
  }

  resize() {
    if (!this.over.clientWidth) return;
    for (const canvas of [this.under, this.over]) {
      canvas.width = Math.round(this.over.clientWidth * devicePixelRatio);
      canvas.height = Math.round(this.over.clientHeight * devicePixelRatio);
    }
    if (this.fitted) this.fit();
    else this.repaint();
  }

  place(event) {
    const box = this.over.getBoundingClientRect();
    const density = this.over.width / box.width;
    return [(event.clientX - box.left) * density, (event.clientY - box.top) * density];
  }

  wheel(event) {
    event.preventDefault();
    this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), this.place(event));
  }

  move(event) {
    const [x, y] = this.place(event);
    const before = this.pointers.get(event.pointerId);
    if (before && (x !== before[0] || y !== before[1])) {
      const other = [...this.pointers.values()].find((place) => place !== before);
      const gap = (place) => Math.hypot(place[0] - other[0], place[1] - other[1]) + 1;
      this.left += (x - before[0]) / this.pointers.size;
      this.top += (y - before[1]) / this.pointers.size;
      this.zoom(other ? gap([x, y]) / gap(before) : 1, [x, y]);
      this.pointers.set(event.pointerId, [x, y]);
    }
    this.pointed(...this.pixelAt(x, y));
  }

  pixelAt(x, y) {
    return [Math.floor((x - this.left) / this.scale), Math.floor((y - this.top) / this.scale)];
  }

  repaint() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.paint());
  }

  // Paints the screen's pixels, so an outline is thin at any zoom and any size costs the same.
  paint() {
    const { width, height } = this.over;
    const below = this.under.getContext("2d");
    const image = new ImageData(width || 1, height || 1);
    below.clearRect(0, 0, width, height);
    if (this.scene?.image) {
      below.imageSmoothingEnabled = this.scale < 1;
      const size = this.scene.size.map((side) => side * this.scale);
      below.drawImage(this.scene.image, this.left, this.top, ...size);
    }
    if (this.scene) this.paintMaps(new Uint32Array(image.data.buffer), width, height);
    this.over.getContext("2d").putImageData(image, 0, 0);
  }

  paintMaps(pixels, width, height) {
    const { size, index, colours, pen, pinned, labelling: { cells, labels } } = this.scene;
    const along = (count, start, side) =>
      Int32Array.from({ length: count }, (_, at) => {
        const place = Math.floor((at + 0.5 - start) / this.scale);
        return place >= 0 && place < side ? place : -1;
      });
    const columns = along(width, this.left, size[0]);
    const rows = along(height, this.top, size[1]);
    const rim = [];
    const above = new Float64Array(width).fill(-1);
    for (let y = 0; y < height; y++) {
      for (let x = 0, before = -1; x < width && rows[y] >= 0; x++) {
        if (columns[x] < 0) continue;
        const at = rows[y] * size[0] + columns[x];
        const label = labels[cells[at]];
        const border = (before >= 0 && label !== before) || (above[x] >= 0 && label !== above[x]);
        if (border && pen) pixels[y * width + x] = pen;
        else if (index) pixels[y * width + x] = colours[index[at]];
        if (pinned) {
          const atRim = (before >= 0 && (before === pinned) !== (label === pinned)) || (above[x] >= 0 && (above[x] === pinned) !== (label === pinned));
          if (atRim) rim.push(y * width + x);
          if (label !== pinned) pixels[y * width + x] = dimmed(pixels[y * width + x]);
        }
        before = above[x] = label;
      }
    }
    for (const at of rim) for (const step of [0, -1, -width, -width - 1]) pixels[at + step] = WHITE;
  }
}
