// The page's state, and keeping it in step with the server. Users' text is only ever set as textContent.

import { drawPulses, listenToArray, showArray } from "./array.js";
import { CONTROLS, restoreChoices, saveChoices } from "./address.js";
import { drawImage, drawRates, drawResiduals, drawSpectrum, drawWaterfall, keepFilling, lineLabel, regionColour } from "./plots.js";

const REFRESH_MS = 1000;
const $ = (id) => document.getElementById(id);
const whole = (value) => Math.round(value).toLocaleString("en-US");
const view = { range: restoreChoices(), paused: false, dragging: false, lines: {}, request: 0 };

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

async function api(path, options) {
  const response = await fetch(`api/${path}`, { signal: AbortSignal.timeout(10000), ...options });
  return response.json();
}

function selection(bins) {
  const query = new URLSearchParams({ events: $("quality").value, channel: $("channel").value, bins });
  if ($("state").value) query.set("state", $("state").value.slice(1));
  if (view.range) ["low", "high"].forEach((name, i) => query.set(name, view.range[i]));
  return query;
}

function offer(select, choices) {
  const present = new Set([...select.options].map((option) => option.value));
  for (const [label, value] of choices) if (!present.has(value)) select.add(new Option(label, value));
}

function showAlerts(alerts) {
  const shown = view.paused ? [...alerts, { level: "warning", text: "Paused: events are still being counted" }] : alerts;
  const gravest = shown.toSorted((a, b) => (b.level === "danger") - (a.level === "danger"));
  $("banners").replaceChildren(...gravest.map(({ level, text }) => Object.assign(element("div", text, level), { title: text })));
  $("light").className = ["danger", "warning"].find((level) => alerts.some((alert) => alert.level === level)) ?? "";
}

function showSummary(summary) {
  $("rate").textContent = whole(summary.rate);
  $("since").textContent = `Events since ${new Date(1000 * summary.since).toLocaleString("en-GB", { weekday: "short", hour: "2-digit", minute: "2-digit" })}`;
  $("events").textContent = whole(summary.events);
  $("good").textContent = summary.events ? `${((100 * summary.good) / summary.events).toFixed(1)}%` : "–";
  const grades = Object.values(summary.grades).map((count) => Math.round((100 * count) / summary.good));
  $("grades").textContent = summary.good ? `${grades.join(" / ")}%` : "–";
  $("live").textContent = summary.live_fraction === null ? "–" : `${(100 * summary.live_fraction).toFixed(1)}%`;
  $("tracking").textContent = summary.tracking === null ? "–" : summary.tracking ? "On" : "Off";
  $("doubts").hidden = !summary.doubts.length;
  $("doubts").lastChild.replaceChildren(...summary.doubts.map((doubt) => element("li", doubt)));
  $("missed").textContent = whole(summary.missed_events);
  $("current-state").textContent = summary.state || "–";
  $("bank").textContent = summary.bank.slice(0, 8) || "–";
  offer($("channel"), summary.channels.map(({ channel }) => [`Channel ${channel}`, String(channel)]));
  offer($("state"), summary.states.map((state) => [state || "(no state)", `=${state}`]));
  showArray(summary.channels, summary.conditions);
}

function showRegions({ regions, time }) {
  const rows = regions.map((region, i) => {
    const row = document.createElement("tr");
    const remove = Object.assign(element("button", "×"), { value: region.name, title: "Remove" });
    const cells = [region.name, `${region.low}–${region.high} eV`, whole(region.counts), `${region.rate.toFixed(1)}/s`, ""];
    row.append(...cells.map((text) => element("td", text)));
    row.firstChild.style.color = regionColour(i);
    row.lastChild.append(remove);
    return row;
  });
  $("regions").replaceChildren(...rows);
  return drawRates(regions, time);
}

function showFit(fit) {
  const result = (column, label) => {
    const { fwhm, fwhm_error: error } = fit.fits[column];
    return element("span", `${label} ${fwhm.toFixed(2)} ± ${error.toFixed(2)} eV FWHM`, column);
  };
  const parts = !fit ? [] : fit.error ? [element("span", `No fit: ${fit.error}`)] : [
    element("span", `${lineLabel(fit.line)} at ${fit.fits.energy.peak.toFixed(2)} eV`),
    result("energy", "Tangent"),
    ...(fit.fits.energy_optimal ? [result("energy_optimal", "Optimal")] : []),
    ...fit.fits.energy.doubts.map((doubt) => element("small", doubt)),
  ];
  $("fit-result").replaceChildren(...parts);
}

