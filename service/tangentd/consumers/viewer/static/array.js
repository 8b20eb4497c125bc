// The array: its map, its ranked table, and recent records. Users' text is only ever set as textContent.

import { drawPulse, keepFilling } from "./plots.js";

const $ = (id) => document.getElementById(id);
const FLAGS = ["no_pulse", "flux_slip", "clipped", "pileup", "tail", "gain_changed", "out_of_range", "mistimed", "crosstalk", "duplicate", "degraded"];
const OFF = { failed: "no filter", disabled: "switched off", absent: "not at the source" };
const NOTABLE_SHARE = 0.1;
const percent = (share) => `${(100 * share).toFixed(0)}%`;

// `worst` is 1 if high values are the bad ones, and -1 if low ones are.
const FIGURES = {
  rate: { title: "Rate", of: (row) => row.rate, text: (rate) => `${rate.toFixed(1)}/s`, worst: -1 },
  good: { title: "Good", of: (row) => (row.flagged_share === null ? null : 1 - row.flagged_share), text: percent, worst: -1 },
  fwhm: { title: "Width", of: (row) => row.fwhm, text: (fwhm) => `${fwhm.toFixed(1)} eV`, worst: 1 },
  shift: { title: "Shift", of: (row) => row.shift, text: (shift) => (shift ? `${shift > 0 ? "+" : ""}${shift.toFixed(1)} eV` : "0"), worst: 1 },
  ...Object.fromEntries(
    FLAGS.map((flag) => [flag, { title: flag.replaceAll("_", " "), of: (row) => row.flag_shares && (row.flag_shares[flag] ?? 0), text: percent, worst: 1 }]),
  ),
};
const table = { key: "faults", reversed: false };

for (const [key, { title }] of Object.entries(FIGURES)) $("colour").add(new Option(title, key));
for (const flag of FLAGS) $("flag").add(new Option(FIGURES[flag].title, flag));

function fill(parent, tag, count) {
  while (parent.children.length < count) parent.append(document.createElement(tag));
  while (parent.children.length > count) parent.lastChild.remove();
  return [...parent.children];
}

function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

function withFaults(channels, conditions) {
  const usual = Object.fromEntries(FLAGS.map((flag) => [flag, median(channels.map((row) => FIGURES[flag].of(row) ?? 0))]));
  const flowing = channels.some(({ rate }) => rate > 0);
  const rows = channels.map((row) => {
    const listed = (name) => conditions[name].includes(row.channel);
    const off = Object.keys(OFF).filter(listed).map((name) => OFF[name]);
    const odd = FLAGS.filter((flag) => (FIGURES[flag].of(row) ?? 0) > usual[flag] + NOTABLE_SHARE);
    const own = [...off, ...(row.faults ?? []), ...["stale", "doubted"].filter(listed), ...(listed("dead") && flowing ? ["silent"] : [])];
    const health = off.length ? "off" : own.includes("silent") ? "silent" : own.length ? "doubtful" : "";
    const commonest = odd[0] && `${percent(row.flag_shares[odd[0]])} ${FIGURES[odd[0]].title}`;
    return { ...row, odd, health, faults: [...new Set(own)].map((fault) => (fault === "often flagged" && commonest) || fault) };
  });
  // A fault that few channels have ranks above one that most have.
  const counts = new Map();
  for (const fault of rows.flatMap((row) => row.faults)) counts.set(fault, (counts.get(fault) ?? 0) + 1);
  for (const row of rows) row.gravity = row.faults.reduce((sum, fault) => sum + 1 / counts.get(fault), 0);
  return rows;
}

// Each channel's place, in units of the pixels' spacing. Those that a map lacks go in rows below it.
function places(rows, aspect) {
  const mapped = rows.filter((row) => row.position).map((row) => row.position);
  const some = mapped.filter((_, i) => i % Math.ceil(mapped.length / 60) === 0);
  const nearest = some.map(([x, y]) => Math.min(...mapped.map(([u, v]) => Math.max(Math.abs(u - x), Math.abs(v - y)) || Infinity)));
  const spacing = Math.min(median(nearest) ?? 1, 1e9);
  const [left, top] = [Math.min(...mapped.map(([x]) => x)), Math.max(...mapped.map(([, y]) => y))];
  const placed = rows.map(({ position }) => position && [(position[0] - left) / spacing, (top - position[1]) / spacing]);
  const [wide, deep] = [0, 1].map((i) => Math.max(0, ...placed.map((place) => (place ? place[i] + 1 : 0))));
  const columns = Math.max(4, Math.floor(wide), Math.ceil(Math.sqrt((rows.length - mapped.length) * aspect)));
  let next = 0;
  return placed.map((place) => place ?? [next % columns, deep + Math.floor(next++ / columns)]);
}

