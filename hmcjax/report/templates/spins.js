// The plane of the two couplings: the spins, and where one would have been seen.
"use strict";
const likely = report.spins.filter((spin) => spin.probability >= report.limits.likely);

// For each point, the nearest place for its label that covers no other label and no point.
function placeLabels(points, sizes, frame) {
  const taken = points.map(([x, y]) => ({ x, y, width: 8, height: 8 }));
  const clear = (a, b) =>
    2 * Math.abs(a.x - b.x) > a.width + b.width + 2 || 2 * Math.abs(a.y - b.y) > a.height + b.height + 2;
  return points.map(([x, y], i) => {
    const [width, height] = sizes[i];
    for (let radius = 14; radius < 300; radius += 5) {
      const count = Math.round(radius / 1.5);
      for (let turn = 0; turn < count; turn++) {
        const angle = (2 * Math.PI * turn) / count - Math.PI / 4;
        const box = { x: x + radius * Math.cos(angle), y: y + radius * Math.sin(angle), width, height };
        const inside = [-0.5, 0.5].every((side) => frame.contains(box.x + side * width, box.y + side * height));
        if (inside && taken.every((other) => clear(box, other))) return taken[taken.push(box) - 1];
      }
    }
    return null;
  });
}

// Labels are buttons over the plot, laid out again whenever it is zoomed or resized.
function labelSpins(view, figure, places) {
  const leaders = figure.querySelector(".leaders path");
  const labels = likely.map(({ spin }) => {
    const label = Object.assign(document.createElement("button"), { className: "label", textContent: spin });
    label.addEventListener("click", () => {
      choose(spin);
      document.querySelector(".trace").scrollIntoView({ block: "nearest" });
    });
    onChoice((chosen) => label.classList.toggle("picked", chosen === spin));
    return figure.appendChild(label);
  });
  const sizes = labels.map((label) => [label.offsetWidth, label.offsetHeight]);
  function layOut() {
    const { x_scale, y_scale, bbox } = view.frame;
    const points = places.map(([x, y]) => [x_scale.compute(x), y_scale.compute(y)]);
    const seen = points.flatMap((point, i) => (bbox.contains(...point) ? i : []));
    const boxes = placeLabels(seen.map((i) => points[i]), seen.map((i) => sizes[i]), bbox);
    let path = "";
    labels.forEach((label, i) => {
      const box = boxes[seen.indexOf(i)];
      label.style.visibility = box ? "visible" : "hidden";
      if (!box) return;
      Object.assign(label.style, { left: `${box.x - box.width / 2}px`, top: `${box.y - box.height / 2}px` });
      path += `M${points[i]}L${box.x},${box.y}`;
    });
    leaders.setAttribute("d", path);
  }
  view.repainted.connect(layOut);
  layOut();
}

function showCouplings(figure) {
  const { haze, reference } = report;
  // A few stray draws must not squeeze everything else into the middle.
  const bulk = (values) => values.toSorted((a, b) => a - b).slice(values.length / 200, Math.ceil(values.length * 0.995));
  const shown = (name) => [0, ...likely.flatMap((s) => s[name]), ...bulk(haze[name]), ...(reference?.[name] ?? [])];
  const width = 20;
  const limits = (name) => extent([...shown(name), 1].map((value) => Math.asinh(value / width)), 0.07);
  const [x_range, y_range] = [range(limits("a_par")), range([0, limits("a_perp")[1]])];
  const plot = chart(report.a_par_label, "A⊥ (kHz)", 460, { x_range, y_range, tools: "box_zoom,pan,wheel_zoom,reset" });
  const [across, up] = [stretchedAxis(plot, "x", width), stretchedAxis(plot, "y", width)];
  const place = (spins) => ({ x: spins.a_par.map(across), y: spins.a_perp.map(up) });
  draw(plot, "scatter", place(haze), { color: GREY, alpha: 0.15, size: 3, line_color: null });
  const [[x, x0, x1], [y, y0, y1]] = [["a_par", across], ["a_perp", up]].map(([name, scale]) =>
    [0, 1, 2].map((end) => likely.map((spin) => scale(spin[name][end]))));
  draw(plot, "segment", { x0, x1, y0: y, y1: y }, { color: BLUE });
  draw(plot, "segment", { x0: x, x1: x, y0, y1 }, { color: BLUE });
  const fill_color = likely.map((spin) => (spin.probability >= report.limits.confident ? BLUE : "white"));
  draw(plot, "scatter", { x, y, fill_color }, { line_color: BLUE, size: 7 });
  if (reference) {
    draw(plot, "scatter", place(reference), { marker: "square", size: 11, line_color: RED, fill_color: null });
  }
  show(plot, figure).then((view) => labelSpins(view, figure, x.map((value, i) => [value, y[i]])));
}

// The cell of a rising grid that holds each of `count` evenly spaced values, and how far along it.
function cellsOf(grid, count) {
  return Array.from({ length: count }, (_, i) => {
    const value = grid[0] + ((grid.at(-1) - grid[0]) * (i + 0.5)) / count;
    const cell = grid.findLastIndex((node) => node <= value);
    return [cell, (value - grid[cell]) / (grid[cell + 1] - grid[cell])];
  });
}

function showDetectability(map, figure) {
  const widths = [10, 1];
  const [x, y] = [map.a_par, map.a_perp].map((grid, i) => grid.map((value) => Math.asinh(value / widths[i])));
  const [x_range, y_range] = [range(extent(x)), range(extent(y))];
  const plot = chart(report.a_par_label, "A⊥ (kHz)", 320, { x_range, y_range, min_border_right: 20 });
  const [across, up] = [stretchedAxis(plot, "x", widths[0]), stretchedAxis(plot, "y", widths[1])];
  const [columns, rows] = [cellsOf(x, 900), cellsOf(y, 270)];
  const along = (row, [i, share]) =>
    (1 - share) * map.log_chi_squared[row * x.length + i] + share * map.log_chi_squared[row * x.length + i + 1];
  const values = rows.flatMap(([j, share]) => columns.map((cell) => (1 - share) * along(j, cell) + share * along(j + 1, cell)));
  const image = Bokeh.require("core/util/ndarray").ndarray(values, { dtype: "float32", shape: [rows.length, columns.length] });
  const color_mapper = new Bokeh.LinearColorMapper({
    palette: ["#f6e3b4"], low: Math.log(4), high: Math.log(report.limits.noticed), low_color: "#c4c4c4", high_color: "#e3f1fa",
  });
  draw(plot, "image", { image: [image] }, { x: x[0], y: y[0], dw: x.at(-1) - x[0], dh: y.at(-1) - y[0], color_mapper });
  const own = likely.filter((spin) => spin.isotope === map.isotope);
  const found = { x: own.map((spin) => across(spin.a_par[0])), y: own.map((spin) => up(spin.a_perp[0])) };
  draw(plot, "scatter", found, { color: BLUE, size: 5 });
  show(plot, figure);
}

showCouplings(document.getElementById("couplings"));
document.querySelectorAll(".detectability").forEach((figure, i) => showDetectability(report.detectability[i], figure));
