// The large image, whose data viewer.py describes.

const element = (id) => document.getElementById(id);

class Viewer {
  constructor(data) {
    this.data = data;
    this.canvas = element("sky");
    this.layer = data.layers[0];
    this.band = 0;
    this.chosen = data.components[0];
    this.cache = new Map();
    this.listen();
    this.fit();
    this.drawSpectrum();
  }

  get picture() {
    return this.layer.pictures[this.band];
  }

  listen() {
    const canvas = this.canvas;
    document.querySelectorAll("[name=layer]").forEach((button, index) => {
      button.addEventListener("change", () => this.show(this.data.layers[index], this.band));
    });
    element("band")?.addEventListener("input", (event) => {
      this.show(this.layer, event.target.valueAsNumber);
    });
    for (const id of ["stretch", "ceiling", "marks"]) {
      element(id)?.addEventListener("input", () => this.draw());
    }
    element("zoom-in").addEventListener("click", () => this.zoomBy(2));
    element("zoom-out").addEventListener("click", () => this.zoomBy(0.5));
    element("fit").addEventListener("click", () => this.fit());
    addEventListener("resize", () => this.fit());
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      const distance = event.deltaY * (event.deltaMode ? 30 : 1);
      this.zoomBy(2 ** (-distance / 300), this.pixelAt(event));
    }, { passive: false });
    canvas.addEventListener("dblclick", (event) => this.zoomBy(2, this.pixelAt(event)));
    canvas.addEventListener("pointerdown", (event) => {
      this.grip = { pixel: this.pixelAt(event), x: event.clientX, y: event.clientY };
    });
    addEventListener("pointermove", (event) => {
      const [x, y] = this.pixelAt(event);
      if (this.grip) {
        this.x += this.grip.pixel[0] - x;
        this.y += this.grip.pixel[1] - y;
        this.draw();
      } else if (event.target === canvas) {
        this.readOut(Math.round(x), Math.round(y));
      }
    });
    addEventListener("pointerup", (event) => {
      const grip = this.grip;
      this.grip = null;
      if (grip && Math.hypot(event.clientX - grip.x, event.clientY - grip.y) < 4) {
        this.choose(grip.pixel);
      }
    });
  }

  pixelAt(event) {
    const box = this.canvas.getBoundingClientRect();
    const x = this.x + (event.clientX - box.left - box.width / 2) / this.zoom;
    return [x, this.y - (event.clientY - box.top - box.height / 2) / this.zoom];
  }

  onScreen(x, y) {
    const { width, height } = this.canvas;
    return [width / 2 + (x - this.x) * this.zoom, height / 2 - (y - this.y) * this.zoom];
  }

  fit() {
    const { canvas, data } = this;
    canvas.width = canvas.clientWidth;
    canvas.height = canvas.clientHeight;
    this.x = (data.nx - 1) / 2;
    this.y = (data.ny - 1) / 2;
    this.zoom = this.leastZoom = Math.min(canvas.width / data.nx, canvas.height / data.ny);
    this.draw();
  }

  zoomBy(factor, [x, y] = [this.x, this.y]) {
    const zoom = Math.max(Math.min(this.zoom * factor, 64), this.leastZoom);
    this.x = x + ((this.x - x) * this.zoom) / zoom;
    this.y = y + ((this.y - y) * this.zoom) / zoom;
    this.zoom = zoom;
    this.draw();
  }

  show(layer, band) {
    this.layer = layer;
    this.band = band;
    this.draw();
  }

  choose([x, y]) {
    const distance = (each) => Math.hypot(each.at[0] - x, each.at[1] - y) * this.zoom;
    const near = this.data.components.filter((each) => distance(each) < 14);
    if (!near.length) return;
    this.chosen = near.reduce((best, each) => (distance(each) < distance(best) ? each : best));
    this.drawSpectrum();
    this.draw();
  }

  readOut(x, y) {
    const { data, pixels } = this;
    if (!pixels || x < 0 || y < 0 || x >= data.nx || y >= data.ny) return;
    const code = pixels.code(pixels.levels[0], x, y);
    const isExact = pixels.picture.reduction === 1 || pixels.tileStart(x, y) >= 0;
    const value = code ? `≈ ${fluxText(pixels.value(code), this.layer.unit, 2)}` : "blank";
    const words = [`Pixel ${x}, ${y}`, positionText(data.sky, x, y), isExact ? value : ""];
    element("readout").textContent = words.filter(Boolean).join(" · ");
  }

  // Returns the colour scale's ends and the value at which it turns from linear to logarithmic.
  scale() {
    const owner = this.data.layers.find((layer) => layer.name === this.layer.scaleOf);
    const { noise, low, high } = owner.pictures[this.band];
    const peak = Math.max(high, -low, 3 * noise);
    const top = peak * ((3 * noise) / peak) ** (1 - element("ceiling").valueAsNumber);
    const soft = noise * ((3 * top) / noise) ** (1 - element("stretch").valueAsNumber);
    const isSigned = this.layer.signed || -low > high;
    const floor = this.layer.unit.includes("pix") ? 0 : Math.max(low, -3 * noise);
    return { top, soft, bottom: isSigned ? -top : floor, isSigned };
  }

  async draw() {
    const picture = this.picture;
    if (!this.cache.has(picture)) {
      if (this.cache.size > 11) this.cache.delete(this.cache.keys().next().value);
      this.cache.set(picture, Pixels.of(picture, this.data));
    }
    const pixels = await this.cache.get(picture);
    if (picture !== this.picture) return;
    this.pixels = pixels;
    const scale = this.scale();
    const colours = this.data.colours[scale.isSigned ? "RdBu_r" : "inferno"];
    const context = this.canvas.getContext("2d");
    this.drawPixels(context, scale, colours);
    this.drawColourBar(scale, colours);
    if (element("marks")?.checked) this.drawMarks(context, scale.isSigned ? "#060" : "#5fd");
    this.drawBeamAndRuler(context);
    const band = this.data.bands[this.band];
    const detail = picture.reduction > 1 ? `, 1 pixel in ${picture.reduction} where faint` : "";
    element("shown").textContent =
      `${this.layer.name}, ${band}, zoom ${(this.zoom / this.leastZoom).toFixed(1)}${detail}`;
    if (element("band-name")) element("band-name").textContent = band;
  }

  drawPixels(context, { bottom, top, soft }, colours) {
    const { pixels, data } = this;
    const { width, height } = this.canvas;
    const [first, last] = [bottom, top].map((value) => Math.asinh(value / soft));
    const table = new Uint8ClampedArray(4 * 256).fill(255);
    table.set([128, 128, 128]);
    for (let code = 1; code < 256; code++) {
      const share = (Math.asinh(pixels.value(code) / soft) - first) / (last - first);
      const at = 3 * Math.round(255 * Math.min(Math.max(share, 0), 1));
      table.set(colours.slice(at, at + 3), 4 * code);
    }
    const words = new Uint32Array(table.buffer);
    const image = context.createImageData(width, height);
    const screen = new Uint32Array(image.data.buffer);
    const level = pixels.level(1 / this.zoom);
    for (let row = 0; row < height; row++) {
      const y = Math.round(this.y - (row + 0.5 - height / 2) / this.zoom);
      for (let column = 0; column < width && y >= 0 && y < data.ny; column++) {
        const x = Math.round(this.x + (column + 0.5 - width / 2) / this.zoom);
        if (x >= 0 && x < data.nx) screen[row * width + column] = words[pixels.code(level, x, y)];
      }
    }
    context.putImageData(image, 0, 0);
  }

  drawColourBar({ bottom, top, soft }, colours) {
    const canvas = element("colour-bar");
    const context = canvas.getContext("2d");
    context.clearRect(0, 0, canvas.width, canvas.height);
    const height = canvas.height - 16;
    for (let at = 0; at < 256; at++) {
      context.fillStyle = `rgb(${colours.slice(3 * at, 3 * at + 3)})`;
      context.fillRect(0, 8 + height * (1 - (at + 1) / 256), 22, 2);
    }
    const [first, last] = [bottom, top].map((value) => Math.asinh(value / soft));
    Object.assign(context, { fillStyle: "#1c1c1c", font: "13px system-ui", textBaseline: "middle" });
    for (const share of [0, 0.25, 0.5, 0.75, 1]) {
      const value = soft * Math.sinh(first + share * (last - first));
      const text = fluxText(Math.abs(value) < 1e-6 * soft ? 0 : value, this.layer.unit, 2);
      context.fillText(text, 28, 8 + height * (1 - share));
    }
  }

  // Traces an ellipse, given its full axes on the screen and its angle from north through east.
  ellipse(context, x, y, major, minor, degrees) {
    context.beginPath();
    context.ellipse(x, y, minor / 2, major / 2, -degrees * RADIAN, 0, 2 * Math.PI);
  }

  drawMarks(context, colour) {
    const { width, height } = this.canvas;
    const perArcsec = this.zoom / (3600 * (this.data.sky?.cell ?? Infinity));
    // Only the brightest in view are marked, so that the marks never hide the image.
    let left = 100;
    for (const each of this.data.components) {
      const [x, y] = this.onScreen(...each.at);
      const isSeen = x > 0 && y > 0 && x < width && y < height;
      if (!isSeen || (left-- <= 0 && each !== this.chosen)) continue;
      const [major, minor] = each.shape.map((size) => Math.max(size * perArcsec, 14));
      this.ellipse(context, x, y, major, minor, each.shape[2]);
      Object.assign(context, { strokeStyle: colour, lineWidth: each === this.chosen ? 2.5 : 0.8 });
      context.stroke();
    }
  }

  drawBeamAndRuler(context) {
    const sky = this.data.sky;
    if (!sky) return;
    const { width, height } = this.canvas;
    const perDegree = this.zoom / sky.cell;
    const [left, bottom] = this.onScreen(0, 0);
    const right = Math.min(this.onScreen(this.data.nx - 1, 0)[0], width) - 14;
    const base = Math.min(bottom, height) - 14;
    Object.assign(context, { fillStyle: "white", strokeStyle: "black", lineWidth: 1 });
    if (this.picture.beam) {
      const [major, minor, angle] = this.picture.beam;
      const radius = (major * perDegree) / 2;
      const x = Math.max(left, 0) + 14 + radius;
      this.ellipse(context, x, base - radius, 2 * radius, minor * perDegree, angle);
      context.fill();
      context.stroke();
    }
    const units = [1, 1 / 60, 1 / 3600, 1 / 3600e3, 1 / 3600e6];
    const lengths = units.flatMap((unit) => [30, 10, 5, 2, 1].map((count) => count * unit));
    const length = lengths.find((each) => each * perDegree < 160) ?? lengths.at(-1);
    context.fillRect(right - length * perDegree, base - 3, length * perDegree, 3);
    context.strokeRect(right - length * perDegree, base - 3, length * perDegree, 3);
    Object.assign(context, { font: "bold 14px system-ui", textAlign: "right", lineWidth: 3 });
    context.strokeText(angleText(length), right, base - 9);
    context.fillText(angleText(length), right, base - 9);
  }

  drawSpectrum() {
    const each = this.chosen;
    if (!each) return;
    const [flux, error] = each.flux;
    const facts = [each.name, positionText(this.data.sky, ...each.at)];
    if (flux !== null) facts.push(`${fluxText(flux, "Jy")} ± ${fluxText(error ?? 0, "Jy", 2)}`);
    if (each.index[0] !== null && each.index[1] < 1) {
      facts.push(`spectral index ${each.index[0].toFixed(2)} ± ${each.index[1]?.toFixed(2)}`);
    }
    const sizes = each.shape.slice(0, 2).map((arcsec) => angleText(arcsec / 3600));
    facts.push(each.shape[0] ? sizes.join(" x ") : "unresolved");
    element("component").textContent = facts.filter(Boolean).join("\n");
    const points = this.data.frequencies
      .map((frequency, band) => [frequency, each.spectrum[band], each.errors[band] ?? 0])
      .filter(([, value]) => value !== null);
    const canvas = element("spectrum");
    canvas.hidden = points.length < 2;
    if (!canvas.hidden) plot(canvas, points);
  }
}

if (element("data")) new Viewer(JSON.parse(element("data").textContent));

element("map")?.addEventListener("input", (event) => {
  const views = [...document.querySelectorAll(".view")];
  views.forEach((view, index) => { view.hidden = index !== event.target.valueAsNumber; });
  element("map-name").textContent = views[event.target.valueAsNumber].alt;
});
