// What the report's plots share. The numbers come from figures.py.
"use strict";
const [BLUE, RED, GREY] = ["#0072b2", "#d55e00", "#555555"];
const SERIES = [BLUE, RED, "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#000000"];

function unpack(key, value) {
  const text = value?.float32 ?? value?.uint8;
  if (text === undefined) return value;
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  if ("float32" in value) return Array.from(new Float32Array(bytes.buffer));
  return Array.from(bytes, (count) => value.low + value.step * count);
}

const report = JSON.parse(document.getElementById("figures").textContent, unpack);
report.drawn = [];

function extent(values, margin = 0) {
  const finite = values.filter(Number.isFinite);
  if (!finite.length) return [0, 1];
  const [low, high] = [Math.min, Math.max].map((best) => finite.reduce((a, b) => best(a, b)));
  const pad = high > low ? margin * (high - low) : 0.05 * Math.abs(low) || 0.5;
  return [low - pad, high + pad];
}

function range([start, end]) {
  return new Bokeh.Range1d({ start, end });
}

function chart(x_axis_label, y_axis_label, height, options = {}) {
  const plot = Bokeh.Plotting.figure({
    x_axis_label, y_axis_label, height, sizing_mode: "stretch_width", tools: "",
    toolbar_location: options.tools ? "right" : null, outline_line_color: null, ...options,
  });
  const zoom = plot.toolbar.tools.find((tool) => tool instanceof Bokeh.BoxZoomTool);
  plot.toolbar.setv({ logo: null, active_drag: zoom ?? null });
  for (const grid of [...plot.xgrid, ...plot.ygrid]) grid.grid_line_color = "#eeeeee";
  for (const axis of [...plot.xaxis, ...plot.yaxis]) {
    axis.setv({
      axis_label_text_font_style: "normal", axis_label_text_font_size: "14px",
      major_label_text_font_size: "12px", minor_tick_line_color: null,
      major_label_policy: new Bokeh.NoOverlap({ min_distance: 6 }),
    });
  }
  return plot;
}

// Draw one kind of glyph, with a column of `data` for each property of that name.
function draw(plot, glyph, data, style) {
  const source = new Bokeh.ColumnDataSource({ data });
  const fields = Object.fromEntries(Object.keys(data).map((field) => [field, { field }]));
  return plot[glyph]({ ...fields, source, ...style });
}

function show(plot, element) {
  const view = Bokeh.Plotting.show(plot, element);
  report.drawn.push(view);
  return view;
}

// An axis for couplings, drawn at asinh(value / width): linear within `width`, logarithmic beyond.
// The glyphs take the result of the function that this returns.
function stretchedAxis(plot, name, width) {
  const [axis, limits] = [plot[name === "x" ? "below" : "left"][0], plot[`${name}_range`]];
  const forward = (value) => Math.asinh(value / width);
  axis.ticker = new Bokeh.FixedTicker({ ticks: [] });
  plot[`${name}grid`].ticker = axis.ticker;
  function retick() {
    const [low, high] = [limits.start, limits.end].map((end) => width * Math.sinh(end));
    const slopes = [low, high, Math.min(Math.max(0, low), high)].map((v) => Math.hypot(v, width));
    let ticks;
    if (Math.max(...slopes) < 3 * Math.min(...slopes)) {
      const decade = 10 ** Math.floor(Math.log10((high - low) / 8));
      const step = decade * [1, 2, 5, 10].find((factor) => (high - low) / (factor * decade) <= 8.01);
      ticks = Array.from({ length: 10 }, (_, i) => (Math.ceil(low / step) + i) * step);
    } else {
      const steps = limits.end - limits.start > 8 ? [1, 3] : [1, 2, 5];
      const sizes = [0.1, 1, 10, 100, 1000].flatMap((decade) => steps.map((step) => step * decade));
      ticks = [0, ...sizes.filter((size) => size >= width / 2).flatMap((size) => [size, -size])];
    }
    ticks = ticks.filter((tick) => low <= tick && tick <= high).sort((a, b) => a - b);
    const names = ticks.map((tick) => [forward(tick), `${+tick.toPrecision(8)}`.replace("-", "−")]);
    axis.major_label_overrides = new Map(names);
    axis.ticker.ticks = ticks.map(forward);
  }
  limits.change.connect(retick);
  retick();
  return forward;
}

// One spin is chosen at a time, by its number. 0 is none.
function choose(spin) {
  document.dispatchEvent(new CustomEvent("choose", { detail: Number(spin) }));
}

function onChoice(listener) {
  document.addEventListener("choose", (event) => listener(event.detail));
}
