// Numbers as text.
"use strict";

const RADIAN = Math.PI / 180;

const element = (id) => document.getElementById(id);

// Returns a value, and any error of it, with the prefix that suits the value.
function fluxText(value, unit, digits = 3, error = null) {
  const rounded = Math.abs(Number(value.toPrecision(digits)));
  const prefixes = unit.startsWith("Jy") ? [[1, ""], [1e-3, "m"], [1e-6, "µ"], [1e-9, "n"]] : [];
  const [size, prefix] = prefixes.find(([least]) => rounded >= least) ?? [1, ""];
  if (!error) return `${Number((value / size).toPrecision(digits))} ${prefix}${unit}`;
  const decimals = Math.min(Math.max(1 - Math.floor(Math.log10(error / size)), 0), 6);
  return `${[value, error].map((each) => (each / size).toFixed(decimals)).join(" ± ")} ${prefix}${unit}`;
}

// Returns an angle to the unit and the last digit that suit the `largest` beside it.
function angleText(degrees, largest = degrees) {
  const units = [[1, "°"], [1 / 60, "′"], [1 / 3600, "″"], [1 / 3600e3, " mas"]];
  const [size, unit] = units.find(([least]) => largest >= 0.999 * least) ?? units[3];
  const decimals = Math.min(Math.max(2 - Math.floor(Math.log10(largest / size)), 0), 12);
  return Number((degrees / size).toFixed(decimals)) + unit;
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
