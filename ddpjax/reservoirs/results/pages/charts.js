// Draws the charts that report.py packs. All charts against time share one zoom.
const { charts, arrays } = JSON.parse(document.getElementById("plotted").textContent);
const MARGIN = { left: 58, right: 30, top: 8, bottom: 22 };
const DAY = 86400;
const LEAST_DRAG = 4; // pixels; less is a click

const unpacked = arrays.map(([size, text]) => {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return size === 8 ? new Float64Array(bytes.buffer) : new Float32Array(bytes.buffer);
});
const isTimed = (chart) => chart.axis === "date" || chart.axis === "time";
const iso = (seconds) => new Date(1000 * seconds).toISOString().replace("T", " ");
let zoom = null;

function figure(value, digits) {
  const size = Math.abs(value);
  if (size >= 1e10 || (size > 0 && size < 1e-4)) return Number(value.toPrecision(3)).toExponential();
  return value.toLocaleString("en", { maximumSignificantDigits: digits, notation: size >= 1e6 ? "compact" : "standard" });
}

function roundTicks(low, high, count, least = 0) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = Math.max(least, power * [1, 2, 5, 10].find((f) => f * power * count >= high - low));
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high && ticks.length < 50; k++) ticks.push(k * step + 0);
  return ticks;
}

function dateTicks(low, high, count) {
  const gap = (high - low) / count;
  const ticks = [];
  if (gap < 14 * DAY) {
    const step = 3600 * ([0.25, 1, 3, 6, 12, 24, 48, 168].find((hours) => 3600 * hours >= gap) ?? 336);
    for (let t = Math.ceil(low / step) * step; t <= high; t += step) {
      ticks.push([t, t % DAY ? iso(t).slice(11, 16) : iso(t).slice(0, 10)]);
    }
    return ticks;
  }
  const months = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200].find((m) => m * 30.5 * DAY >= gap) ?? 12000;
  const year = new Date(1000 * low).getUTCFullYear();
  for (let month = Math.floor((12 * year) / months) * months; ; month += months) {
    const t = new Date(0).setUTCFullYear(0, month, 1) / 1000;
    if (t > high) return ticks;
    if (t >= low) ticks.push([t, iso(t).slice(0, months < 12 ? 7 : 4)]);
  }
}

// The last point at or before `value`.
function place(x, value) {
  let [low, high] = [0, x.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    [low, high] = x[middle] <= value ? [middle, high] : [low, middle - 1];
  }
  return low;
}

function valueRange(chart, first, last) {
  let [low, high] = [Infinity, -Infinity];
  for (const line of chart.lines) {
    for (const values of [unpacked[line.values], unpacked[line.base] ?? []]) {
      for (const value of values.slice(first, last + (line.style !== "steps"))) {
        if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
      }
    }
    if (line.style === "steps") [low, high] = [Math.min(low, 0), Math.max(high, 0)];
  }
  if (low > high) return [0, 1];
  if (chart.log) [low, high] = [Math.log10(low), Math.log10(high)];
  const room = Math.max(0.04 * (high - low), 1e-4 * Math.abs(high), 1e-9);
  return [low - room, high + room];
}

// The corners of a line. Of those in one column of pixels, only the ends and extremes are kept.
function corners(x, values, stepped, first, last, toX, toY) {
  const found = [];
  let column = [];
  const flush = () => {
    const heights = column.map((point) => point[1]);
    const extremes = [Math.min, Math.max].map((pick) => [column[0][0], heights.reduce((a, b) => pick(a, b))]);
    found.push(...(column.length > 4 ? [column[0], ...extremes, column.at(-1)] : column));
    column = [];
  };
  for (let i = first; i <= last - stepped; i++) {
    for (let end = 0; end <= stepped; end++) {
      const point = [toX(x[i + end]), toY(values[i])];
      if (column.length && Math.floor(point[0]) !== Math.floor(column[0][0])) flush();
      column.push(point);
    }
  }
  if (column.length) flush();
  return found;
}

