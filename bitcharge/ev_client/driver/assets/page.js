const POLL_MS = 2000;
const PATIENCE_MS = 8000;
const MORNING = "07:00";
// Until this hour of the night, "tomorrow morning" means the morning that is about to come.
const NIGHT_ENDS_H = 4;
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
let morning = false; // Set while it is "tomorrow morning".
let chosenWhen = null; // Set once the form's "cheap" or "now" has been tapped.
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
  if (morning) return after(now.getHours() < NIGHT_ENDS_H ? 0 : 1);
  return after(0) > now ? after(0) : after(1);
}

function dayOf(date) {
  const midnight = (each) => new Date(each).setHours(0, 0, 0, 0);
  const days = Math.round((midnight(date) - midnight(Date.now())) / 86400e3);
  const named = { weekday: "short", day: "numeric", month: "short" };
  return [words.today, words.tomorrow][days] ?? date.toLocaleDateString(locale, named);
}

const dayAndTime = (date) =>
  `${dayOf(date)}, ${date.toLocaleTimeString(locale, { timeStyle: "short" })}`;

function showWhens() {
  for (const group of document.querySelectorAll(".whens")) {
    if (latest.error !== "offline") group.hidden = !latest.has_tariff;
    const when = (form.contains(group) && chosenWhen) || latest.when;
    for (const button of group.children) button.setAttribute("aria-pressed", button.value === when);
  }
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
  part("morning").setAttribute("aria-pressed", morning);
  const date = departure();
  if (stayHours) time.value = date.toTimeString().slice(0, 5);
  write("day", date ? dayOf(date) : "");
  const converted = unit.value !== "kWh" && typedKwh() > 0;
  write("counted", (converted ? `${words.about} ${figure(typedKwh())} kWh, ` : "") + words.counted);
}

function show() {
  const { error, reason } = latest;
  const claimed = Boolean(latest.depart);
  if (error && error !== "offline") editing = false;
  // A break in the connection takes away figures that may be old, but not what is being typed.
  if (error !== "offline") form.hidden = Boolean(error || (claimed && !editing));
  part("charge").hidden = !claimed || editing;
  part("cancel").hidden = !editing;
  write("why", editing && !error ? "" : (words[reason ?? error] ?? ""));
  if (form.hidden) write("problem", "");
  showWhens();
  if (!claimed) return;
  write("kw", figure(latest.kw, 1));
  write("delivered", figure(latest.delivered_kwh, 1));
  write("needed", figure(latest.energy_kwh));
  write("depart", dayAndTime(new Date(latest.depart)));
  const isOpen = latest.has_tariff && latest.delivered_kwh < latest.energy_kwh;
  write("outlook", isOpen ? words[latest.reachable ? "reachable" : "unreachable"] : "");
  for (const each of document.querySelectorAll(".wait")) each.hidden = !latest.waits_until;
  if (latest.waits_until) write("until", dayAndTime(new Date(latest.waits_until)));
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

const send = (need) =>
  ask({
    method: "PUT",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(need),
  });

async function changeWhen(when) {
  const answer = await send({ when });
  write("unsent", answer.error ? words[answer.error === "offline" ? "unsent" : answer.error] : "");
  if (answer.error) return;
  asked += 1;
  latest = answer;
  show();
}

for (const button of document.querySelectorAll(".whens button")) {
  button.addEventListener("click", () => {
    if (!form.contains(button)) return changeWhen(button.value);
    chosenWhen = button.value;
    showWhens();
    // A car may wait though its driver has said nothing, and one tap ends that too.
    const waitsUnasked = !latest.depart && latest.reason === "cheaper_later";
    if (waitsUnasked && chosenWhen === "now") changeWhen(chosenWhen);
  });
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  write("problem", "");
  const when = chosenWhen ?? undefined;
  const answer = await send({ energy_kwh: typedKwh(), depart: departure(), when });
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
  chosenWhen = null;
  show();
  showForm();
  (wanted ? part("amounts").firstElementChild : part("change")).focus();
}

// In so many hours, tomorrow morning, or with neither at the time that is typed.
function chooseStay(hours, isMorning = false) {
  stayHours = hours;
  morning = isMorning;
  if (morning) time.value = MORNING;
}

part("change").addEventListener("click", () => {
  // "In 2 h" was said a while ago, and must not move the departure unless it is tapped again.
  chooseStay(null);
  time.value = new Date(latest.depart).toTimeString().slice(0, 5);
  if (typedKwh() !== latest.energy_kwh) [amount.value, unit.value] = [latest.energy_kwh, "kWh"];
  edit(true);
});
part("cancel").addEventListener("click", () => edit(false));
for (const button of form.querySelectorAll(".choices button")) {
  button.addEventListener("click", () => {
    if (button.parentNode.id === "stays") chooseStay(Number(button.value));
    else amount.value = button.value;
    showForm();
  });
}
part("morning").addEventListener("click", () => {
  chooseStay(null, true);
  showForm();
});
time.addEventListener("input", () => chooseStay(null));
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
