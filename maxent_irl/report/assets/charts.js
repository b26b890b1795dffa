// The page's data, and its two charts. Users' text reaches the page only through textContent.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const decode = (text, Kind) => new Kind(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const columns = Object.fromEntries(Object.entries(data.columns).map(([key, text]) => [key, decode(text, Float32Array)]));
const formatter = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const format = (value) => (Number.isFinite(value) ? formatter.format(value).replace("-", "−") : "none");
const extent = (values) =>
  values.reduce(([low, high], v) => (Number.isFinite(v) ? [Math.min(low, v), Math.max(high, v)] : [low, high]), [Infinity, -Infinity]);

// The largest of 1, 2 or 5 times a power of ten that does not exceed the value.
function roundDown(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([5, 2].find((factor) => factor * power <= value) ?? 1);
}

// Sizes a canvas for the screen's pixel density and clears it.
function surface(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, density = window.devicePixelRatio;
  canvas.width = width * density;
  canvas.height = height * density;
  const pen = canvas.getContext("2d");
  pen.scale(density, density);
  pen.font = "12px system-ui, sans-serif";
  pen.lineJoin = "round";
  return { pen, width, height };
}

function stroke(pen, points, colour, width) {
  pen.beginPath();
  for (const point of points) pen.lineTo(...point);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).stroke();
}

function ticks([low, high], least) {
  const step = Math.max(roundDown((high - low) / 3.5), least), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step + 0);
}

// Draws a grid with labels. Returns the pen and the function from data to pixels.
function axes(canvas, xRange, yRange, xLabel, yLabel, leastStep = 0) {
  const { pen, width, height } = surface(canvas);
  const [xs, ys] = [xRange, yRange].map(([low, high]) => {
    const margin = 0.03 * (high - low > 1e-9 * Math.abs(high) ? high - low : Math.abs(high) || 1);
    return [low - margin, high + margin];
  });
  const at = (x, y) => [
    76 + ((x - xs[0]) / (xs[1] - xs[0])) * (width - 92),
    height - 40 - ((y - ys[0]) / (ys[1] - ys[0])) * (height - 48),
  ];
  const label = (value) => value.toLocaleString("en", { maximumSignificantDigits: 8 }).replace("-", "−");
  Object.assign(pen, { fillStyle: "#5d6a78", textBaseline: "middle", textAlign: "right" });
  for (const y of ticks(ys, 0)) {
    stroke(pen, [at(xs[0], y), at(xs[1], y)], "#e8ecf0", 1);
    pen.fillText(label(y), 70, at(0, y)[1]);
  }
  pen.textAlign = "center";
  for (const x of ticks(xs, leastStep)) {
    stroke(pen, [at(x, ys[0]), at(x, ys[1])], "#e8ecf0", 1);
    pen.fillText(label(x), at(x, 0)[0], height - 29);
  }
  pen.fillText(xLabel, 30 + width / 2, height - 9);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(yLabel, 16 - height / 2, 7);
  pen.restore();
  return { pen, at };
}

function drawFlows(canvas) {
  const { observed, predicted } = columns, range = [0, Math.max(extent(observed)[1], extent(predicted)[1])];
  const { pen, at } = axes(canvas, range, range, `${observedLabel} flow`, "Predicted flow");
  stroke(pen, range.map((end) => at(end, end)), "#9aa6b2", 1);
  pen.fillStyle = "#1f6fb280";
  const drawn = new Set();
  observed.forEach((flow, link) => {
    const [x, y] = at(flow, predicted[link]), pixel = Math.round(x) * 4096 + Math.round(y);
    if (drawn.has(pixel)) return;
    drawn.add(pixel);
    pen.beginPath();
    pen.arc(x, y, 2.4, 0, 2 * Math.PI);
    pen.fill();
  });
}

function drawHistory(canvas) {
  const { steps, curves } = data.history, colours = ["#1f6fb2", "#d9541b"];
  const { pen, at } = axes(canvas, extent(steps), extent(Object.values(curves).flat()), canvas.dataset.step, "Log-likelihood per trip", 1);
  Object.entries(curves).forEach(([name, values], index) => {
    const points = values.flatMap((value, i) => (value === null ? [] : [at(steps[i], value)]));
    stroke(pen, points, colours[index], 2);
    Object.assign(pen, { fillStyle: colours[index], textAlign: "right" });
    if (points.length < 60) for (const [x, y] of points) pen.fillRect(x - 2.5, y - 2.5, 5, 5);
    if (Object.keys(curves).length > 1) pen.fillText(name, canvas.clientWidth - 26, canvas.clientHeight - 80 + 16 * index);
  });
}

for (const [id, draw] of [["flows", drawFlows], ["history", drawHistory]]) {
  if (byId(id)) new ResizeObserver(() => draw(byId(id))).observe(byId(id));
}
