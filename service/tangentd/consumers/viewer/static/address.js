// What a viewer has chosen lives in the URL, so that it survives a reload and can be sent to someone.

const LISTS = ["channel", "state", "quality", "rows", "view", "colour", "flag"];
const BOXES = ["log", "optimal", "markers", "fit"];
const $ = (id) => document.getElementById(id);

export const CONTROLS = [...LISTS, ...BOXES];

export function saveChoices(range) {
  const query = new URLSearchParams();
  for (const id of LISTS) if ($(id).selectedIndex > 0) query.set(id, $(id).value);
  for (const id of BOXES) if ($(id).checked !== $(id).defaultChecked) query.set(id, Number($(id).checked));
  if (range) ["low", "high"].forEach((name, i) => query.set(name, Number(range[i].toFixed(3))));
  history.replaceState(null, "", query.size ? `?${query}` : location.pathname);
}

// Sets the controls, and returns the range of energies or null.
export function restoreChoices() {
  const query = new URLSearchParams(location.search);
  const [channel, state] = [query.get("channel"), query.get("state")];
  if (/^[0-9]{1,7}$/.test(channel)) $("channel").add(new Option(`Channel ${channel}`, channel));
  if (state?.startsWith("=")) $("state").add(new Option(state.slice(1) || "(no state)", state));
  for (const id of LISTS) $(id).selectedIndex = Math.max(0, [...$(id).options].findIndex(({ value }) => value === query.get(id)));
  for (const id of BOXES) $(id).checked = query.has(id) ? query.get(id) === "1" : $(id).defaultChecked;
  const range = ["low", "high"].map((name) => parseFloat(query.get(name)));
  return range[0] < range[1] && range.every((energy) => Math.abs(energy) < 1e9) ? range : null;
}
