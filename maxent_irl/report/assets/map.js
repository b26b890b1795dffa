// The zoomable map. Links are drawn in a few batches, one per class of value, so large networks stay fluid.
const canvas = byId("map");
const ptr = decode(data.map.ptr, Uint32Array), xy = decode(data.map.points, Float32Array);
const allLinks = Array.from(data.map.ids.keys());
const view = { x: 0, y: 0, scale: 1, layer: null, trip: null, hovered: -1, moved: false };
const CLASSES = 15, UNUSED = "#c9d0d7";

const boxes = new Float32Array(4 * allLinks.length); // West, south, east, north. NaN without coordinates.
for (const link of allLinks) {
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  for (let i = 2 * ptr[link]; i < 2 * ptr[link + 1]; i++) {
    box[i % 2] = Math.min(box[i % 2], xy[i]);
    box[2 + (i % 2)] = Math.max(box[2 + (i % 2)], xy[i]);
  }
  boxes.set(box, 4 * link);
}
const touches = (link, west, south, east, north) =>
  boxes[4 * link] <= east && boxes[4 * link + 1] <= north && boxes[4 * link + 2] >= west && boxes[4 * link + 3] >= south;

function quantile(values, share) {
  const sorted = values.filter(Number.isFinite).sort();
  return sorted[Math.round(share * (sorted.length - 1))] ?? 0;
}

function blend(stops, share) {
  const place = share * (stops.length - 1), index = Math.min(Math.floor(place), stops.length - 2), rest = place - index;
  return `rgb(${stops[index].map((value, i) => Math.round(value + rest * (stops[index + 1][i] - value)))})`;
}

// A layer maps each link to a share of its colour ramp, or to NaN if it has nothing to show, and a share to a width.
function makeLayers() {
  const { observed, predicted, utility } = columns, layers = {};
  const most = Math.max(extent(observed)[1], predicted ? extent(predicted)[1] : 0) || 1;
  const flows = (title, values) => ({
    title, ends: [0, most / 4, most], stops: [[158, 202, 225], [49, 130, 189], [84, 39, 143], [40, 0, 70]],
    share: (link) => (values[link] > 1e-4 * most ? Math.sqrt(values[link] / most) : NaN), width: (share) => 1 + 5 * share,
  });
  layers.observed = flows(`${observedLabel} flow`, observed);
  if (predicted) {
    const gap = predicted.map((flow, link) => flow - observed[link]);
    const widest = Math.max(quantile(gap.filter((_, link) => observed[link] > 0).map(Math.abs), 0.98), 1e-3 * most);
    layers.predicted = flows("Predicted flow", predicted);
    layers.difference = {
      title: `Predicted minus ${observedLabel.toLowerCase()} flow`, ends: [-widest, 0, widest], clipped: true,
      stops: [[25, 90, 165], [110, 170, 210], [190, 195, 201], [240, 150, 110], [180, 25, 40]],
      share: (link) => 0.5 + gap[link] / (2 * widest), width: (share) => 1 + 10 * Math.abs(share - 0.5),
    };
  }
  if (utility) {
    const low = quantile(utility, 0.1), high = quantile(utility, 0.9);
    layers.utility = {
      title: "Utility of entering the link", ends: [low, (low + high) / 2, high], clipped: true,
      stops: [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [226, 212, 30]],
      share: (link) => (high > low ? (utility[link] - low) / (high - low) : 0.5 + 0 * utility[link]), width: () => 2.4,
    };
  }
  return layers;
}

function batchesOf(layer) {
  const batches = Array.from({ length: CLASSES }, (_, index) => {
    const share = index / (CLASSES - 1);
    return { links: [], colour: blend(layer.stops, share), width: layer.width(share) };
  });
  const unused = { links: [], colour: UNUSED, width: 0.9 };
  for (const link of allLinks) {
    (batches[Math.round(Math.min(Math.max(layer.share(link), 0), 1) * (CLASSES - 1))] ?? unused).links.push(link);
  }
  return [unused, ...batches.sort((a, b) => a.width - b.width)];
}

const toMap = (x, y) => [view.x + (x - canvas.clientWidth / 2) / view.scale, view.y - (y - canvas.clientHeight / 2) / view.scale];

