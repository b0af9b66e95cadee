// Draws the charts of what is chosen. Users' text reaches the page through textContent alone.
const byId = (name) => document.getElementById(`explorer-${name}`);
const GREY = "#888888", ACCENT = "#009e73", MARK = "#d55e00", PALE_MARK = "#fbe3d0", INK = "#222222";
const STRIP_HEIGHT = 18, AXIS_WIDTH = 88, DENSE_POINTS = 500, PALE_SHADES = 3, DASHES = [[], [6, 3], [2, 3]];
// `number` is that of the chosen prediction, `signal` the line that is drawn, and `range` in time.
// A choice that `isKept` no longer follows the pointer.
const state = { series: null, view: null, number: 0, isKept: false, signal: null, range: null, charts: {} };
const influence = () => state.view.influence[state.number];
// A prediction without influence keeps the strips of one with it, empty, so that nothing moves.
const stripNames = () => influence() ?? state.view.influence[state.view.explained[0]] ?? {};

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

// The runs of points that a line joins. It breaks where it has no value in a gap of the signal.
function piecesOf(values) {
  const pieces = [];
  measured(values).forEach((point, i, all) => {
    if (!i || state.signal?.gaps.get(point) === all[i - 1]) pieces.push([]);
    pieces.at(-1).push(point);
  });
  return pieces;
}

function plotted({ values, ...look }) {
  const pieces = piecesOf(values), lone = pieces.filter(({ length }) => length === 1).flat();
  const gaps = (chart) => {
    const x = (point) => Math.round(chart.valToPos(state.series.times[point], "x", true));
    return pieces.slice(1).map(([first], i) => [x(pieces[i].at(-1)), x(first)]).filter(([from, to]) => to > from);
  };
  return { gaps, points: { show: false, filter: lone, size: 4, fill: look.stroke }, ...look };
}

// `between` paints over the first line and under the others. `read` are the lines whose values the pointer shows.
function addChart(name, height, lines, { under, between, over, read, yAxis = {}, yRange = valueRange }) {
  const { series } = state, home = byId(name), isDated = series.timeKind === "date";
  // A mark would hide a spike, but a jump would hide the mark of its change.
  const marksOnTop = state.view.marked.length > 0 && state.view.noun !== "alarm";
  const options = {
    width: home.clientWidth,
    height,
    padding: [8, 30, 0, 0],
    legend: { show: false },
    cursor: { show: false },
    tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
    scales: { x: { time: isDated, range: () => state.range }, y: { range: yRange } },
    axes: [
      { size: 30, space: 90, values: isDated ? timeLabels : numberLabels },
      { size: AXIS_WIDTH, values: numberLabels, ticks: { show: false }, ...yAxis },
    ],
    series: [{}, ...lines.map(plotted)],
    hooks: {
      drawAxes: [(chart) => drawInside(chart, [under, !marksOnTop && drawMarks])],
      drawSeries: [(chart, line) => line === 1 && drawInside(chart, [between])],
      draw: [(chart) => drawInside(chart, [over, marksOnTop && drawMarks])],
    },
  };
  state.charts[name] = new uPlot(options, [series.times, ...lines.map((line) => line.values)], home);
  followPointer(state.charts[name], read);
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
  painters.forEach((paint) => paint && paint({ ctx, bbox, x, y }));
  ctx.restore();
}