function draw(chart, selection) {
  const { canvas } = chart;
  const x = unpacked[chart.x];
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, devicePixelRatio];
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  const [from, to] = (isTimed(chart) && zoom) || [x[0], x.at(-1) > x[0] ? x.at(-1) : x[0] + 1];
  Object.assign(canvas.dataset, { from, to });
  const [first, last] = [place(x, from), Math.min(place(x, to) + 1, x.length - 1)];
  const [low, high] = valueRange(chart, first, last);
  const [across, up] = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const toX = (value) => MARGIN.left + ((value - from) / (to - from)) * across;
  const toY = (value) => MARGIN.top + ((high - (chart.log ? Math.log10(value) : value)) / (high - low)) * up;
  chart.at = (pixel) => from + Math.min(Math.max((pixel - MARGIN.left) / across, 0), 1) * (to - from);

  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", textAlign: "right", lineWidth: 1.3, lineJoin: "round" });
  const label = (text, left, top, ...rule) => {
    pen.fillStyle = "#e8e8e8";
    pen.fillRect(...rule);
    pen.fillStyle = "#555";
    pen.fillText(text, left, top);
  };
  for (const tick of roundTicks(low, high, 5, chart.log ? 1 : 0)) {
    const y = toY(chart.log ? 10 ** tick : tick);
    label(chart.log ? `1e${tick}` : figure(tick, 6), MARGIN.left - 6, y, MARGIN.left, y, across, 1);
  }
  pen.textAlign = "center";
  const count = Math.max(across / 75, 2);
  const ticks = chart.axis === "date" ? dateTicks(from, to, count) : roundTicks(from, to, 1.5 * count, +x.every(Number.isInteger)).map((t) => [t, figure(t, 6)]);
  for (const [tick, text] of ticks) label(text, toX(tick), height - 9, toX(tick), MARGIN.top, 1, up + 4);

  pen.beginPath();
  pen.rect(MARGIN.left, 0, across, height);
  pen.clip();
  for (const line of chart.lines) {
    const path = (key) => corners(x, unpacked[key], Number(line.style === "steps"), first, last, toX, toY);
    const filled = line.base !== null;
    let lifted = true;
    pen.beginPath();
    for (const point of filled ? [...path(line.values), ...path(line.base).reverse()] : path(line.values)) {
      pen[lifted ? "moveTo" : "lineTo"](...point);
      lifted = !Number.isFinite(point[1]);
    }
    pen.setLineDash(line.style === "dashed" ? [5, 3] : []);
    pen.fillStyle = pen.strokeStyle = line.colour;
    pen[filled ? "fill" : "stroke"]();
  }
  pen.fillStyle = "#1f6fb233";
  if (selection) pen.fillRect(selection[0], MARGIN.top, selection[1] - selection[0], up);
}

function readout(chart, where) {
  const x = unpacked[chart.x];
  const i = place(x, where);
  const values = chart.lines
    .map((line) => [line.name, unpacked[line.values][i] - (line.name.includes("%") ? NaN : unpacked[line.base]?.[i] ?? 0)])
    .filter(([, value]) => Number.isFinite(value));
  const when = chart.axis === "date" ? iso(x[i]).slice(0, x[i] % DAY ? 16 : 10) : figure(x[i], 6);
  return `${when}: ${values.map(([name, value]) => `${name} ${figure(value, 4)}`).join(", ")}`;
}

function zoomTo(range) {
  zoom = range;
  Object.values(charts).filter(isTimed).forEach((chart) => draw(chart));
}

for (const [id, chart] of Object.entries(charts)) {
  const canvas = (chart.canvas = document.getElementById(id));
  let start = null;
  new ResizeObserver(() => draw(chart)).observe(canvas);
  canvas.onpointerleave = () => (canvas.nextElementSibling.textContent = "");
  canvas.onpointermove = ({ offsetX }) => {
    canvas.nextElementSibling.textContent = readout(chart, chart.at(offsetX));
    if (start !== null) draw(chart, [start, offsetX]);
  };
  if (!isTimed(chart)) continue;
  canvas.ondblclick = () => zoomTo(null);
  canvas.onpointerdown = ({ offsetX, pointerId }) => {
    start = offsetX;
    canvas.setPointerCapture(pointerId);
  };
  canvas.onpointerup = canvas.onpointercancel = ({ offsetX, type }) => {
    const dragged = type === "pointerup" && start !== null && Math.abs(offsetX - start) > LEAST_DRAG;
    const [from, to] = [start, offsetX].map(chart.at).sort((a, b) => a - b);
    const x = unpacked[chart.x];
    start = null;
    zoomTo(dragged && to - from >= (x[1] - x[0]) / 2 ? [from, to] : zoom);
  };
}
