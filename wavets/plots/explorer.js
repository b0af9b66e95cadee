// Draws what explorer.py packs. Users' text reaches the page through textContent alone.
(() => {
  "use strict";
  const data = JSON.parse(document.getElementById("explorer-data").textContent);
  const byId = (name) => document.getElementById(`explorer-${name}`);
  const GREY = "#999999", ACCENT = "#009e73", BAND = "#009e7326";
  const STRIP_HEIGHT = 18, ZOOM = 2, DAY = 86400;
  const PLAIN_LINE = { spanGaps: true, points: { show: false } };
  const state = { view: null, prediction: null, signal: 0, range: null, charts: [] };

  function element(tag, text) {
    const made = document.createElement(tag);
    made.textContent = text;
    return made;
  }

  function fillSelect(select, names) {
    select.replaceChildren(...names.map((name, i) => new Option(name, i)));
    select.parentElement.hidden = names.length < 2;
  }

  function fillTable(table, header, rows) {
    const line = (tag, cells) => {
      const row = document.createElement("tr");
      row.append(...cells.map((cell) => element(tag, cell)));
      return row;
    };
    table.tHead.replaceChildren(...(header.length ? [line("th", header)] : []));
    table.tBodies[0].replaceChildren(...rows.map((cells) => line("td", cells)));
    table.parentElement.hidden = !rows.length;
  }

  // Charts

  function timeLabels(chart, ticks, axis, space, step) {
    // The part of an ISO time that tells ticks this far apart from each other.
    const parts = [[365 * DAY, 0, 4], [28 * DAY, 0, 7], [DAY, 0, 10], [60, 5, 16], [1, 11, 19]];
    const [, from, to] = parts.find(([least]) => step >= least) ?? [0, 14, 23];
    return ticks.map((tick) => new Date(tick * 1000).toISOString().slice(from, to).replace("T", " "));
  }

  function numberLabels(chart, ticks) {
    const isPlain = (tick) => tick === 0 || (Math.abs(tick) >= 1e-4 && Math.abs(tick) < 1e7);
    const shown = (tick) => Number(tick.toPrecision(10));
    return ticks.map((tick) => (isPlain(tick) ? String(shown(tick)) : shown(tick).toExponential()));
  }

  function addChart(name, height, lines, { draw, yAxis = {}, yScale = {}, bands = [] }) {
    const { view } = state, home = byId(name), isNarrow = home.clientWidth < 500;
    const options = {
      width: home.clientWidth,
      height,
      padding: [8, 14, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: true, y: false, setScale: false } },
      tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
      scales: { x: { time: view.isDated, range: () => state.range }, y: yScale },
      axes: [
        { size: 30, space: 90, values: view.isDated ? timeLabels : numberLabels },
        { size: isNarrow ? 64 : 100, values: numberLabels, ...yAxis },
      ],
      series: [{}, ...lines.map(({ values, ...look }) => ({ ...PLAIN_LINE, ...look }))],
      bands,
      hooks: { draw: [(chart) => drawInside(chart, draw)], setSelect: [zoomToSelection] },
    };
    const chart = new uPlot(options, [view.times, ...lines.map((line) => line.values)], home);
    for (const event of ["pointermove", "pointerdown"]) {
      chart.over.addEventListener(event, ({ offsetX }) => pointAt(chart.posToVal(offsetX, "x")));
    }
    state.charts.push(chart);
  }

  function drawInside(chart, draw) {
    const { ctx, bbox } = chart, x = (time) => chart.valToPos(time, "x", true);
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top - 8, bbox.width, bbox.height + 16);
    ctx.clip();
    draw?.(chart, x);
    ctx.fillStyle = ACCENT;
    ctx.fillRect(x(state.prediction.time) - 1, bbox.top, 2 * devicePixelRatio, bbox.height);
    ctx.restore();
  }

  // Calls `visit` with each point that the prediction read, and its colour.
  function eachShade(letters, visit) {
    const { first, last } = state.prediction;
    for (let point = first; point <= last; point++) {
      const letter = letters[letters.length - 1 - (last - point)] ?? data.neutral;
      visit(point, data.shades[letter], letter === data.neutral);
    }
  }

  function dot(ctx, x, y, radius, fill) {
    ctx.beginPath();
    ctx.arc(x, y, radius * devicePixelRatio, 0, 2 * Math.PI);
    ctx.fillStyle = fill;
    ctx.fill();
    ctx.stroke();
  }

  function drawInfluence(chart, x) {
    const { view, prediction, signal } = state, { ctx, bbox } = chart;
    const { values } = view.signals[signal], y = (value) => chart.valToPos(value, "y", true);
    ctx.setLineDash([]);
    ctx.strokeStyle = GREY;
    ctx.lineWidth = 0.5 * devicePixelRatio;
    eachShade(prediction.byVariable[signal], (point, colour, isNeutral) => {
      if (values[point] !== null) {
        dot(ctx, x(view.times[point]), y(values[point]), isNeutral ? 1.2 : 4, colour);
      }
    });
    ctx.fillStyle = ACCENT;
    for (const { time } of view.predictions) {
      ctx.fillRect(x(time) - 1, bbox.top + bbox.height - 6 * devicePixelRatio, 2, 6 * devicePixelRatio);
    }
  }

  function addSignalChart() {
    const { view, signal } = state, overlay = signal === 0 ? view.overlay : [];
    const isBound = ({ name }) => /^(lo|hi)-/.test(name);
    const lines = [
      { ...view.signals[signal], stroke: GREY, width: 1 },
      ...overlay.map((line) => ({ ...line, stroke: isBound(line) ? BAND : ACCENT, width: 2 })),
    ];
    const place = (name) => 2 + overlay.findIndex((line) => line.name === name);
    const bands = overlay
      .filter(({ name }) => name.startsWith("lo-"))
      .map(({ name }) => ({ series: [place(`hi${name.slice(2)}`), place(name)], fill: BAND }));
    addChart("signal", 260, lines, { draw: drawInfluence, bands });
    const others = overlay.filter((line) => !isBound(line)).map(({ name }) => [name, ACCENT]);
    const intervals = overlay.filter(({ name }) => name.startsWith("lo-"));
    const covers = intervals.map(({ name }) => [`${name.slice(3)}% interval`, BAND]);
    fillKey("signal", [[view.signals[signal].name, GREY], ...others, ...covers]);
  }

  function addStrips(name, labels, lettersOf) {
    const { times } = state.view, count = labels.length;
    const edge = (point) => (times[Math.max(point - 1, 0)] + times[Math.min(point, times.length - 1)]) / 2;
    const draw = (chart, x) =>
      lettersOf(state.prediction).forEach((letters, strip) => {
        const height = chart.bbox.height / count, top = chart.bbox.top + strip * height;
        eachShade(letters, (point, colour) => {
          const left = Math.floor(x(edge(point)));
          chart.ctx.fillStyle = colour;
          chart.ctx.fillRect(left, top, Math.max(x(edge(point + 1)) - left, 1) + 1, height - 1);
        });
      });
    const letters = byId(name).clientWidth < 500 ? 8 : 14;
    const cut = (label) => (label.length > letters ? `${label.slice(0, letters - 1)}…` : label);
    const yAxis = {
      splits: () => labels.map((_, strip) => count - strip - 0.5),
      values: () => labels.map(cut),
      grid: { show: false },
      ticks: { show: false },
      font: "11px system-ui",
    };
    const unseen = [{ values: times.map(() => 0), stroke: "transparent" }];
    addChart(name, 38 + count * STRIP_HEIGHT, unseen, { draw, yAxis, yScale: { range: [0, count] } });
  }

  function addPanel() {
    const lines = state.view.panel.map((line, i) => ({
      ...line,
      stroke: data.palette[i % data.palette.length],
      width: 2,
      points: { show: line.values.filter((value) => value !== null).length < 3 },
    }));
    byId("panel-title").textContent = state.view.panelTitle;
    addChart("panel", 170, lines, {});
    fillKey("panel", lines.map(({ name, stroke }) => [name, stroke]));
  }

  function fillKey(name, entries) {
    const items = entries.map(([label, colour]) => {
      const item = element("span", label);
      item.style.borderLeftColor = colour;
      return item;
    });
    byId(`${name}-key`).replaceChildren(...items);
  }

  function drawCharts() {
    const { view } = state, names = view.signals.map(({ name }) => name);
    state.charts.splice(0).forEach((chart) => chart.destroy());
    const parts = {
      signal: [names.length > 0, addSignalChart],
      levels: [view.levels.length > 0, () => addStrips("levels", view.levels, (p) => p.byLevel)],
      variables: [names.length > 1, () => addStrips("variables", names, (p) => p.byVariable)],
      panel: [view.panel.length > 0, addPanel],
    };
    for (const [name, [isShown, add]] of Object.entries(parts)) {
      byId(name).parentElement.hidden = !isShown;
      if (isShown) add();
    }
  }

  // Zooming

  function wholeRange() {
    const { times, predictions } = state.view;
    const first = times[0], last = Math.max(times.at(-1), predictions.at(-1).time);
    const margin = (last - first) / 80 || 1;
    return [first - margin, last + margin];
  }

  // The end of a long series, if that is where all its predictions are.
  function openingRange() {
    const { times, predictions, levels, overlay } = state.view, [least, most] = wholeRange();
    const { first, last } = predictions[0], ahead = times.length - last;
    const isForecast = predictions[0].time > times[last] && (levels.length || overlay.length);
    const start = Math.max(last - Math.max(3 * ahead, 96), first);
    return isForecast && start > 0 ? [times[start], times.at(-1) + (times.at(-1) - times[start]) / 80] : [least, most];
  }

  function zoomTo(from, to) {
    const [least, most] = wholeRange();
    const span = Math.min(Math.max(to - from, (most - least) / state.view.times.length), most - least);
    const start = Math.min(Math.max(from, least), most - span);
    state.range = [start, start + span];
    byId("root").dataset.span = span / (most - least);
    state.charts.forEach((chart) => chart.setScale("x", { min: start, max: start + span }));
  }

  function zoomBy(factor) {
    const { time } = state.prediction, [from, to] = state.range;
    zoomTo(time - (time - from) / factor, time + (to - time) / factor);
  }

  function zoomToSelection(chart) {
    const { left, width } = chart.select;
    if (width > 8) zoomTo(chart.posToVal(left, "x"), chart.posToVal(left + width, "x"));
    chart.setSelect({ left: 0, width: 0, top: 0, height: 0 }, false);
  }

  // Choosing

  function pointAt(time) {
    const distances = state.view.predictions.map((each) => Math.abs(each.time - time));
    const nearest = distances.indexOf(Math.min(...distances));
    if (state.view.predictions[nearest] !== state.prediction) showPrediction(nearest);
  }

  function showPrediction(number) {
    const prediction = (state.prediction = state.view.predictions[number]);
    const heading = `${prediction.title}, at ${prediction.when}`;
    byId("prediction").value = number;
    byId("prediction").setAttribute("aria-valuetext", heading);
    byId("heading").textContent = heading;
    byId("meaning").textContent = `Red raises ${prediction.description}, and blue lowers it.`;
    fillTable(byId("facts"), [], prediction.facts);
    fillTable(byId("events"), prediction.events[0], prediction.events.slice(1));
    state.charts.forEach((chart) => chart.redraw(false));
  }

  function slideTo(number) {
    showPrediction(number);
    const { time } = state.prediction, [from, to] = state.range;
    if (time < from || time > to) zoomTo(time - (to - from) / 2, time + (to - from) / 2);
  }

  function showView(number) {
    const view = (state.view = data.views[number]);
    state.charts.splice(0).forEach((chart) => chart.destroy());
    state.signal = 0;
    byId("series").value = number;
    [...byId("overview").children].forEach((button, i) => button.setAttribute("aria-pressed", i === number));
    fillSelect(byId("variable"), view.signals.map(({ name }) => name));
    byId("prediction").max = view.predictions.length - 1;
    byId("prediction").parentElement.hidden = view.predictions.length < 2;
    showPrediction(view.opening);
    zoomTo(...openingRange());
    drawCharts();
  }

  // Where each series has one prediction, all of them are laid out to be pointed at.
  function addOverview() {
    const buttons = data.views.map((view, number) => {
      const button = element("button", `${view.name}: ${view.predictions[0].title}`);
      for (const event of ["pointerenter", "focus", "click"]) {
        button.addEventListener(event, () => state.view === view || showView(number));
      }
      return button;
    });
    byId("overview").replaceChildren(...buttons);
  }

  fillSelect(byId("series"), data.views.map(({ name }) => name));
  if (data.views.length > 1 && data.views.every((view) => view.predictions.length === 1)) addOverview();
  byId("series").addEventListener("change", ({ target }) => showView(Number(target.value)));
  byId("prediction").addEventListener("input", ({ target }) => slideTo(Number(target.value)));
  byId("variable").addEventListener("change", ({ target }) => {
    state.signal = Number(target.value);
    drawCharts();
  });
  byId("in").addEventListener("click", () => zoomBy(ZOOM));
  byId("out").addEventListener("click", () => zoomBy(1 / ZOOM));
  byId("all").addEventListener("click", () => zoomTo(...wholeRange()));
  addEventListener("resize", drawCharts);
  byId("root").hidden = false;
  showView(0);
})();
