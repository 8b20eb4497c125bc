// Drawing. Nothing here fetches or keeps state, and no user's text reaches Plotly with markup in it.

const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`).trim();
const REGION_COLOURS = ["#3ecf8e", "#c792ea", "#ff7a90", "#ffd866", "#78dce8", "#b8c0cc"];
const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false };

export const regionColour = (position) => REGION_COLOURS[position % REGION_COLOURS.length];
export const lineLabel = (name) => name.replace(/([KL])Alpha/, " $1α").replace(/([KL])Beta/, " $1β").replace(/[<>&]/g, " ");

function axis(title, extra) {
  return { title: { text: title, standoff: 6 }, gridcolor: colour("edge"), zeroline: false, automargin: true, ...extra };
}

function draw(id, traces, layout) {
  const common = {
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { color: colour("dim"), size: 13, family: "system-ui, sans-serif" },
    margin: { l: 60, r: 10, t: 8, b: 40 },
    showlegend: false,
    hoverlabel: { bgcolor: colour("page"), bordercolor: colour("dim"), font: { color: colour("text"), size: 14 }, namelength: 0 },
  };
  const plot = typeof id === "string" ? document.getElementById(id) : id;
  const size = { width: Math.max(plot.clientWidth, 50), height: Math.max(plot.clientHeight, 50) };
  return Plotly.react(plot, traces, { ...common, ...size, ...layout }, CONFIG);
}

export function keepFilling(plot) {
  const fill = () => plot.data && plot.clientWidth > 50 && plot.clientHeight > 50 && Plotly.relayout(plot, { width: plot.clientWidth, height: plot.clientHeight });
  new ResizeObserver(fill).observe(plot);
}

function histogram(bins, counts, name, line, extra) {
  return { x0: bins.low + bins.width / 2, dx: bins.width, y: counts, name, mode: "lines", line, hovertemplate: `${name}: %{y:,.0f}<extra></extra>`, ...extra };
}

function band(x0, x1, extra) {
  return { x0, x1, y0: 0, y1: 1, yref: "paper", layer: "below", ...extra };
}

export function drawSpectrum({ spectrum, range, fit, lines, regions, log, optimal }) {
  const [low, high] = range ?? [spectrum.low, spectrum.low + spectrum.width * spectrum.tangent.length];
  const step = (name) => ({ shape: "hvh", width: 1.4, color: colour(name) });
  const traces = [histogram(spectrum, spectrum.tangent, "Tangent filter", step("tangent"), { fill: "tozeroy", fillcolor: "rgba(76,194,255,0.13)" })];
  if (optimal) traces.unshift(histogram(spectrum, spectrum.optimal, "Optimal filter", step("optimal")));
  if (fit?.fits) {
    const counts = fit.fits.energy.expected.map((count) => (count * spectrum.width) / fit.width);
    traces.push(histogram(fit, counts, "Fit", { width: 1.5, color: "#fff" }));
  }
  const top = Math.max(1, ...spectrum.tangent, ...(optimal ? spectrum.optimal : []));
  const marked = Object.entries(lines).filter(([, energy]) => energy > low && energy < high);
  return draw("spectrum", traces, {
    showlegend: true,
    legend: { x: 0.005, y: 0.98, bgcolor: "rgba(23,29,38,0.8)", itemclick: false, itemdoubleclick: false },
    hovermode: "x",
    margin: { l: 70, r: 14, t: 42, b: 44 },
    xaxis: axis("Energy (eV)", { range: [low, high], tickformat: "~f" }),
    yaxis: axis(`Counts per ${spectrum.width} eV`, {
      fixedrange: true,
      type: log ? "log" : "linear",
      range: log ? [-0.3, Math.log10(top) + 0.2] : [0, 1.06 * top],
      ...(log && { dtick: 1 }),
    }),
    shapes: [
      ...marked.map(([, energy]) => band(energy, energy, { type: "line", line: { width: 1, dash: "dot", color: "#5b6a7d" } })),
      ...regions.map((region, i) => band(region.low, region.high, { fillcolor: regionColour(i), opacity: 0.12, line: { width: 0 } })),
    ],
    annotations: marked.map(([name, x]) => ({
      x, y: 1, yref: "paper", yanchor: "bottom", yshift: name.endsWith("Beta") ? 0 : 15, showarrow: false,
      text: lineLabel(name), font: { size: name.endsWith("Beta") ? 11 : 13, color: colour(name.endsWith("Beta") ? "dim" : "text") },
    })),
  });
}

export function drawRates(regions, now) {
  const traces = regions.map(({ history }, i) => ({
    x: history.time.map((time) => time - now), y: history.rate, mode: "lines", line: { width: 1.6, color: regionColour(i) }, hoverinfo: "y",
  }));
  const oldest = Math.min(-30, ...traces.map((trace) => trace.x[0] ?? 0));
  const hint = { text: "Add a region to follow its rate", showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 };
  return draw("rates", traces, {
    xaxis: axis("Seconds from now", { range: [oldest, 0], fixedrange: true, visible: regions.length > 0 }),
    yaxis: axis("Counts/s", { rangemode: "tozero", fixedrange: true, visible: regions.length > 0 }),
    annotations: regions.length ? [] : [hint],
  });
}

export function drawResiduals({ energy, residual_rms: residual, flags, grade }) {
  const points = (name, wanted, color) => {
    const chosen = (values) => values.filter((_, i) => wanted(flags[i] === 0, grade[i]));
    return { name, x: chosen(energy), y: chosen(residual), mode: "markers", marker: { size: 3.5, color, opacity: 0.7 }, hoverinfo: "x+y" };
  };
  const traces = [
    points("Lone", (good, grade) => good && !grade, colour("tangent")),
    points("Recovered", (good, grade) => good && grade, REGION_COLOURS[0]),
    points("Flagged", (good) => !good, colour("warning")),
  ];
  return draw("residuals", traces, {
    showlegend: true,
    legend: { x: 1, y: 1, xanchor: "right", yanchor: "bottom", orientation: "h", itemsizing: "constant" },
    uirevision: "kept",
    xaxis: axis("Energy (eV)", { tickformat: "~f", fixedrange: true }),
    yaxis: axis("Residual rms", { type: "log", minorloglabels: "complete", fixedrange: true }),
  });
}

export function drawImage({ low, width, channels, counts, error }, chosen) {
  if (error) return null;
  const columns = counts.map((row) => {
    const total = row.reduce((a, b) => a + b, 1);
    return row.map((count) => Math.sqrt(count / total));
  });
  const at = channels.indexOf(Number(chosen || NaN));
  const trace = {
    type: "heatmap", x: channels.map(String), y0: low + width / 2, dy: width, z: columns, transpose: true, zmin: 0, showscale: false,
    colorscale: [[0, colour("panel")], [0.5, "#1f7ab8"], [1, "#eaf8ff"]], hovertemplate: "Channel %{x}, %{y:.1f} eV<extra></extra>",
  };
  return draw("image", [trace], {
    xaxis: axis("Channel", { type: "category", nticks: 12, tickangle: 0, fixedrange: true, showgrid: false }),
    yaxis: axis("Energy (eV)", { tickformat: "~f", fixedrange: true, showgrid: false }),
    annotations: at < 0 ? [] : [{ x: at, y: 1, yref: "paper", text: "▼", showarrow: false, yshift: 4, font: { color: colour("warning") } }],
  });
}

export function drawPulse(plot, { record, model }) {
  const line = (y, name, extra) => ({ y, mode: "lines", hoverinfo: "x+y", line: { width: 1.2, color: colour(name), ...extra } });
  const residual = record.map((level, i) => (level === null || model[i] === null ? null : level - model[i]));
  const fixed = { fixedrange: true, nticks: 4, tickfont: { size: 10 } };
  return draw(plot, [line(record, "tangent"), line(model, "optimal", { dash: "dot" }), { ...line(residual, "dim"), yaxis: "y2" }], {
    margin: { l: 34, r: 2, t: 2, b: 18 },
    xaxis: axis("", { ...fixed, anchor: "y2" }),
    yaxis: axis("", { ...fixed, domain: [0.36, 1] }),
    yaxis2: axis("", { ...fixed, domain: [0, 0.3] }),
  });
}

export function drawWaterfall({ low, width, row_s: seconds, counts, error }) {
  if (error) return null;
  const [unit, step] = seconds > 1 ? ["Minutes", seconds / 60] : ["Seconds", 1];
  const trace = {
    type: "heatmap", x0: low + width / 2, dx: width, y0: (0.5 - counts.length) * step, dy: step,
    z: counts.map((row) => row.map(Math.sqrt)), customdata: counts, zmin: 0, showscale: false,
    colorscale: [[0, colour("panel")], [0.5, "#1f7ab8"], [1, "#eaf8ff"]], hovertemplate: "%{x:.1f} eV: %{customdata:.0f}<extra></extra>",
  };
  return draw("waterfall", [trace], {
    xaxis: axis("Energy (eV)", { tickformat: "~f", fixedrange: true, showgrid: false }),
    yaxis: axis(`${unit} from now`, { fixedrange: true, showgrid: false }),
  });
}
