// Response time against the last two minutes, with a mark at each change of policy.

import { duration, shape } from "./format.js";

const SPANS = [60, 120];
const LABEL_ROOM = 110;
const LONGEST_GAP = 5;
const MARGIN = { left: 58, right: 14, top: 20, bottom: 24 };

export function drawChart(svg, history) {
  const { width, height } = svg.getBoundingClientRect();
  const points = history.filter((point) => point.age <= SPANS.at(-1));
  const span = SPANS.find((each) => points.every((point) => point.age <= each));
  const highest = Math.max(0, ...points.flatMap((point) => [point.p99 ?? 0, point.mean ?? 0]));
  const step = roundStep((highest || 1) / 4);
  const steps = Math.ceil((highest || 1) / step);
  const x = (age) => width - MARGIN.right - (age / span) * (width - MARGIN.left - MARGIN.right);
  const y = (time) => height - MARGIN.bottom - (time / (steps * step)) * (height - MARGIN.top - MARGIN.bottom);

  svg.replaceChildren();
  for (let index = 0; index <= steps; index++) {
    const level = y(index * step);
    shape(svg, "line", { x1: x(span), x2: x(0), y1: level, y2: level });
    shape(svg, "text", { x: x(span) - 8, y: level + 4, "text-anchor": "end" }, duration(index * step));
  }
  for (let age = 0; age <= span; age += span / 4) {
    shape(svg, "text", { x: x(age), y: height - 4, "text-anchor": "middle" }, age ? `−${age} s` : "now");
  }
  points.forEach((point, index) => {
    if (index === 0 || point.policy === points[index - 1].policy) return;
    const at = x(point.age);
    const side = at > width - LABEL_ROOM ? { x: at - 5, "text-anchor": "end" } : { x: at + 5 };
    shape(svg, "line", { class: "switch", x1: at, x2: at, y1: 2, y2: y(0) });
    shape(svg, "text", { class: "switch", y: 12, ...side }, point.policy);
  });
  for (const series of ["p50", "mean", "p99"]) {
    shape(svg, "path", { class: series, d: line(points, series, x, y) });
  }
  if (!highest) {
    const middle = { x: x(span / 2), y: y(2.5 * step), "text-anchor": "middle" };
    shape(svg, "text", middle, "No requests yet. Send some with jiq load.");
  }
}

function line(points, series, x, y) {
  return points
    .map((point, index) => {
      if (point[series] == null) return "";
      const before = points[index - 1];
      const joined = before?.[series] != null && before.age - point.age <= LONGEST_GAP;
      const place = `${x(point.age).toFixed(1)} ${y(point[series]).toFixed(1)}`;
      return joined ? `L${place}` : `M${place}h0`;
    })
    .join("");
}

function roundStep(rough) {
  const unit = 10 ** Math.floor(Math.log10(rough));
  return [1, 2, 5, 10].map((factor) => factor * unit).find((step) => step >= rough);
}
