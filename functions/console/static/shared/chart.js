// Charts. Positions are approximate; every figure that can be read off is exact.

import { fill, h } from "./dom.js";
import { grouped, isZero } from "./exact.js";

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

const valued = (label, value) => [`${label}: `, h("strong", {}, value == null ? "still ahead" : grouped(value))];

function bar(kind, x, width, y, from, to) {
  const height = Math.max(1, Math.abs(y(to) - y(from)));
  return from !== to && h(`rect.${kind}`, { x: x - width / 2, y: to > from ? y(from) - height : y(from), width, height });
}

const barWidth = (at, count) => Math.min(48, Math.max(1, ((at(1) - at(0)) / count) * 0.72));

/** Bars are {tick, label, value}. */
export function barChart(label, bars) {
  const values = bars.map((each) => Number(each.value));
  const x = (index) => (index + 0.5) / bars.length;
  return frame({
    label,
    count: bars.length,
    values,
    x,
    tick: (index) => bars[index].tick,
    describe: (index) => valued(bars[index].label, bars[index].value),
    draw: (at, { y }) => values.map((value, index) => bar("bar", at(x(index)), barWidth(at, bars.length), y, 0, value)),
  });
}

/** Groups are {label, kind, points}. Values that add up are stacked; others, such as maxima, are lines. */
export function stackedChart(label, groups, adds) {
  const ticks = groups[0].points;
  const x = (index) => (index + 0.5) / ticks.length;
  const stacks = ticks.map((_, index) => {
    const reached = { up: 0, down: 0 };
    return groups.map(({ kind, points }) => {
      const value = Number(points[index].value);
      const way = value < 0 ? "down" : "up";
      const from = adds ? reached[way] : 0;
      reached[way] = from + value;
      return { kind, from, to: from + value };
    });
  });
  const line = (at, y, group, number) => h(`polyline.${group.kind}`, { points: stacks.map((stack, index) => `${at(x(index))},${y(stack[number].to)}`).join(" ") });
  const dots = (at, y, stack, index) => stack.map(({ kind, to }) => to !== 0 && h(`circle.${kind}`, { cx: at(x(index)), cy: y(to), r: 2 }));
  const bars = (at, y, stack, index) => stack.map(({ kind, from, to }) => bar(kind, at(x(index)), barWidth(at, ticks.length), y, from, to));
  return frame({
    label,
    count: ticks.length,
    values: stacks.flat().map((each) => each.to),
    x,
    tick: (index) => ticks[index].tick,
    describe: (index) => [ticks[index].label, groups.filter((each) => !isZero(each.points[index].value)).map((each) => [" · ", valued(each.label, each.points[index].value)])],
    draw: (at, { y }) => [!adds && groups.map((each, number) => line(at, y, each, number)), stacks.map((stack, index) => (adds ? bars : dots)(at, y, stack, index))],
  });
}

/**
 * A total that holds from each point to the next, with lines to compare it with. Points are {tick, label, value, at},
 * with a value of null for what is still ahead, and lines are {label, value}.
 */
export function stepChart(label, points, lines, { byTime = false } = {}) {
  const length = byTime && points.at(-1).at - points[0].at;
  const x = (index) => (length ? (points[index].at - points[0].at) / length : (index + 0.5) / points.length);
  const start = (index) => (length ? x(index) : index / points.length);
  const end = (index) => (index + 1 < points.length ? start(index + 1) : 1);
  const known = points.filter((each) => each.value != null).map((each) => Number(each.value));
  return frame({
    label,
    count: points.length,
    values: [...known, ...lines.map((line) => Number(line.value))],
    x,
    tick: (index) => points[index].tick,
    describe: (index) => valued(points[index].label, points[index].value),
    draw: (at, { y }) => [
      h("polyline.running", { points: known.map((value, index) => `${at(start(index))},${y(value)} ${at(end(index))},${y(value)}`).join(" ") }),
      lines.map((line) => [
        h("line.threshold", { x1: at(0), x2: at(1), y1: y(Number(line.value)), y2: y(Number(line.value)) }),
        h("text.threshold", { x: at(0) + 4, y: y(Number(line.value)) - 5 }, `${line.label}: ${grouped(line.value)}`),
      ]),
    ],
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
