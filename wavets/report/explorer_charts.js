// Draws the charts of what is chosen. Users' text reaches the page through textContent alone.
const byId = (name) => document.getElementById(`explorer-${name}`);
const GREY = "#888888", ACCENT = "#009e73", MARK = "#d55e00", INK = "#222222";
const STRIP_HEIGHT = 18, AXIS_WIDTH = 88, DENSE_POINTS = 500, PALE_SHADES = 3, DASHES = [[], [6, 3], [2, 3]];
// `number` is that of the chosen prediction, `signal` the line that is drawn, and `range` in time.
const state = { series: null, view: null, number: 0, signal: null, range: null, charts: {} };
const influence = () => state.view.influence[state.number];

function element(tag, text) {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

function timeLabels(chart, ticks, axis, space, step) {
  // The part of an ISO time that tells ticks this far apart from each other.
  const parts = [[365 * DAY, 0, 4], [28 * DAY, 0, 7], [DAY, 0, 10], [60, 5, 16], [1, 11, 19]];
  const [, from, to] = parts.find(([least]) => step >= least) ?? [0, 14, 23];
  return ticks.map((tick) => isoText(tick).slice(from, to));
}

const numberLabels = (chart, ticks) => ticks.map((tick) => valueText(Number(tick.toPrecision(12))));

// uPlot's own range starts a narrow band of large values, such as pressures, far below them.
function valueRange(chart, least, most) {
  if (least === null) return [0, 1];
  const margin = (most - least) / 12 || Math.abs(most) / 100 || 1;
  return [least - margin, most + margin];
}

function addChart(name, height, lines, { under, over, yAxis = {}, yRange = valueRange }) {
  const { series } = state, home = byId(name), isDated = series.timeKind === "date";
  const options = {
    width: home.clientWidth,
    height,
    padding: [8, 30, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { x: true, y: false, setScale: false } },
    tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
    scales: { x: { time: isDated, range: () => state.range }, y: { range: yRange } },
    axes: [
      { size: 30, space: 90, values: isDated ? timeLabels : numberLabels },
      { size: AXIS_WIDTH, values: numberLabels, ticks: { show: false }, ...yAxis },
    ],
    series: [{}, ...lines.map(({ values, ...look }) => ({ spanGaps: true, points: { show: false }, ...look }))],
    hooks: {
      drawAxes: [(chart) => drawInside(chart, [under])],
      draw: [(chart) => drawInside(chart, [over, drawMarks])],
      setSelect: [zoomToSelection],
    },
  };
  const chart = new uPlot(options, [series.times, ...lines.map((line) => line.values)], home);
  chart.over.addEventListener("pointerdown", ({ offsetX }) => pointAt(chart, offsetX));
  chart.over.addEventListener("pointermove", ({ offsetX, buttons, pointerType }) => {
    const isZooming = buttons && pointerType === "mouse";
    if (!isZooming) pointAt(chart, offsetX);
  });
  state.charts[name] = chart;
}

function drawInside(chart, painters) {
  const { ctx, bbox } = chart;
  const x = (point) => chart.valToPos(state.series.times[point], "x", true);
  const y = (value) => chart.valToPos(value, "y", true);
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top - 8, bbox.width, bbox.height + 16);
  ctx.clip();
  ctx.setLineDash([]);
  painters.forEach((paint) => paint?.({ ctx, bbox, x, y }));
  ctx.restore();
}

// A line at each event, and a thinner one at the chosen prediction.
function drawMarks({ ctx, bbox, x }) {
  const { view, number } = state;
  const line = (each, width, colour) => {
    ctx.fillStyle = colour;
    const pixels = width * devicePixelRatio;
    ctx.fillRect(Math.round(x(view.points[each]) - pixels / 2), bbox.top, pixels, bbox.height);
  };
  view.marked.forEach((each) => line(each, each === number ? 4 : 2, MARK));
  if (view.points.length) line(number, 1, INK);
}

function dot(ctx, x, y, radius, fill) {
  ctx.beginPath();
  ctx.arc(x, y, radius * devicePixelRatio, 0, 2 * Math.PI);
  ctx.fillStyle = fill;
  ctx.fill();
}

// Calls `visit` with each point that has influence, and its colour. Gives the last point read.
function eachShade(letters, visit) {
  let point = influence().first;
  for (const [, letter, count] of letters.matchAll(/(\D)(\d*)/g)) {
    const stop = point + Number(count || 1);
    if (letter === data.neutral) point = stop;
    for (; point < stop; point++) visit(point, data.shades[letter], letter);
  }
  return point - 1;
}

// From the darkest for the narrowest interval. They are opaque, and so look as they do in the key.
const bandColour = (rank, count) => `hsl(164 45% ${72 + (18 * rank) / Math.max(count - 1, 1)}%)`;

