// The number of spins, and how the sampler fared.
"use strict";

function showCount({ low, shares }, figure) {
  const x = shares[0].map((_, i) => low + i);
  const top = x.map((_, i) => shares.reduce((sum, share) => sum + share[i], 0) / shares.length);
  const x_range = range([Math.max(low - 2.5, -0.6), x.at(-1) + 2.5]);
  const plot = chart("number of spins k", "probability", 240, { x_range });
  plot.y_range.start = 0;
  plot.xaxis.ticker = new Bokeh.BasicTicker({ min_interval: 1 });
  draw(plot, "vbar", { x, top }, { width: 0.9, color: BLUE, alpha: 0.6, line_color: null });
  for (const y of shares.length > 1 ? shares : []) {
    draw(plot, "step", { x, y }, { mode: "center", color: GREY, alpha: 0.6 });
  }
  show(plot, figure);
}

function showLikelihood({ sweeps, log_likelihood, warmup_sweeps }, figure) {
  // Warm-up starts far below, and would flatten the part that matters.
  const kept = log_likelihood.flatMap((chain) => chain.filter((_, i) => sweeps[i] > warmup_sweeps));
  const plot = chart("sweep", "log-likelihood", 260, { y_range: range(extent(kept, 0.4)) });
  plot.add_layout(new Bokeh.BoxAnnotation({ right: warmup_sweeps, fill_color: GREY, fill_alpha: 0.12, line_color: null }));
  log_likelihood.forEach((y, i) => draw(plot, "line", { x: sweeps, y }, { color: SERIES[i % SERIES.length], alpha: 0.8 }));
  show(plot, figure);
}

function showSwaps({ betas, swap_rates }, figure) {
  const plot = chart("β of the hotter rung (1 is the posterior)", "swaps accepted", 260, {
    x_range: range([-0.6, swap_rates.length - 0.4]), y_range: range([0, 1]),
  });
  const x = swap_rates.map((_, i) => i);
  plot.xaxis.ticker = new Bokeh.FixedTicker({ ticks: x });
  plot.xaxis.major_label_overrides = new Map(x.map((i) => [i, `${+betas[i + 1].toPrecision(2)}`]));
  draw(plot, "vbar", { x, top: swap_rates }, { width: 0.7, color: BLUE, alpha: 0.6, line_color: null });
  show(plot, figure);
}

showCount(report.k, document.getElementById("k"));
showLikelihood(report.sampling, document.getElementById("likelihood"));
if (report.sampling.swap_rates.length) showSwaps(report.sampling, document.getElementById("swaps"));
Promise.all(report.drawn).then(() => (document.body.dataset.drawn = report.drawn.length));
