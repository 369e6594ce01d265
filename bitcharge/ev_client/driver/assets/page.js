const POLL_MS = 2000;
const PATIENCE_MS = 8000;
// A distance is turned into energy at 18 kWh for 100 km.
const UNITS = {
  kWh: { kwh: 1, choices: [5, 10, 20, 40] },
  km: { kwh: 0.18, choices: [25, 50, 100, 200] },
  mi: { kwh: 0.29, choices: [15, 30, 60, 120] },
};

const part = (id) => document.getElementById(id);
const words = JSON.parse(part("words").textContent);
const language = document.documentElement.lang;
const locale = navigator.languages.find((each) => each.startsWith(language)) ?? language;
const address = location.pathname.replace(/\/*$/, "/need");
const [form, amount, unit, time] = ["form", "amount", "unit", "time"].map(part);

let latest = {}; // The bay's last answer.
let editing = false;
let stayHours = null; // Set while the departure is "in so many hours", not a time of day.
let asked = 0;

const figure = (value, digits = 0) =>
  value.toLocaleString(locale, { minimumFractionDigits: digits, maximumFractionDigits: 1 });
const typedAmount = () => Number(amount.value.replace(",", "."));
const typedKwh = () => Math.round(1000 * typedAmount() * UNITS[unit.value].kwh) / 1000;

// A screen reader speaks a live region whenever it is written, changed or not.
function write(id, text) {
  if (part(id).textContent !== text) part(id).textContent = text;
}

// The next time that the phone's own clock shows what was typed.
function departure() {
  const now = new Date();
  if (stayHours) return new Date(now.getTime() + stayHours * 3600e3);
  if (!time.value) return null;
  const after = (days) =>
    new Date(now.getFullYear(), now.getMonth(), now.getDate() + days, ...time.value.split(":"));
  return after(0) > now ? after(0) : after(1);
}

function dayOf(date) {
  const midnight = (each) => new Date(each).setHours(0, 0, 0, 0);
  const days = Math.round((midnight(date) - midnight(Date.now())) / 86400e3);
  const named = { weekday: "short", day: "numeric", month: "short" };
  return [words.today, words.tomorrow][days] ?? date.toLocaleDateString(locale, named);
}

function showForm() {
  [...part("amounts").children].forEach((button, index) => {
    button.value = UNITS[unit.value].choices[index];
    button.textContent = `${button.value} ${unit.value}`;
    button.setAttribute("aria-pressed", Number(button.value) === typedAmount());
  });
  for (const button of part("stays").children) {
    button.setAttribute("aria-pressed", Number(button.value) === stayHours);
  }
  const date = departure();
  if (stayHours) time.value = date.toTimeString().slice(0, 5);
  write("day", date ? dayOf(date) : "");
  const converted = unit.value !== "kWh" && typedKwh() > 0;
  write("counted", (converted ? `${words.about} ${figure(typedKwh())} kWh, ` : "") + words.counted);
}

function show() {
  const { error, reason } = latest;
  if (error && error !== "offline") editing = false;
  // A break in the connection takes away figures that may be old, but not what is being typed.
  if (error !== "offline") form.hidden = Boolean(error || (reason && !editing));
  part("charge").hidden = !reason || editing;
  part("cancel").hidden = !editing;
  write("why", words[error ?? (editing ? null : reason)] ?? "");
  if (form.hidden) write("problem", "");
  if (!reason) return;
  const depart = new Date(latest.depart);
  write("kw", figure(latest.kw, 1));
  write("delivered", figure(latest.delivered_kwh, 1));
  write("needed", figure(latest.energy_kwh));
  write("depart", `${dayOf(depart)}, ${depart.toLocaleTimeString(locale, { timeStyle: "short" })}`);
  part("progress").value = latest.delivered_kwh / latest.energy_kwh;
  for (const each of document.querySelectorAll(".about")) each.hidden = latest.measured;
}

async function ask(options = {}) {
  const giveUp = new AbortController();
  setTimeout(() => giveUp.abort(), PATIENCE_MS);
  try {
    return await (await fetch(address, { ...options, signal: giveUp.signal })).json();
  } catch {
    return { error: "offline" };
  }
}

async function poll() {
  const turn = asked;
  const answer = document.hidden ? null : await ask();
  // What was asked before a need was sent is out of date.
  if (answer && turn === asked) {
    latest = answer;
    show();
  }
  setTimeout(poll, POLL_MS);
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  write("problem", "");
  const answer = await ask({
    method: "PUT",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ energy_kwh: typedKwh(), depart: departure() }),
  });
  if (answer.error) {
    const plainer = { offline: "unsent", bad_departure: time.value ? null : "no_time" };
    write("problem", words[plainer[answer.error] ?? answer.error]);
    return ({ bad_energy: amount, bad_departure: time })[answer.error]?.focus();
  }
  asked += 1;
  latest = answer;
  edit(false);
  const last = { amount: amount.value, unit: unit.value, time: time.value, stayHours };
  try {
    localStorage.setItem("need", JSON.stringify(last));
  } catch {} // A browser may forbid storage, and then nothing is remembered.
});

function edit(wanted) {
  editing = wanted;
  show();
  showForm();
  (wanted ? part("amounts").firstElementChild : part("change")).focus();
}

part("change").addEventListener("click", () => {
  // "In 2 h" was said a while ago, and must not move the departure unless it is tapped again.
  stayHours = null;
  time.value = new Date(latest.depart).toTimeString().slice(0, 5);
  if (typedKwh() !== latest.energy_kwh) [amount.value, unit.value] = [latest.energy_kwh, "kWh"];
  edit(true);
});
part("cancel").addEventListener("click", () => edit(false));
for (const button of form.querySelectorAll(".choices button")) {
  button.addEventListener("click", () => {
    if (button.parentNode.id === "stays") stayHours = Number(button.value);
    else amount.value = button.value;
    showForm();
  });
}
time.addEventListener("input", () => (stayHours = null));
form.addEventListener("input", showForm);

try {
  const last = JSON.parse(localStorage.getItem("need"));
  if (last.unit in UNITS) {
    ({ amount: amount.value, unit: unit.value, time: time.value, stayHours } = last);
  }
} catch {} // Nothing is remembered.
showForm();
// Without a cookie, a phone would claim the car and then be turned away itself.
if (navigator.cookieEnabled) poll();
else write("why", words.needs_browser);
