// Which part of the image the canvas shows, and how the pointer and the keys change that.

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };
// The most pixels of the screen along one pixel of the image.
const MOST_ZOOM = 64;

// A place is an [x, y] in the image's pixels. A magnification of one shows the whole field.
class View {
  constructor(canvas, nx, ny, { onChange, onPoint, onClick }) {
    Object.assign(this, { canvas, sides: [nx, ny], onChange, onPoint, onClick, magnification: 1 });
    this.centre = this.sides.map((side) => (side - 1) / 2);
    new ResizeObserver(() => {
      if (!canvas.clientWidth) return;
      Object.assign(canvas, { width: canvas.clientWidth, height: canvas.clientHeight });
      onChange();
    }).observe(canvas);
    this.listenToPointer();
    addEventListener("keydown", (event) => this.press(event));
  }

  // Pixels of the screen along one pixel of the image.
  get zoom() {
    const { width, height } = this.canvas;
    return this.magnification * Math.min(width / this.sides[0], height / this.sides[1]);
  }

  placeOf(event) {
    const box = this.canvas.getBoundingClientRect();
    const x = this.centre[0] + (event.clientX - box.left - box.width / 2) / this.zoom;
    return [x, this.centre[1] - (event.clientY - box.top - box.height / 2) / this.zoom];
  }

  onScreen([x, y]) {
    const { canvas, centre, zoom } = this;
    return [canvas.width / 2 + (x - centre[0]) * zoom, canvas.height / 2 - (y - centre[1]) * zoom];
  }

  // The image always covers the part of the canvas that the whole field does.
  moveTo(place) {
    this.centre = this.sides.map((side, axis) => {
      const middle = (side - 1) / 2;
      const reach = (side / 2) * (1 - 1 / this.magnification);
      return Math.min(Math.max(place[axis], middle - reach), middle + reach);
    });
    if (this.pointer) this.onPoint(this.placeOf(this.pointer));
    this.onChange();
  }

  zoomBy(factor, fixed = this.centre) {
    const before = this.magnification;
    this.magnification = Math.max(before * Math.min(factor, MOST_ZOOM / this.zoom), 1);
    const ratio = before / this.magnification;
    this.moveTo(fixed.map((at, axis) => at + (this.centre[axis] - at) * ratio));
  }

  bringIntoSight(place) {
    const [x, y] = this.onScreen(place);
    const isSeen = x > 0 && y > 0 && x < this.canvas.width && y < this.canvas.height;
    this.moveTo(isSeen ? this.centre : place);
  }

  listenToPointer() {
    const on = (type, listener) => this.canvas.addEventListener(type, listener, { passive: false });
    on("wheel", (event) => {
      event.preventDefault();
      this.canvas.focus({ preventScroll: true });
      const distance = event.deltaY * (event.deltaMode ? 30 : 1);
      this.zoomBy(2 ** (-distance / 300), this.placeOf(event));
    });
    on("dblclick", (event) => this.zoomBy(2, this.placeOf(event)));
    on("pointerdown", (event) => {
      if (event.button) return;
      this.grip = { place: this.placeOf(event), x: event.clientX, y: event.clientY };
    });
    on("pointerleave", () => { this.pointer = null; });
    on("pointercancel", () => { this.grip = null; });
    addEventListener("pointermove", (event) => {
      const { grip, centre } = this;
      const place = this.placeOf(event);
      this.pointer = event.target === this.canvas ? event : null;
      if (grip) this.moveTo(centre.map((at, axis) => at + grip.place[axis] - place[axis]));
      else if (this.pointer) this.onPoint(place);
    });
    addEventListener("pointerup", (event) => {
      const grip = this.grip;
      this.grip = null;
      if (grip && Math.hypot(event.clientX - grip.x, event.clientY - grip.y) < 4) {
        this.onClick(grip.place);
      }
    });
  }

  // The keys stay those of a slider or a list that has the focus, and of a page scrolled away.
  press(event) {
    const { key, target } = event;
    const { top, height } = this.canvas.getBoundingClientRect();
    const isTaken = target.matches?.("select, [type=range], [type=radio]") || top < -height / 2;
    if (isTaken || event.ctrlKey || event.altKey || event.metaKey) return;
    const factor = { "+": 2, "=": 2, "-": 0.5 }[key];
    if (factor) {
      this.zoomBy(factor);
    } else if (ARROWS[key] && this.magnification > 1) {
      event.preventDefault();
      const step = height / 8 / this.zoom;
      this.moveTo(this.centre.map((at, axis) => at + step * ARROWS[key][axis]));
    }
  }
}
