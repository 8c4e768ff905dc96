"use strict";
// Searching and sorting the table of groups. Without a script it is still a table.
const table = document.getElementById("group-table");
if (table) {
  const body = table.tBodies[0];
  const rows = [...body.rows];
  const headers = [...table.tHead.rows[0].cells];
  const search = document.getElementById("search");

  // Each part between commas must be in the row's description, or be its group's number.
  search.addEventListener("input", () => {
    const parts = search.value.toLowerCase().split(",").map((part) => part.trim());
    for (const row of rows) {
      const [group, description] = [0, 1].map((at) => row.cells[at].textContent.toLowerCase());
      row.hidden = !parts.every((part) => part === group || description.includes(part));
    }
    document.getElementById("shown").textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length}`;
  });
  search.closest("p").hidden = false;

  const compare = (first, second, sign) => {
    const [a, b] = [first.dataset.value, second.dataset.value];
    if (a === undefined) return sign * first.textContent.localeCompare(second.textContent, undefined, { numeric: true });
    // A missing figure goes last either way.
    return a === "" || b === "" ? (a === "") - (b === "") : sign * (a - b);
  };
  headers.forEach((header, at) => {
    const button = document.createElement("button");
    button.append(...header.childNodes);
    header.append(button);
    button.addEventListener("click", () => {
      const order = header.getAttribute("aria-sort") === "descending" ? "ascending" : "descending";
      headers.forEach((other) => other.removeAttribute("aria-sort"));
      header.setAttribute("aria-sort", order);
      body.append(...rows.sort((a, b) => compare(a.cells[at], b.cells[at], order === "ascending" ? 1 : -1)));
    });
  });
}
