// The list of components, and the chosen one's figures and spectrum.

class ComponentList {
  constructor(data, onChoice) {
    this.data = data;
    this.onChoice = onChoice;
    this.list = element("components");
    for (const { name, flux } of data.components) {
      this.list.add(new Option(flux[0] === null ? name : `${name}: ${fluxText(flux[0], "Jy")}`));
    }
    this.list.selectedIndex = 0;
    this.list.addEventListener("change", () => this.choose(this.list.selectedIndex));
    this.describe();
  }

  get chosen() {
    return this.data.components[this.list.selectedIndex];
  }

  choose(index) {
    this.list.selectedIndex = Math.max(index, 0);
    this.describe();
    this.onChoice(this.chosen);
  }

  // Chooses the nearest to a place, if any is within `reach` pixels.
  chooseNear([x, y], reach) {
    const distances = this.data.components.map(({ at }) => Math.hypot(at[0] - x, at[1] - y));
    const least = Math.min(...distances);
    if (least < reach) this.choose(distances.indexOf(least));
  }

  describe() {
    const each = this.chosen;
    const [flux, error] = each.flux;
    const facts = [each.name, positionText(this.data.sky, ...each.at)];
    if (flux !== null) facts.push(fluxText(flux, "Jy", 4, error));
    const sizes = each.shape.slice(0, 2)
      .map((arcsec) => angleText(arcsec / 3600, each.shape[0] / 3600));
    facts.push(each.shape[0] ? sizes.join(" x ") : "unresolved");
    if (each.index[0] !== null && each.index[1] < 1) {
      facts.push(`spectral index ${each.index[0].toFixed(2)} ± ${each.index[1]?.toFixed(2)}`);
    }
    const points = this.data.frequencies
      .map((frequency, band) => [frequency, each.spectrum[band], each.errors[band] ?? 0])
      .filter(([, value]) => value !== null);
    const canvas = element("spectrum");
    canvas.hidden = points.length < 2;
    if (canvas.hidden) facts.push("A spectrum needs two bands or more.");
    else plot(canvas, points);
    element("component").textContent = facts.filter(Boolean).join("\n");
  }
}

// Draws points of a frequency in MHz, and a flux and its error in Jy.
function plot(canvas, points) {
  const context = canvas.getContext("2d");
  context.reset();
  const box = { left: 74, top: 8, width: canvas.width - 84, height: canvas.height - 34 };
  const low = Math.min(...points.map(([, flux, error]) => flux - error));
  const high = Math.max(...points.map(([, flux, error]) => flux + error));
  const first = points[0][0];
  const last = points.at(-1)[0];
  const xOf = (frequency) => box.left + 8 + ((box.width - 16) * (frequency - first)) / (last - first);
  const yOf = (flux) => box.top + 8 + ((box.height - 16) * (high - flux)) / (high - low || 1);
  context.strokeStyle = "#999";
  context.strokeRect(box.left, box.top, box.width, box.height);
  context.fillStyle = "#1f5fa8";
  for (const [frequency, flux, error] of points) {
    const top = yOf(flux + error);
    context.fillRect(xOf(frequency) - 0.5, top, 1, yOf(flux - error) - top);
    context.fillRect(xOf(frequency) - 2.5, yOf(flux) - 2.5, 5, 5);
  }
  Object.assign(context, { fillStyle: "#1c1c1c", font: "12px system-ui", textAlign: "right" });
  for (const flux of [low, high]) context.fillText(fluxText(flux, "Jy", 4), 70, yOf(flux) + 4);
  context.fillText(`${Number(last.toPrecision(6))} MHz`, canvas.width - 8, canvas.height - 10);
  context.textAlign = "left";
  context.fillText(Number(first.toPrecision(6)), box.left, canvas.height - 10);
}
