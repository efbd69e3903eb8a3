// A page on file:// may play the files beside it but not read their samples, which rules out
// Web Audio. So each stem is an <audio>. All are cued to one time and started together, the silent
// ones too, and they are cued again if their clocks part.
const IN_SYNC = 0.003; // seconds
const READINGS = 4;
const INAUDIBLE = 1e-9;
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

let state = "paused"; // or "cueing", or "playing"
let cued = 0; // the position, unless playing
let cues = 0; // Counts requests, so that a slow one gives way to a later one.
let tolerance = IN_SYNC;
let spreads = [];

const length = () => Math.max(0, ...players.map((audio) => audio.duration || 0));
const running = (some) => some.filter((audio) => !audio.paused && !audio.ended && !audio.error);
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
    level.nextElementSibling.textContent = off ? "off" : `${level.value.replace("-", "−")} dB`;
  }
  if (recording) setGain(recording, Number(input));
}

function pause(time = now()) {
  [state, cued, spreads] = ["paused", time, []];
  cues += 1;
  for (const audio of players) audio.pause();
  show();
}

async function play(time) {
  pause(time);
  state = "cueing";
  show();
  const cue = cues;
  const live = () => players.filter((audio) => !audio.error && !(time >= audio.duration));
  for (const audio of live()) [audio.preload, audio.currentTime] = ["auto", time];
  while (live().some((audio) => audio.seeking || audio.readyState < audio.HAVE_FUTURE_DATA)) {
    await new Promise((resolve) => setTimeout(resolve, 10));
    if (cue !== cues) return;
  }
  if (!live().length) return pause(0);
  state = "playing";
  for (const audio of live()) audio.play().catch(() => cue === cues && pause());
  requestAnimationFrame(function follow() {
    show();
    if (cue === cues) requestAnimationFrame(follow);
  });
}

const toggle = () => (state === "paused" ? play(cued < length() ? cued : 0) : pause());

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

function show() {
  const time = now();
  const label = state === "paused" ? "Play" : "Pause";
  if (byId("play").textContent !== label) byId("play").textContent = label;
  byId("clock").textContent = `${clock(time)} / ${clock(length())}`;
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
  plot.title = "Click to play from here";
  watcher.observe(plot);
  plot.addEventListener("click", (event) => {
    const [start, end] = span(plot);
    const box = plot.getBoundingClientRect();
    const time = start + ((end - start) * (event.clientX - box.left)) / box.width;
    if (time < length()) play(Math.max(0, time));
  });
}

// The controls.
function tellOfMissing() {
  const names = players.filter((audio) => audio.error).map((audio) => audio.ariaLabel);
  byId("trouble").hidden = !names.length;
  byId("trouble").textContent =
    `Cannot play ${names.join(", ")}. This page needs the stems in the folder where they were written.`;
}

for (const audio of players) {
  audio.addEventListener("durationchange", show);
  audio.addEventListener("error", tellOfMissing);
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
const seek = (time) => (state === "paused" ? pause(time) : play(time));
byId("play").addEventListener("click", toggle);
byId("position").addEventListener("input", ({ target }) => seek(Number(target.value)));
document.addEventListener("keydown", (event) => {
  // A button that was reached by the keyboard keeps the space bar. A clicked one gives it up.
  if (event.key !== " " || event.target.matches("button, summary")) return;
  event.preventDefault();
  if (!event.repeat) toggle();
});
document.addEventListener("click", (event) => event.detail && event.target.blur());
mix();
tellOfMissing();
