// The server renders everything. This fetches the page again and swaps in the parts that changed.
"use strict";
const REFRESH_MS = 1000;
const TIMEOUT_MS = 4000;
const offline = document.getElementById("offline");
let heard = new Date();

// Without any password that was typed into the address, with which a browser would not fetch it.
const here = () => location.origin + location.pathname + location.search;

async function update() {
  const request = new AbortController();
  setTimeout(() => request.abort(), TIMEOUT_MS);
  try {
    const reply = await fetch(here(), { signal: request.signal });
    const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
    for (const part of document.querySelectorAll("[data-live]")) {
      // Throws on any page but ours, such as a proxy's error, which then counts as no answer.
      const next = fresh.getElementById(part.id);
      if (next.innerHTML !== part.innerHTML) part.replaceChildren(...next.childNodes);
    }
    heard = new Date();
    offline.hidden = true;
  } catch {
    offline.querySelector("time").textContent = heard.toLocaleString();
    offline.hidden = false;
  }
}

async function keepUpdating() {
  if (!document.hidden) await update();
  setTimeout(keepUpdating, REFRESH_MS);
}
setTimeout(keepUpdating, REFRESH_MS);
