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

for (const button of document.querySelectorAll(".copy")) {
  button.addEventListener("click", async () => {
    const command = button.nextElementSibling;
    getSelection().selectAllChildren(command);
    try {
      await navigator.clipboard.writeText(command.textContent);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Press Ctrl+C"; // A page served over plain HTTP has no clipboard.
    }
    setTimeout(() => (button.textContent = "Copy"), 3000);
  });
}
