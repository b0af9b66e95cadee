// Chooses a series, a variable and a prediction, and writes what is chosen into the page.
const ZOOM = 2, LISTED_ROWS = 200, SNAP_PIXELS = 3;
// A variable that the reader has picked stays, also in the next series.
let listedPage = null, pickedVariable;

function fillTable(name, header, rows) {
  const table = byId(name);
  const line = (tag, cells) => {
    const row = document.createElement("tr");
    row.append(...cells.map((cell) => element(tag, cell)));
    return row;
  };
  table.tHead.replaceChildren(...(header.length ? [line("th", header)] : []));
  table.tBodies[0].replaceChildren(...rows.map((cells) => line("td", cells)));
  table.parentElement.parentElement.hidden = !rows.length;
}

// Our own sentences, in which backticks mark code.
const withCode = (text) => text.split("`").map((part, i) => (i % 2 ? element("code", part) : part));

// Scrolls a box, and not the page, until `item` is in it.
function reveal(box, item) {
  const above = item.offsetTop - item.offsetHeight, below = item.offsetTop + item.offsetHeight;
  if (above < box.scrollTop || below > box.scrollTop + box.clientHeight) box.scrollTop = above;
}

function nearest(numbers, distance) {
  return numbers.reduce((best, each) => (distance(each) < distance(best) ? each : best));
}

// The prediction

function pointAt(chart, position) {
  const { view } = state;
  if (!view.points.length) return;
  const pixels = (number) => Math.abs(chart.valToPos(view.times[number], "x") - position);
  let number = nearest(upTo(view.points.length), pixels);
  // Where many share a pixel, those with more to show would be out of reach.
  const notable = [...view.marked, ...view.explained].filter((each) => pixels(each) <= SNAP_PIXELS);
  if (notable.length) number = nearest(notable, pixels);
  if (number !== state.number) showPrediction(number);
}

function slideTo(number) {
  showPrediction(number);
  const time = state.view.times[number], [from, to] = state.range;
  if (time < from || time > to) zoomTo(time - (to - from) / 2, time + (to - from) / 2);
}

// A change is shown in the column where it is clearest, unless the reader has picked a column.
function betterView() {
  const { series, view, number } = state;
  if (pickedVariable !== undefined || !view.repeats.includes(number)) return undefined;
  return series.views.find((other) => {
    const own = expandRuns(other.points).indexOf(view.points[number]);
    return own >= 0 && !expandRuns(other.repeats).includes(own);
  });
}

function showPrediction(number) {
  const strips = () => JSON.stringify([influence()?.labels, influence()?.levels]), before = strips();
  state.number = number;
  const better = betterView();
  if (better) return showVariable(better.variable);
  writePrediction();
  if (strips() !== before) drawCharts(["levels", "variables"]);
  Object.values(state.charts).forEach((chart) => chart.redraw(false));
}

function writePrediction() {
  const { series, view, number } = state, isAny = view.points.length > 0;
  const subject = [series.name, series.signals.length > 1 && view.variable].filter(Boolean).join(", ");
  const title = isAny ? `${view.titles[number]}, at ${timeText(series, view.points[number])}` : view.noneTitle;
  byId("heading").textContent = subject ? `${subject}: ${title}` : title;
  byId("prediction").value = number;
  byId("prediction").setAttribute("aria-valuetext", title);

  const facts = view.columns.map((column) => [column.name, cellText(column, number)]);
  fillTable("facts", [], facts.filter(([, text]) => text));
  byId("value").textContent = valueSentence();
  byId("value").hidden = !intervalsOf(view.columns).length;
  writeInfluence();
  writeList();
}

function valueSentence() {
  const { view: { columns, overlay }, number } = state, text = (column) => cellText(column, number);
  const ranges = intervalsOf(columns).map(({ level, low, high }) => `from ${text(low)} to ${text(high)} (${level}%)`);
  const centre = columns.find(({ name }) => overlay.some((line) => line.name === name) && !/^(lo|hi)-/.test(name));
  return [...(centre ? [text(centre)] : []), ...ranges].join(", ");
}

