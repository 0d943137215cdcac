"use strict";
const table = document.getElementById("ranking");
const ranked = [...table.tBodies[0].rows];
const words = new Intl.Collator("en", { numeric: true }); // NV2 comes before NV10

function compare(first, second, sign) {
  const [a, b] = [first.dataset.value, second.dataset.value];
  if (a === undefined) return sign * words.compare(first.textContent.trim(), second.textContent.trim());
  // A defect with no result goes last in either direction.
  return a === "" || b === "" ? (a === "") - (b === "") : sign * (a - b);
}

for (const button of table.querySelectorAll("th button")) {
  const heading = button.parentElement;
  button.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const cell = (row) => row.cells[heading.cellIndex];
    table.tBodies[0].append(...[...ranked].sort((a, b) => compare(cell(a), cell(b), sign)));
  });
}
