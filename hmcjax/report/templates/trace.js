// The data, the fit, and the dips of the chosen spin.
"use strict";

// The points at the bottom of a spin's dips, with the stretch to show for each, from left to right.
function dipsOf(x, effect) {
  const size = effect.map(Math.abs);
  const order = size.map((_, i) => i).sort((i, j) => size[j] - size[i]);
  const [dips, reach] = [[], 20];
  for (const i of order) {
    if (dips.length === 30 || size[i] < size[order[0]] / 4) break;
    if (dips.every((dip) => Math.abs(dip.point - i) > reach)) {
      const around = x.slice(Math.max(0, i - reach), i + reach + 1);
      dips.push({ point: i, deepest: i === order[0], stretch: extent(around, 0.02) });
    }
  }
  return dips.sort((a, b) => x[a.point] - x[b.point]);
}

function showTrace(trace, section) {
  const { x, signal, mean } = trace;
  const whole = extent(x, 0.01);
  const x_range = range(whole);
  const tools = "xbox_zoom,xpan,xwheel_zoom,reset,save";
  const shared = { x_range, min_border_left: 70, min_border_right: 36 };
  const y_range = range(extent([...signal, ...mean], 0.05));
  const top = chart(null, "signal", 320, { ...shared, y_range, tools });
  const bottom = chart(trace.label, "residual", 190, shared);
  top.xaxis.major_label_text_font_size = "0px";
  trace.plots = { top, bottom };

  // A line must not join points that belong to different curves.
  const ends = new Set(trace.curve_ends);
  const broken = (values) => values.flatMap((value, i) => (ends.has(i + 1) ? [value, NaN] : value));
  function curve(plot, y, color, line_width) {
    const line = draw(plot, "line", { x: broken(x), y: broken(y) }, { color, line_width }).data_source;
    if (ends.size > 1) plot.scatter({ field: "x" }, { field: "y" }, { source: line, color, marker: "dash", size: 8, line_width });
    return line;
  }
  const dots = { color: GREY, line_color: null, alpha: 0.8 };
  if (ends.size > 1) {
    draw(top, "segment", { x0: x, x1: x, y0: trace.low, y1: trace.high }, { color: BLUE, alpha: 0.4 });
  } else {
    draw(top, "varea", { x, y1: trace.low, y2: trace.high }, { color: BLUE, alpha: 0.25 });
  }
  if (trace.bars && x.length < 400) {
    const [y0, y1] = [-1, 1].map((side) => signal.map((value, i) => value + side * trace.bars[i]));
    draw(top, "segment", { x0: x, x1: x, y0, y1 }, { color: GREY, alpha: 0.4 });
  }
  curve(top, mean, BLUE, 1.2);
  const data = draw(top, "scatter", { x, y: signal }, dots);
  const nothing = x.map(() => NaN);
  const alone = curve(top, nothing, RED, 2);
  bottom.add_layout(new Bokeh.Span({ location: 0, dimension: "width", line_color: BLUE }));
  const misses = draw(bottom, "scatter", { x, y: nothing }, dots);
  const residual = misses.data_source;
  const effect = curve(bottom, nothing, RED, 1.5);
  trace.sources = { alone, residual, effect };
  function sizeDots() {
    const few = x.length * (x_range.end - x_range.start) < 400 * (whole[1] - whole[0]);
    for (const { glyph } of [data, misses]) glyph.size = { value: few ? 5.5 : 3.5 };
  }
  x_range.change.connect(sizeDots);
  sizeDots();

  const control = (name) => section.querySelector(`.${name}`);
  let [dips, at] = [[], -1];
  function zoom(dip) {
    at = dip;
    const [start, end] = dips[at]?.stretch ?? whole;
    x_range.setv({ start, end });
    control("which-dip").textContent = at < 0 ? "" : `dip ${at + 1} of ${dips.length}`;
  }
  function update(spin) {
    const row = report.spins.findIndex((each) => each.spin === spin);
    const own = trace.effect[row];
    alone.data = { ...alone.data, y: broken(trace.alone[row] ?? nothing) };
    effect.data = { ...effect.data, y: broken(own ?? nothing) };
    residual.data = { x, y: signal.map((value, i) => value - mean[i] + (own ? own[i] : 0)) };
    const [start, end] = extent([...signal, ...mean, ...(trace.alone[row] ?? [])], 0.05);
    y_range.setv({ start, end, reset_start: start, reset_end: end });
    bottom.yaxis.axis_label = own ? `residual without ${spin}` : "residual";
    dips = own ? dipsOf(x, own) : [];
    at = -1;
    control("which-dip").textContent = "";
    control("spin").value = spin;
    for (const name of ["previous", "next"]) control(name).disabled = !dips.length;
    control("chosen").hidden = !own;
  }
  const step = (by) =>
    zoom(at < 0 ? dips.findIndex((dip) => dip.deepest) : (at + by + dips.length) % dips.length);
  control("spin").addEventListener("change", (event) => choose(event.target.value));
  control("previous").addEventListener("click", () => step(-1));
  control("next").addEventListener("click", () => step(1));
  control("whole").addEventListener("click", () => zoom(-1));
  onChoice(update);
  update(0);
  show(new Bokeh.Column({ children: [top, bottom], sizing_mode: "stretch_width" }), control("plots"));
}

document.querySelectorAll(".trace").forEach((section, i) => showTrace(report.traces[i], section));

for (const row of document.querySelectorAll("tr[data-spin]")) {
  row.addEventListener("click", () => {
    if (String(getSelection())) return; // the reader is copying a number
    choose(row.dataset.spin);
    document.querySelector(".trace").scrollIntoView({ block: "nearest" });
  });
  onChoice((spin) => row.classList.toggle("picked", spin === Number(row.dataset.spin)));
}