function writeInfluence() {
  const { series, view } = state, own = influence(), isLacking = !own && view.points.length > 0 && view.remedy !== "";
  let words = [];
  if (own) {
    words = [`Red raises ${own.description}, and blue lowers it. `, ...withCode(own.notes.join(" "))];
  } else if (isLacking) {
    words = [
      `This ${view.noun} has no influence on this page. `,
      ...(series.argument ? [element("code", data.command + series.argument), " gives this series more. "] : []),
      ...withCode(view.remedy),
    ];
  }
  byId("meaning").replaceChildren(...words);
  byId("nearest").hidden = !isLacking || !view.explained.length;
  byId("level-note").textContent = own?.levelNote ?? "";
  fillTable("events", own?.events[0] ?? [], own?.events.slice(1) ?? []);
  fillTable("shares", [], own?.shares.length > 1 ? own.shares : []);
}

// All the view's predictions, a page at a time.
function writeList() {
  const { series, view, number } = state, count = view.points.length;
  const page = Math.floor(number / LISTED_ROWS), first = page * LISTED_ROWS;
  const body = byId("list").tBodies[0];
  if (page !== listedPage) {
    listedPage = page;
    const numbers = upTo(Math.min(LISTED_ROWS, count - first)).map((i) => first + i);
    const cells = (each) => [timeText(series, view.points[each]), ...view.columns.map((column) => cellText(column, each))];
    const isWorthAList = count > 1 || view.marked.length > 0;
    fillTable("list", ["time", ...view.columns.map(({ name }) => name)], isWorthAList ? numbers.map(cells) : []);
    byId("list-title").textContent = counted(count, view.noun);
    byId("pages").hidden = count <= LISTED_ROWS;
    byId("page").textContent = `${valueText(first + 1)} to ${valueText(first + numbers.length)}`;
    byId("earlier").disabled = page === 0;
    byId("later").disabled = first + LISTED_ROWS >= count;
  }
  body.querySelector("[aria-current]")?.removeAttribute("aria-current");
  const row = body.rows[number - first];
  row?.setAttribute("aria-current", true);
  if (row) reveal(byId("list").parentElement, row);
}

// The variable

// A variable that is predicted brings its own view. Any other is drawn under the current one.
function showVariable(name, fallback = state.view.place) {
  const { series } = state, own = series.views.findIndex(({ variable }) => variable === name);
  const place = own < 0 ? fallback : own, point = state.view?.points[state.number];
  const view = (state.view = { ...unpackView(series.views[place], series), place });
  state.number = view.points.includes(point) ? view.points.indexOf(point) : view.opening;
  const signal = series.signals.findIndex((each) => each.name === name);
  state.signal = signal < 0 ? null : unpackLine(series.signals[signal], series);
  byId("variable").value = signal;
  byId("prediction").max = view.points.length - 1;
  byId("prediction").parentElement.hidden = view.points.length < 2;
  listedPage = null;
  history.replaceState({ series: series.name, variable: name }, "");
  writePrediction();
  if (!state.range) zoomTo(...openingRange());
  drawCharts();
}

// The view's own variable, or else the one with the most influence, or else the most measured.
function openingVariable({ views, opening, signals }) {
  const view = views[opening], own = view.influence[view.opening];
  if (view.variable !== null || !signals.length) return view.variable;
  const [weightiest] = own?.shares.find(([name]) => own.variables.includes(name)) ?? [];
  return weightiest ?? nearest(signals, ({ values }) => -values.length).name;
}

// The series

function showSeries(number, variable) {
  Object.values(state.charts).forEach((chart) => chart.destroy());
  const series = { ...unpackSeries(data.series[number]), number };
  Object.assign(state, { series, view: null, range: null, charts: {} });
  byId("variable").replaceChildren(...series.labels.map((label, i) => new Option(label, i)));
  byId("variable").parentElement.hidden = series.labels.length < 2;
  byId("thinned").textContent =
    series.times.length === series.rows
      ? ""
      : `To keep the page small, ${valueText(series.times.length)} of this series' ${valueText(series.rows)} rows ` +
        "are drawn: all those near a prediction, and elsewhere the highest and the lowest of each stretch. " +
        "A report on less data draws them all.";
  writeChoices();
  const isKnown = series.signals.some(({ name }) => name === variable);
  showVariable(isKnown ? variable : openingVariable(series), series.opening);
}