// Each link is shifted to its right by `shift` pixels, so that both directions of a street show.
function drawLinks({ pen, width, height }, links, colour, thickness, shift = thickness / 2) {
  const [west, north] = toMap(0, 0), [east, south] = toMap(width, height);
  Object.assign(pen, { strokeStyle: colour, lineWidth: thickness, lineCap: thickness > 1.5 ? "round" : "butt" });
  let count = 0;
  pen.beginPath();
  for (const link of links) {
    if (!touches(link, west, south, east, north)) continue;
    const first = 2 * ptr[link], last = 2 * ptr[link + 1] - 2;
    for (let i = first; i <= last; i += 2) {
      const before = Math.max(i - 2, first), after = Math.min(i + 2, last);
      const dx = xy[after] - xy[before], dy = xy[after + 1] - xy[before + 1], side = shift / (Math.hypot(dx, dy) || 1);
      const x = (xy[i] - west) * view.scale + dy * side, y = (north - xy[i + 1]) * view.scale + dx * side;
      if (i === first) pen.moveTo(x, y);
      else pen.lineTo(x, y);
    }
    if (++count % 200 === 0) { // Very long paths are slow to rasterise.
      pen.stroke();
      pen.beginPath();
    }
  }
  pen.stroke();
}

function drawTrip(target, { links }) {
  drawLinks(target, links, "#fff", 7, 2);
  drawLinks(target, links, "#e6550d", 3.5, 2);
  const { pen } = target, [west, north] = toMap(0, 0);
  for (const [label, point] of [["A", ptr[links[0]]], ["B", ptr[links.at(-1) + 1] - 1]]) {
    const x = (xy[2 * point] - west) * view.scale, y = (north - xy[2 * point + 1]) * view.scale;
    pen.beginPath();
    pen.arc(x, y, 9, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: "#1c2530" }).fill();
    Object.assign(pen, { fillStyle: "#fff", textAlign: "center", textBaseline: "middle" }).fillText(label, x, y + 1);
  }
}

function draw() {
  const target = surface(canvas);
  const thinning = Math.min(Math.max((typicalLength * view.scale) / 14, 0.4), 1.3);
  target.pen.globalAlpha = view.trip ? 0.45 : 1;
  for (const { links, colour, width } of view.layer.batches) drawLinks(target, links, colour, width * thinning);
  target.pen.globalAlpha = 1;
  if (view.trip) drawTrip(target, view.trip);
  if (view.hovered >= 0) drawLinks(target, [view.hovered], "#111", 4);
  if (data.map.metres) {
    const metres = roundDown(140 / view.scale);
    byId("scale").style.width = `${metres * view.scale}px`;
    byId("scale").textContent = metres < 1000 ? `${format(metres)} m` : `${format(metres / 1000)} km`;
  }
}

let frame = 0;
function redraw() {
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(draw);
}

function fitTo(links) {
  const [[west], [south], [, east], [, north]] = [0, 1, 2, 3].map((side) => extent(links.map((link) => boxes[4 * link + side])));
  if (!Number.isFinite(west)) return;
  const scale = 0.9 * Math.min(canvas.clientWidth / (east - west), canvas.clientHeight / (north - south));
  Object.assign(view, { x: (west + east) / 2, y: (south + north) / 2, scale: Number.isFinite(scale) ? scale : 1 });
  redraw();
}

function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  const pixels = typicalLength * view.scale * factor;
  if (factor > 1 ? pixels > 2e4 : pixels < 1e-2) return;
  const [east, north] = toMap(x, y);
  Object.assign(view, { x: east + (view.x - east) / factor, y: north + (view.y - north) / factor, scale: view.scale * factor });
  pan(0, 0);
}

function pan(dx, dy) {
  Object.assign(view, { x: view.x - dx / view.scale, y: view.y + dy / view.scale, moved: true, hovered: -1 });
  byId("tip").hidden = true;
  redraw();
}

