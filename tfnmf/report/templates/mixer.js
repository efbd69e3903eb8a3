// A page on file:// may play the files beside it but not read their samples, which rules out
// Web Audio. So each stem is an <audio>. All are cued to one time and started together, the silent
// ones too, and they are cued again if their clocks part.
const IN_SYNC = 0.003; // seconds
const READINGS = 4;
const INAUDIBLE = 1e-9;
const JUMP = 5; // seconds, for an arrow key
const BRIEF = 300; // ms. A shorter wait is not shown.
const PATIENCE = 8000; // ms. After this, the others play without a stem that is still loading.
const VOLUME_IS_FIXED = /iPhone|iPad/.test(navigator.userAgent);

const byId = (id) => document.getElementById(id);
const isOn = (button) => button?.getAttribute("aria-pressed") === "true";
const strips = [...document.querySelectorAll(".strip")].map((row) => ({
  row,
  audio: row.querySelector("audio"),
  mute: row.querySelector(".mute"),
  solo: row.querySelector(".solo"),
  level: row.querySelector(".level"),
}));
const stems = strips.map((strip) => strip.audio);
const recording = byId("recording"); // Without it, the stems at full level are the input.
const players = recording ? [...stems, recording] : stems;

let state = "paused"; // or "dragging", "cueing", "loading", "playing"
let cued = 0; // the position, unless playing
let cues = 0; // Counts requests, so that a slow one gives way to a later one.
let tolerance = IN_SYNC;
let spreads = [];
const overdue = new Set(); // players that are no longer waited for

const length = () => Math.max(0, ...players.map((audio) => audio.duration || 0));
const running = (some) => some.filter((audio) => !audio.paused && !audio.ended && !audio.error);
const failed = (audio) => audio.error || overdue.has(audio);
const canPlay = (audio) => !audio.seeking && audio.readyState >= audio.HAVE_FUTURE_DATA;
const canSeek = (audio) =>
  audio.readyState && (!audio.src.startsWith("http") || (audio.seekable.length && audio.seekable.end(0)));
const now = () => (state === "playing" && running(players)[0]?.currentTime) || cued;

function setGain(audio, gain) {
  // Chromium moves a player that is muted, or at 0, to another clock, and it comes back late.
  audio.volume = Math.max(gain, INAUDIBLE);
  audio.muted = !gain && VOLUME_IS_FIXED;
}

function mix() {
  const input = isOn(byId("input"));
  const soloing = strips.some((strip) => isOn(strip.solo));
  for (const { row, audio, mute, solo, level } of strips) {
    const off = level.value === level.min;
    const heard = !off && (soloing ? isOn(solo) : !isOn(mute));
    setGain(audio, input ? Number(!recording) : heard * 10 ** (level.value / 20));
    row.classList.toggle("unheard", input || !heard);
    level.ariaValueText = off ? "off" : `${level.value.replace("-", "−")} dB`;
    level.nextElementSibling.textContent = level.ariaValueText;
  }
  if (recording) setGain(recording, Number(input));
}

function pause(time = now(), next = "paused") {
  [state, cued, spreads] = [next, time, []];
  cues += 1;
  for (const audio of players) audio.pause();
  describePosition();
  show();
}

async function play(time) {
  pause(time, "cueing");
  const [cue, began] = [cues, performance.now()];
  const live = () => players.filter((audio) => !failed(audio) && !(time >= audio.duration));
  const unsought = new Set(players);
  for (const audio of players) audio.preload = "auto";
  while (true) {
    for (const audio of live().filter(canSeek)) {
      if (unsought.delete(audio)) audio.currentTime = time;
    }
    const unready = live().filter((audio) => unsought.has(audio) || !canPlay(audio));
    if (!unready.length) break;
    const waited = performance.now() - began;
    if (waited > BRIEF) state = "loading";
    if (waited > PATIENCE) unready.forEach((audio) => overdue.add(audio));
    show();
    await new Promise((resolve) => setTimeout(resolve, 10));
    if (cue !== cues) return;
  }
  if (!live().length) return pause(players.every(failed) ? time : 0);
  state = "playing";
  for (const audio of live()) audio.play().catch(() => cue === cues && pause());
  requestAnimationFrame(function follow() {
    show();
    if (cue === cues) requestAnimationFrame(follow);
  });
}