function showMap(rows) {
  const [grid, figure] = [$("grid"), FIGURES[$("colour").value]];
  const where = places(rows, grid.clientWidth / Math.max(grid.clientHeight, 1) / 1.4);
  const [across, down] = [0, 1].map((i) => Math.max(1, ...where.map((place) => place[i] + 1)));
  const height = Math.min(64, grid.clientHeight / down, grid.clientWidth / across);
  const width = Math.min(grid.clientWidth / across, 1.7 * height);
  const digits = Math.max(1, ...rows.map(({ channel }) => String(channel).length));
  const font = Math.min(14, 0.8 * height, (1.65 * (width - 1)) / digits);
  grid.style.fontSize = `${font < 6.5 ? 0 : font}px`;
  const sizes = rows.map((row) => Math.abs(figure.of(row) ?? 0));
  const top = Math.max(1e-9, ...sizes);
  fill(grid, "button", rows.length).forEach((cell, i) => {
    const row = rows[i];
    cell.textContent = cell.value = row.channel;
    cell.className = `${row.health} ${$("channel").value === cell.value ? "chosen" : ""}`;
    const shade = `hsl(205 70% ${16 + (32 * sizes[i]) / top}%)`;
    const outlined = row.health === "doubtful" && $("colour").selectedIndex > 0;
    Object.assign(cell.style, {
      left: `${where[i][0] * width}px`, top: `${where[i][1] * height}px`, width: `${width - 1}px`, height: `${height - 1}px`,
      background: row.health && !outlined ? "" : shade, color: outlined ? "#fff" : "", boxShadow: outlined ? "inset 0 0 0 2px var(--warning)" : "",
    });
    cell.title = [`Channel ${row.channel}: ${row.rate.toFixed(1)} events/s`, `${percent(row.flagged_share ?? 0)} flagged`, ...row.faults].join(", ");
  });
  $("grid-scale").textContent = rows.length ? `to ${figure.text(top)}` : "";
}

function showTable(rows) {
  const shown = Object.keys(FIGURES).filter((key) => !FLAGS.includes(key) || rows.some((row) => FIGURES[key].of(row) > 0.005));
  const keys = ["channel", "faults", ...shown];
  fill($("ranking").querySelector("thead tr"), "th", keys.length).forEach((heading, i) => {
    heading.textContent = FIGURES[keys[i]]?.title ?? ["Channel", "What is the matter"][i];
    heading.dataset.key = keys[i];
    heading.className = keys[i] === table.key ? "chosen" : "";
  });
  const figure = FIGURES[table.key];
  const badness = (row) => (table.key === "channel" ? -row.channel : figure ? figure.worst * Math.abs(figure.of(row) ?? 0) : row.gravity);
  const ranked = rows.toSorted((a, b) => (table.reversed ? -1 : 1) * (badness(b) - badness(a)));
  fill($("ranking").querySelector("tbody"), "tr", ranked.length).forEach((line, i) => {
    const row = ranked[i];
    line.dataset.channel = row.channel;
    line.className = $("channel").value === String(row.channel) ? "chosen" : "";
    const figures = shown.map((key) => ((FIGURES[key].of(row) ?? null) === null ? "–" : FIGURES[key].text(FIGURES[key].of(row))));
    fill(line, "td", keys.length).forEach((cell, j) => {
      cell.textContent = [row.channel, row.faults.join(", "), ...figures][j];
      cell.dataset.key = keys[j];
      cell.className = row.odd.includes(keys[j]) ? "odd" : "";
    });
  });
}

export function showArray(channels, conditions) {
  const rows = withFaults(channels, conditions);
  const marked = rows.filter(({ health }) => health && health !== "off").length;
  $("marked").textContent = marked ? `${marked} marked` : "";
  showMap(rows);
  if ($("view").value) showTable(rows);
}

export function drawPulses(pulses) {
  $("pulses-title").textContent = `${pulses.length ? "Recent records" : "No such record yet"}${$("channel").value && ` of channel ${$("channel").value}`}`;
  for (const plot of [...$("pulses").querySelectorAll(".plot")].slice(pulses.length)) Plotly.purge(plot);
  const figures = fill($("pulses"), "figure", pulses.length);
  return Promise.all(
    pulses.map((pulse, i) => {
      if (!figures[i].children.length) {
        figures[i].append(document.createElement("figcaption"), Object.assign(document.createElement("div"), { className: "plot" }));
        keepFilling(figures[i].lastChild);
      }
      const heading = document.createElement("b");
      heading.textContent = `Channel ${pulse.channel}, ${pulse.energy?.toFixed(0) ?? "–"} eV, ${pulse.age_s.toFixed(0)} s ago`;
      figures[i].firstChild.replaceChildren(heading, pulse.reason);
      return drawPulse(figures[i].lastChild, pulse);
    }),
  );
}

export function listenToArray(refresh) {
  const choose = (channel, flag = "") => {
    const again = $("channel").value === channel && $("flag").value === flag;
    [$("channel").value, $("flag").value] = again ? ["", ""] : [channel, flag];
    refresh();
  };
  $("grid").onclick = ({ target }) => target.value && choose(target.value);
  $("ranking").onclick = ({ target }) => {
    const { key } = target.dataset;
    const flag = FLAGS.includes(key) ? key : "";
    if (target.tagName === "TD") choose(target.parentNode.dataset.channel, flag);
    if (target.tagName !== "TH") return;
    Object.assign(table, { key, reversed: key === table.key && !table.reversed });
    if (key in FIGURES) $("colour").value = key;
    [$("channel").value, $("flag").value] = ["", flag];
    refresh();
  };
}
