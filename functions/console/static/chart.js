// Charts. Positions are approximate; every figure that can be read off is exact.

import { fill, h } from "./dom.js";
import { grouped } from "./exact.js";

const HEIGHT = 212;
const EDGE = { top: 30, right: 16, bottom: 24, left: 48 };
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;

/** Round steps that cover the values and zero. */
function scale(values) {
  const [low, high] = values.reduce(([a, b], value) => [Math.min(a, value), Math.max(b, value)], [0, 0]);
  const rough = (high - low || 4) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((each) => each * power >= rough);
  const [first, last] = [Math.floor(low / step), Math.max(Math.ceil(high / step), low ? 0 : 1)];
  const steps = Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
  const y = (value) => EDGE.top + (HEIGHT - EDGE.top - EDGE.bottom) * ((last * step - value) / ((last - first) * step));
  return { steps, y };
}

/**
 * The axes, and a read-out that follows the pointer or the arrow keys. `draw` gives the marks for
 * the width that there is, and `x` is where item `index` lies, from 0 to 1.
 */
function frame({ label, count, values, x, tick, describe, draw }) {
  const axis = scale(values);
  const picture = h("div.plot", { tabindex: 0, role: "img", "aria-label": `${label}. Arrow keys read the values.` });
  const readout = h("p.readout", { "aria-live": "polite" });
  const cursor = h("line.cursor", { y1: EDGE.top, y2: HEIGHT - EDGE.bottom, visibility: "hidden" });
  let [width, chosen] = [0, -1];
  const at = (share) => EDGE.left + share * (width - EDGE.left - EDGE.right);

  function choose(index) {
    chosen = Math.max(0, Math.min(count - 1, index));
    for (const [name, value] of Object.entries({ x1: at(x(chosen)), x2: at(x(chosen)), visibility: "visible" })) cursor.setAttribute(name, value);
    fill(readout, describe(chosen));
  }

  picture.addEventListener("pointermove", (event) => {
    const pointer = event.clientX - picture.getBoundingClientRect().left;
    const distances = Array.from({ length: count }, (_, index) => Math.abs(at(x(index)) - pointer));
    choose(distances.indexOf(Math.min(...distances)));
  });
  picture.addEventListener("keydown", (event) => {
    const index = { ArrowLeft: chosen - 1, ArrowRight: chosen + 1, Home: 0, End: count }[event.key];
    if (index === undefined) return;
    event.preventDefault();
    choose(index);
  });
  new ResizeObserver(() => {
    if (!(width = picture.clientWidth)) return;
    let free = 0;
    const ticks = Array.from({ length: count }, (_, index) => {
      const [middle, half] = [at(x(index)), tick(index).length * 3.4];
      if (!half || middle - half < free || middle + half > width) return null;
      free = middle + half + 22;
      return h("text", { x: middle, y: HEIGHT - 6, "text-anchor": "middle" }, tick(index));
    });
    const grid = axis.steps.map((step) => [
      h(step ? "line.grid" : "line.zero", { x1: at(0), x2: at(1), y1: axis.y(step), y2: axis.y(step) }),
      h("text", { x: at(0) - 8, y: axis.y(step) + 4, "text-anchor": "end" }, short(step)),
    ]);
    fill(picture, h("svg", { width, height: HEIGHT, "aria-hidden": "true" }, grid, ticks, draw(at, axis), cursor));
  }).observe(picture);
  return h("figure", {}, picture, readout);
}

/** Bars are {tick, label, value}; lines are {label, value}. */
export function barChart(label, bars, lines = []) {
  const values = bars.map((bar) => Number(bar.value));
  const reach = 2.5 * values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const near = lines.filter((line) => Math.abs(Number(line.value)) <= reach);
  const far = lines.filter((line) => !near.includes(line));
  const name = (line) => `${line.label} ${grouped(line.value)}`;
  const rule = (at, y, text) => [
    h("line.threshold", { x1: at(0), x2: at(1), y1: y, y2: y }),
    h("text.threshold", { x: at(1), y: y - 5, "text-anchor": "end" }, text),
  ];
  return frame({
    label,
    count: bars.length,
    values: [...values, ...near.map((line) => Number(line.value))],
    x: (index) => (index + 0.5) / bars.length,
    tick: (index) => bars[index].tick,
    describe: (index) => [`${bars[index].label}: `, h("strong", {}, grouped(bars[index].value))],
    draw(at, { y }) {
      const width = Math.min(48, Math.max(1, ((at(1) - at(0)) / bars.length) * 0.72));
      const marks = values.map((value, index) => {
        const height = Math.max(1, Math.abs(y(value) - y(0)));
        const place = { x: at((index + 0.5) / bars.length) - width / 2, y: value > 0 ? y(0) - height : y(0) };
        return value ? h("rect.bar", { ...place, width, height, rx: Math.min(2, width / 4) }) : null;
      });
      // A line far above the bars would flatten them, so it stands at the top and says so.
      const beyond = far.length ? rule(at, EDGE.top - 14, `↑ Off the scale · ${far.map(name).join(" · ")}`) : null;
      return [marks, near.map((line) => rule(at, y(Number(line.value)), name(line))), beyond];
    },
  });
}

/** Each curve is {kind, values}, with a value for each of the quantities. */
export function curveChart(label, quantities, curves, describe) {
  const x = (index) => Number(quantities[index]) / Number(quantities.at(-1));
  const round = scale([Number(quantities.at(-1))]).steps;
  return frame({
    label,
    count: quantities.length,
    values: curves.flatMap((curve) => curve.values),
    x,
    tick: (index) => (round.includes(Number(quantities[index])) ? short(Number(quantities[index])) : ""),
    describe,
    draw: (at, { y }) =>
      curves.map((curve) => h(`polyline.${curve.kind}`, { points: curve.values.map((value, index) => `${at(x(index))},${y(value)}`).join(" ") })),
  });
}