// A few words on a series, where it has one prediction or a count of events.
function summary({ views, opening }) {
  const view = views[opening], count = expandRuns(view.points).length;
  if (!count) return view.noneTitle;
  if (expandRuns(view.marked).length === count) return counted(count, view.noun);
  return count === 1 && view.variable === null ? titlesOf(view)[0] : "";
}

const buttons = data.series.map((series, number) => {
  const words = summary(series), name = data.labels[number];
  const button = element("button", words ? `${name}: ${words}` : name);
  button.title = series.name;
  button.addEventListener("click", () => choose(number));
  return { button, searched: `${series.name}: ${words}`.toLowerCase(), hasSummary: Boolean(words) };
});

function matches() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  return upTo(buttons.length).filter((i) => words.every((word) => buttons[i].searched.includes(word)));
}

// The list box and the overview, narrowed by the search. The box always holds the chosen series.
function writeChoices() {
  const chosen = state.series.number, found = new Set(matches()), isSearch = byId("search").value.trim() !== "";
  const options = upTo(buttons.length).filter((i) => i === chosen || found.has(i));
  if (String(options) !== String([...byId("series").options].map(({ value }) => value))) {
    byId("series").replaceChildren(...options.map((i) => new Option(data.labels[i], i)));
  }
  byId("series").value = chosen;
  byId("found").textContent = isSearch ? `${valueText(found.size)} of ${valueText(buttons.length)} series match.` : "";
  // Tab stops at one button, and the arrows go on from there.
  const [stop] = found.has(chosen) ? [chosen] : found;
  buttons.forEach(({ button }, i) => {
    button.hidden = !found.has(i);
    button.tabIndex = i === stop ? 0 : -1;
    button.setAttribute("aria-pressed", i === chosen);
  });
  byId("overview").hidden = buttons.length < 2 || !(isSearch || buttons.some(({ hasSummary }) => hasSummary));
  if (found.has(chosen)) reveal(byId("overview"), buttons[chosen].button);
}

function choose(number) {
  showSeries(number, pickedVariable);
  const shown = state.signal ? byId("signal") : byId("heading");
  // The chart has its height only by the next frame.
  requestAnimationFrame(() => shown.scrollIntoView({ block: "nearest" }));
}

function moveInOverview(event) {
  const step = { ArrowLeft: -1, ArrowUp: -1, ArrowRight: 1, ArrowDown: 1 }[event.key];
  if (!step) return;
  const shown = [...byId("overview").children].filter(({ hidden }) => !hidden);
  shown[shown.indexOf(event.target) + step]?.focus();
  event.preventDefault();
}

// After Back or a reload, what was chosen before.
function start() {
  const { series, variable } = history.state ?? {};
  showSeries(Math.max(data.series.findIndex(({ name }) => name === series), 0), variable);
}

const on = (name, event, handle) => byId(name).addEventListener(event, handle);
on("search", "input", writeChoices);
on("search", "keydown", ({ key }) => {
  const found = matches(), exact = found.find((i) => data.series[i].name === byId("search").value.trim());
  if (key === "Enter" && found.length) choose(exact ?? found[0]);
});
on("series", "change", ({ target }) => choose(Number(target.value)));
on("overview", "keydown", moveInOverview);
on("variable", "change", ({ target }) => showVariable((pickedVariable = state.series.signals[target.value].name)));
on("prediction", "input", ({ target }) => slideTo(Number(target.value)));
on("nearest", "click", () => slideTo(nearest(state.view.explained, (each) => Math.abs(each - state.number))));
on("list", "click", ({ target }) => {
  const row = target.closest("tbody tr");
  if (row) slideTo(listedPage * LISTED_ROWS + row.sectionRowIndex);
});
on("earlier", "click", () => slideTo((listedPage - 1) * LISTED_ROWS));
on("later", "click", () => slideTo((listedPage + 1) * LISTED_ROWS));
on("in", "click", () => zoomBy(ZOOM));
on("out", "click", () => zoomBy(1 / ZOOM));
on("all", "click", () => zoomTo(...wholeRange()));
addEventListener("resize", () => drawCharts());

byId("overview").replaceChildren(...buttons.map(({ button }) => button));
for (const name of ["search", "series"]) byId(name).parentElement.hidden = buttons.length < 2;
byId("root").hidden = false;
start();
