// Chooses a series, a variable and a prediction, and writes what is chosen into the page.
const ZOOM = 2, LISTED_ROWS = 200;
// A variable that the reader has picked stays, also in the next series.
let pickedVariable;
// What the list and the slider run over, as pairs of a view and a number.
let listed = [], listedPage = null;
const held = [...byId("root").querySelectorAll(".held")];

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

// The prediction

const listedPlace = () => listed.findIndex(([view, number]) => view === state.view && number === state.number);

// Goes to this place in the list, and stays there.
function slideTo(place) {
  const [view, number] = listed[place];
  state.isKept = true;
  if (view !== state.view) showVariable(view.variable);
  showPrediction(number);
  const time = state.view.times[number], [from, to] = state.range;
  if (time < from || time > to) zoomTo(time - (to - from) / 2, time + (to - from) / 2);
}

// A change is shown in the column where it is clearest, unless the reader has picked a column.
function betterView() {
  const { series, view, number } = state;
  if (pickedVariable !== undefined || !view.repeats.includes(number)) return undefined;
  return series.views.find((other) => other.points[number] === view.points[number] && !other.repeats.includes(number));
}

function showPrediction(number) {
  const strips = () => JSON.stringify([stripNames().labels, stripNames().levels]), before = strips();
  const focused = document.activeElement;
  state.number = number;
  const better = betterView();
  if (better) {
    showVariable(better.variable);
  } else {
    holdHeights();
    writePrediction();
    writeList();
    if (strips() !== before) drawCharts(["levels", "variables"]);
    Object.values(state.charts).forEach((chart) => chart.redraw(false));
  }
  // The keyboard would otherwise start again at the top of the page.
  if (focused.disabled) byId(focused === byId("later") ? "earlier" : "later").focus({ preventScroll: true });
  else if (focused.closest("[hidden]")) byId("prediction").focus({ preventScroll: true });
}

function writePrediction() {
  const { series, view, number } = state, isAny = view.points.length > 0;
  const subject = [series.name, series.signals.length > 1 && view.variable].filter(Boolean).join(", ");
  const time = isAny ? timeText(series, view.points[number]) : "";
  const elsewhere = listed.length ? `, but ${counted(listed.length, view.noun)} in other variables` : "";
  const when = series.timeKind === "number" ? `${series.timeName} ${time}` : time;
  const title = isAny ? `${view.titles[number]}, at ${when}` : view.noneTitle + elsewhere;
  byId("heading").textContent = subject ? `${subject}: ${title}` : title;
  byId("prediction").setAttribute("aria-valuetext", title);

  const facts = [[series.timeName, time], ...view.columns.map((column) => [column.name, cellText(column, number)])];
  fillTable("facts", [], facts.filter(([, text]) => text));
  byId("value").textContent = valueSentence();
  writeInfluence();
}

// These parts never shrink, so that what lies under them stays put.
function holdHeights() {
  const heights = held.map((part) => Math.ceil(part.getBoundingClientRect().height));
  held.forEach((part, i) => (part.style.minHeight = `${heights[i]}px`));
}

// Gives the parts that change with the prediction the most room that any will need.
function reserveRoom() {
  const { view: { points, explained }, number } = state;
  const lacking = upTo(points.length).filter((each) => !explained.includes(each)).slice(-1);
  held.forEach((part) => (part.style.minHeight = ""));
  for (state.number of [...explained, ...lacking, number]) {
    writePrediction();
    holdHeights();
  }
}

function valueSentence() {
  const { view: { columns, overlay }, number } = state, text = (column) => cellText(column, number);
  const named = (name) => columns.find((column) => column.name === name);
  const ranges = intervalsOf(columns).map(({ level, low, high }) => `from ${text(low)} to ${text(high)} (${level}%)`);
  if (ranges.length) {
    const centre = columns.find(({ name }) => overlay.some((line) => line.name === name) && !/^(lo|hi)-/.test(name));
    return [...(centre ? [text(centre)] : []), ...ranges].join(", ");
  }
  const kind = named("kind")?.values[number], measure = kind === "level" ? "mean" : kind;
  const sides = ["before", "after"].map((side) => named(`${measure} ${side}`)).filter((each) => each && text(each));
  return sides.length === 2 ? `The ${measure} goes from ${sides.map(text).join(" to ")}.` : "";
}

function writeInfluence() {
  const { series, view } = state, own = influence(), isLacking = !own && view.points.length > 0 && view.remedy !== "";
  let words = [];
  if (own) {
    words = [`${own.legend} `, ...withCode(own.notes.join(" "))];
  } else if (isLacking) {
    words = [
      `This ${view.noun} has no influence on this page. `,
      ...(series.argument ? [element("code", data.command + series.argument), " gives this series more. "] : []),
      ...withCode(view.remedy),
    ];
  }
  byId("meaning").replaceChildren(...words);
  byId("nearest").hidden = !isLacking || !view.explained.length;
  byId("level-note").textContent = stripNames().levelNote ?? "";
  fillTable("events", [series.timeName, ...(own?.events[0].slice(1) ?? [])], own?.events.slice(1) ?? []);
  fillTable("shares", [], own?.shares.length > 1 ? own.shares : []);
}

// The view's predictions. Where each variable has events of its own, those of all, in order of time.
function toList({ views }, view) {
  const isJoint = views.every((each) => areEvents(each) && !each.repeats.length);
  const pairs = (isJoint ? views : [view]).flatMap((each) => each.points.map((_, number) => [each, number]));
  return pairs.sort(([a, i], [b, j]) => a.points[i] - b.points[j]);
}

