// Unpacks what explorer.py packs, and turns it into text.
const data = JSON.parse(document.getElementById("explorer-data").textContent);
const DAY = 86400;

const upTo = (count) => Array.from({ length: count }, (_, i) => i);
const isValue = (value) => (value ?? null) !== null;
const measured = (values) => upTo(values.length).filter((point) => isValue(values[point]));
const expandRuns = (runs, sum = 0) =>
  runs.flatMap((run) => (Array.isArray(run) ? new Array(run[1]).fill(run[0]) : run)).map((step) => (sum += step));
const expandTexts = (codes) => expandRuns(codes).map((code) => data.texts[code]);

// A value for each of `count` points, with null where there is none.
function scatter(points, values, count) {
  const all = new Array(count).fill(null);
  points.forEach((point, i) => (all[point] = values[i]));
  return all;
}

function unpackSeries(packed) {
  const stamps = packed.stamps ?? expandRuns(packed.times).map((steps) => (steps * packed.step) / packed.perSecond);
  // Where the clocks go back, local times would not be in order.
  let latest = -Infinity;
  const times = stamps.map((stamp) => (latest = Math.max(latest, stamp)));
  const series = {
    ...packed,
    stamps,
    times,
    offsets: packed.offsetMinutes && expandRuns(packed.offsetMinutes),
    isDaily: stamps.every((stamp) => stamp % DAY === 0),
  };
  return { ...series, views: packed.views.map((view) => unpackView(view, series)) };
}

const unpackLine = ({ name, points, values }, series) => ({
  name,
  values: scatter(expandRuns(points), values, series.times.length),
});

// Its `gaps` lead from the first point after each gap to the last before it.
function unpackSignal(packed, series) {
  const points = expandRuns(packed.points), ends = new Set(expandRuns(packed.gaps));
  const gaps = points.flatMap((point, i) => (ends.has(point) ? [[point, points[i - 1]]] : []));
  return { ...unpackLine(packed, series), gaps: new Map(gaps) };
}

function unpackView(packed, series) {
  const points = expandRuns(packed.points);
  const columns = packed.columns.map((column) => ({
    name: column.name,
    decimals: column.decimals,
    values: column.values ?? expandTexts(column.codes),
  }));
  const line = (each) => {
    const listed = () => columns.find(({ name }) => name === each.name);
    return unpackLine(each.points ? each : { ...listed(), points }, series);
  };
  return {
    ...packed,
    points,
    times: points.map((point) => series.times[point]),
    titles: expandTexts(packed.titles),
    columns: columns.filter(({ values }) => values.some((value) => value !== null)),
    marked: expandRuns(packed.marked),
    repeats: expandRuns(packed.repeats),
    explained: Object.keys(packed.influence).map(Number),
    overlay: packed.overlay.map(line).filter(({ values }) => values.some(isValue)),
    chart: packed.chart.map(line).filter(({ values }) => values.some(Boolean)),
  };
}

const areEvents = ({ marked, points }) => marked.length === points.length;

// Numbers come rounded, so every digit is shown.
function valueText(value, decimals = 0) {
  if (typeof value !== "number") return value ?? "";
  if (value !== 0 && (Math.abs(value) < 1e-5 || Math.abs(value) >= 1e15)) return value.toExponential();
  const digits = { minimumFractionDigits: value === 0 ? 0 : Math.min(decimals, 20), maximumFractionDigits: 20 };
  return value.toLocaleString("en-US", { ...digits, useGrouping: Math.abs(value) >= 1e4 });
}

const cellText = ({ values, decimals }, number) => valueText(values[number], decimals);

const isoText = (seconds) => new Date(Math.round(seconds * 1000)).toISOString().replace("T", " ");

function timeText(series, point) {
  const stamp = series.stamps[point];
  if (series.timeKind === "number") return String(Number(stamp.toPrecision(15)));
  const days = Math.floor(stamp / DAY), whole = Math.floor(stamp);
  const digits = Math.log10(series.perSecond);
  const clock = isoText(whole).slice(11, 19) + (stamp - whole).toFixed(digits).slice(1);
  if (series.timeKind === "duration") return days ? `${days} days ${clock}` : clock;
  const date = isoText(whole).slice(0, 10), offset = series.offsets?.[point];
  if (series.isDaily) return date;
  if (offset === undefined) return `${date} ${clock}`;
  return `${date} ${clock}${offset < 0 ? "-" : "+"}${isoText(Math.abs(offset) * 60).slice(11, 16)}`;
}

const counted = (count, noun) => `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;

// The intervals among some lines or columns, the narrowest first.
function intervalsOf(lines) {
  const named = (name) => lines.find((line) => line.name === name);
  return lines
    .filter(({ name }) => name.startsWith("lo-") && named(`hi${name.slice(2)}`))
    .map((low) => ({ level: low.name.slice(3), low, high: named(`hi${low.name.slice(2)}`) }))
    .sort((a, b) => a.level - b.level);
}