function drawBand({ ctx, x, y }, { low, high }, colour) {
  const points = upTo(low.values.length).filter((at) => low.values[at] !== null && high.values[at] !== null);
  ctx.beginPath();
  points.forEach((point) => ctx.lineTo(x(point), y(low.values[point])));
  points.reverse().forEach((point) => ctx.lineTo(x(point), y(high.values[point])));
  ctx.closePath();
  ctx.fillStyle = colour;
  ctx.fill();
  if (points.length !== 1) return;
  // A band over one step has no area to fill.
  const [point] = points, top = y(high.values[point]), width = 14 * devicePixelRatio;
  ctx.fillRect(x(point) - width / 2, top, width, y(low.values[point]) - top);
}

function drawInfluence({ ctx, bbox, x, y }) {
  const { view, signal } = state, letters = influence()?.byVariable[influence().variables.indexOf(signal.name)];
  const [from, to] = state.range;
  const inSight = state.series.times.filter((time, at) => time >= from && time <= to && signal.values[at] !== null);
  const isCrowded = inSight.length > bbox.width / devicePixelRatio / 2;
  ctx.strokeStyle = GREY;
  ctx.lineWidth = 0.5 * devicePixelRatio;
  if (letters) {
    eachShade(letters, (point, colour, letter) => {
      // In a crowd, the palest dots would only rub out the line.
      const isPale = Math.abs(letter.charCodeAt(0) - data.neutral.charCodeAt(0)) <= PALE_SHADES;
      if (signal.values[point] === null || (isCrowded && isPale)) return;
      dot(ctx, x(point), y(signal.values[point]), isCrowded ? 2 : 4, colour);
      if (!isCrowded) ctx.stroke();
    });
  }
  if (view.explained.length === view.points.length) return;
  ctx.fillStyle = INK;
  const tick = 6 * devicePixelRatio;
  view.explained.forEach((each) => ctx.fillRect(x(view.points[each]) - 1, bbox.top + bbox.height - tick, 2, tick));
}

// Again, since the dots of influence may have covered them.
function drawOnTop({ ctx, x, y }, lines) {
  for (const { values, stroke, width } of lines.filter(({ stroke }) => stroke === ACCENT)) {
    ctx.beginPath();
    values.forEach((value, point) => value === null || ctx.lineTo(x(point), y(value)));
    Object.assign(ctx, { strokeStyle: stroke, lineWidth: width * devicePixelRatio, lineJoin: "round" });
    ctx.stroke();
  }
}

// A dot on each line at the chosen prediction, which also shows a line of one point.
function drawChosen({ ctx, x, y }, lines) {
  const point = state.view.points[state.number];
  for (const { values, stroke } of lines) {
    if ((values[point] ?? null) !== null) dot(ctx, x(point), y(values[point]), 3.5, stroke);
  }
}

function addSignalChart() {
  const { view, signal } = state, overlay = signal.name === view.variable ? view.overlay : [];
  const intervals = intervalsOf(overlay).map((each, rank, all) => ({ ...each, colour: bandColour(rank, all.length) }));
  const bounds = intervals.flatMap(({ low, high }) => [low, high]);
  // A line of very many points is thin and pale, or it would hide the values that it is about.
  const isDense = ({ values }) => values.filter((value) => value !== null).length > DENSE_POINTS;
  const look = (line) => (isDense(line) ? { stroke: `${ACCENT}80`, width: 1 } : { stroke: ACCENT, width: 2 });
  const drawn = overlay.filter((line) => !bounds.includes(line)).map((line) => ({ ...line, ...look(line) }));
  // A line alone would hide when a seldom measured variable was measured.
  const isSparse = signal.values.filter((value) => value !== null).length < 100;
  const own = { ...signal, stroke: GREY, width: 1, points: { show: isSparse, size: 4, fill: GREY } };
  addChart("signal", 260, [own, ...drawn, ...bounds.map((line) => ({ ...line, stroke: "transparent" }))], {
    under: (canvas) => [...intervals].reverse().forEach((each) => drawBand(canvas, each, each.colour)),
    over: (canvas) => [drawInfluence, drawOnTop, drawChosen].forEach((draw) => draw(canvas, drawn)),
  });
  const isPartly = view.explained.length > 0 && view.explained.length < view.points.length;
  fillKey("signal", [
    ...[own, ...drawn].map(lineKey),
    ...intervals.map(({ level, colour }) => [`${level}% interval`, { height: ".8rem", background: colour }]),
    ...(view.marked.length ? [[view.noun === "prediction" ? "change" : view.noun, uprightKey(MARK, ".9rem")]] : []),
    ...(isPartly ? [["has influence", uprightKey(INK, ".4rem")]] : []),
  ]);
}

