for (const listing of document.querySelectorAll(".listing")) {
  const rows = listing.querySelector(".rows");
  const buttons = listing.querySelectorAll("[data-by]");
  for (const button of buttons) {
    button.addEventListener("click", () => {
      const by = button.dataset.by;
      rows.append(...[...rows.children].sort((a, b) => a.dataset[by] - b.dataset[by]));
      for (const other of buttons) other.setAttribute("aria-pressed", other === button);
    });
  }
}
