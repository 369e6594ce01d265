// The controls. What they change shows with the next `update`.
const words = JSON.parse(document.getElementById("words").textContent);
const bays = document.getElementById("bays");

async function change(control, body) {
  const bay = control.closest("article");
  const output = bay.querySelector("output");
  output.textContent = "";
  try {
    const reply = await fetch(new URL(bay.dataset.address, here()), {
      method: "PUT",
      headers: { "Content-Type": "application/json" },
      body,
    });
    const answer = await reply.json();
    output.className = reply.ok ? "good" : "bad";
    output.textContent = reply.ok ? words.saved : (words[answer.error] ?? answer.message);
  } catch {
    output.className = "bad";
    output.textContent = words.unsent;
  }
  await update();
}

bays.addEventListener("click", ({ target }) => {
  const { change: body, question } = target.dataset;
  if (body && (!question || confirm(question))) change(target, body);
});

bays.addEventListener("submit", (event) => {
  event.preventDefault();
  const { energy_kwh, depart } = event.target.elements;
  const need = { energy_kwh: energy_kwh.valueAsNumber || null, depart: depart.value || null };
  change(event.target, JSON.stringify(need));
});

// A bay has been added, for which this page has no place.
new MutationObserver(() => location.reload()).observe(document.getElementById("roster"), {
  childList: true,
});
