const hasTouch = matchMedia("(any-pointer: coarse)").matches;
// How many rows a table shows until the reader asks for all.
const FIRST_ROWS = { wide: 25, stacked: 5 };

/** Call back now and when an element's width changes. On a phone, a scroll changes only heights. */
function onWidth(element, callback) {
  let width = element.clientWidth;
  callback(width);
  new ResizeObserver(() => {
    if (element.clientWidth === width) return;
    width = element.clientWidth;
    requestAnimationFrame(() => callback(width));
  }).observe(element);
}

/** Return a plot's layout for this width. On a touch screen, no gesture moves its axes. */
function layoutOf(layout, width) {
  const copy = { ...structuredClone(layout), width, dragmode: hasTouch ? false : "zoom" };
  if (hasTouch) copy.xaxis.fixedrange = copy.yaxis.fixedrange = true;
  return copy;
}

function setUpPlot(container) {
  const { data, layout } = JSON.parse(container.firstElementChild.textContent);
  const config = { displayModeBar: false, showTips: false, doubleClick: !hasTouch && "reset" };
  const toggle = container.parentElement.querySelector(".more");
  const draw = () => {
    const shown = layoutOf(layout, container.clientWidth);
    if (toggle?.ariaPressed === "true") shown.xaxis.autorange = shown.yaxis.autorange = true;
    Plotly.react(container, data, shown, config);
    // The axes stay as they are when a legend hides a series.
    shown.xaxis.autorange = shown.yaxis.autorange = false;
  };
  toggle?.addEventListener("click", () => {
    const showsAll = toggle.ariaPressed !== "true";
    toggle.ariaPressed = String(showsAll);
    toggle.textContent = showsAll ? "Show the best only" : "Show all points";
    draw();
  });
  onWidth(container, draw);
}

function setUpLegendEntry(button) {
  button.addEventListener("click", () => {
    const visible = button.ariaPressed !== "true";
    button.ariaPressed = String(visible);
    for (const plot of button.closest("section").querySelectorAll(".plot")) {
      const traces = [...plot.data.keys()].filter((n) => plot.data[n].legendgroup === button.value);
      if (traces.length) Plotly.restyle(plot, { visible }, traces);
    }
  });
}

/** Return what a cell is sorted by, or null if it has no value. */
function sortKey(cell) {
  const text = cell.textContent.trim();
  if (!cell.classList.contains("number")) return text || null;
  const value = parseFloat(text.replaceAll(",", "").replace("< 0.001", "0"));
  return Number.isNaN(value) ? null : value;
}

function compare(a, b, sign) {
  if (a === null || b === null) return (a === null) - (b === null);
  return sign * (typeof a === "number" ? a - b : a.localeCompare(b, "en"));
}

function setUpTable(box) {
  const [table, input, count, more] = ["table", "input", "output", ".more"].map((s) => box.querySelector(s));
  const body = table.tBodies[0];
  const headers = [...table.tHead.rows[0].cells];
  const original = [...body.rows];
  const texts = new Map(original.map((row) => [row, [...row.cells].map((c) => c.textContent).join(" ").toLowerCase()]));
  let showsAll = false;

  function refresh() {
    const wanted = input.value.toLowerCase().split(/\s+/);
    const matching = [...body.rows].filter((row) => wanted.every((word) => texts.get(row).includes(word)));
    const limit = showsAll ? Infinity : FIRST_ROWS[table.classList.contains("stacked") ? "stacked" : "wide"];
    const shown = new Set(matching.slice(0, limit));
    for (const row of original) row.hidden = !shown.has(row);
    count.value = `${shown.size} of ${original.length} rows`;
    more.hidden = shown.size === matching.length;
    more.textContent = `Show all ${matching.length} rows`;
  }

  headers.forEach((header, column) => {
    for (const row of original) row.cells[column].dataset.label = header.textContent;
    header.firstElementChild.addEventListener("click", () => {
      const sign = header.ariaSort === "ascending" ? -1 : 1;
      for (const other of headers) other.ariaSort = null;
      header.ariaSort = sign > 0 ? "ascending" : "descending";
      body.append(...[...original].sort((a, b) => compare(sortKey(a.cells[column]), sortKey(b.cells[column]), sign)));
      refresh();
    });
  });
  const showAll = () => {
    showsAll = true;
    refresh();
  };
  input.addEventListener("input", refresh);
  more.addEventListener("click", showAll);
  addEventListener("beforeprint", showAll);
  onWidth(box, (width) => {
    // The widest row decides the layout, so it does not change as rows come and go.
    table.classList.remove("stacked");
    for (const row of original) row.hidden = false;
    table.classList.toggle("stacked", table.offsetWidth > width);
    refresh();
  });
}

document.querySelectorAll(".table").forEach(setUpTable);
document.querySelectorAll(".plot").forEach(setUpPlot);
document.querySelectorAll(".legend button").forEach(setUpLegendEntry);
