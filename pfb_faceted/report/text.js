// Numbers as text, and the chart of a spectrum.
"use strict";

const RADIAN = Math.PI / 180;

function fluxText(value, unit, digits = 3) {
  const rounded = Number(value.toPrecision(digits));
  const prefixes = unit.startsWith("Jy") ? [[1, ""], [1e-3, "m"], [1e-6, "µ"], [1e-9, "n"]] : [];
  const [size, prefix] = prefixes.find(([least]) => Math.abs(rounded) >= least) ?? [1, ""];
  return `${Number((rounded / size).toPrecision(digits))} ${prefix}${unit}`;
}

function angleText(degrees) {
  const units = [[1, "°"], [1 / 60, "′"], [1 / 3600, "″"], [1 / 3600e3, " mas"]];
  const [size, unit] = units.find(([least]) => degrees >= 0.999 * least) ?? units[3];
  return Number((degrees / size).toPrecision(3)) + unit;
}

function sexagesimal(value, decimals) {
  const total = Math.round(Math.abs(value) * 3600 * 10 ** decimals) / 10 ** decimals;
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  const seconds = (total % 60).toFixed(decimals).padStart(3 + decimals, "0");
  return `${two(total / 3600)}:${two((total / 60) % 60)}:${seconds}`;
}

function positionText(sky, x, y) {
  if (!sky) return "";
  const l = (sky.x - x) * sky.cell * RADIAN;
  const m = (y - sky.y) * sky.cell * RADIAN;
  const n = Math.sqrt(1 - l * l - m * m);
  if (!(n > 0)) return "";
  const sine = Math.sin(sky.dec * RADIAN);
  const cosine = Math.cos(sky.dec * RADIAN);
  const dec = Math.asin(m * cosine + n * sine) / RADIAN;
  const ra = (sky.ra + Math.atan2(l, n * cosine - m * sine) / RADIAN + 720) % 360;
  const decimals = Math.max(1, Math.ceil(1 - Math.log10(3600 * sky.cell)));
  const sign = dec < 0 ? "−" : "+";
  return `${sexagesimal(ra / 15, decimals + 1)} ${sign}${sexagesimal(dec, decimals)}`;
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