function addStrips(name, labels, lettersOf) {
  const { times } = state.series, count = labels.length;
  const under = ({ ctx, bbox, x }) => {
    const edge = (point) => (x(Math.max(point - 1, 0)) + x(Math.min(point, times.length - 1))) / 2;
    lettersOf(influence()).forEach((letters, strip) => {
      const height = bbox.height / count, top = bbox.top + strip * height;
      const fill = (first, last, colour) => {
        const left = Math.floor(edge(first));
        ctx.fillStyle = colour;
        ctx.fillRect(left, top, Math.max(edge(last + 1) - left, 1) + 1, height - 1);
      };
      fill(influence().first, eachShade(letters, () => {}), data.shades[data.neutral]);
      eachShade(letters, (point, colour) => fill(point, point, colour));
    });
  };
  const yAxis = {
    splits: () => labels.map((_, strip) => count - strip - 0.5),
    values: () => labels,
    grid: { show: false },
    font: "11px system-ui",
  };
  const unseen = [{ values: times.map(() => 0), stroke: "transparent" }];
  addChart(name, 38 + count * STRIP_HEIGHT, unseen, { under, yAxis, yRange: [0, count] });
}

function addLinesChart() {
  const { palette } = data;
  const lines = state.view.chart.map((line, i) => ({
    ...line,
    stroke: palette[i % palette.length],
    dash: DASHES[Math.floor(i / palette.length) % DASHES.length],
    width: 2,
  }));
  byId("chart-title").textContent = state.view.chartTitle;
  addChart("chart", 170, lines, { over: (canvas) => drawChosen(canvas, lines) });
  fillKey("chart", lines.map(lineKey));
}

function lineKey({ name, stroke, dash = [] }) {
  const kind = ["solid", "dashed", "dotted"][Math.max(DASHES.indexOf(dash), 0)];
  return [name, { borderTop: `3px ${kind} ${stroke}` }];
}

const uprightKey = (colour, height) => ({ width: "3px", height, background: colour });

function fillKey(name, entries) {
  const items = entries.map(([label, look]) => {
    const item = element("span", label), swatch = element("i", "");
    Object.assign(swatch.style, look);
    item.prepend(swatch);
    return item;
  });
  byId(`${name}-key`).replaceChildren(...items);
}

// Draws the charts with these names anew, or hides those that have nothing to show.
function drawCharts(names = ["signal", "chart", "levels", "variables"]) {
  const { levels = [], labels = [] } = influence() ?? {};
  const parts = {
    signal: [state.signal !== null, addSignalChart],
    chart: [state.view.chart.length > 0, addLinesChart],
    levels: [levels.length > 0, () => addStrips("levels", levels, (each) => each?.byLevel ?? [])],
    variables: [labels.length > 1, () => addStrips("variables", labels, (each) => each?.byVariable ?? [])],
  };
  for (const name of names) {
    const [isShown, add] = parts[name];
    state.charts[name]?.destroy();
    delete state.charts[name];
    byId(name).parentElement.hidden = !isShown;
    if (isShown) add();
  }
}

// Zooming

function withMargins(first, last) {
  const margin = (last - first) / 50 || 1;
  return [first - margin, last + margin];
}

const wholeRange = () => withMargins(state.series.times[0], state.series.times.at(-1));

// Forecasts and tests lie at the end of a series, and open with a little of its past.
function openingRange() {
  const { series: { times }, view: { points, marked, overlay, chart } } = state;
  if (marked.length === points.length || !(overlay.length || chart.length)) return wholeRange();
  const past = Math.min(Math.max(3 * points.length, 96), 500);
  return withMargins(times[Math.max(points[0] - past, 0)], times.at(-1));
}

function zoomTo(from, to) {
  const [least, most] = wholeRange();
  const span = Math.min(Math.max(to - from, (most - least) / state.series.rows), most - least);
  const start = Math.min(Math.max(from, least), most - span);
  state.range = [start, start + span];
  byId("root").dataset.span = span / (most - least);
  Object.values(state.charts).forEach((chart) => chart.setScale("x", { min: start, max: start + span }));
}

function zoomBy(factor) {
  const [from, to] = state.range, chosen = state.view.times[state.number];
  const time = chosen >= from && chosen <= to ? chosen : (from + to) / 2;
  zoomTo(time - (time - from) / factor, time + (to - time) / factor);
}

function zoomToSelection(chart) {
  const { left, width } = chart.select;
  if (width > 8) zoomTo(chart.posToVal(left, "x"), chart.posToVal(left + width, "x"));
  chart.setSelect({ left: 0, width: 0, top: 0, height: 0 }, false);
}
