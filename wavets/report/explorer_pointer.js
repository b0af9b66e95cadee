// What a mouse or a finger does on a chart: it reads a value, chooses a prediction, or zooms.
const DRAG_PIXELS = 8, SNAP_PIXELS = 3, MARK_PIXELS = 16, READ_PIXELS = 40;
const [readout, spot] = ["readout", "spot"].map((name) => Object.assign(element("div", ""), { id: `explorer-${name}` }));
const hideReadout = () => [readout, spot].forEach((part) => part.remove());

function nearest(numbers, distance) {
  const distances = numbers.map(distance);
  return numbers[distances.indexOf(distances.reduce((a, b) => Math.min(a, b), Infinity))];
}

// The number of the prediction at this place. Over the past, or between events, there is none.
function predictionAt(chart, left) {
  const { view } = state, pixels = (number) => Math.abs(chart.valToPos(view.times[number], "x") - left);
  // Where many share a pixel, those with more to show would be out of reach.
  const within = (numbers, reach) => numbers.filter((each) => pixels(each) <= reach);
  if (areEvents(view)) return nearest(within(view.marked, MARK_PIXELS), pixels);
  const notable = within([...view.marked, ...view.explained], SNAP_PIXELS);
  if (notable.length) return nearest(notable, pixels);
  return chart.posToIdx(left) >= view.points[0] ? nearest(upTo(view.points.length), pixels) : undefined;
}

function showReadout(chart, lines, left, top) {
  const { series } = state, x = (point) => chart.valToPos(series.times[point], "x");
  const valuesAt = (point) => lines.filter(({ values }) => isValue(values[point]));
  // Strips have no scale of values. Elsewhere the height tells apart the points of one pixel.
  const y = (point) => (lines[0] === state.signal ? top : chart.valToPos(valuesAt(point)[0].values[point], "y"));
  const reach = (at) => Math.abs(x(at) - left) <= READ_PIXELS && valuesAt(at).length;
  const point = nearest(upTo(series.times.length).filter(reach), (at) => Math.hypot(x(at) - left, (y(at) - top) / 30));
  if (point === undefined) return hideReadout();
  const values = valuesAt(point).map(({ name, values }) => `${name}: ${valueText(values[point])}`);
  readout.textContent = [`${series.timeName}: ${timeText(series, point)}`, ...values].join("\n");
  chart.over.append(readout, spot);
  const beside = x(point) > chart.over.clientWidth / 2 ? x(point) - readout.offsetWidth - 10 : x(point) + 10;
  readout.style.left = `${Math.min(Math.max(beside, -AXIS_WIDTH), chart.over.clientWidth + 30 - readout.offsetWidth)}px`;
  Object.assign(spot.style, { left: `${x(point)}px`, top: `${y(point)}px` });
}

// A finger that scrolls the page sends `pointercancel` and no click, and so changes nothing.
function followPointer(chart, lines) {
  const on = (event, handle) => chart.over.addEventListener(event, handle);
  const select = (left, width) => chart.setSelect({ left, width, top: 0, height: chart.over.clientHeight }, false);
  let pressedAt = null, isDrag = false;
  const point = ({ offsetX, offsetY }, chooses) => {
    showReadout(chart, lines, offsetX, offsetY);
    const number = chooses ? predictionAt(chart, offsetX) : undefined;
    if (number !== undefined && number !== state.number) showPrediction(number);
    return number !== undefined;
  };
  const release = () => {
    pressedAt = null;
    select(0, 0);
  };
  on("pointerdown", ({ offsetX, pointerId, button }) => {
    if (button) return;
    [pressedAt, isDrag] = [offsetX, false];
    chart.over.setPointerCapture(pointerId);
  });
  on("pointermove", (event) => {
    if (pressedAt === null) return point(event, !state.isKept);
    const left = Math.min(Math.max(event.offsetX, 0), chart.over.clientWidth);
    isDrag ||= Math.abs(left - pressedAt) > DRAG_PIXELS;
    if (isDrag) select(Math.min(left, pressedAt), Math.abs(left - pressedAt));
  });
  on("pointerup", () => {
    const { left, width } = chart.select;
    if (width > DRAG_PIXELS) zoomTo(chart.posToVal(left, "x"), chart.posToVal(left + width, "x"));
    release();
  });
  on("pointercancel", release);
  on("pointerleave", ({ pointerType }) => pointerType === "touch" || hideReadout());
  on("click", (event) => {
    if (!isDrag && point(event, true)) state.isKept = true;
  });
}