// A line at each event, and a thinner one at the chosen prediction. An alarm has a pale bar and a dot.
function drawMarks({ ctx, bbox, x }) {
  const { view, number } = state, isAlarm = view.noun === "alarm";
  const line = (each, width, colour) => {
    ctx.fillStyle = colour;
    const pixels = width * devicePixelRatio;
    ctx.fillRect(Math.round(x(view.points[each]) - pixels / 2), bbox.top, pixels, bbox.height);
  };
  const [width, colour] = isAlarm ? [5, PALE_MARK] : [2, MARK];
  view.marked.forEach((each) => line(each, each === number ? 2 * width : width, colour));
  if (view.points.length && !isAlarm) line(number, 1, INK);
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

function drawBand({ ctx, x, y }, { low, high, colour }) {
  ctx.fillStyle = colour;
  for (const points of piecesOf(low.values)) {
    ctx.beginPath();
    points.forEach((point) => ctx.lineTo(x(point), y(low.values[point])));
    points.reverse().forEach((point) => ctx.lineTo(x(point), y(high.values[point])));
    ctx.fill();
    // A band over one step has no area to fill.
    const [point] = points, top = y(high.values[point]), width = 14 * devicePixelRatio;
    if (points.length === 1) ctx.fillRect(x(point) - width / 2, top, width, y(low.values[point]) - top);
  }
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

// One on each line at the chosen prediction, and one on the `alarmed` line at each alarm.
function drawDots({ ctx, x, y }, lines, alarmed) {
  const { view: { noun, points }, number } = state;
  const draw = ({ values }, at, ...look) => isValue(values[at]) && dot(ctx, x(at), y(values[at]), ...look);
  lines.forEach((line) => draw(line, points[number], 3.5, line.stroke));
  if (noun === "alarm") points.forEach((at, i) => draw(alarmed, at, i === number ? 5.5 : 3.5, MARK));
}

function addSignalChart() {
  const { view, signal } = state, overlay = signal.name === view.variable ? view.overlay : [];
  const intervals = intervalsOf(overlay).map((each, rank, all) => ({ ...each, colour: bandColour(rank, all.length) }));
  const bounds = intervals.flatMap(({ low, high }) => [low, high]);
  // A line of very many points is thin and pale, or it would hide the values that it is about.
  const isDense = ({ values }) => measured(values).length > DENSE_POINTS;
  const look = (line) => (isDense(line) ? { stroke: `${ACCENT}80`, width: 1 } : { stroke: ACCENT, width: 2 });
  const drawn = overlay.filter((line) => !bounds.includes(line)).map((line) => ({ ...line, ...look(line) }));
  // A line alone would hide when a seldom measured variable was measured.
  const count = measured(signal.values).length, dots = count < 100 && { points: { show: true, size: 4, fill: GREY } };
  const own = { name: signal.name + (count ? "" : " (no data)"), values: signal.values, stroke: GREY, width: 1, ...dots };
  addChart("signal", 260, [own, ...drawn, ...bounds.map((line) => ({ ...line, stroke: "transparent" }))], {
    under: (canvas) => [...intervals].reverse().forEach((each) => drawBand(canvas, each)),
    between: drawInfluence,
    over: (canvas) => drawDots(canvas, drawn, own),
    read: [own, ...drawn],
  });
  const markKey = view.noun === "alarm" ? DOT_KEY : uprightKey(MARK, ".9rem");
  const isPartly = view.explained.length > 0 && view.explained.length < view.points.length;
  fillKey("signal", [
    ...[own, ...drawn].map(lineKey),
    ...intervals.map(({ level, colour }) => [isNaN(level) ? level : `${level}% interval`, { height: ".8rem", background: colour }]),
    ...(view.marked.length ? [[view.noun === "prediction" ? "change" : view.noun, markKey]] : []),
    ...(isPartly ? [["has influence", uprightKey(INK, ".4rem")]] : []),
  ]);
}

function addStrips(name, labels, lettersOf) {
  const { times } = state.series, count = labels.length;
  const under = ({ ctx, bbox, x }) => {
    // Half way to the neighbour on this side, unless a gap lies between them.
    const edge = (point, side) => {
      const other = Math.min(Math.max(point + side, 0), times.length - 1);
      const isApart = state.signal?.gaps.get(Math.max(point, other)) === Math.min(point, other);
      return isApart ? x(point) : (x(point) + x(other)) / 2;
    };
    lettersOf(influence()).forEach((letters, strip) => {
      const height = bbox.height / count, top = bbox.top + strip * height;
      const fill = (first, last, colour) => {
        const left = Math.floor(edge(first, -1));
        ctx.fillStyle = colour;
        ctx.fillRect(left, top, Math.max(edge(last, 1) - left, 1) + 1, height - 1);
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
  const unseen = [{ values: times.map(() => 0), stroke: "transparent" }], read = state.signal ? [state.signal] : [];
  addChart(name, 38 + count * STRIP_HEIGHT, unseen, { under, read, yAxis, yRange: [0, count] });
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
  addChart("chart", 170, lines, { over: (canvas) => drawDots(canvas, lines, lines[0]), read: lines });
  fillKey("chart", lines.map(lineKey));
}

function lineKey({ name, stroke, dash = [] }) {
  const kind = ["solid", "dashed", "dotted"][Math.max(DASHES.indexOf(dash), 0)];
  return [name, { borderTop: `3px ${kind} ${stroke}` }];
}

const uprightKey = (colour, height) => ({ width: "3px", height, background: colour });
const DOT_KEY = { width: "8px", height: "8px", borderRadius: "50%", background: MARK };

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
  const { levels = [], labels = [] } = stripNames();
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
  const { series: { times }, view: { points, overlay, chart } } = state;
  if (areEvents(state.view) || !(overlay.length || chart.length)) return wholeRange();
  const past = Math.min(Math.max(3 * points.length, 96), 500);
  return withMargins(times[Math.max(points[0] - past, 0)], times.at(-1));
}

function zoomTo(from, to) {
  hideReadout();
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