const toggle = () => (state === "paused" ? play(cued >= length() && length() ? 0 : cued) : pause());

function seek(time) {
  time = Math.max(0, Math.min(time, length()));
  if (state === "paused" || state === "dragging") pause(time, state);
  else play(time);
}

// A player cannot seek in a file from a server that ignores ranges, but it can in a copy.
async function copyIfUnseekable(audio) {
  if (!audio.readyState || canSeek(audio)) return;
  const url = audio.src;
  audio.removeAttribute("src");
  audio.load(); // frees its connection, of which a browser has only six
  const copy = await fetch(url).then((response) => response.blob()).catch(() => new Blob());
  audio.src = URL.createObjectURL(copy);
}

// A single reading of the clocks proves little, so the last few since the cue are judged together.
setInterval(() => {
  const times = running(stems).map((audio) => audio.currentTime);
  if (state !== "playing" || !(Math.max(...times) > cued)) return;
  spreads = [Math.max(...times) - Math.min(...times), ...spreads].slice(0, READINGS);
  if (spreads.length < READINGS) return;
  if (Math.max(...spreads) <= IN_SYNC) tolerance = IN_SYNC;
  byId("inexact").hidden = tolerance <= 3 * IN_SYNC;
  if (Math.min(...spreads) > tolerance) {
    tolerance *= 3; // A browser that can do no better must not stutter for ever.
    play(now());
  }
}, 75);

// The playheads. Only those on the screen are moved.
const visible = new Set();
const watcher = new IntersectionObserver((changes) => {
  for (const change of changes) visible[change.isIntersecting ? "add" : "delete"](change.target);
  show();
});
const span = (plot) => [Number(plot.dataset.start), Number(plot.dataset.end)];
const clock = (time) => `${Math.floor(time / 60)}:${String(Math.floor(time % 60)).padStart(2, 0)}`;

// Not on each tick, which a screen reader would read out.
const describePosition = () => (byId("position").ariaValueText = clock(now()));

function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function trouble() {
  const names = (test) => players.filter(test).map((audio) => audio.ariaLabel).join(", ");
  const [broken, late] = [names((audio) => audio.error), names((audio) => overdue.has(audio))];
  const hint = "This page needs the stems in the folder where they were written.";
  return [
    broken && `Cannot play ${broken}. ${hint}`,
    late && `Cannot play ${late}: loading has failed so far.`,
  ].join(" ").trim();
}

function show() {
  const time = now();
  setText("play", { paused: "Play", loading: "Loading…" }[state] ?? "Pause");
  setText("clock", `${clock(time)} / ${clock(length())}`);
  setText("trouble", trouble());
  Object.assign(byId("position"), { max: length(), value: time });
  for (const plot of visible) {
    const [start, end] = span(plot);
    plot.lastChild.style.left = `${100 * Math.min(1, (time - start) / (end - start))}%`;
    plot.lastChild.hidden = state === "paused" && !time;
  }
}

for (const plot of document.querySelectorAll(".plot[data-start]")) {
  plot.append(Object.assign(document.createElement("i"), { className: "playhead", hidden: true }));
  plot.classList.add("playable");
  const row = plot.closest(".row");
  const names = [row?.querySelector("h3"), plot.parentNode.querySelector("b")];
  const ariaLabel = `Play ${names.map((name) => name?.textContent ?? "").join(" ")}`;
  Object.assign(plot, { title: "Click to play from here", tabIndex: 0, role: "button", ariaLabel });
  plot.addEventListener("keydown", (event) => {
    if (event.key === "Enter") play(Math.max(0, row?.dataset.onset ?? 0));
    else jump(event, { ArrowLeft: -JUMP, ArrowRight: JUMP });
  });
  watcher.observe(plot);
  plot.addEventListener("click", (event) => {
    const [start, end] = span(plot);
    const box = plot.getBoundingClientRect();
    const time = start + ((end - start) * (event.clientX - box.left)) / box.width;
    if (time < length()) play(Math.max(0, time));
  });
}