async function refresh(asked = false) {
  const request = ++view.request;
  if (asked) saveChoices(view.range);
  document.querySelector("main").className = $("view").value;
  for (const tab of document.querySelectorAll("nav button")) tab.className = tab.value === $("view").value ? "chosen" : "";
  try {
    const summary = await api("summary");
    showAlerts(summary.alerts);
    if (view.paused && !asked) return;
    if ($("view").value) {
      const records = new URLSearchParams({ channel: $("channel").value, flag: $("flag").value });
      const [image, pulses] = await Promise.all([api(`image?${selection(100)}`), api(`pulses?${records}`)]);
      if (request !== view.request) return;
      showSummary(summary);
      await Promise.all([drawImage(image, $("channel").value), drawPulses(pulses)]);
      return;
    }
    const query = selection(view.range ? 400 : 1500);
    const [spectrum, regions, residuals, fit] = await Promise.all([
      api(`spectrum?${query}`),
      api("regions?history=600"),
      api(`residuals?channel=${$("channel").value}`),
      $("fit").checked ? api(`fit?${query}`) : null,
    ]);
    if (request !== view.request || view.dragging || spectrum.error) return;
    for (const link of document.querySelectorAll("[data-kind]")) link.href = `api/spectrum.${link.dataset.kind}?${selection(5000)}`;
    const [low, high] = view.range ?? [spectrum.low, spectrum.low + spectrum.width * spectrum.tangent.length];
    showSummary(summary);
    showFit(fit);
    const lines = $("markers").checked ? view.lines : {};
    await Promise.all([
      drawSpectrum({ spectrum, fit, lines, range: view.range, regions: regions.regions, log: $("log").checked, optimal: $("optimal").checked }),
      showRegions(regions),
      drawResiduals(residuals),
      api(`waterfall?${new URLSearchParams({ low, high, bins: 200, row_s: $("rows").value })}`).then(drawWaterfall),
    ]);
  } catch {
    showAlerts([{ level: "danger", text: "The viewer is not answering: this picture is out of date" }]);
  }
}

function zoomTo(range) {
  view.range = range;
  const form = $("region-form").elements;
  [form.low.value, form.high.value] = range?.map((energy) => energy.toFixed(1)) ?? ["", ""];
  refresh(true);
}

function listen() {
  for (const id of CONTROLS) $(id).onchange = () => refresh(true);
  $("zoom").onchange = ({ target }) => {
    const energy = view.lines[target.value];
    const reach = Math.max(20, 0.005 * energy);
    zoomTo(energy ? [energy - 1.3 * reach, energy + 0.7 * reach] : null);
    target.value = "";
  };
  $("pause").onclick = () => {
    view.paused = !view.paused;
    $("pause").textContent = view.paused ? "Resume" : "Pause";
    refresh();
  };
  $("clear").onclick = async () => {
    if (!confirm("Clear the spectrum for everyone who is watching?")) return;
    await api("clear", { method: "POST" });
    refresh(true);
  };
  listenToArray(() => refresh(true));
  $("banners").onclick = () => $("banners").classList.toggle("open");
  for (const tab of document.querySelectorAll("nav button")) {
    tab.onclick = () => {
      $("view").value = tab.value;
      refresh(true);
    };
  }
  $("regions").onclick = async ({ target }) => {
    if (!target.value) return;
    await api(`regions?${new URLSearchParams({ name: target.value })}`, { method: "DELETE" });
    refresh(true);
  };
  $("region-form").onsubmit = async (event) => {
    event.preventDefault();
    const reply = await api("regions", { method: "POST", body: JSON.stringify(Object.fromEntries(new FormData(event.target))) });
    $("region-error").textContent = reply.error ?? "";
    if (!reply.error) event.target.reset();
    refresh(true);
  };
  // Redrawing under a drag would cancel the zoom.
  $("spectrum").onpointerdown = () => (view.dragging = true);
  for (const name of ["pointerup", "pointercancel"]) addEventListener(name, () => (view.dragging = false), true);
  $("spectrum").on("plotly_doubleclick", () => zoomTo(null));
  $("spectrum").on("plotly_relayout", (change) => {
    if ("xaxis.range[0]" in change && "xaxis.range[1]" in change) zoomTo([change["xaxis.range[0]"], change["xaxis.range[1]"]]);
  });
  for (const plot of document.querySelectorAll(".plot")) keepFilling(plot);
}

view.lines = await api("lines");
offer($("zoom"), Object.keys(view.lines).map((name) => [lineLabel(name), name]));
await drawSpectrum({ spectrum: { low: 0, width: 1, tangent: [0] }, lines: {}, regions: [] });
listen();
for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
