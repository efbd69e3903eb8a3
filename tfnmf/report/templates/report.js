const players = [...document.querySelectorAll("audio")];

for (const player of players) {
  const plots = player.closest(".card").querySelectorAll(".plot[data-start]");
  const span = (plot) => [Number(plot.dataset.start), Number(plot.dataset.end)];
  const follow = () => {
    for (const plot of plots) {
      const [start, end] = span(plot);
      plot.classList.toggle("playing", !player.paused);
      plot.style.setProperty("--at", Math.min(1, (player.currentTime - start) / (end - start)));
    }
    if (!player.paused) requestAnimationFrame(follow);
  };
  player.addEventListener("play", () => {
    for (const other of players) if (other !== player) other.pause();
    follow();
  });
  for (const plot of plots) {
    plot.classList.add("playable");
    plot.title = "Click to play from here";
    plot.addEventListener("click", (event) => {
      const [start, end] = span(plot);
      const box = plot.getBoundingClientRect();
      const time = start + ((end - start) * (event.clientX - box.left)) / box.width;
      if (time >= player.duration) return; // past the end of a preview
      player.currentTime = Math.max(0, time);
      player.play().catch(() => {}); // Another player may start before this one has.
    });
  }
}

for (const listing of document.querySelectorAll(".listing")) {
  const rows = listing.querySelector(".rows");
  const buttons = listing.querySelectorAll("button");
  for (const button of buttons) {
    button.addEventListener("click", () => {
      const by = button.dataset.by;
      rows.append(...[...rows.children].sort((a, b) => a.dataset[by] - b.dataset[by]));
      for (const other of buttons) other.setAttribute("aria-pressed", other === button);
    });
  }
}