// The link nearest to a pixel; of a street's two directions, the one drawn on that side.
function linkAt(pixelX, pixelY) {
  const [x, y] = toMap(pixelX, pixelY), reach = 9 / view.scale;
  let best = -1, least = reach;
  for (const link of allLinks) {
    if (!touches(link, x - reach, y - reach, x + reach, y + reach)) continue;
    for (let i = 2 * ptr[link]; i < 2 * ptr[link + 1] - 2; i += 2) {
      const dx = xy[i + 2] - xy[i], dy = xy[i + 3] - xy[i + 1], px = x - xy[i], py = y - xy[i + 1];
      const along = Math.min(Math.max((px * dx + py * dy) / (dx * dx + dy * dy || 1), 0), 1);
      const distance = Math.hypot(px - along * dx, py - along * dy) + (dx * py > dy * px ? 0.1 * reach : 0);
      if (distance < least) [best, least] = [link, distance];
    }
  }
  return best;
}

function hover(x, y) {
  const link = linkAt(x, y), tip = byId("tip");
  if (link !== view.hovered) redraw();
  view.hovered = link;
  tip.hidden = link < 0;
  if (link < 0) return;
  const lines = Object.entries(columns).map(([name, values]) => `${name.replace("observed", observedLabel.toLowerCase())}: ${format(values[link])}`);
  tip.textContent = [`Link ${data.map.ids[link]}`, data.map.names?.[link], ...lines].filter(Boolean).join("\n");
  tip.style.left = `${Math.max(Math.min(x + 14, canvas.clientWidth - 180), 0)}px`;
  tip.style.top = `${Math.min(y + 14, canvas.clientHeight - tip.offsetHeight - 4)}px`;
}

function press(kind, chosen) {
  for (const button of document.querySelectorAll(`[data-${kind}]`)) button.setAttribute("aria-pressed", button === chosen);
}

function showLayer(button) {
  const layer = (view.layer = layers[button.dataset.layer]);
  layer.batches ??= batchesOf(layer);
  press("layer", button);
  byId("title").textContent = layer.title;
  byId("ramp").style.background = `linear-gradient(to right, ${layer.stops.map((stop) => `rgb(${stop})`)})`;
  const signs = layer.clipped ? ["≤ ", "", "≥ "] : ["", "", ""];
  layer.ends.forEach((end, i) => (byId("ends").children[i].textContent = signs[i] + format(+end.toPrecision(3))));
  redraw();
}

function showTrip(button) {
  const trip = button && data.map.trips[button.dataset.trip];
  view.trip = trip === view.trip ? null : trip;
  view.moved = Boolean(view.trip);
  press("trip", view.trip ? button : null);
  byId("chosen").textContent = view.trip ? `Orange: trip ${trip.id}, from A to B` : "";
  fitTo(view.trip ? trip.links : allLinks);
  if (view.trip) byId("frame").scrollIntoView({ block: "nearest" });
}

const layers = makeLayers();
const spans = Float32Array.from(allLinks, (k) => Math.hypot(boxes[4 * k + 2] - boxes[4 * k], boxes[4 * k + 3] - boxes[4 * k + 1]));
const typicalLength = quantile(spans.filter((span) => span > 0), 0.5) || 1;
const pointers = new Map();

canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
  hover(event.offsetX, event.offsetY);
};
canvas.onpointerup = canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
canvas.onpointerleave = (event) => event.pointerType === "mouse" && hover(-1e9, -1e9);
canvas.onpointermove = ({ pointerId, offsetX: x, offsetY: y }) => {
  const last = pointers.get(pointerId), other = [...pointers].find(([id]) => id !== pointerId)?.[1];
  if (!last) return hover(x, y);
  if (other) zoom(Math.hypot(x - other[0], y - other[1]) / (Math.hypot(last[0] - other[0], last[1] - other[1]) || 1), ...other);
  else pan(x - last[0], y - last[1]);
  pointers.set(pointerId, [x, y]);
};
canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.offsetX, event.offsetY);
}, { passive: false });
canvas.ondblclick = (event) => zoom(2, event.offsetX, event.offsetY);
canvas.onkeydown = (event) => {
  const step = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] }[event.key];
  if (step) pan(...step);
  return !step;
};
byId("in").onclick = () => zoom(2);
byId("out").onclick = () => zoom(0.5);
byId("all").onclick = () => showTrip(null);
for (const button of document.querySelectorAll("[data-layer]")) button.onclick = () => showLayer(button);
for (const button of document.querySelectorAll("[data-trip]")) button.onclick = () => showTrip(button);
showLayer(document.querySelector("[data-layer]"));
new ResizeObserver(() => (view.moved ? redraw() : fitTo(allLinks))).observe(canvas);
