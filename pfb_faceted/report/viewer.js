// The large image, whose data viewer.py describes.

class Viewer {
  constructor(data) {
    this.data = data;
    this.canvas = element("sky");
    this.layer = data.layers[0];
    this.band = 0;
    this.cache = new Map();
    this.view = new View(this.canvas, data.nx, data.ny, {
      onChange: () => this.draw(),
      onPoint: (pixel) => this.readOut(pixel),
      onClick: (pixel) => this.components?.chooseNear(pixel, 14 / this.view.zoom),
    });
    if (data.components.length) {
      this.components = new ComponentList(data, (chosen) => {
        this.view.bringIntoSight(chosen.at);
        this.readOut(chosen.at);
      });
    }
    this.listen();
  }

  get picture() {
    return this.layer.pictures[this.band];
  }

  listen() {
    document.querySelectorAll("[name=layer]").forEach((button, index) => {
      button.addEventListener("change", () => this.show(this.data.layers[index], this.band));
    });
    element("band")?.addEventListener("input", (event) => {
      this.show(this.layer, event.target.valueAsNumber);
    });
    for (const id of ["stretch", "ceiling", "marks"]) {
      element(id)?.addEventListener("input", () => this.draw());
    }
    element("zoom-in").addEventListener("click", () => this.view.zoomBy(2));
    element("zoom-out").addEventListener("click", () => this.view.zoomBy(0.5));
    element("fit").addEventListener("click", () => this.view.zoomBy(0));
  }

  show(layer, band) {
    this.layer = layer;
    this.band = band;
    this.draw();
  }

  // Describes a pixel of the present image. The last one stays while the pointer is elsewhere.
  readOut(place) {
    const { data, pixels } = this;
    const [x, y] = place.map(Math.round);
    if (x < 0 || y < 0 || x >= data.nx || y >= data.ny) return;
    this.probed = place;
    if (pixels?.picture !== this.picture) return;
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
    if (element("marks")?.checked) this.drawMarks(context, scale.isSigned ? "#0a0" : "#5fd");
    this.drawBeamAndRuler(context);
    if (this.probed) this.readOut(this.probed);
    const band = this.data.bands[this.band];
    const detail = picture.reduction > 1 ? `, 1 pixel in ${picture.reduction} where faint` : "";
    element("shown").textContent =
      `${this.layer.name}, ${band}, zoom ${this.view.magnification.toFixed(1)}${detail}`;
    if (element("band-name")) element("band-name").textContent = band;
  }

  drawPixels(context, { bottom, top, soft }, colours) {
    const { pixels, data } = this;
    const { centre, zoom } = this.view;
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
    const level = pixels.level(1 / zoom);
    for (let row = 0; row < height; row++) {
      const y = Math.round(centre[1] - (row + 0.5 - height / 2) / zoom);
      for (let column = 0; column < width && y >= 0 && y < data.ny; column++) {
        const x = Math.round(centre[0] + (column + 0.5 - width / 2) / zoom);
        if (x >= 0 && x < data.nx) screen[row * width + column] = words[pixels.code(level, x, y)];
      }
    }
    context.putImageData(image, 0, 0);
  }

  drawColourBar({ bottom, top, soft }, colours) {
    const canvas = element("colour-bar");
    const context = canvas.getContext("2d");
    const width = (canvas.width = canvas.clientWidth);
    for (let x = 0; x < width; x++) {
      const at = 3 * Math.floor((256 * x) / width);
      context.fillStyle = `rgb(${colours.slice(at, at + 3)})`;
      context.fillRect(x, 0, 1, 10);
    }
    const [first, last] = [bottom, top].map((value) => Math.asinh(value / soft));
    Object.assign(context, { fillStyle: "#1c1c1c", font: "12px system-ui" });
    for (const share of width > 520 ? [0, 0.25, 0.5, 0.75, 1] : [0, 0.5, 1]) {
      const value = soft * Math.sinh(first + share * (last - first));
      const text = fluxText(Math.abs(value) < 1e-6 * soft ? 0 : value, this.layer.unit, 2);
      context.textAlign = { 0: "left", 1: "right" }[share] ?? "center";
      context.fillRect(share * (width - 1), 10, 1, 4);
      context.fillText(text, share * width, 26);
    }
  }

  // Traces an ellipse, given its full axes on the screen and its angle from north through east.
  ellipse(context, x, y, major, minor, degrees) {
    context.beginPath();
    context.ellipse(x, y, minor / 2, major / 2, -degrees * RADIAN, 0, 2 * Math.PI);
  }

  drawMarks(context, colour) {
    const { width, height } = this.canvas;
    const perArcsec = this.view.zoom / (3600 * (this.data.sky?.cell ?? Infinity));
    // Only the brightest in view are marked, so that the marks never hide the image.
    let left = 100;
    for (const each of this.data.components) {
      const [x, y] = this.view.onScreen(each.at);
      const isSeen = x > 0 && y > 0 && x < width && y < height;
      const isChosen = each === this.components.chosen;
      if (!isSeen || (left-- <= 0 && !isChosen)) continue;
      const [major, minor] = each.shape.map((size) => Math.max(size * perArcsec, 14));
      this.ellipse(context, x, y, major, minor, each.shape[2]);
      // A dark rim keeps the chosen one's mark in sight on a bright source.
      Object.assign(context, { strokeStyle: "black", lineWidth: 4.5 });
      if (isChosen) context.stroke();
      Object.assign(context, { strokeStyle: colour, lineWidth: isChosen ? 2.5 : 0.8 });
      context.stroke();
    }
  }

  drawBeamAndRuler(context) {
    const sky = this.data.sky;
    if (!sky) return;
    const { width, height } = this.canvas;
    const perDegree = this.view.zoom / sky.cell;
    const [left, bottom] = this.view.onScreen([-0.5, -0.5]);
    const right = Math.min(this.view.onScreen([this.data.nx - 0.5, 0])[0], width) - 14;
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
}

if (element("data")) new Viewer(JSON.parse(element("data").textContent));

element("map")?.addEventListener("input", (event) => {
  const views = [...document.querySelectorAll(".view")];
  views.forEach((view, index) => { view.hidden = index !== event.target.valueAsNumber; });
  element("map-name").textContent = views[event.target.valueAsNumber].alt;
});