// A page at a time.
function writeList() {
  const { series, view } = state, count = listed.length, place = listedPlace();
  const page = Math.floor(Math.max(place, 0) / LISTED_ROWS), first = page * LISTED_ROWS;
  const body = byId("list").tBodies[0];
  byId("prediction").value = place;
  if (page !== listedPage) {
    listedPage = page;
    const shown = listed.slice(first, first + LISTED_ROWS), names = listed[0]?.[0].columns.map(({ name }) => name) ?? [];
    const isMixed = listed.some(([each]) => each !== view);
    const cells = ([{ points, variable, columns }, number]) => [
      timeText(series, points[number]),
      ...(isMixed ? [variable] : []),
      ...columns.map((column) => cellText(column, number)),
    ];
    const isWorthAList = count > 1 || isMixed || view.marked.length > 0;
    fillTable("list", [series.timeName, ...(isMixed ? ["variable"] : []), ...names], isWorthAList ? shown.map(cells) : []);
    byId("list-title").textContent = counted(count, view.noun);
    byId("pages").hidden = count <= LISTED_ROWS;
    byId("page").textContent = `${valueText(first + 1)} to ${valueText(first + shown.length)}`;
    byId("earlier").disabled = page === 0;
    byId("later").disabled = first + LISTED_ROWS >= count;
  }
  body.querySelector("[aria-current]")?.removeAttribute("aria-current");
  const row = body.rows[place - first];
  row?.setAttribute("aria-current", true);
  if (row) reveal(byId("list").parentElement, row);
}

// The variable

// A variable that is predicted brings its own view. Any other is drawn under the current one.
function showVariable(name, fallback = state.view) {
  const { series } = state, point = state.view?.points[state.number];
  const view = (state.view = series.views.find(({ variable }) => variable === name) ?? fallback);
  state.number = view.points.includes(point) ? view.points.indexOf(point) : view.opening;
  const signal = series.signals.findIndex((each) => each.name === name);
  state.signal = signal < 0 ? null : unpackSignal(series.signals[signal], series);
  [listed, listedPage] = [toList(series, view), null];
  byId("variable").value = signal;
  byId("prediction").max = listed.length - 1;
  byId("prediction").parentElement.hidden = byId("hint").hidden = listed.length < 2;
  history.replaceState({ series: series.name, variable: name }, "");
  reserveRoom();
  writeList();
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
  Object.assign(state, { series, view: null, isKept: false, range: null, charts: {} });
  byId("variable").replaceChildren(...series.labels.map((label, i) => new Option(label, i)));
  byId("variable").parentElement.hidden = series.labels.length < 2;
  byId("thinned").textContent =
    series.times.length === series.rows
      ? ""
      : `To keep the page small, ${valueText(series.times.length)} of this series' ${valueText(series.rows)} rows ` +
        "are drawn: all those near a prediction, and elsewhere the highest and the lowest of each stretch. " +
        "A report on less data draws them all.";
  writeChoices();
  // A variable with no event would look like an all-clear for the whole series.
  const isEmpty = series.views.some((view) => view.variable === variable && !view.points.length);
  const opening = series.views[series.opening];
  const isKnown = series.signals.some(({ name }) => name === variable) && !(isEmpty && opening.points.length);
  showVariable(isKnown ? variable : openingVariable(series), opening);
}

// A few words on a series, where it has one prediction or a count of events in all its variables.
function summary({ views, opening }) {
  const view = views[opening], total = (key) => views.reduce((sum, each) => sum + expandRuns(each[key]).length, 0);
  if (!total("points")) return view.noneTitle;
  if (total("marked") === total("points")) return counted(total("points") - total("repeats"), view.noun);
  return total("points") === 1 && view.variable === null ? expandTexts(view.titles)[0] : "";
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

// Names count before summaries, and whole words or numbers before their parts: 77 is 077, and not 177.
function bestMatch() {
  const tokens = (text) => text.toLowerCase().match(/[1-9]\d*|0(?!\d)|\p{L}+/gu) ?? [];
  const asked = byId("search").value.trim();
  return nearest(matches(), (number) => {
    const { name } = data.series[number], own = tokens(name);
    const fits = tokens(asked).map((token) => own.includes(token) + name.toLowerCase().includes(token));
    return name === asked ? -Infinity : -fits.reduce((a, b) => a + b, name.toLowerCase() === asked.toLowerCase());
  });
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
on("search", "keydown", ({ key }) => key === "Enter" && matches().length && choose(bestMatch()));
on("series", "change", ({ target }) => choose(Number(target.value)));
on("overview", "keydown", moveInOverview);
on("variable", "change", ({ target }) => showVariable((pickedVariable = state.series.signals[target.value].name)));
on("prediction", "input", ({ target }) => slideTo(Number(target.value)));
// A finger moves the slider as it lands, also if it then goes on to scroll the page.
on("prediction", "pointerdown", ({ target }) => {
  const place = Number(target.value);
  target.onpointercancel = () => slideTo(place);
});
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
addEventListener("keydown", ({ key }) => key === "Escape" && (state.isKept = false));
// A phone also resizes the window as it scrolls, but only in height.
let drawnWidth = innerWidth;
addEventListener("resize", () => {
  if (drawnWidth === innerWidth) return;
  drawnWidth = innerWidth;
  reserveRoom();
  drawCharts();
});

byId("overview").replaceChildren(...buttons.map(({ button }) => button));
for (const name of ["search", "series"]) byId(name).parentElement.hidden = buttons.length < 2;
byId("root").hidden = false;
start();