// The controls.
function jump(event, secondsByKey) {
  if (!(event.key in secondsByKey) || event.altKey || event.metaKey) return;
  event.preventDefault();
  seek(now() + secondsByKey[event.key]);
}

for (const audio of players) {
  copyIfUnseekable(audio);
  audio.addEventListener("loadedmetadata", () => copyIfUnseekable(audio));
  audio.addEventListener("durationchange", show);
  audio.addEventListener("error", () => {
    overdue.delete(audio);
    show();
  });
  audio.addEventListener("canplay", () => overdue.delete(audio) && seek(now()));
  audio.addEventListener("waiting", () => state === "playing" && !canPlay(audio) && play(now()));
  audio.addEventListener("ended", () => state === "playing" && !running(players).length && pause(0));
  // The keyboard's media keys pause the players directly.
  audio.addEventListener("pause", () => {
    if (state === "playing" && audio.paused && !audio.ended && !audio.error) pause(audio.currentTime);
  });
  audio.addEventListener("play", () => state === "paused" && !audio.paused && toggle());
}
for (const button of document.querySelectorAll(".mute, .solo, #input")) {
  button.addEventListener("click", () => {
    button.setAttribute("aria-pressed", !isOn(button));
    if (button.id !== "input") byId("input")?.setAttribute("aria-pressed", false);
    mix();
  });
}
for (const { level } of strips) {
  level.addEventListener("input", () => {
    byId("input")?.setAttribute("aria-pressed", false);
    mix();
  });
}
byId("play").addEventListener("click", toggle);
byId("position").addEventListener("input", ({ target }) => seek(Number(target.value)));
byId("position").addEventListener("focus", describePosition);
byId("position").addEventListener("keydown", (event) =>
  jump(event, { ArrowLeft: -JUMP, ArrowDown: -JUMP, ArrowRight: JUMP, ArrowUp: JUMP }),
);
byId("position").addEventListener("pointerdown", ({ button }) => {
  if (!button && state !== "paused") pause(now(), "dragging");
});
for (const release of ["pointerup", "pointercancel"]) {
  // Deferred, since a tap moves the slider only after the finger is lifted.
  addEventListener(release, () => setTimeout(() => state === "dragging" && play(cued)));
}
document.addEventListener("keydown", (event) => {
  // A button that was reached by the keyboard keeps the space bar. A clicked one gives it up.
  if (event.key !== " " || event.target.matches("button, summary")) return;
  event.preventDefault();
  if (!event.repeat) toggle();
});
document.addEventListener("click", (event) => event.detail && event.target.blur());

// What has the focus is scrolled clear of the transport, whose height depends on its messages.
new ResizeObserver(([{ target }]) => {
  document.body.style.setProperty("--transport", `${target.offsetHeight}px`);
}).observe(document.querySelector(".transport"));

// The mix and the position last as long as the tab. Stems go by name, as a later run may differ.
addEventListener("pagehide", () => {
  pause();
  const stems = strips.map(({ audio, mute, solo, level }) => [
    audio.ariaLabel,
    [isOn(mute), isOn(solo), level.value],
  ]);
  const kept = { time: cued, input: isOn(byId("input")), stems: Object.fromEntries(stems) };
  try {
    sessionStorage.setItem(location.pathname, JSON.stringify(kept));
  } catch {} // The user may have blocked storage.
});
try {
  const kept = JSON.parse(sessionStorage.getItem(location.pathname));
  cued = kept.time;
  byId("input")?.setAttribute("aria-pressed", kept.input);
  for (const { audio, mute, solo, level } of strips) {
    [mute.ariaPressed, solo.ariaPressed, level.value] = kept.stems[audio.ariaLabel];
  }
} catch {} // Nothing is kept on a first visit.
mix();
show();
